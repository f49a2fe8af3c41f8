"""A few lags that stand for many when a stationary covariance is differentiated."""

import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array
from dfa4sil.model.factors.covariance import Covariance, generic_direction

N_KNOTS = 160
# The largest error of interpolation, as a share of what is interpolated.
_TOLERANCE = 3e-4
_NUDGE = 1e-3


class LagKnots:
    """Cubic interpolation from a few lags to those of a table.

    With continuous times the table grows with the study. Gradients, and only gradients, are
    taken at these knots, so that their cost does not.

    Attributes:
        lags: The knots, closest together near 0, where a kernel bends most.
        probes: The knots, and then a sample of the table's lags.
        spreading: (rows, knots), from values at the knots to values at the table's lags.
    """

    def __init__(self, table_lags: Array, ends: tuple[float, float] | None = None) -> None:
        """Tables that are given the same `ends` have the same knots."""
        ends = ends or (table_lags.min(), table_lags.max())
        self.lags = knots = np.interp(np.linspace(0, 1, N_KNOTS) ** 2, [0, 1], ends)
        first = np.clip(np.searchsorted(knots, table_lags) - 2, 0, N_KNOTS - 4)
        near = first[:, None] + np.arange(4)
        weights = np.ones(near.shape)
        for a in range(4):
            for b in set(range(4)) - {a}:
                own, other = knots[near[:, a]], knots[near[:, b]]
                weights[:, a] *= (table_lags - other) / (own - other)
        starts = np.arange(0, near.size + 1, 4, dtype=np.int32)
        self.spreading = sparse.csr_array(
            (weights.ravel(), near.ravel().astype(np.int32), starts),
            shape=(len(table_lags), N_KNOTS),
        )
        self._gathering = self.spreading.T  # a view
        # At lag 0 a table also holds the nugget, which is not interpolated.
        self._apart = table_lags > 0
        apart = np.flatnonzero(self._apart)
        sample = apart[np.linspace(0, len(apart) - 1, min(N_KNOTS, len(apart))).astype(int)]
        self._to_sample, self.probes = self.spreading[sample], np.r_[knots, table_lags[sample]]

    def gather(self, weights: Array) -> Array:
        """Weights on the table's rows, (rows, ...), as weights on the knots."""
        flat = self._gathering @ weights.reshape(len(weights), -1)
        return flat.reshape(-1, *weights.shape[1:])

    def fit(self, curves: Array) -> bool:
        """Whether the knots reproduce these values at the `probes`, which are along axis 0."""
        errors = self._to_sample @ curves[:N_KNOTS] - curves[N_KNOTS:]
        return bool(np.abs(errors).max() <= _TOLERANCE * np.abs(curves).max())

    def follow(self, covariance: Covariance, vector: Array, table: Array, scale: Array) -> bool:
        """Whether the knots are close enough for the kernel at `vector`. A fast rhythm aliases.

        They must reproduce `table`, which is the kernel times the factors' `scale`, at every lag.
        They must also reproduce its change with the parameters at a sample of lags, since a
        rhythm of no amplitude yet shows only there. Each (k, k) block is mixed into one number.
        """
        lags, k = self.probes, covariance.k
        mixing, pairs = generic_direction(k * k), (lags, 0 * lags, np.zeros(len(lags), bool))
        here, nudged = (
            covariance.table(v, *pairs).reshape(len(lags), -1) @ mixing
            for v in (vector, vector + _NUDGE * generic_direction(len(vector)))
        )
        exact = table.reshape(len(table), -1) @ (mixing / np.outer(scale, scale).ravel())
        errors, change = (self.spreading @ here[:N_KNOTS] - exact)[self._apart], nudged - here
        return bool(np.abs(errors).max() <= _TOLERANCE * np.abs(here).max()) and self.fit(change)
