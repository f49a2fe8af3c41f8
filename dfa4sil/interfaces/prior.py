"""The prior on the loadings."""

from abc import abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces.plugin import Array, Parameters, Plugin


@attrs.frozen
class Prior(Plugin):
    """A prior on the (p, k) loadings of standardised biomarkers, symmetric in their signs.

    Each of its own parameters has shape (), (k,), (p,) or (p, k), and does not change when a
    factor changes sign. The core stores and relabels their draws by that shape.

    It may treat factors differently, as a fixed pattern of zeros does. The core finds that out
    from `mixture` and `draw`, starts in the prior's order, and never swaps such factors.

    Attributes:
        symmetric_hyperprior: A promise that factors differ in no way that `mixture` does not show,
            which spares each fit some trial draws. A subclass does not inherit it.
    """

    kind: ClassVar[str] = "prior"
    symmetric_hyperprior: ClassVar[bool] = False

    def prepare(self, biomarkers: tuple[str, ...]) -> Self:
        """This prior for a study with these biomarkers. It may be prepared again for another."""
        return self

    def factor_names(self) -> tuple[str, ...]:
        """Names for the first factors, which summaries, figures and exports then show."""
        return ()

    @abstractmethod
    def initial(self, loadings: Array) -> Parameters:
        """Start values that suit these sparse `loadings`."""

    @abstractmethod
    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        """One Markov step for the loadings and parameters. Return new arrays.

        The log-likelihood of biomarker g's loadings l is `score[g] @ l − l @ precision[g] @ l / 2`,
        with `precision` (p, k, k) and `score` (p, k).
        """

    def mixture(self, parameters: Parameters) -> tuple[Array, Array] | None:
        """(w, v) such that each loading is N(0, v) with probability w, and otherwise 0.

        Both broadcast to (p, k). Given these, the core adds moves that rescale and shear the
        factors, which speed mixing. The default, None, goes without them.
        """
        return None

    def slab(self) -> tuple[str, float, float] | None:
        """(name, shape, rate), if `mixture`'s v is a multiple of an Inverse-Gamma (k,) parameter.

        The core then rescales that parameter with each factor. Otherwise thousands of loadings
        and their common variance hold each other still.
        """
        return None

    def draw_from_mixture(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> Array:
        """A compiled Gibbs step for the loadings under `mixture`, for `draw` to call."""
        from dfa4sil.interfaces._selection import draw_loadings  # numba loads on first use

        mixture = self.mixture(parameters)
        if mixture is None:
            raise Dfa4silError(f"The prior {self.name!r} must define `mixture` to draw from it.")
        weight, variance = np.empty((2, *score.shape))
        weight[:], variance[:] = mixture
        noise = rng.random(score.shape), rng.standard_normal(score.shape)
        return draw_loadings(loadings, precision, score, weight, variance, *noise)

    def included(self, loadings: Array) -> NDArray[np.bool_]:
        """Which loadings count as present, element by element, for `inclusion`."""
        return loadings != 0
