"""Noise with heavy tails."""

import attrs
import numpy as np
from scipy.special import betaln, gammaincinv

from dfa4sil.interfaces import Array, ScaleMixture, positive


@attrs.frozen
class StudentT(ScaleMixture):
    """Student-t noise, so that a wild value is discounted and does not bend the loadings.

    A cell's noise is N(0, φ²/w), with w ~ Gamma(ν/2, ν/2). `Fit.outliers` lists the small w.

    Attributes:
        degrees_of_freedom: ν. At 5, a cell 10 φ out has a weight of 0.06, and on Gaussian data
            the standard errors are about 3% larger than they need be.
    """

    name = "student_t"
    degrees_of_freedom: float = attrs.field(default=5.0, validator=positive)

    def log_density(self, values: Array, latent: Array) -> Array:
        nu = self.degrees_of_freedom
        constant = betaln(0.5, nu / 2) + 0.5 * np.log(nu)
        return -0.5 * (nu + 1) * np.log1p((values - latent) ** 2 / nu) - constant

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        return latent + rng.standard_t(self.degrees_of_freedom, np.shape(latent))

    def guess(self, values: Array) -> Array:
        """Clipped at what would be 3.3 SD if they were Gaussian, so that no outlier sets a unit."""
        ordered, last = np.sort(values, axis=0), np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
        inner = np.minimum(np.ceil(0.05 * last), last // 4).astype(int)
        low, high = np.take_along_axis(ordered, np.array([inner, last - inner]), axis=0)
        reach = np.where(high > low, (high - low) / 2, np.inf)
        return np.clip(values, low - reach, high + reach)

    def weights(self, squares: Array) -> Array:
        return (self.degrees_of_freedom + 1) / (self.degrees_of_freedom + squares)

    def draw_weights(self, squares: Array, rng: np.random.Generator) -> Array:
        nu = self.degrees_of_freedom
        return rng.chisquare(nu + 1, squares.shape) / (nu + squares)

    def weight_quantiles(self, probabilities: Array) -> Array:
        half = self.degrees_of_freedom / 2
        return gammaincinv(half, probabilities) / half
