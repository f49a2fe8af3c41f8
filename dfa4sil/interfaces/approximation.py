"""An approximate posterior of the loadings, as a variational engine keeps it."""

from functools import cached_property

import attrs
import numpy as np

from dfa4sil.interfaces.plugin import Array

_CHUNK = 2_000_000


@attrs.frozen(eq=False, slots=False)
class Approximation:
    """Independent loadings, each a mixture of J normals, one for each of the prior's components.

    Attributes:
        shares, centres, spreads: Each component's probability, mean and variance, (p, k, J).
        divergence: The Kullback–Leibler divergence of all this from the prior.
    """

    shares: Array
    centres: Array
    spreads: Array
    divergence: float

    @cached_property
    def mean(self) -> Array:
        """(p, k)."""
        return np.einsum("gaj,gaj->ga", self.shares, self.centres)

    @cached_property
    def squares(self) -> Array:
        """Each component's probability times its mean square, (p, k, J)."""
        return self.shares * (self.centres**2 + self.spreads)

    @property
    def variance(self) -> Array:
        """(p, k)."""
        return np.maximum(self.squares.sum(axis=2) - self.mean**2, 0.0)

    def bound(self, precision: Array, score: Array) -> float:
        """The expected log-likelihood of the loadings, as in `Prior.draw`, less `divergence`."""
        pulled = (precision @ self.mean[:, :, None])[:, :, 0]
        uncertainty = np.einsum("gaa,ga->", precision, self.variance)
        return float(np.vdot(score - 0.5 * pulled, self.mean) - 0.5 * uncertainty - self.divergence)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(n, p, k). Each loading takes evenly spaced quantiles, in a random order of its own."""
        from scipy.special import ndtri  # slow to import

        size = self.shares.shape[2]
        flat = [part.reshape(-1, size) for part in (self.shares, self.centres, self.spreads)]
        out, levels = np.empty((len(flat[0]), n)), (np.arange(n) + 0.5) / n
        for rows in np.array_split(np.arange(len(out)), 1 + out.size * size // _CHUNK):
            shares, centres, spreads = (part[rows] for part in flat)
            ends = np.cumsum(shares, axis=1)
            which = (levels > ends[:, :-1, None]).sum(axis=1)
            share, centre, spread, end = (
                np.take_along_axis(part, which, axis=1) for part in (shares, centres, spreads, ends)
            )
            within = np.clip(1 - (end - levels) / np.maximum(share, 1e-300), 1e-6, 1 - 1e-6)
            out[rows] = rng.permuted(centre + np.sqrt(spread) * ndtri(within), axis=1)
        return np.ascontiguousarray(out.T).reshape(n, *self.shares.shape[:2])
