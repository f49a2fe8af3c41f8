"""Risks from a landmark supermodel (van Houwelingen, 2007).

Every subject at risk at each of some landmarks s is a row, with the features x known then. A Cox
model for each cause, stacked over landmarks, has the hazard h₀(u)·exp(f(s) + wᵀx) after a wait u.
What predicts next month need not predict next year, so there is a model for each of a ladder of
horizons that double, which sees only the waits up to its own. The cumulative hazard passes through
each model's value at its horizon, and so never falls. Aalen and Johansen's formula gives the risk.
"""

from typing import Self

import attrs
import numpy as np
import xarray as xr

from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.analysis.outcomes.events import CAUSE, COMPETING, Events
from dfa4sil.analysis.outcomes.features import LAST_VALUES, Features, effects_of
from dfa4sil.analysis.outcomes.shrinkage import DRAWS, shrink
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study.binning import known_times

_LANDMARKS, _MOST_ROWS = 12, 50_000
# A shorter horizon gets a model of its own while so many subjects have the event within it.
_MOST_RUNGS, _EVENTS_FOR_A_RUNG = 5, 40
_STEPS = 16


def landmarks_of(fit: Fit, events: Events) -> Array:
    """They follow the visits. Each time's visits are spread to the next, to include stale ones."""
    known = known_times(fit.study)
    times, counts = np.unique(
        known[known < events.stop[fit.study.visit_subjects]], return_counts=True
    )
    ends = np.r_[times, 2 * times[-1] - times[-2:][0]]
    shares = np.r_[0, np.cumsum(counts)] / counts.sum()
    found = np.interp(np.arange(_LANDMARKS) / _LANDMARKS, shares, ends)
    if (entered := events.start > known[fit.study.offsets[:-1]]).any():
        found = np.r_[found, np.quantile(events.start[entered], [0.25, 0.5, 0.75, 1])]
    return np.unique(found)


def _hinges(landmarks: Array, at: Array) -> Array:
    """f(s)'s columns: a line, and bends at the quartiles of the landmarks. It is flat beyond."""

    def columns(s: Array) -> Array:
        place = np.interp(s, landmarks, np.linspace(0, 1, len(landmarks)))
        return np.maximum(place[:, None] - np.arange(4) / 4, 0.0)

    return columns(at) - columns(landmarks).mean(axis=0)


@attrs.frozen(eq=False)
class Ladder:
    """The models for the first few horizons of the ladder, or all.

    Attributes:
        waits: Steps from the last rung's horizon to each one's own, (rungs, steps + 1).
        baselines: The cumulative hazards there, (rungs, causes, steps + 1).
        weights: The estimate and its draws, (rungs, causes, 1 + draws, columns).
        effects: For `Features.importance`, (rungs, 2, features).
        reach: The longest horizon that these rungs serve.
    """

    features: Features
    landmarks: Array
    waits: Array
    baselines: Array
    weights: Array
    effects: Array
    reach: float

    @classmethod
    def learn(
        cls, fit: Fit, events: Events, adjust: list[str], use: list[str], horizon: float
    ) -> Self:
        landmarks = landmarks_of(fit, events)
        who, which = np.nonzero(np.transpose([events.at_risk(s) for s in landmarks]))
        stride = min(1 + len(who) // _MOST_ROWS, len(landmarks))
        who, which = (a[(who + which) % stride == 0] for a in (who, which))
        at = landmarks[which]
        wait, status = events.stop[who] - at, events.status[who]
        if not (status == CAUSE).any():
            raise Dfa4silError("No subject with the event was at risk at any landmark.")
        features, x = Features.learn(fit, Views.at(fit.study, who, at), adjust, use, True)
        blocks, width = features.blocks(fit), x.shape[1]
        x = np.c_[x, _hinges(landmarks, at)]
        blocks = np.r_[blocks, 0, np.full(3, (blocks.max() + 1) * (len(landmarks) > 1))]

        ends = _horizons(wait, status, who)
        needed = min(int(np.searchsorted(ends, horizon)) + 1, len(ends))
        causes = [CAUSE, COMPETING] if (status == COMPETING).any() else [CAUSE]
        waits, baselines = (
            np.zeros((needed, _STEPS + 1)),
            np.zeros((needed, len(causes), _STEPS + 1)),
        )
        weights = np.zeros((needed, len(causes), 1 + DRAWS, x.shape[1]))
        for j, (begin, end) in enumerate(zip([0.0, *ends], ends[:needed], strict=False)):
            inside = wait[(status > 0) & (begin < wait) & (wait <= end)]
            waits[j] = np.quantile(np.r_[begin, inside, end], np.linspace(0, 1, _STEPS + 1))
            for c, cause in enumerate(causes):
                if (event := (status == cause) & (wait <= end)).any():
                    cox = Cox(np.zeros(len(wait)), np.minimum(wait, end), event)
                    weights[j, c] = _weights(cox, x, blocks, who, use != LAST_VALUES, c)
                    total = np.r_[0.0, cox.baseline(x @ weights[j, c, 0])]
                    baselines[j, c] = total[np.searchsorted(cox.times, waits[j], "right")]
        effects = np.array([effects_of(x[:, 1:width], w[1:width]) for w in weights[:, 0, 0]])
        reach = np.inf if needed == len(ends) else float(ends[needed - 1])
        return cls(features, landmarks, waits, baselines, weights, effects, reach)

    def rung(self, horizon: float) -> int:
        return min(int(np.searchsorted(self.waits[:, -1], horizon)), len(self.waits) - 1)

    def risks(self, fit: Fit, views: Views, horizon: float, draws: int = 0) -> Array:
        """The estimate, and then so many draws, (rows, 1 + draws)."""
        x = np.c_[self.features.columns(fit, views), _hinges(self.landmarks, views.times)]
        reached = np.zeros((self.weights.shape[1], len(x), 1 + draws))
        risk, free = np.zeros(reached.shape[1:]), np.ones(reached.shape[1:])
        for j in range(self.rung(horizon) + 1):
            rates = np.exp(np.minimum(x @ self.weights[j, :, : 1 + draws].mT, 50.0))
            rise = np.maximum(self.baselines[j, :, -1, None, None] * rates - reached, 0.0)
            jumps, lengths = np.diff(self.baselines[j]), np.diff(self.waits[j])
            shares = jumps / np.maximum(jumps.sum(axis=1, keepdims=True), 1e-300)
            passed = np.clip((horizon - self.waits[j, :-1]) / np.maximum(lengths, 1e-300), 0, 1)
            for share in (shares * passed).T:
                hazards = rise * share[:, None, None]
                total = np.maximum(hazards.sum(axis=0), 1e-300)
                risk -= free * np.expm1(-total) * hazards[0] / total
                free, reached = free * np.exp(-total), reached + hazards
        return np.minimum(risk, 1.0)

    def to_dataset(self) -> xr.Dataset:
        return self.features.to_dataset().assign(
            landmarks=("landmark", self.landmarks),
            waits=(("rung", "step"), self.waits),
            baselines=(("rung", "cause", "step"), self.baselines),
            weights=(("rung", "cause", "sample", "term"), self.weights),
            effects=(("rung", "effect", "used_feature"), self.effects),
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        names = ("landmarks", "waits", "baselines", "weights", "effects")
        arrays = {name: dataset[name].to_numpy() for name in names}
        return cls(Features.from_dataset(dataset), **arrays, reach=np.inf)


def _horizons(wait: Array, status: Integers, who: Integers) -> Array:
    ends = wait[status > 0].max() / 2.0 ** np.arange(_MOST_RUNGS)
    counts = [len(np.unique(who[(status == CAUSE) & (wait <= end)])) for end in ends[1:]]
    return ends[np.r_[True, np.array(counts) >= _EVENTS_FOR_A_RUNG]][::-1]


def _weights(cox: Cox, x: Array, blocks: Integers, who: Integers, sparse: bool, seed: int) -> Array:
    # An event counts once for each landmark that sees it, and the likelihood is tempered by that.
    repeats = cox.event.sum() / len(np.unique(who[cox.event]))

    def family(eta: Array, freedom: float) -> tuple[Array, Array]:
        # A Poisson model's curvature, so that the intercept carries the baseline's uncertainty.
        expected = cox.expected(eta)
        return (cox.event - expected) / repeats, expected / repeats

    with one_blas_thread():
        return shrink(x, blocks, family, sparse=sparse, seed=seed).values
