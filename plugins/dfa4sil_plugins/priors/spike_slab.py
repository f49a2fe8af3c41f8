"""The paper's prior on the loadings."""

from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Approximation, Array, Parameters, Prior, positive


@attrs.frozen
class SpikeSlab(Prior):
    """The paper's point-mass mixture: a loading is N(0, ρ_a²) with probability π_a, or else 0.

    π_a ~ Beta(c₀, d₀) and ρ_a² ~ Inverse-Gamma(c₁, d₁), for standardised biomarkers.

    Attributes:
        included_count: c₀. The default is the paper's 0.1·p.
        excluded_count: d₀. The default is the paper's 0.9·p.
        slab_shape: c₁.
        slab_rate: d₁.
    """

    name = "spike_slab"
    symmetric_hyperprior = True
    included_count: float | None = attrs.field(default=None, validator=positive)
    excluded_count: float | None = attrs.field(default=None, validator=positive)
    slab_shape: float = attrs.field(default=2.0, validator=positive)
    slab_rate: float = attrs.field(default=0.5, validator=positive)

    def _counts(self, p: int) -> tuple[float, float]:
        return self.included_count or 0.1 * p, self.excluded_count or 0.9 * p

    def for_view(self) -> Self:
        return self

    def initial(self, loadings: Array) -> Parameters:
        count, (c0, d0) = (loadings != 0).sum(axis=0), self._counts(len(loadings))
        squares = (loadings**2).sum(axis=0)
        return {
            "inclusion_rate": (c0 + count) / (c0 + d0 + len(loadings)),
            "slab_variance": (self.slab_rate + squares / 2) / (self.slab_shape + count / 2),
        }

    def mixture(self, parameters: Parameters) -> tuple[Array, Array]:
        return parameters["inclusion_rate"], parameters["slab_variance"]

    def slab(self) -> tuple[str, float, float]:
        return "slab_variance", self.slab_shape, self.slab_rate

    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        loadings = self.draw_from_mixture(loadings, parameters, precision, score, rng)
        (p, k), (c0, d0) = loadings.shape, self._counts(len(loadings))
        ones = np.ones(p)
        counts, squares = (ones @ (loadings != 0)).tolist(), (ones @ loadings**2).tolist()
        drawn = np.empty((2, k))
        # Scalar draws are several times quicker than one call with short arrays.
        for a, count in enumerate(counts):
            gamma = max(rng.standard_gamma(self.slab_shape + count / 2), 1e-12)
            drawn[0, a] = rng.beta(c0 + count, d0 + p - count)
            drawn[1, a] = (self.slab_rate + squares[a] / 2) / gamma
        return loadings, {"inclusion_rate": drawn[0], "slab_variance": drawn[1]}

    def learn(self, parameters: Parameters, loadings: Approximation) -> tuple[Parameters, float]:
        """The modes of logit π_a and of log ρ_a²."""
        p, (c0, d0) = len(loadings.shares), self._counts(len(loadings.shares))
        count, squares = loadings.shares[:, :, 1].sum(axis=0), loadings.squares[:, :, 1].sum(axis=0)
        rate = (c0 + count) / (c0 + d0 + p)
        slab = (self.slab_rate + squares / 2) / (self.slab_shape + count / 2)
        density = self._learnt(c0 * np.log(rate) + d0 * np.log1p(-rate)).sum()
        density -= np.sum(self.slab_shape * np.log(slab) + self.slab_rate / slab)
        return {"inclusion_rate": rate, "slab_variance": slab}, float(density)

    def _learnt(self, by_factor: Array) -> Array:
        """The entries for the factors whose π is learnt."""
        return by_factor[len(self.factor_names()) :]
