"""Bartlett's (1937) factor scores: each visit's weighted regression on the loadings.

Unlike posterior means they are not drawn towards the average, so a difference keeps its size.
"""

from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Array

# A score with a larger error variance is of a factor that the visit's biomarkers cannot tell apart.
_BLIND = 1e3


@attrs.frozen(eq=False)
class Scorer:
    """ŷ = (LᵀWL)⁻¹LᵀWx at each visit.

    Attributes:
        loadings: L, (p, k).
        weights: The diagonal of W: one over each cell's residual variance, or 0, (visits, p).
        covariance: (LᵀWL)⁻¹, that of the scores' errors, (visits, k, k).
    """

    loadings: Array
    weights: Array
    covariance: Array

    @classmethod
    def of(cls, loadings: Array, weights: Array) -> Self:
        p, k = loadings.shape
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(p, -1)
        precision = (weights @ outer).reshape(-1, k, k) + np.eye(k) / _BLIND**3
        return cls(loadings, weights, np.asarray(np.linalg.inv(precision), dtype=np.float64))

    def scores(self, values: Array) -> Array:
        """From standardised (visits, p) values; (visits, k), NaN where a factor is not seen."""
        weighted = np.where(np.isnan(values), 0.0, values)
        sums = np.multiply(weighted, self.weights, out=weighted) @ self.loadings
        blind = np.diagonal(self.covariance, axis1=1, axis2=2) > _BLIND
        return np.where(blind, np.nan, np.einsum("vab,vb->va", self.covariance, sums))

    def coefficients(self, rows: np.ndarray, factor: int) -> Array:
        """What each biomarker counts for in one factor's score at these visits, (*rows, p)."""
        return self.covariance[rows, factor] @ self.loadings.T * self.weights[rows]
