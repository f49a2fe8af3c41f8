"""How a covariate of a trend becomes the weights of its curves."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api import types

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Array

_MOST_GROUPS = 20


def _label(value: Any) -> str:
    """A level as text, so that 1 and 1.0 are one level and a saved fit keeps it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.15g}"
    return str(value)


def as_levels(levels: Iterable[Any] | None) -> tuple[str, ...] | None:
    if levels is None:
        return None
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise Dfa4silError(f"Trend(levels=) takes a list of the groups, not {levels!r}.")
    return tuple(dict.fromkeys(map(_label, levels)))


class Coding(NamedTuple):
    """A covariate, with its groups, or else the mean and standard deviation of its numbers."""

    by: str
    levels: tuple[str, ...] | None
    centre: float | None
    spread: float | None

    def learnt(self, covariates: pd.DataFrame) -> Self:
        if self.levels is not None or None not in (self.centre, self.spread):
            return self
        column = self._column(covariates)
        if column.nunique() < 2:
            raise Dfa4silError(
                f"Every visit has the same {self.by!r}, so Trend(by={self.by!r}) has nothing to "
                'compare. Use mean="trend".'
            )
        if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
            values = self._numbers(column)
            return self._replace(centre=float(values.mean()), spread=float(values.std()))
        if column.nunique() > _MOST_GROUPS:
            raise Dfa4silError(
                f"The covariate {self.by!r} has {column.nunique()} levels, and each would get its "
                "own trend. Merge them, make it a number, or list them in Trend(levels=)."
            )
        return self._replace(levels=as_levels(column.drop_duplicates().sort_values().tolist()))

    def weights(self, covariates: pd.DataFrame) -> Array:
        """What multiplies each curve at each visit, (visits, curves)."""
        ones = np.ones(len(covariates))
        column = self._column(covariates)
        if self.levels is None:
            return np.c_[ones, (self._numbers(column) - (self.centre or 0)) / (self.spread or 1)]
        codes, seen = pd.factorize(column)
        places = pd.Index(self.levels).get_indexer([_label(level) for level in seen])[codes]
        if (places < 0).any():
            row = int(places.argmin())
            raise Dfa4silError(
                f"Subject {column.index[row]!r} has {self.by} = {_label(column.iloc[row])!r}, but "
                f"there are trends only for {', '.join(map(repr, self.levels))}. Correct it, or "
                "fit with every group listed in Trend(levels=)."
            )
        return np.eye(len(self.levels))[places]

    def _column(self, covariates: pd.DataFrame) -> pd.Series:
        if self.by not in covariates.columns:
            held = ", ".join(map(repr, covariates.columns)) or "none"
            raise Dfa4silError(
                f"Trend(by={self.by!r}) needs that covariate, and the study has {held}. Name it "
                "in read_study(covariates=)."
            )
        column = covariates[self.by]
        if len(lacking := column.index[column.isna()].unique()):
            raise Dfa4silError(
                f"The covariate {self.by!r} is missing for {len(lacking)} subject(s), such as "
                f"{lacking[0]!r}. Fill it in, or leave them out with study.select."
            )
        return column

    def _numbers(self, column: pd.Series) -> Array:
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise Dfa4silError(
                f"The trend needs {self.by!r} to be a finite number, and subject "
                f"{column.index[bad[0]]!r} has {_label(column.iloc[bad[0]])!r}. Correct it."
            )
        return values
