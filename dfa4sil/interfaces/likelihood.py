"""How a measurement arises from its latent Gaussian value."""

from abc import abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtri, softmax

from dfa4sil.interfaces.plugin import Array, Plugin

_NEWTON_STEPS = 12
_SIMULATIONS = 1000


@attrs.frozen
class Likelihood(Plugin):
    """The distribution of a measurement x given a latent value z, cell by cell.

    z is Gaussian: the biomarker's centre, its factors, and its residual with the noise, plus the
    visit's offset. Loadings and variances are in z's unit. Arguments broadcast against each other.

    Attributes:
        support: The values that it can give, in words, for the error about one that it cannot.
    """

    kind: ClassVar[str] = "likelihood"
    support: ClassVar[str] = "values to which it gives a positive probability"

    @abstractmethod
    def log_density(self, values: Array, latent: Array) -> Array:
        """log p(x | z), with its constants. It should be smooth and concave in z.

        It is −inf for an x that cannot occur, which is how the core finds bad cells.
        """

    @abstractmethod
    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        """A draw of x for each z."""

    @abstractmethod
    def guess(self, values: Array) -> Array:
        """A rough z for each x of a (visits, biomarkers) table, and NaN for NaN."""

    def prepare(self, values: Array) -> Self:
        """A copy with whatever `offsets` needs to learn from the fitted (visits, biomarkers)."""
        return self

    def covariates(self) -> tuple[str, ...]:
        """The covariates that `offsets` reads."""
        return ()

    def prediction_covariates(self) -> tuple[str, ...]:
        """The columns that `offsets` may read from a table of visits to predict.

        The default is `covariates` or, if there are none, a column called "depth".
        """
        return self.covariates() or ("depth",)

    def offsets(self, values: Array, covariates: pd.DataFrame) -> Array:
        """What each visit adds to z, such as a log depth, (visits,); NaN where it is not known.

        For a visit to predict, `values` are all NaN and `covariates` are the columns of `at`.
        """
        return np.zeros(len(values))

    def peak(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mode of p(x | z)·N(z; mean, variance), and one over its curvature there.

        The core centres its quadrature and its proposals on these, so they need not be exact. The
        default is Newton's method on differences; a formula is quicker.
        """
        at = np.array(self.guess(values[:, None])[:, 0], dtype=np.float64)
        spread = variance
        for _ in range(_NEWTON_STEPS):
            step = 1e-3 * np.sqrt(spread)
            down, here, up = self.log_density(values, at + step * np.array([[-1], [0], [1]]))
            spread = 1 / (1 / variance + np.maximum(2 * here - up - down, 0.0) / step**2)
            move = spread * ((up - down) / (2 * step) - (at - mean) / variance)
            at += move / np.maximum(np.abs(move) / np.sqrt(variance), 1.0) ** 0.5
        return at, spread

    def quantiles(self, probabilities: Array, mean: Array, variance: Array) -> Array:
        """Those of x where z ~ N(mean, variance), (probabilities, cells), here by simulation."""
        scores = ndtri((np.arange(_SIMULATIONS) + 0.5) / _SIMULATIONS)
        rng, out = np.random.default_rng(0), np.empty((len(probabilities), len(mean)))
        for cells in np.array_split(np.arange(len(mean)), 1 + len(mean) // _SIMULATIONS):
            drawn = self.simulate(mean[cells, None] + np.sqrt(variance[cells, None]) * scores, rng)
            out[:, cells] = np.quantile(drawn, probabilities, axis=1, method="inverted_cdf")
        return out

    def impossible(self, values: Array) -> NDArray[np.bool_]:
        """The cells of a (visits, biomarkers) table that it cannot have given."""
        with np.errstate(all="ignore"):
            density = self.log_density(values, self.guess(values))
        return ~np.isnan(values) & ~np.isfinite(density)


@attrs.frozen
class ScaleMixture(Likelihood):
    """Values that are seen as they are, with noise N(0, λφ²) for a random λ in each cell.

    That noise takes the place of the residual's own, and such values may be censored. Only
    `mixture` is needed. `log_density` and `simulate` are for φ = 1, with `latent` as the value
    without its noise; if λ is continuous, give them and `draw_scales` exactly.
    """

    @abstractmethod
    def mixture(self) -> tuple[Array, Array]:
        """The values of λ, rising, and their log probabilities; a grid, if λ is continuous."""

    @property
    def heavy(self) -> bool:
        """Whether λ is anything but 1, which costs a fit nothing."""
        return bool(np.any(self.mixture()[0] != 1))

    def _terms(self, squares: Array) -> Array:
        scales, logs = self.mixture()
        return logs - 0.5 * (squares[..., None] / scales + np.log(2 * np.pi * scales))

    def log_density(self, values: Array, latent: Array) -> Array:
        return logsumexp(self._terms((values - latent) ** 2), axis=-1)

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        (scales, logs), noise = self.mixture(), rng.standard_normal(np.shape(latent))
        return latent + noise * np.sqrt(rng.choice(scales, noise.shape, p=softmax(logs)))

    def guess(self, values: Array) -> Array:
        """Under heavy tails, clipped at what would be 3.3 SD, so that no outlier sets a unit."""
        if not self.heavy:
            return values
        ordered, last = np.sort(values, axis=0), np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
        inner = np.minimum(np.ceil(0.05 * last), last // 4).astype(int)
        low, high = np.take_along_axis(ordered, np.array([inner, last - inner]), axis=0)
        reach = np.where(high > low, (high - low) / 2, np.inf)
        return np.clip(values, low - reach, high + reach)

    def draw_scales(self, squares: Array, rng: np.random.Generator) -> Array:
        """A draw of λ given each noise's square over φ²."""
        terms = self._terms(squares)
        return self.mixture()[0][np.argmax(terms + rng.gumbel(size=terms.shape), axis=-1)]


@attrs.frozen
class ByView(Plugin):
    """What `likelihood={view: ...}` resolves to. A view that it leaves out is Gaussian."""

    kind: ClassVar[str] = "likelihood"
    name = "by_view"
    views: dict[str, Likelihood] = attrs.field(hash=False)
