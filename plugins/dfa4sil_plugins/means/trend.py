"""A mean that changes with time, and perhaps with covariates."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Array, Data, Mean, at_least, positive
from dfa4sil_plugins.means.coding import Coding, as_levels
from dfa4sil_plugins.means.smoothness import learn_steps, random_walk

_CHANGE_SD = 3.0
_MOST_KNOTS, _VISITS_A_KNOT = 40, 4
# The coefficients of the smooth course that a learnt walk is added to.
_SMOOTH_SIZE = 5


def _names(by: Any) -> str | tuple[str, ...] | None:
    if isinstance(by, str | None):
        return by
    names = tuple(by) if isinstance(by, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise Dfa4silError(f"Trend(by=) takes the name of a covariate, or a list; not {by!r}.")
    names = tuple(dict.fromkeys(names))
    return names if len(names) > 1 else names[0]


def _levels(levels: Any) -> Any:
    if isinstance(levels, Mapping):
        return {name: as_levels(own) for name, own in levels.items()}
    return as_levels(levels)


def _steps(steps: Iterable[float] | None) -> tuple[float, ...] | None:
    return None if steps is None else tuple(steps)


def _each_positive(trend: "Trend", field: Any, given: Any) -> None:
    several = given.values() if isinstance(given, dict) else given
    for value in several if isinstance(given, dict | tuple) else [given]:
        positive(trend, field, value)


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
    """A spline in time that all subjects share, or one that depends on covariates.

    Each factor's mean is Σ_j c_j·B_j(t), a cubic B-spline (of lower degree with fewer than four
    knots). Before the first visit and after the last it stays at its end value. The c_j follow a
    random walk, which holds the curve steady where visits are few.

    Unless `size`, `knots` or `change_sd` is given, the smoothness is learnt from the data. A
    gentle course gets a few knots. One that bends sharply gets up to 40, and a walk whose steps
    are large only where the data need that.

    With `by`, each level of a text, category or boolean covariate has a curve of its own. A
    numeric covariate z gives f(t) + z·g(t), with z standardised. Several covariates add up.

    Attributes:
        by: A covariate of subjects or of visits, or a list of them.
        size: Coefficients in each curve, at most the number of distinct times. A gentle course
            has the fourth root of the number of visits, from 4 to 10.
        levels: The groups. Give them to treat numeric codes as groups. With several covariates,
            this and `centre` and `spread` are dicts by name.
        prior_sd: The prior standard deviation of a curve's level, in the factor's own.
        change_sd: That of its change from the first time to the last. Less is smoother.
        knots: One scaled time for each coefficient. The default follows the visits' quantiles.
        centre: A numeric covariate's mean over visits, learnt from the study.
        spread: Its standard deviation.
        step_sd: The standard deviation of each step from one of many knots to the next, beyond a
            gentle course. It is learnt from the study.
    """

    name = "trend"
    sampled = True
    by: str | tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    size: int | None = attrs.field(default=None, validator=at_least(1))
    levels: Any = attrs.field(default=None, converter=_levels, hash=False)
    prior_sd: float = attrs.field(default=5.0, validator=positive)
    change_sd: float = attrs.field(default=_CHANGE_SD, validator=positive)
    knots: tuple[float, ...] | None = attrs.field(default=None, converter=_knots)
    centre: Any = attrs.field(default=None, hash=False)
    spread: Any = attrs.field(default=None, validator=_each_positive, hash=False)
    step_sd: tuple[float, ...] | None = attrs.field(
        default=None, converter=_steps, validator=_each_positive
    )

    def __attrs_post_init__(self) -> None:
        if self.by is None and self.levels is not None:
            raise Dfa4silError("Trend(levels=) needs `by`, the covariate that has those levels.")
        for name in ("levels", "centre", "spread"):
            given = getattr(self, name)
            if isinstance(given, dict) and not set(given) <= set(self.covariates()):
                raise Dfa4silError(f"Trend({name}=) names a covariate that is not in `by`.")
            if isinstance(self.by, tuple) and not isinstance(given, dict | None):
                raise Dfa4silError(
                    f"Trend({name}=) takes a dict by covariate when there are several, such as "
                    f"{{{self.by[0]!r}: {given!r}}}."
                )
        if self.step_sd and self.knots and len(self.step_sd) != len(self.knots) - 1:
            raise Dfa4silError("Trend(step_sd=) needs one number fewer than there are knots.")

    def covariates(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else self.by or ()

    def _codings(self) -> list[Coding]:
        settings = self.levels, self.centre, self.spread
        return [
            Coding(name, *(x.get(name) if isinstance(x, dict) else x for x in settings))
            for name in self.covariates()
        ]

    def learn(self, data: Data, covariates: pd.DataFrame) -> Self:
        if self.size or self.knots or self.change_sd != _CHANGE_SD:
            return self
        plain = self.prepare(data.times, covariates)
        curves = plain._weights(covariates).shape[1]
        size = min(_MOST_KNOTS, len(data.times) // (_VISITS_A_KNOT * curves))
        knots = _place_knots(data.times, max(size, 1))
        if len(knots) <= len(plain.knots or ()):
            return plain
        rich = attrs.evolve(plain, knots=knots)
        priors = np.linalg.inv(plain._walk(len(plain.knots or ()))), rich._gentle(knots)
        few, many = (
            (trend.design(data.times, covariates), np.kron(np.eye(curves), prior))
            for trend, prior in zip((plain, rich), priors, strict=True)
        )
        steps = learn_steps(data, few, many, len(knots))
        # Rounded, so that the order of the rows and columns leaves no trace.
        return plain if steps is None else attrs.evolve(rich, step_sd=_rounded(steps))

    def prepare(self, times: Array, covariates: pd.DataFrame) -> Self:
        size = self.size or int(np.clip(round(len(times) ** 0.25), 4, 10))
        codings = [coding.learnt(covariates) for coding in self._codings()]
        learnt: dict[str, Any] = {}
        for name in Coding._fields[1:] if codings else ():
            values = {c.by: getattr(c, name) for c in codings if getattr(c, name) is not None}
            learnt[name] = values.get(self.by) if isinstance(self.by, str) else values or None
        if self.knots:
            return attrs.evolve(self, **learnt)
        return attrs.evolve(self, knots=_place_knots(times, size), step_sd=None, **learnt)

    def design(self, times: Array, covariates: pd.DataFrame) -> Array:
        if self.knots is None:
            return self.prepare(times, covariates).design(times, covariates)
        basis = _splines(np.array(self.knots), times)
        return np.hstack([basis * weight[:, None] for weight in self._weights(covariates).T])

    def groups(self) -> tuple[str, ...]:
        return tuple(coding.by for coding in self._codings() if coding.levels)

    def precision(self, n_columns: int) -> Array:
        size = len(self.knots) if self.knots else n_columns
        curve = self._walk(size)
        if self.step_sd and self.knots:
            walk = random_walk(size) * self.step_sd
            curve = np.linalg.inv(self._gentle(np.array(self.knots)) + walk @ walk.T).astype(float)
        return np.kron(np.eye(n_columns // size), (curve + curve.T) / 2).astype(np.float64)

    def _walk(self, size: int) -> Array:
        """The prior precision of a curve whose smoothness is not learnt."""
        steps = np.diff(np.eye(size), axis=0)
        return steps.T @ steps * (size - 1) / self.change_sd**2 + (size * self.prior_sd) ** -2

    def _gentle(self, knots: Array) -> Array:
        """The prior covariance, at these many knots, of such a curve with few."""
        basis = _splines(_place_knots(knots, _SMOOTH_SIZE), knots)
        return basis @ np.linalg.solve(self._walk(basis.shape[1]), basis.T)

    def _weights(self, covariates: pd.DataFrame) -> Array:
        """What multiplies each curve at each visit, (visits, curves)."""
        first, *others = [coding.weights(covariates) for coding in self._codings()] or [
            np.ones((len(covariates), 1))
        ]
        return np.hstack([first, *(weights[:, 1:] for weights in others)])


def _rounded(steps: Array) -> list[float]:
    return np.maximum(steps, 0.01).round(4).tolist()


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
