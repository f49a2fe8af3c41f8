"""Exact draws of the factors' Gaussian process, at each subject's own times."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Kernel, Parameters
from dfa4sil.model.factors.covariance import ANCHORS

_JITTER = 1e-9
_ENTRIES_AT_ONCE = 2_000_000


class Clock(NamedTuple):
    """The time that a kernel plugin sees as 0, and the length of time that it sees as 1."""

    origin: float
    span: float


def _rescaled(kernel: Kernel, parameters: Parameters, clock: Clock, s: Array, t: Array) -> Array:
    return kernel.covariance(parameters, *((x - clock.origin) / clock.span for x in (s, t)))


class FactorProcess:
    """A covariance function scaled to a mean variance of 1 over the clock's span, with a nugget.

    Attributes:
        correlation: The lag-0 cross-correlation, (k, k), averaged over time if it varies.
    """

    def __init__(
        self, covariance: Callable[[Array, Array], Array], nugget: Array, clock: Clock
    ) -> None:
        self._covariance, self._nugget, self._k = covariance, nugget, len(nugget)
        anchors = clock.origin + clock.span * ANCHORS
        same_time = self._table(anchors, anchors).mean(axis=0)
        if (np.diag(same_time) <= 0).any():
            raise Dfa4silError("The design's kernel must give every factor a positive variance.")
        scale = np.sqrt((1 - nugget) / np.diag(same_time))
        self._scale = np.outer(scale, scale)
        self.correlation = same_time * self._scale + np.diag(nugget)

    @classmethod
    def of(
        cls, kernel: Kernel, parameters: Parameters, nugget: Array, clock: Clock
    ) -> "FactorProcess":
        return cls(partial(_rescaled, kernel, parameters, clock), nugget, clock)

    @classmethod
    def tuned(
        cls,
        kernel: Kernel,
        parameters: Parameters,
        nugget: Array,
        clock: Clock,
        free: list[str],
        correlation: Array,
    ) -> "FactorProcess":
        """With the `free` parameters moved as little as it takes to give this correlation."""
        ends = np.cumsum([0, *(np.size(parameters[name]) for name in free)])

        def moved(steps: Array) -> "FactorProcess":
            changed = {
                name: parameters[name] + step.reshape(np.shape(parameters[name]))
                for name, step in zip(free, np.split(steps, ends[1:]), strict=False)
            }
            return cls.of(kernel, parameters | changed, nugget, clock)

        def misses(steps: Array) -> Array:
            return np.append(moved(steps).correlation - correlation, 1e-3 * steps)

        steps = np.zeros(ends[-1])
        return moved(least_squares(misses, steps, max_nfev=30).x if steps.size else steps)

    def _table(self, s: Array, t: Array) -> Array:
        table, wanted = np.asarray(self._covariance(s, t), np.float64), (len(s), self._k, self._k)
        if table.shape != wanted or not np.isfinite(table).all():
            raise Dfa4silError(
                f"For {len(s)} pairs of times and n_factors={self._k}, the design's kernel must "
                f"return finite numbers of shape {wanted}; it returned shape {table.shape}."
            )
        return table

    def _roots(self, times: Array) -> Array:
        """Cholesky factors (m, qk, qk), visit by visit, for m rows of q times."""
        (m, q), k = times.shape, self._k
        table = self._table(np.repeat(times, q, axis=1).ravel(), np.tile(times, q).ravel())
        blocks = (table * self._scale).reshape(m, q, q, k, k)
        matrices = blocks.transpose(0, 1, 3, 2, 4).reshape(m, q * k, q * k)
        if np.abs(matrices - matrices.mT).max() > 1e-8:
            raise Dfa4silError(
                "The design's kernel is not symmetric: its value at (s, t) must be the transpose "
                "of that at (t, s)."
            )
        try:
            return np.linalg.cholesky(matrices + np.diag(np.tile(self._nugget, q) + _JITTER))
        except np.linalg.LinAlgError:
            raise Dfa4silError(
                "The design's kernel is not positive semi-definite at the simulated times, so no "
                "process has it as its covariance. Check its formula and parameters."
            ) from None

    def draw(self, times: Array, offsets: Integers, rng: np.random.Generator) -> Array:
        """The zero-mean factors (N, k), where subject i has `times[offsets[i]:offsets[i + 1]]`."""
        factors, sizes = rng.standard_normal((len(times), self._k)), np.diff(offsets)
        for q in np.unique(sizes):
            rows = offsets[:-1][sizes == q, None] + np.arange(q)
            if (times[rows] == times[rows[0]]).all():
                root = self._roots(times[rows[:1]])[0]
                factors[rows] = (factors[rows].reshape(len(rows), -1) @ root.T).reshape(
                    *rows.shape, -1
                )
                continue
            step = max(1, _ENTRIES_AT_ONCE // (q * self._k) ** 2)
            for part in np.split(rows, range(step, len(rows), step)):
                normals = factors[part].reshape(len(part), -1, 1)
                factors[part] = (self._roots(times[part]) @ normals).reshape(*part.shape, -1)
        return factors
