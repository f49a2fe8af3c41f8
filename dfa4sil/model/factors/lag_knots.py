"""A few lags that stand for many when a stationary kernel is differentiated."""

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
        spreading: (rows, knots), from values at the knots to values at the table's lags.
    """

    def __init__(self, table_lags: Array) -> None:
        ends = table_lags.min(), table_lags.max()
        self.lags = knots = np.interp(np.linspace(0, 1, N_KNOTS) ** 2, [0, 1], ends)
        first = np.clip(np.searchsorted(knots, table_lags) - 2, 0, N_KNOTS - 4)
        near = first[:, None] + np.arange(4)
        weights = np.ones(near.shape)
        for a in range(4):
            for b in set(range(4)) - {a}:
                own, other = knots[near[:, a]], knots[near[:, b]]
                weights[:, a] *= (table_lags - other) / (own - other)
        rows = np.repeat(np.arange(len(table_lags)), 4)
        self.spreading = sparse.csr_array(
            (weights.ravel(), (rows, near.ravel())), shape=(len(table_lags), N_KNOTS)
        )
        self._gathering = self.spreading.T.tocsr()
        # At lag 0 a table also holds the nugget, which is not interpolated.
        self._apart = np.flatnonzero(table_lags > 0)
        picks = np.linspace(0, len(self._apart) - 1, min(N_KNOTS, len(self._apart))).astype(int)
        self._sample = self._apart[picks]
        self._to_sample = self.spreading[self._sample]
        self._knots_and_sample = np.r_[knots, table_lags[self._sample]]

    def gather(self, weights: Array) -> Array:
        """Weights on the table's rows, (rows, k, k), as weights on the knots."""
        flat = self._gathering @ weights.reshape(len(weights), -1)
        return flat.reshape(-1, *weights.shape[1:])

    def follow(self, covariance: Covariance, vector: Array, table: Array, scale: Array) -> bool:
        """Whether the knots are close enough for the kernel at `vector`. A fast rhythm aliases.

        They must reproduce `table`, which is the kernel times the factors' `scale`, at every lag.
        They must also reproduce its change with the parameters at a sample of lags, since a
        rhythm of no amplitude yet shows only there. Each (k, k) block is mixed into one number.
        """
        lags, k = self._knots_and_sample, covariance.k
        mixing, pairs = generic_direction(k * k), (lags, 0 * lags, np.zeros(len(lags), bool))
        here, nudged = (
            covariance.table(v, *pairs).reshape(len(lags), -1) @ mixing
            for v in (vector, vector + _NUDGE * generic_direction(len(vector)))
        )
        exact = table.reshape(len(table), -1) @ (mixing / np.outer(scale, scale).ravel())
        errors, change = (self.spreading @ here[:N_KNOTS] - exact)[self._apart], nudged - here
        change_errors = self._to_sample @ change[:N_KNOTS] - change[N_KNOTS:]
        return bool(
            np.abs(errors).max() <= _TOLERANCE * np.abs(here).max()
            and np.abs(change_errors).max() <= _TOLERANCE * np.abs(change).max()
        )
