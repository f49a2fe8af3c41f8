"""Regression calibration within risk sets: a Cox model for factors that are never seen.

The hazard is h₀(t)·exp(βᵀy(t) + γᵀz). Given the visits before t, y(t) is normal with mean m and
covariance V, so just after a visit the hazard that can be observed is

    h₀(t)·exp(βᵀm + ½·βᵀVβ + γᵀz)

(Prentice, 1982; Tsiatis, DeGruttola and Wulfsohn, 1995). Later it is lower, since those whose
factors were worse than m have died: see `Survivors`. The estimates set the Cox score of (m, z) to
zero. All else is an offset there, so that visits which stop before an event cannot make an
association where there is none.
"""

from typing import NamedTuple

import attrs
import numpy as np

from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.analysis.outcomes.events import CAUSE, Events
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times
from dfa4sil.study.wording import listing

# Follow-up is cut into spans with equal numbers of events, and again at a span's first few visits.
_SPANS, _VISITS_IN_A_SPAN = 20, 3
_MOST_STEPS, _MOST_CORRECTIONS, _LARGEST = 50, 6, 20


class Rows(NamedTuple):
    """Stretches of follow-up, over which the factors are taken as constant."""

    views: Views
    start: Array
    stop: Array
    event: np.ndarray
    span: Integers

    def sample(self, most: float) -> np.ndarray:
        """Marks all the rows of evenly spaced subjects, about `most` rows at most."""
        place = np.cumsum(np.diff(self.views.first, prepend=-1) > 0) - 1
        return place % (1 + int(len(place) // most)) == 0

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.views.take(rows), *(column[rows] for column in self[1:]))


def rows_of(study: Study, events: Events) -> Rows:
    """Nothing about a row's view depends on what ends the row."""
    levels = np.arange(1, _SPANS + 1) / _SPANS
    ends = np.unique(np.quantile(events.times(), levels, method="inverted_cdf"))
    stop, everyone = np.minimum(events.stop, ends[-1]), np.arange(study.n_subjects)
    known, owners = known_times(study), study.visit_subjects
    places = owners * (len(ends) + 1) + np.searchsorted(ends, known, "right")
    early = np.arange(len(known)) - np.searchsorted(places, places) < _VISITS_IN_A_SPAN
    who = np.r_[everyone, owners[early], np.repeat(everyone, len(ends))]
    when = np.r_[events.start, known[early], np.tile(ends, len(everyone))]
    inside = (events.start[who] <= when) & (when < stop[who])
    keys = np.sort(who[inside] + 1j * when[inside], kind="stable")  # it merges three sorted runs
    keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
    who, start = keys.real.astype(np.int64), keys.imag.copy()
    final, span = np.r_[who[1:] != who[:-1], True], np.searchsorted(ends, start, "right")
    views = attrs.evolve(Views.at(study, who, start), times=(start + ends[span]) / 2)
    until = np.where(final, stop[who], np.roll(start, -1))
    return Rows(views, start, until, final & (events.status[who] == CAUSE), span)


class Solution(NamedTuple):
    """The coefficients, and each row's log hazard η there.

    Attributes:
        slopes: η's derivative in the coefficients, but for survival's part, (rows, columns).
        bread: Their error is this matrix times that of the score, as in a sandwich estimate.
    """

    estimate: Array
    eta: Array
    slopes: Array
    bread: Array


def solve(cox: Cox, x: Array, covariance: Array, names: list[str]) -> Solution:
    """As if survival said nothing of the factors. x starts with those, and V is `covariance`."""
    k, estimate = covariance.shape[1], np.zeros(x.shape[1])
    for turn in range(_MOST_STEPS):
        z = x.copy()
        z[:, :k] += _times(covariance, estimate)
        eta = (x @ estimate + z @ estimate) / 2
        gradient, slope = cox.moments(eta, x, z)
        if turn == 0:
            _check_rank(slope, names)
        step = np.linalg.lstsq(slope, gradient, rcond=0)[0]
        if np.abs(step).max() < 1e-6 and np.linalg.cond(slope) < 1e10:
            return Solution(estimate, eta, z, np.linalg.inv(slope).astype(float))
        estimate = estimate + step / max(1.0, np.abs(step).max())
        if np.abs(estimate).max() > _LARGEST:
            break
    raise Dfa4silError(
        f"The hazard ratio of {names[np.abs(estimate).argmax()]!r} has no finite estimate: too few "
        "events fall on one side of it, or the visits say too little of it. Merge its levels, "
        "leave it out, or fit fewer factors."
    )


def _times(covariance: Array, estimate: Array) -> Array:
    """Vβ, as one product and not one for each row."""
    k = covariance.shape[1]
    return (covariance.reshape(-1, k) @ estimate[:k]).reshape(-1, k)


def unseen_variance(covariance: Array, estimate: Array) -> Array:
    """βᵀVβ: the variance of each row's log hazard, given the visits."""
    return np.maximum(_times(covariance, estimate) @ estimate[: covariance.shape[1]], 0.0)


def _check_rank(information: Array, names: list[str]) -> None:
    sizes, vectors = np.linalg.eigh(information)
    if sizes[0] < 1e-9 * sizes[-1] or sizes[-1] <= 0:
        tied = np.array(names)[np.abs(vectors[:, 0]) > 0.1]
        fault = "are collinear" if len(tied) > 1 else "does not vary"
        raise Dfa4silError(
            f"Among the subjects at risk, {listing(tied)} {fault}, so there is no hazard ratio to "
            "estimate. Leave one out of adjust=, or fit fewer factors."
        )


def calibrate(cox: Cox, rows: Rows, x: Array, covariance: Array, names: list[str]) -> Solution:
    """`solve`, and then Newton steps that allow for survival since the last visit.

    After the first, a step is taken only if it exceeds two standard errors. The equation flattens
    as the ratio grows, so with a few hundred subjects its root is at times far beyond the truth.
    """
    estimate, eta, slopes, bread = start = solve(cox, x, covariance, names)
    survivors, meat = Survivors(rows, x, covariance), cox.moments(eta, x, x)[1]

    def step_at(eta: Array) -> Array:
        return start.bread @ ((cox.event - cox.expected(eta)) @ x)

    eta = survivors.log_hazards(estimate)
    for turn in range(_MOST_CORRECTIONS):
        step = step_at(eta)
        if turn and ((step / 2) ** 2 < np.diag(bread @ meat @ bread.T)).all():
            break
        # The step grows with the estimate, and so magnifies its error.
        nudged = (survivors.log_hazards(estimate + e) for e in 1e-5 * np.eye(len(step)))
        change = np.transpose([step_at(one) - step for one in nudged]) / 1e-5
        estimate, bread = estimate + step, bread + change @ bread + start.bread
        eta = survivors.log_hazards(estimate)
    return Solution(estimate, eta, slopes, bread)


class Survivors:
    """The hazard given the visits, and given survival since the last of them.

    What the visits leave unknown of the log hazard is N(0, βᵀVβ) at a visit, and is kept normal
    among survivors, as in assumed density filtering: at a hazard λ its mean falls at the rate λv,
    and its precision 1/v rises at the rate λ. What βᵀVβ gains with time is new, and a visit starts
    afresh; both understate what survival tells. The baseline is here constant within a span.
    """

    def __init__(self, rows: Rows, x: Array, covariance: Array) -> None:
        self.x, self.covariance, self.n_visits = x, covariance, rows.views.study.n_visits
        order = np.argsort(rows.span.astype(np.int8), kind="stable")
        length, ahead = rows.stop - rows.start, rows.views.times - rows.start
        self.spans = [
            (own, rows.event[own].sum(), rows.views.last[own], length[own], ahead[own])
            for own in np.split(order, np.flatnonzero(np.diff(rows.span[order])) + 1)
        ]

    def log_hazards(self, estimate: Array) -> Array:
        eta, unseen = self.x @ estimate, unseen_variance(self.covariance, estimate)
        # By last visit: how far survival has moved the mean, and the variance that it has removed.
        means, removed = np.zeros((2, self.n_visits))
        for own, events, visit, length, ahead in self.spans:
            known, whole, mean = eta[own], unseen[own], means[visit]
            variance = np.maximum(whole - removed[visit], 0.0)
            logs = known + mean + variance / 2
            hazard = np.exp(logs - logs.max())
            hazard *= events / (hazard @ length)
            means[visit], left = _survived(mean, variance, hazard * length)
            removed[visit] = whole - left
            # A row's hazard is that at its view's time, which does not depend on when it ends.
            mean, variance = _survived(mean, variance, hazard * ahead)
            eta[own] = known + mean + variance / 2
        return eta


def _survived(mean: Array, variance: Array, exposure: Array) -> tuple[Array, Array]:
    """The mean and variance after this cumulative hazard. The step is implicit, and so stable."""
    variance = variance / (1 + variance * exposure)
    return mean - variance * exposure, variance
