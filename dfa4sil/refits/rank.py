"""The number of dimensions that help to predict other subjects.

In a simulation that is the number of factors. In real omics it runs to dozens, most of which do
not replicate one by one.
"""

import numpy as np

from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.factor_analysis import Level, fit_levels

# In log-likelihood. Noise alone gains a little now and then, when there are few biomarkers.
_LEAST_GAIN = 3.0
# A gain that is so many times the least needs no further split to confirm it.
_CLEAR = 10.0
# Enough that no biomarker decides the likelihood alone; more would hide a factor with few.
_POOLING = 0.25
_ITERATIONS = 8


class HeldOutLikelihood:
    """That of each half under the other's factor analysis."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.levels = sample, sample.levels()
        self._known: dict[tuple[int, int], float] = {}

    def gain(self, k: int) -> float:
        """What the k-th factor adds, as a mean over as many splits as it takes to be sure."""
        gains: list[float] = []
        for split in range(len(self.sample.members)):
            gains.append(self._height(split, k) - self._height(split, k - 1))
            if abs(sum(gains)) > _CLEAR * _LEAST_GAIN * np.sqrt(len(gains)) and (
                len(gains) > 1 or gains[0] > 0
            ):
                break
        return float(np.mean(gains))

    def _height(self, split: int, k: int) -> float:
        if (split, k) not in self._known:
            pair = [
                [level.of_subjects(half) for half in self.sample.members[split]]
                for level in self.levels
            ]
            pair = [both for both in pair if all(level.counts.any() for level in both)]
            first, second = ([both[side] for both in pair] for side in (0, 1))
            self._known[split, k] = (_held_out(first, second, k) + _held_out(second, first, k)) / 2
        return self._known[split, k]


def rank(gains: list[float]) -> int:
    """The k at which the held-out likelihood peaks, once each factor has paid the least gain."""
    return int(np.argmax(np.cumsum([0.0, *(gain - _LEAST_GAIN for gain in gains)])))


def _held_out(own: list[Level], other: list[Level], k: int) -> float:
    rng = np.random.default_rng(0)
    loadings, information = fit_levels(own, max(k, 1), rng, _POOLING, iterations=_ITERATIONS)
    # Biomarkers that are only noise would hide a factor with few.
    size = np.einsum("ga,gab,gb->g", loadings, information, loadings) + 1e-12
    loadings *= bool(k) * np.maximum(1 - ((k + np.sqrt(8 * k)) / size) ** 2, 0.0)[:, None]
    height = 0.0
    for level, held_out in zip(own, other, strict=True):
        level.expect(loadings)
        level.update_noise(loadings, _POOLING)
        height += held_out.log_likelihood(loadings, level)
    return height
