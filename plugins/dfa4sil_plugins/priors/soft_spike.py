"""A spike with a width, for loadings that are small but not zero."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dfa4sil.interfaces import Approximation, Array, Parameters, Prior, positive, within

# τ² ~ Inverse-Gamma(shape, rate): nearly flat in log τ, down to a width that no study can see.
_SHAPE, _RATE = 0.01, 1e-4


@attrs.frozen
class SoftSpike(Prior):
    """A standardised loading is N(0, c²) with probability π, and otherwise N(0, τ²), τ learnt.

    Where the zeros are real, τ falls to nearly 0 and this is spike-and-slab. In real omics most
    loadings are small, and a point mass would make a peak of every rotation that happens to put
    some at zero. A wide spike leaves a smooth criterion, which two cohorts agree on.

    Attributes:
        slab_sd: c.
        rate: The prior mean of π. As in the paper, that guess counts as much as the data do: a π
            that is left free drifts to a narrow spike and a slab that holds nearly everything.
        threshold: `inclusion` is the probability that a standardised loading is larger than this.
        by_factor: Learn π and τ for each factor. Within a view they always are, so that a factor
            can leave a view alone.
    """

    name = "soft_spike"
    dense = True
    symmetric_hyperprior = True
    slab_sd: float = attrs.field(default=1.0, validator=positive)
    rate: float = attrs.field(default=0.25, validator=[positive, within(0, 1)])
    threshold: float = attrs.field(default=0.1, validator=positive)
    by_factor: bool = False

    def for_view(self) -> Self:
        return attrs.evolve(self, by_factor=True)

    def _total(self, table: Array) -> Array:
        """Of (p, k), over the loadings that share their parameters."""
        return np.asarray(table.sum(axis=0 if self.by_factor else None))

    def initial(self, loadings: Array) -> Parameters:
        # The lower quartile is in the spike even with two factors, where half may be large.
        width = 3 * np.quantile(np.abs(loadings), 0.25)
        width = float(np.clip(width, 0.005, 0.5 * self.slab_sd))
        shape = loadings.shape[1:] if self.by_factor else ()
        return {
            "inclusion_rate": np.full(shape, self.rate),
            "spike_variance": np.full(shape, width**2),
            "in_slab": 1.0 * (np.abs(loadings) > 2.5 * width),
        }

    def mixture(self, parameters: Parameters) -> tuple[Array, Array]:
        spike = parameters["spike_variance"]
        return np.ones(()), np.where(parameters["in_slab"] > 0.5, self.slab_sd**2, spike)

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
        """Each loading with its component, then π and τ², and then whole rows of loadings."""
        loadings, in_slab = loadings.copy(), np.empty(loadings.shape)
        parts = (np.broadcast_to(x, (loadings.shape[1], 2)) for x in self.components(parameters))
        for a, (weights, variances) in enumerate(zip(*parts, strict=True)):
            loadings[:, a] = 0.0
            left = score[:, a] - np.einsum("gb,gb->g", precision[:, a], loadings)
            spread = variances[:, None] / (1 + variances[:, None] * precision[:, a, a])
            odds = np.log(weights[:, None]) + 0.5 * (np.log(spread / variances[:, None]))
            odds += 0.5 * left * left * spread
            in_slab[:, a] = rng.random(len(left)) < expit(odds[1] - odds[0])
            chosen = np.where(in_slab[:, a], spread[1], spread[0])
            loadings[:, a] = left * chosen + np.sqrt(chosen) * rng.standard_normal(len(left))
        size, count = self._total(np.ones(in_slab.shape)), self._total(in_slab)
        rate = rng.beta(self.rate * size + count, (2 - self.rate) * size - count)
        squares = self._total((1 - in_slab) * loadings**2)
        spike = (_RATE + squares / 2) / np.maximum(
            rng.standard_gamma(_SHAPE + (size - count) / 2), 1e-12
        )
        # The prior ends at the slab's variance, so a draw beyond it is a rejected proposal.
        spike = np.where(spike < self.slab_sd**2, spike, parameters["spike_variance"])
        new = {"inclusion_rate": np.array(rate), "spike_variance": np.array(spike)}
        new["in_slab"] = in_slab
        return self.draw_from_mixture(loadings, new, precision, score, rng), new

    def components(self, parameters: Parameters) -> tuple[Array, Array]:
        rate, spike = parameters["inclusion_rate"], parameters["spike_variance"]
        return np.stack([1 - rate, rate], -1), np.stack([spike, 0 * spike + self.slab_sd**2], -1)

    def learn(self, parameters: Parameters, loadings: Approximation) -> tuple[Parameters, float]:
        in_slab = loadings.shares[:, :, 1]
        size, count = self._total(np.ones(in_slab.shape)), self._total(in_slab)
        rate = (self.rate * size + count) / (2 * size)
        spike = (_RATE + self._total(loadings.squares[:, :, 0]) / 2) / (_SHAPE + (size - count) / 2)
        spike = np.minimum(spike, self.slab_sd**2)
        density = size * (self.rate * np.log(rate) + (1 - self.rate) * np.log1p(-rate))
        new = {"inclusion_rate": np.array(rate), "spike_variance": np.array(spike)}
        density -= _SHAPE * np.log(spike) + _RATE / spike
        return new | {"in_slab": in_slab}, float(np.sum(density))
