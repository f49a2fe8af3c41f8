"""Priors with a fixed pattern, written with no more than the first release's interface."""

import attrs
import numpy as np

from dfa4sil.interfaces import Prior


@attrs.frozen
class MaskInMixture(Prior):
    name = "mask_in_mixture"
    mask: tuple = attrs.field(converter=lambda rows: tuple(tuple(map(float, row)) for row in rows))

    def initial(self, loadings):
        return {}

    def mixture(self, parameters):
        return np.array(self.mask), 0.5

    def draw(self, loadings, parameters, precision, score, rng):
        return self.draw_from_mixture(loadings, parameters, precision, score, rng), {}


@attrs.frozen
class MaskInDraw(MaskInMixture):
    name = "mask_in_draw"

    def mixture(self, parameters):
        return None

    def draw(self, loadings, parameters, precision, score, rng):
        return MaskInMixture(self.mask).draw(loadings, parameters, precision, score, rng)
