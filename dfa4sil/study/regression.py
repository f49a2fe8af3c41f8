"""Covariates as the columns of a regression, and `regress_out`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.steps import Array, Step
from dfa4sil.study.wording import count, listing, quote, suggest

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

# A covariate's name, with its `levels`, or the `centre` and `scale` of its numbers.
Term = dict[str, Any]
Mask = NDArray[np.bool_]


def complete_covariate(study: "Study", name: str, needed: Mask) -> pd.Series:
    """A covariate with one row a visit, which must be known at the `needed` visits."""
    table = study.covariates_by_visit
    if name not in table.columns:
        known = list(table.columns)
        held = f"The covariates are {listing(known)}." if known else "The study has none."
        raise Dfa4silError(
            f"There is no covariate {quote(name)}.{suggest(name, known)} {held} Name it in "
            "covariates=[...] when you read the table, or in visit_covariates=[...] if it changes "
            "from visit to visit."
        )
    column = table[name]
    if (gaps := column.isna().to_numpy() & needed).any():
        absent, row = column.index[gaps].unique(), np.argmax(gaps)
        where = f"for {count(len(absent), 'subject')}: {listing(absent)}"
        if name in study.visit_covariates:
            where = (
                f"at {count(int(gaps.sum()), 'visit')}, first for subject "
                f"{quote(column.index[row])} at time {study.times[row]:g}"
            )
        raise Dfa4silError(
            f"The covariate {quote(name)} is missing {where}. Fill it in, or leave them out with "
            "select(subjects=...)."
        )
    return column


def learn_term(study: "Study", name: str, needed: Mask) -> Term:
    """How a covariate enters a regression over the `needed` visits."""
    column, by_visit = (
        complete_covariate(study, name, needed)[needed],
        name in study.visit_covariates,
    )
    column = column if by_visit else column[~column.index.duplicated()]
    if covariate_kind(column) in ("number", "date"):
        x = _as_numbers(column)
        if not np.isfinite(x).all():
            raise Dfa4silError(
                f"The covariate {quote(name)} is infinite for subject "
                f"{listing(column.index[~np.isfinite(x)].unique())}. Correct it in the table."
            )
        return {"name": name, "centre": float(x.mean()), "scale": float(x.std()) or 1.0}
    levels = sorted({as_identifier(v) for v in column})
    if len(levels) == len(column) > 2:
        unit, lost = ("visit", "every value") if by_visit else ("subject", "each subject's level")
        raise Dfa4silError(
            f"The covariate {quote(name)} is not numeric and differs for every {unit} "
            f"({listing(levels, 3)}), so regressing it out would remove {lost}. If it is meant to "
            "hold numbers, correct its cells."
        )
    return {"name": name, "levels": levels}


def term_columns(term: Mapping[str, Any], column: pd.Series) -> Array:
    """A standardised number, or an indicator of each level; NaN where the covariate is missing."""
    name, gaps = term["name"], column.isna().to_numpy()
    if "levels" in term:
        labels = np.array([as_identifier(v) for v in column], dtype=object)
        if unknown := sorted(set(labels[~gaps]) - set(term["levels"])):
            raise Dfa4silError(
                f"The covariate {quote(name)} has the value {listing(unknown)}, but its effect "
                f"was learnt only for {listing(term['levels'])}. Correct the spelling, or "
                "leave those subjects out."
            )
        return np.where(gaps[:, None], np.nan, labels[:, None] == np.array(term["levels"], object))
    if covariate_kind(column) not in ("number", "date"):
        raise Dfa4silError(
            f"The covariate {quote(name)} was numeric in the reference study, but here holds "
            f"{listing(column.unique(), 3)}. Give it as numbers."
        )
    return ((_as_numbers(column) - term["centre"]) / term["scale"])[:, None]


def known_columns(term: Mapping[str, Any], column: pd.Series) -> Array:
    """As `term_columns`, with NaN too for a level that the term does not know."""
    if "levels" not in term:
        return term_columns(term, column if column.notna().any() else column.astype(float))
    codes, levels = pd.factorize(column)
    known = pd.Series(
        [v if as_identifier(v) in term["levels"] else None for v in levels] + [None], dtype=object
    )
    return term_columns(term, known)[codes]


def _as_numbers(column: pd.Series) -> Array:
    if covariate_kind(column) == "date":
        return np.asarray((column - pd.Timestamp(0)) / pd.Timedelta(days=1), dtype=float)
    return np.asarray(column, dtype=float)


def regression_design(study: "Study", terms: Sequence[Term], needed: Mask) -> Array:
    """Intercept, standardised numbers and treatment contrasts, one row a visit."""
    columns = [np.ones((study.n_visits, 1))]
    for term in terms:
        column = complete_covariate(study, term["name"], needed).where(needed)
        columns.append(term_columns(term, column)[:, int("levels" in term) :])
    return np.nan_to_num(np.hstack(columns))


def needed_visits(study: "Study", columns: Any) -> Mask:
    """The visits at which a covariate must be known: with views, those that have these values."""
    if not study.views:
        return np.ones(study.n_visits, dtype=bool)
    return np.asarray((~np.isnan(study.values[:, columns])).any(axis=1))


def learn_regression(study: "Study", names: Sequence[str], columns: Sequence[int]) -> Step:
    """Least squares of each biomarker on an intercept and the covariates, over its seen cells."""
    needed, values = needed_visits(study, columns), study.values[:, columns]
    terms = [learn_term(study, name, needed) for name in names]
    design, seen = regression_design(study, terms, needed), ~np.isnan(values)
    coefficients = np.full((design.shape[1], len(columns)), np.nan)
    # Biomarkers seen at the same visits share one factorisation.
    groups: dict[bytes, list[int]] = {}
    for g in np.flatnonzero(seen.any(axis=0)):
        groups.setdefault(np.packbits(seen[:, g]).tobytes(), []).append(int(g))
    for members in groups.values():
        rows = seen[:, members[0]]
        x, y = design[rows], values[:, members][rows]
        # Centred, so that a covariate with no variation here gets no share of the intercept.
        x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
        centred = np.where(np.ptp(x, axis=0) > 0, x - x_mean, 0.0)
        solved = np.linalg.lstsq(centred, y - y_mean, rcond=1e-10)[0]
        solved[0] = y_mean - x_mean[1:] @ solved[1:]
        coefficients[:, members] = solved
    return Step(
        "regress_out",
        f"regress_out({', '.join(names)})",
        tuple(study.biomarkers[g] for g in columns),
        {"terms": terms},
        {"coefficients": coefficients},
    )


def apply_regression(step: Step, study: "Study") -> Array:
    """The values of `study` less what the regression predicts, shape (N, p)."""
    values, (here, there) = study.values.copy(), step.columns(study)
    design = regression_design(study, step.settings["terms"], needed_visits(study, here))
    values[:, here] -= design @ step.arrays["coefficients"][:, there]
    # An exact fit leaves rounding error, which must not pass for a signal once standardised.
    size = np.fmax.reduce(np.abs(study.values), axis=0)
    values[:, np.fmax.reduce(np.abs(values), axis=0) <= 1e-13 * size] *= 0.0
    return values
