"""A kernel plugin made into a correlation function of one flat vector."""

import copy
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Kernel, Parameters

JITTER = 1e-6
STEP = 1e-6
# The weak normal prior that keeps parameters finite where the data are silent.
PRIOR_SD = 5.0
# Bounds `collinearity`, or a factor that the data hardly see would be drawn into another.
_RIDGE = 0.1
# A saved fit's loadings are scaled by the variance at these times, so they cannot change.
ANCHORS = np.linspace(0, 1, 9)
_PROBED_NUMBERS = 100_000


def generic_direction(size: int, phase: float = 1.0) -> Array:
    """A fixed vector with entries of order 1, no two alike, so that nothing cancels by symmetry."""
    return np.cos(phase * (1.0 + np.arange(size)))


def spread_pairs() -> tuple[Array, Array]:
    """Pairs of times all over [0, 1]: the anchors, then equal, close and distant times."""
    t = np.arange(1, 129) * (np.sqrt(5) - 1) / 2 % 1
    lags = np.resize([0.0, 0.013, 0.11, 0.4], len(t))
    return np.r_[ANCHORS, lags + t * (1 - lags)], np.r_[ANCHORS, t * (1 - lags)]


def differences(function: Callable[[Array], Array | float], vector: Array) -> Array:
    """The forward-difference derivative of `function` in each entry of `vector`, stacked."""
    base = function(vector)
    return np.array([(function(vector + STEP * e) - base) / STEP for e in np.eye(len(vector))])


class Covariance:
    """K_ab(s, t) = f_a f_b C_ab(s, t) + ν_a [a = b, same visit], with f_a² = (1 − ν_a) / C_aa.

    C is the plugin's covariance, C_aa its variance (averaged over [0, 1] if that varies) and ν
    the nugget's share. The vector holds the plugin's parameters, then the logits of ν.

    Attributes:
        stationary: Whether C has depended on the lag alone wherever it was tried. Before relying
            on that at some times, try them too, by `probed_at` or `checked_at`.
    """

    def __init__(self, kernel: Kernel, n_factors: int) -> None:
        self.kernel, self.k = kernel, n_factors
        first = kernel.initial(np.eye(n_factors))
        if not isinstance(first, dict):
            raise Dfa4silError(f"`initial` of the kernel {kernel.name!r} must return a dict.")
        self.shapes = {name: np.shape(value) for name, value in first.items()}
        ends = np.cumsum([0, *(np.size(value) for value in first.values())])
        self.slices = dict(zip(first, map(slice, ends, ends[1:]), strict=False))
        self.n_own = int(ends[-1])
        self.centre = self.pack(first)
        self.stationary = not kernel.varies_with_time
        self.stationary = self.checked_at(*spread_pairs(), self._probes()).stationary

    def pack(self, parameters: Parameters, nugget: float = 0.05) -> Array:
        nuggets = np.full(self.k if self.kernel.nugget else 0, logit(nugget))
        return np.concatenate([*(np.ravel(parameters[name]) for name in self.shapes), nuggets])

    def unpack(self, vector: Array) -> Parameters:
        return {name: vector[self.slices[name]].reshape(s) for name, s in self.shapes.items()}

    def raw(self, vector: Array, s: Array, t: Array) -> Array:
        table = np.asarray(self.kernel.covariance(self.unpack(vector), s, t), dtype=np.float64)
        if table.shape != (len(s), self.k, self.k):
            raise Dfa4silError(
                f"`covariance` of the kernel {self.kernel.name!r} returned shape {table.shape} "
                f"for {len(s)} time pairs. It must return {(len(s), self.k, self.k)}."
            )
        return table

    def _varies(self, vector: Array, s: Array, t: Array) -> bool:
        """Whether C(s, t) differs from C(s − t, 0) anywhere."""
        with np.errstate(all="ignore"):
            placed, shifted = self.raw(vector, s, t), self.raw(vector, s - t, np.zeros(len(s)))
            size = np.abs(shifted[np.isfinite(shifted)]).max(initial=0.0)
            return not np.allclose(placed, shifted, rtol=0, atol=1e-9 * size, equal_nan=True)

    def _probes(self) -> list[Array]:
        """Parameters away from the start, which may hide a term that depends on the time itself."""
        size = len(self.centre)
        steps = 0.3 * generic_direction(size), 2.0 * generic_direction(size, 2.0)
        return [self.centre + sign * step for step in steps for sign in (1, -1)]

    def checked_at(self, s: Array, t: Array, vectors: Iterable[Array]) -> Self:
        """Itself or, if it depends on more than the lag at these pairs, a copy that knows it."""
        if not self.stationary or not any(self._varies(vector, s, t) for vector in vectors):
            return self
        varying = copy.copy(self)
        varying.stationary = False
        return varying

    def probed_at(self, s: Array, t: Array) -> Self:
        """`checked_at` for parameters not yet known. Of very many pairs it takes an even sample."""
        if not self.stationary:
            return self
        every = 1 + len(s) // _PROBED_NUMBERS
        pairs = np.unique(s[::every] + 1j * t[::every])
        most = max(_PROBED_NUMBERS // self.k**2, 500)
        pairs = pairs[np.linspace(0, len(pairs) - 1, min(most, len(pairs))).astype(int)]
        return self.checked_at(pairs.real.copy(), pairs.imag.copy(), self._probes())

    @property
    def anchors(self) -> Array:
        """The times over which variances and correlations are averaged."""
        return ANCHORS[:1] if self.stationary else ANCHORS

    def nugget(self, vector: Array) -> Array:
        share = expit(vector[self.n_own :]) if self.kernel.nugget else np.zeros(self.k)
        return JITTER + (1 - 2 * JITTER) * share

    def _raw_and_variance(self, vector: Array, s: Array, t: Array) -> tuple[Array, Array]:
        anchors = self.anchors
        table = self.raw(vector, np.concatenate([s, anchors]), np.concatenate([t, anchors]))
        return table[: len(s)], np.einsum("maa->a", table[len(s) :]) / len(anchors)

    def table(self, vector: Array, s: Array, t: Array, same: NDArray[np.bool_]) -> Array:
        """K at each pair of times, (len(s), k, k)."""
        raw, variance = self._raw_and_variance(vector, s, t)
        nugget = self.nugget(vector)
        f = np.sqrt((1 - nugget) / variance)
        table = np.multiply(raw, f[:, None] * f, order="C")
        table[same] += np.diag(nugget)
        return table

    def _lagged(self, vector: Array, lag: float, t: Array) -> Array:
        """K(t + lag, t), K(t + lag, t + lag) and K(t, t), (3, len(t), k, k)."""
        same = np.repeat([lag == 0, True, True], len(t))
        tables = self.table(vector, np.r_[t + lag, t + lag, t], np.r_[t, t + lag, t], same)
        return tables.reshape(3, -1, self.k, self.k)

    def at_lag(self, vector: Array, lag: float) -> Array:
        """Corr(y_a(t + lag), y_b(t)), (k, k), pooled over t if it varies."""
        t = max(-lag, 0.0) + self.anchors * max(1 - abs(lag), 0.0)
        if self.stationary:
            return self.table(vector, t + lag, t, np.array([lag == 0]))[0]
        cross, later, earlier = self._lagged(vector, lag, t).mean(axis=1)
        return cross / np.sqrt(np.outer(np.diag(later), np.diag(earlier)))

    def at_times(self, vector: Array, lag: float, t: Array) -> Array:
        """Corr(y_a(t + lag), y_b(t)) at each t, (len(t), k, k)."""
        cross, later, earlier = self._lagged(vector, lag, t)
        return cross / np.sqrt(np.einsum("maa,mbb->mab", later, earlier))

    def gradient(self, vector: Array, s: Array, t: Array, weights: Array, same: Array) -> Array:
        """The gradient of Σ weights·K, given `same`, the (k,) weights on the nuggets."""
        raw, variance = self._raw_and_variance(vector, s, t)
        nugget = self.nugget(vector)
        f = np.sqrt((1 - nugget) / variance)
        weights = weights * (f[:, None] * f)
        products = np.einsum("mab,mab->ab", weights, raw)
        by_log_f = products.sum(axis=0) + products.sum(axis=1)
        on_variance = np.diag(-by_log_f / (2 * variance * len(self.anchors)))
        s, t = np.concatenate([s, self.anchors]), np.concatenate([t, self.anchors])
        weights = np.concatenate([weights, [on_variance] * len(self.anchors)])

        own = vector[: self.n_own]
        given = self.kernel.gradient(self.unpack(own), s, t, weights)
        if given is None:
            gradient = differences(lambda v: float(np.vdot(weights, self.raw(v, s, t))), own)
        else:
            gradient = self.pack(given)[: self.n_own]
        if not self.kernel.nugget:
            return gradient
        share = expit(vector[self.n_own :])
        by_nugget = same - by_log_f / (2 * (1 - nugget))
        return np.concatenate([gradient, by_nugget * share * (1 - share) * (1 - 2 * JITTER)])

    def collinearity(self, vector: Array) -> tuple[float, Array]:
        """−log|R + I/10| for the lag-0 correlation R, and its gradient."""
        t = self.anchors
        matrix = self.table(vector, t, t, np.ones(len(t), bool)).mean(axis=0)
        matrix += _RIDGE * np.eye(self.k)
        inverse = np.linalg.inv(matrix)
        weights = np.broadcast_to(-inverse / len(t), (len(t), self.k, self.k))
        gradient = self.gradient(vector, t, t, weights, -np.diag(inverse))
        return -float(np.linalg.slogdet(matrix)[1]), gradient

    def roughness(self, vector: Array) -> float:
        return float(self.kernel.roughness(self.unpack(vector)))
