"""Cells whose latent value z is not seen: what each says of it, given z ~ N(mean, variance).

z is standardised throughout, and every array has one entry a cell.
"""

from typing import Self

import attrs
import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Likelihood

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_WEIGHTS = np.log(_WEIGHTS) + 0.5 * _SCORES**2
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# Small enough for the quadrature's arrays to stay in the cache.
_CHUNK = 4096
# Beyond this many SD, the truncated variance is a difference of nearly equal numbers.
_FAR = 100.0


def log_normal(gaps: Array, variance: Array) -> Array:
    return -0.5 * (gaps * gaps / variance + np.log(variance)) - _LOG_ROOT_2PI


@attrs.frozen(eq=False)
class Limits:
    """Censored cells: z is below its limit where the side is −1, and above where it is 1."""

    rows: Integers
    columns: Integers
    limits: Array
    sides: Array

    def take(self, cells: Integers | slice) -> Self:
        return type(self)(*(array[cells] for array in attrs.astuple(self, recurse=False)))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The log probability of what was seen, and z's mean and variance given it."""
        sd = np.sqrt(variance)
        inside = self.sides * (mean - self.limits) / sd
        near = np.maximum(inside, -_FAR)
        hazard = np.exp(-0.5 * near**2 - _LOG_ROOT_2PI - log_ndtr(near))
        shift = self.sides * sd * (hazard + near - inside)
        return log_ndtr(inside), mean + shift, variance * (1 - hazard * (hazard + near))

    def draw(self, _: Array, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        sd = np.sqrt(variance)
        log_mass = log_ndtr(self.sides * (mean - self.limits) / sd)
        return mean - self.sides * sd * ndtri_exp(log_mass - rng.standard_exponential(len(sd)))


@attrs.frozen(eq=False)
class Linked:
    """Cells whose value is drawn from a likelihood at `origins + spreads * z`."""

    rows: Integers
    columns: Integers
    values: Array
    origins: Array
    spreads: Array
    likelihood: Likelihood

    def take(self, cells: Integers | slice) -> Self:
        *arrays, likelihood = attrs.astuple(self, recurse=False)
        return type(self)(*(array[cells] for array in arrays), likelihood)  # type: ignore[call-arg]

    def _peak(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        mode, spread = self.likelihood.peak(
            self.values, self.origins + self.spreads * mean, self.spreads**2 * variance
        )
        if not np.isfinite(mode).all() or not (spread > 0).all():
            raise Dfa4silError(
                f"`peak` of the likelihood {self.likelihood.name!r} gave a mode that is not "
                "finite, or a variance that is not positive. dfa4sil.testing.check_likelihood "
                "shows where."
            )
        return (mode - self.origins) / self.spreads, np.sqrt(spread) / self.spreads

    def _height(self, z: Array, mean: Array, variance: Array) -> Array:
        density = self.likelihood.log_density(self.values, self.origins + self.spreads * z)
        return density - (z - mean) ** 2 * (0.5 / variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """As for `Limits`, by Gauss–Hermite quadrature about the peak."""
        out = np.empty((3, len(mean)))
        for start in range(0, len(mean), _CHUNK):
            cells = slice(start, start + _CHUNK)
            out[:, cells] = self.take(cells)._integrate(mean[cells], variance[cells])
        return out[0], out[1], out[2]

    def _integrate(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        mode, sd = self._peak(mean, variance)
        heights = self._height(mode + sd * _SCORES[:, None], mean, variance) + _LOG_WEIGHTS[:, None]
        top = heights.max(axis=0)
        mass, first, second = _SCORES ** np.arange(3)[:, None] @ np.exp(
            np.maximum(heights - top, -50.0)
        )
        first /= mass
        log_mass = top + np.log(mass * sd / np.sqrt(variance)) - _LOG_ROOT_2PI
        return log_mass, mode + sd * first, sd * sd * np.maximum(second / mass - first**2, 1e-6)

    def draw(self, current: Array, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        """An independence Metropolis step. The proposal is a t on 2 degrees, which never sticks."""
        mode, sd = self._peak(mean, variance)
        u = rng.uniform(-1, 1, len(mean))
        both = np.array([current, mode + sd * u * np.sqrt(2 / np.maximum(1 - u * u, 1e-300))])
        heights = self._height(both, mean, variance) + 1.5 * np.log(2 + ((both - mode) / sd) ** 2)
        accepted = heights[1] - heights[0] > -rng.standard_exponential(len(mean))
        return np.where(accepted, both[1], current)


Hidden = Limits | Linked
