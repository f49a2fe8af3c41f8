"""A prior that keeps the factors near loadings that were found beforehand.

Left free, EM moves k factors to the k dimensions of most variance, and rotates them anew. Factors
that were chosen because they replicate would be lost. So each step goes most of the way from the
regression's loadings back to the anchor. The data still set the scale of each factor.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Approximation, Array, Parameters, Prior

# The rest is drift: at 0.5 a faint factor is still lost to a direction with more variance.
_HOLD = 0.95


@attrs.frozen(eq=False)
class Anchored(Prior):
    """`own`, for a deterministic engine, with standardised loadings, (p, k), as the anchor.

    Attributes:
        guessed: Whether the anchor came from Gaussian guesses at censored values or counts. Those
            understate a biomarker's loadings, so the data then set each biomarker's scale too.
    """

    symmetric_hyperprior = True
    dense = True
    own: Prior
    anchor: Array
    guessed: bool

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.own.name

    def rotate(
        self,
        means: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        covariance: Array,
    ) -> tuple[Array, Array]:
        return np.eye(len(covariance)), means

    def approximate(
        self, means: Array, parameters: Parameters, precision: Array, score: Array
    ) -> Approximation:
        pulled = score + _HOLD * (_times(precision, self._scaled(precision, score)) - score)
        return self.own.approximate(means, parameters, precision, pulled)

    def _scaled(self, precision: Array, score: Array) -> Array:
        """The anchor with the scales of its columns, and any of its rows, that fit best."""
        anchor = self.anchor
        gram = np.einsum("ga,gab,gb->ab", anchor, precision, anchor) + 1e-9 * np.eye(score.shape[1])
        anchor = anchor * np.linalg.solve(gram, (anchor * score).sum(axis=0))
        if not self.guessed:
            return anchor
        # The ridge keeps a row that is mostly noise as it is.
        fit, size = np.vecdot(anchor, score), np.vecdot(anchor, _times(precision, anchor))
        return anchor * ((fit + 10.0) / (size + 10.0))[:, None]

    def initial(self, loadings: Array) -> Parameters:
        return self.own.initial(loadings)

    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        return self.own.draw(loadings, parameters, precision, score, rng)

    def mixture(self, parameters: Parameters) -> tuple[Array, Array] | None:
        return self.own.mixture(parameters)

    def included(self, loadings: Array) -> NDArray[np.bool_]:
        return self.own.included(loadings)

    def components(self, parameters: Parameters) -> tuple[Array, Array] | None:
        return self.own.components(parameters)

    def learn(
        self, parameters: Parameters, loadings: Approximation
    ) -> tuple[Parameters, float] | None:
        return self.own.learn(parameters, loadings)


def _times(matrices: Array, rows: Array) -> Array:
    return (matrices @ rows[:, :, None])[:, :, 0]
