"""A mean that changes with time, and perhaps with a covariate."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from pandas.api import types

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Array, Mean, at_least, positive

_MOST_GROUPS = 20


def _label(value: Any) -> str:
    """A level as text, so that 1 and 1.0 are one level and a saved fit keeps it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.15g}"
    return str(value)


def _levels(levels: Iterable[Any] | None) -> tuple[str, ...] | None:
    if levels is None:
        return None
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise Dfa4silError(f"Trend(levels=) takes a list of the groups, not {levels!r}.")
    return tuple(dict.fromkeys(map(_label, levels)))


def _knots(knots: Iterable[float] | None) -> tuple[float, ...] | None:
    if knots is None:
        return None
    try:
        values = np.unique(np.array(list(knots), dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    # A time grid may move visits a little outside the study's span.
    if not len(values) or not (np.abs(values - 0.5) <= 1.5).all():
        raise Dfa4silError(
            "Trend(knots=) takes a list of times scaled so that the study spans 0 to 1, not "
            f"{knots!r}. For a number of knots, use `size`."
        )
    return tuple(values.tolist())


@attrs.frozen
class Trend(Mean):
    """A spline in time that all subjects share, or one that depends on a covariate.

    Each factor's mean is Σ_j c_j·B_j(t), a cubic B-spline (of lower degree with fewer than four
    knots). Before the first visit and after the last it stays at its end value. The c_j follow a
    random walk, which holds the curve steady where visits are few.

    With `by`, each level of a text, category or boolean covariate has a curve of its own. A
    numeric covariate z gives f(t) + z·g(t), with z standardised.

    Attributes:
        by: A covariate of the study.
        size: Coefficients in each curve, at most the number of distinct times. The default is
            the fourth root of the number of visits, from 4 to 10.
        levels: The groups. Give them to treat numeric codes as groups.
        prior_sd: The prior standard deviation of a curve's level, in the factor's own.
        change_sd: That of its change from the first time to the last. Less is smoother.
        knots: One scaled time for each coefficient. The default follows the visits' quantiles.
        centre: A numeric covariate's mean over visits, learnt from the study.
        spread: Its standard deviation.
    """

    name = "trend"
    sampled = True
    by: str | None = None
    size: int | None = attrs.field(default=None, validator=at_least(1))
    levels: tuple[str, ...] | None = attrs.field(default=None, converter=_levels)
    prior_sd: float = attrs.field(default=5.0, validator=positive)
    change_sd: float = attrs.field(default=3.0, validator=positive)
    knots: tuple[float, ...] | None = attrs.field(default=None, converter=_knots)
    centre: float | None = None
    spread: float | None = attrs.field(default=None, validator=positive)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.by, str | None):
            raise Dfa4silError(f"Trend(by=) takes the name of one covariate, not {self.by!r}.")
        if self.by is None and self.levels is not None:
            raise Dfa4silError("Trend(levels=) needs `by`, the covariate that has those levels.")

    def prepare(self, times: Array, covariates: pd.DataFrame) -> Self:
        size = self.size or int(np.clip(round(len(times) ** 0.25), 4, 10))
        trend = attrs.evolve(self, knots=self.knots or _place_knots(times, size))
        if self.by is None or self.levels is not None or None not in (self.centre, self.spread):
            return trend
        column = self._column(covariates)
        if column.nunique() < 2:
            raise Dfa4silError(
                f"Every subject has the same {self.by!r}, so Trend(by={self.by!r}) has nothing to "
                'compare. Use mean="trend".'
            )
        if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
            values = self._numbers(column)
            return attrs.evolve(trend, centre=float(values.mean()), spread=float(values.std()))
        if column.nunique() > _MOST_GROUPS:
            raise Dfa4silError(
                f"The covariate {self.by!r} has {column.nunique()} levels, and each would get its "
                "own trend. Merge them, make it a number, or list them in Trend(levels=)."
            )
        return attrs.evolve(trend, levels=column.drop_duplicates().sort_values().tolist())

    def design(self, times: Array, covariates: pd.DataFrame) -> Array:
        if self.knots is None:
            return self.prepare(times, covariates).design(times, covariates)
        basis = _splines(np.array(self.knots), times)
        return np.hstack([basis * weight[:, None] for weight in self._weights(covariates).T])

    def groups(self) -> tuple[str, ...]:
        return self.covariates() if self.levels else ()

    def precision(self, n_columns: int) -> Array:
        size = len(self.knots) if self.knots else n_columns
        steps = np.diff(np.eye(size), axis=0)
        curve = steps.T @ steps * (size - 1) / self.change_sd**2 + (size * self.prior_sd) ** -2
        return np.kron(np.eye(n_columns // size), curve).astype(np.float64)

    def _weights(self, covariates: pd.DataFrame) -> Array:
        """What multiplies each curve at each visit, (visits, curves)."""
        ones = np.ones(len(covariates))
        if self.by is None:
            return ones[:, None]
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


def _place_knots(times: Array, size: int) -> Array:
    distinct, counts = np.unique(times.round(9), return_counts=True)
    if len(distinct) <= size:
        return distinct
    # The root keeps a time that every subject shares, such as baseline, from taking most knots.
    mass = np.cumsum(np.sqrt(counts)) - np.sqrt(counts) / 2
    return np.interp(np.linspace(mass[0], mass[-1], size), mass, distinct)


def _splines(knots: Array, times: Array) -> Array:
    """One B-spline for each knot, (visits, knots). Each row sums to 1."""
    from scipy.interpolate import BSpline  # slow to import

    if len(knots) == 1:
        return np.ones((len(times), 1))
    degree, identity = min(3, len(knots) - 1), np.eye(len(knots))
    # De Boor's running means of the knots, which keep the basis well conditioned.
    joints = np.convolve(knots, np.ones(degree) / degree, "valid")[1:-1]
    joints = np.r_[[knots[0]] * (degree + 1), joints, [knots[-1]] * (degree + 1)]
    return BSpline(joints, identity, degree)(np.clip(times, knots[0], knots[-1]))
