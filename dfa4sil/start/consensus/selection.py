"""From the pool of all halves' factors at every k, those that recur."""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.factors.labels import unit_columns
from dfa4sil.start.consensus.pool import Pool

# The recurrence that earns a place in the model, and its rise with each factor, as each makes the
# fit slower. The refits then judge them more strictly.
_RECURS, _EACH = 0.7, 0.01
# Factors count as versions of one another from this cosine up, the more the nearer they are.
_NEAR = 0.7
# From this one up, they are too alike to be both chosen.
_SAME = 0.75
# A further factor must have this share of its squared loadings outside the span of those chosen.
_NEW = 0.3
# One biomarker with this share of the squared loadings is its own noise, however often it recurs.
_ALONE = 0.8
# Candidates grow from the factors of the whole and of two splits; more would only repeat them.
_SEEDS = 5


def recurring(pool: Pool) -> tuple[Array, int]:
    """Linearly independent factors, (p, m), the best supported first, and how many recur.

    A candidate is the weighted mean of its near versions in the pool, found by mean shift. Its
    recurrence is the squared cosine with its nearest version in a half, averaged over the halves.
    A half errs about the whole as the whole does about the truth, so that is roughly the
    congruence to expect of a new cohort.
    """
    by_sample = np.concatenate(pool.solutions, axis=2)
    samples, p, each = by_sample.shape
    versions = by_sample.transpose(1, 0, 2).reshape(p, -1)
    units = unit_columns(versions)
    cosines = units.T @ units[:, : _SEEDS * each]
    for _ in range(2):
        weights = _nearness(cosines)
        candidates = versions @ np.copysign(weights, cosines) / (weights.sum(axis=0) + 1e-12)
        cosines = units.T @ (directions := unit_columns(candidates))
    nearest = np.abs(cosines).reshape(samples, each, -1)[1:].max(axis=1)
    recurrence = (nearest**2).mean(axis=0)
    recurrence *= (directions**2).max(axis=0) < _ALONE
    support = _nearness(cosines).mean(axis=0)

    chosen: list[int] = []
    left, free, kept = directions.astype(np.float64), np.ones(len(support), dtype=bool), 0
    for k in range(1, len(pool.solutions) + 1):
        novelty = (left**2).sum(axis=0)
        free &= novelty > _NEW
        earns = free & (recurrence >= _RECURS + _EACH * k)
        # A refit must make up the number: with the best supported, and last with anything new.
        best = int(np.argmax(np.where(free, 1 + earns + support, novelty)))
        chosen.append(best)
        kept += bool(earns[best])
        free &= np.abs(directions[:, best] @ directions) < _SAME
        axis = unit_columns(left[:, [best]])
        left -= axis @ (axis.T @ left)
    return candidates[:, chosen].astype(np.float64), kept


def _nearness(cosines: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(cosines) - _NEAR, 0)
