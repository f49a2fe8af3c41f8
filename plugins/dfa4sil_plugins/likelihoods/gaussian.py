"""The paper's likelihood."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, ScaleMixture


@attrs.frozen
class Gaussian(ScaleMixture):
    """The paper's: values are seen as they are, with Gaussian noise."""

    name = "gaussian"

    def log_density(self, values: Array, latent: Array) -> Array:
        return -0.5 * ((values - latent) ** 2 + np.log(2 * np.pi))

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        return latent + rng.standard_normal(np.shape(latent))
