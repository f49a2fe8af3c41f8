"""Values that are 0 or 1."""

import attrs
import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from dfa4sil.interfaces import Array, Likelihood

_NEWTON_STEPS = 6


@attrs.frozen
class Bernoulli(Likelihood):
    """Binary values, such as a symptom or a mutation: 1 with probability Φ(z), the probit model.

    Loadings are in probits. A binary value can hardly tell the residual's noise from the scale of
    z, so their signs and pattern are better known than their size.
    """

    name = "bernoulli"
    support = "0 or 1"

    def log_density(self, values: Array, latent: Array) -> Array:
        possible = (values == 0) | (values == 1)
        return np.where(possible, log_ndtr((2 * values - 1) * latent), -np.inf)

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (rng.random(np.shape(latent)) < ndtr(latent))

    def guess(self, values: Array) -> Array:
        return 2 * values - 1

    def peak(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Newton's method in u = ±z. The slope of log Φ is convex, so it never overshoots."""
        sign = 2 * values - 1
        u, spread = sign * mean, variance
        for _ in range(_NEWTON_STEPS):
            slope = np.sqrt(2 / np.pi) / erfcx(-u / np.sqrt(2))
            spread = 1 / (1 / variance + slope * (u + slope))
            u = u + spread * (slope - (u - sign * mean) / variance)
        return sign * u, spread

    def quantiles(self, probabilities: Array, mean: Array, variance: Array) -> Array:
        """P(x = 0) is Φ(−mean/√(1 + variance))."""
        return 1.0 * (np.asarray(probabilities)[:, None] > ndtr(-mean / np.sqrt(1 + variance)))
