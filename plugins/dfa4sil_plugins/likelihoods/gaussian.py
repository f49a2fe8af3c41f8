"""The paper's likelihood."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, ScaleMixture


@attrs.frozen
class Gaussian(ScaleMixture):
    """The paper's: values are seen as they are, with Gaussian noise."""

    name = "gaussian"

    def mixture(self) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1)
