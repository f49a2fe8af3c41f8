"""Noise with heavy tails."""

import attrs
import numpy as np
from scipy.special import betaln, log_softmax

from dfa4sil.interfaces import Array, ScaleMixture, positive


@attrs.frozen
class StudentT(ScaleMixture):
    """Student-t noise, so that a wild value is discounted and does not bend the loadings.

    A cell's noise is N(0, λφ²), with 1/λ ~ Gamma(ν/2, ν/2). `Fit.outliers` lists the large λ.

    Attributes:
        degrees_of_freedom: ν. At 5, a cell 10 φ out has a weight of 0.06, and on Gaussian data
            the standard errors are about 2% larger than they need be.
    """

    name = "student_t"
    degrees_of_freedom: float = attrs.field(default=5.0, validator=positive)

    def log_density(self, values: Array, latent: Array) -> Array:
        nu = self.degrees_of_freedom
        constant = betaln(0.5, nu / 2) + 0.5 * np.log(nu)
        return -0.5 * (nu + 1) * np.log1p((values - latent) ** 2 / nu) - constant

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        return latent + rng.standard_t(self.degrees_of_freedom, np.shape(latent))

    def draw_scales(self, squares: Array, rng: np.random.Generator) -> Array:
        nu = self.degrees_of_freedom
        return (nu + squares) / rng.chisquare(nu + 1, squares.shape)

    def mixture(self) -> tuple[Array, Array]:
        """The trapezoid rule in log λ, out to noise of 10¹⁵ φ or to 200 points."""
        half = self.degrees_of_freedom / 2
        step = min(0.7, half**-0.5)
        logs = step * np.arange(-10, min(70 / step, 190))
        density = log_softmax(-half * (logs + np.exp(-logs)))
        kept = (logs > 0) | (density > -14)
        return np.exp(logs[kept]), density[kept]
