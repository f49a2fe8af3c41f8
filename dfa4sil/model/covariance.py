"""A kernel plugin made into a correlation function of one flat vector."""

from collections.abc import Callable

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


def differences(function: Callable[[Array], Array | float], vector: Array) -> Array:
    """The forward-difference derivative of `function` in each entry of `vector`, stacked."""
    base = function(vector)
    return np.array([(function(vector + STEP * e) - base) / STEP for e in np.eye(len(vector))])


class Covariance:
    """K_ab(s, t) = f_a f_b C_ab(s, t) + ν_a [a = b, same visit], with f_a² = (1 − ν_a) / C_aa.

    C is the plugin's covariance, C_aa its variance (averaged over [0, 1] if that varies) and ν
    the nugget's share. The vector holds the plugin's parameters, then the logits of ν.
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
        self.stationary = self._is_stationary()
        self.anchors = np.zeros(1) if self.stationary else np.linspace(0, 1, 9)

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

    def _is_stationary(self) -> bool:
        # Away from the start values, which may hide a term that depends on the time itself.
        vector = self.centre + 0.3 * np.cos(1.0 + np.arange(len(self.centre)))
        lags, shifts = np.tile([0.0, 0.013, 0.11, 0.4], 4), np.repeat([0.0, 0.17, 0.59, 0.93], 4)
        tables = self.raw(vector, shifts + lags, shifts).reshape(4, -1)
        return bool(np.abs(tables - tables[0]).max() <= 1e-9 * np.abs(tables).max())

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

    def at_lag(self, vector: Array, lag: float) -> Array:
        """Corr(y_a(t + lag), y_b(t)), (k, k), averaged over t if it varies."""
        t = max(-lag, 0.0) + self.anchors * max(1 - abs(lag), 0.0)
        if self.stationary:
            return self.table(vector, t + lag, t, np.array([lag == 0]))[0]
        same = np.repeat([lag == 0, True, True], len(t))
        tables = self.table(vector, np.r_[t + lag, t + lag, t], np.r_[t, t + lag, t], same)
        cross, later, earlier = tables.reshape(3, -1, self.k, self.k).mean(axis=1)
        return cross / np.sqrt(np.outer(np.diag(later), np.diag(earlier)))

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
