"""A continuous shrinkage prior on the loadings."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Approximation, Array, Parameters, Prior, positive

# For deterministic engines τ·λ takes one value from each of these ranges, and τ one of a grid.
_EDGES = np.r_[0.0, np.geomspace(0.003, 3.0, 9), np.inf]
_SCALES = np.geomspace(0.003, 3.0, 9)[0] * (10 ** (3 / 8)) ** (np.arange(10) - 0.5)
_GLOBAL_SCALES = np.geomspace(1e-4, 3.0, 400)


@attrs.frozen
class Horseshoe(Prior):
    """The regularised horseshoe (Piironen and Vehtari, 2017): small loadings shrink, none is 0.

    A standardised loading is N(0, v), with 1/v = 1/(τ_a·λ_ga)² + 1/c². Each λ_ga is half-Cauchy
    with scale 1, and each factor's τ_a is half-Cauchy with scale τ₀.

    Attributes:
        global_scale: τ₀, about the size of a loading that is only noise.
        slab_sd: c, the prior standard deviation of the largest loadings.
        threshold: `inclusion` is the probability that a standardised loading is larger than this.
    """

    name = "horseshoe"
    symmetric_hyperprior = True
    global_scale: float = attrs.field(default=0.01, validator=positive)
    slab_sd: float = attrs.field(default=1.0, validator=positive)
    threshold: float = attrs.field(default=0.1, validator=positive)

    def for_view(self) -> Self:
        return self

    def initial(self, loadings: Array) -> Parameters:
        return {
            "global_scale": np.full(loadings.shape[1], self.global_scale),
            "local_scale": np.maximum(np.abs(loadings) / self.global_scale, 1.0),
        }

    def _variance(self, scale: Array) -> Array:
        return 1 / (1 / (scale * scale) + self.slab_sd**-2)

    def mixture(self, parameters: Parameters) -> tuple[Array, Array]:
        return np.ones(()), self._variance(parameters["global_scale"] * parameters["local_scale"])

    def included(self, loadings: Array) -> NDArray[np.bool_]:
        return np.abs(loadings) > self.threshold

    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        """Draw each factor's scales with its loadings integrated out, then all the loadings.

        Given the loadings, a scale could only creep between "noise" and "signal".
        """
        loadings, local = loadings.copy(), parameters["local_scale"].copy()
        overall = parameters["global_scale"].copy()
        for a in range(len(overall)):
            loadings[:, a] = 0.0
            own = precision[:, a, a]
            left = score[:, a] - np.einsum("gb,gb->g", precision[:, a], loadings)
            overall[a], local[:, a] = self._draw_scales(overall[a], local[:, a], own, left, rng)
            spread = 1 / (1 / self._variance(overall[a] * local[:, a]) + own)
            loadings[:, a] = spread * left + np.sqrt(spread) * rng.standard_normal(len(left))
        stretch = self._trade(overall, local, rng)
        new = {"global_scale": overall * stretch, "local_scale": local / stretch}
        return self.draw_from_mixture(loadings, new, precision, score, rng), new

    def components(self, parameters: Parameters) -> tuple[Array, Array]:
        return _masses(parameters["global_scale"]), self._variance(_SCALES)

    def learn(self, parameters: Parameters, loadings: Approximation) -> tuple[Parameters, float]:
        priors = _log_half_cauchy(_GLOBAL_SCALES / self.global_scale)
        heights = loadings.shares.sum(axis=0) @ np.log(_masses(_GLOBAL_SCALES)).T + priors
        best = heights.argmax(axis=1)
        overall = _GLOBAL_SCALES[best]
        local = np.exp(loadings.shares @ np.log(_SCALES)) / overall
        return {"global_scale": overall, "local_scale": local}, float(priors[best].sum())

    def _draw_scales(
        self, overall: float, local: Array, precision: Array, score: Array, rng: np.random.Generator
    ) -> tuple[float, Array]:
        """Metropolis steps for one factor: each λ, and then τ."""

        def evidence(scale: Array) -> Array:
            variance = self._variance(scale)
            ratio = 1 + precision * variance
            return 0.5 * (score * score * variance / ratio - np.log(ratio))

        # Cauchy steps in log λ now and then cross the whole way between noise and signal.
        proposed = local * np.exp(np.clip(1.5 * rng.standard_cauchy(len(local)), -12, 12))
        here, there = evidence(overall * local), evidence(overall * proposed)
        gain = there - here + _log_half_cauchy(proposed) - _log_half_cauchy(local)
        accepted = gain > -rng.standard_exponential(len(local))
        local, height = np.where(accepted, proposed, local), np.where(accepted, there, here).sum()

        moved = overall * np.exp(rng.standard_normal() * len(local) ** (-0.5 * rng.random()))
        priors = _log_half_cauchy(np.array([overall, moved]) / self.global_scale)
        rise = evidence(moved * local).sum() - height + priors[1] - priors[0]
        return (moved if rise > -rng.standard_exponential() else overall), local

    def _trade(self, overall: Array, local: Array, rng: np.random.Generator) -> Array:
        """A Metropolis multiplier for each τ that divides its λ, which only the prior sees."""
        stretch = np.exp(3 / np.sqrt(len(local)) * rng.standard_normal(len(overall)))
        scales = np.vstack([local, self.global_scale / overall])
        # The density is the same at x and at 1/x.
        gain = (_log_half_cauchy(scales / stretch) - _log_half_cauchy(scales)).sum(axis=0)
        return np.where(gain > -rng.standard_exponential(len(overall)), stretch, 1.0)


def _masses(overall: Array) -> Array:
    """The probability of each range of τ·λ, for each of these τ."""
    return np.diff(np.arctan(_EDGES / overall[:, None]), axis=1) * 2 / np.pi


def _log_half_cauchy(x: Array) -> Array:
    """The log density of log x, less a constant."""
    return -np.log(x + 1 / x)
