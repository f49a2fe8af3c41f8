"""The prior on the loadings."""

from abc import abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import _mean_field
from dfa4sil.interfaces._selection import draw_loadings
from dfa4sil.interfaces.approximation import Approximation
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
            which spares each fit some trial draws. It is inherited as `for_view` is.
        dense: Set it to True if small loadings need not be zero. The start then lets this prior
            choose the rotation, and does not take the sparsest. It needs `components` and `learn`.
    """

    kind: ClassVar[str] = "prior"
    symmetric_hyperprior: ClassVar[bool] = False
    dense: ClassVar[bool] = False

    def prepare(self, biomarkers: tuple[str, ...]) -> Self:
        """This prior for a study with these biomarkers. It may be prepared again for another."""
        return self

    def for_view(self) -> Self | None:
        """The prior for one view's biomarkers, so that each view learns parameters of its own.

        It must treat all biomarkers alike, and all factors. The default, None, keeps one prior
        for all views. A subclass inherits it only if it defines no method; else a fit warns.
        """
        return None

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

    def components(self, parameters: Parameters) -> tuple[Array, Array] | None:
        """For deterministic engines, (w, v): a loading is N(0, v[j]) with probability w[j].

        Both broadcast to (p, k, J), and a variance may be 0. The default is `mixture`'s two parts,
        which is right unless that depends on a latent variable of each loading's own.
        """
        if (mixture := self.mixture(parameters)) is None:
            return None
        weight, variance = map(np.asarray, mixture)
        return np.stack([1 - weight, weight], -1), np.stack([0 * variance, variance], -1)

    def learn(
        self, parameters: Parameters, loadings: Approximation
    ) -> tuple[Parameters, float] | None:
        """For deterministic engines, the M-step: better parameters, and their log prior density.

        They must not lower that density plus the expected log density of `loadings`, whose
        components are those of `components`. A prior with nothing to learn returns
        `(parameters, 0.0)`.
        """
        return None

    def approximate(
        self, means: Array, parameters: Parameters, precision: Array, score: Array
    ) -> Approximation:
        """The loadings' mean-field posterior, reached from `means`. `draw` has the rest."""
        parts = self._components(parameters)
        return Approximation(*_mean_field.approximate(means, *parts, precision, score))

    def rotate(
        self,
        means: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        covariance: Array,
    ) -> tuple[Array, Array]:
        """A step to factors `y @ turn` that suit this prior better: `turn`, and their loadings.

        `covariance` is that of y, (k, k). Each factor keeps its variance.
        """
        return _mean_field.rotate(
            means, *self._components(parameters), precision, score, covariance
        )

    def _components(self, parameters: Parameters) -> tuple[Array, Array]:
        if (parts := self.components(parameters)) is None:
            raise Dfa4silError(f"The prior {self.name!r} must define `components` or `mixture`.")
        return parts
