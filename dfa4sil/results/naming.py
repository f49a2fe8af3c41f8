"""How a factor is called wherever it is shown: by number, by name, and as unstable if it is."""

from collections.abc import Iterable
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit


def is_unstable(fit: "Fit") -> np.ndarray:
    """(k,). Nothing is known against the factors of a fit that was not resampled."""
    if fit._stability is None:
        return np.zeros(fit.n_factors, dtype=bool)
    return ~fit._stability["stable"].to_numpy().astype(bool)


def is_borderline(fit: "Fit") -> np.ndarray:
    """(k,): whether other random halves could change that."""
    if fit._stability is None or "borderline" not in fit._stability:
        return np.zeros(fit.n_factors, dtype=bool)
    return fit._stability["borderline"].to_numpy().astype(bool)


def factor_columns(fit: "Fit") -> pd.DataFrame:
    """By factor: `factor_name` if any is named, and `stable` if the fit was resampled."""
    table = pd.DataFrame(index=pd.RangeIndex(1, fit.n_factors + 1, name="factor"))
    if any(fit.factor_names):
        table["factor_name"] = fit.factor_names
    if fit._stability is not None:
        table["stable"] = ~is_unstable(fit)
    return table


def with_factor_columns(fit: "Fit", table: pd.DataFrame) -> pd.DataFrame:
    """A table with a `factor` column, with `factor_columns` at its end, and `other_factor`'s."""
    marks = factor_columns(fit)
    for column, prefix in (("factor", ""), ("other_factor", "other_")):
        if column in table:
            new = marks.add_prefix(prefix)
            table = table.join(new.drop(columns=table.columns, errors="ignore"), on=column)
    return table


def factor_label(fit: "Fit", factor: int, name: str | None = None) -> str:
    """'2', '2 (Tryptophan)', '4 (unstable)' or both. `name` is a shortened one to show."""
    marks = [fit.factor_names[factor - 1] if name is None else name]
    marks.append("borderline" if is_borderline(fit)[factor - 1] else "")
    marks[1] = marks[1] or ("unstable" if is_unstable(fit)[factor - 1] else "")
    return f"{factor} ({', '.join(filter(None, marks))})" if any(marks) else str(factor)


def numbered(factors: Iterable[int], noun: str = "") -> str:
    """'1–3, 5, 6', or with a noun 'factors 1–3, 5, 6'."""
    numbers, parts = sorted(map(int, factors)), []
    for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        own = [str(number) for _, number in run]
        parts += [f"{own[0]}–{own[-1]}"] if len(own) > 2 else own
    return (f"{noun}{'s' * (len(numbers) > 1)} " if noun else "") + ", ".join(parts)
