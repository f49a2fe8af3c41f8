"""Cox's partial likelihood for rows that are at risk over (start, stop], with Efron's ties."""

import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array


class Cox:
    """The risk sets of some rows. Each sum over them takes time linear in the rows.

    Args:
        start, stop: A row is at risk at t if start < t ≤ stop.
        event: Whether the row ends in the event.

    Attributes:
        times: The distinct event times, rising. There must be one.
        counts: The events at each.
    """

    def __init__(self, start: Array, stop: Array, event: np.ndarray) -> None:
        self.event, n = np.asarray(event, dtype=bool), len(stop)
        keys, place, self.counts = np.unique(
            stop[self.event], return_inverse=True, return_counts=True
        )
        self.times = keys
        self.first, self.last = (np.searchsorted(keys, t, "right") for t in (start, stop))
        rows, shape = np.arange(n), (len(keys) + 1, n)
        self._moves = sparse.csc_array((np.ones(n), (self.last, rows)), shape)
        self._moves -= sparse.csc_array((np.ones(n), (self.first, rows)), shape)
        self._ending = sparse.csc_array(
            (np.ones(len(place)), (place, rows[self.event])), (len(keys), n)
        )
        # One term for each event: its time, and the share of that time's events already gone.
        self._term = np.repeat(np.arange(len(keys)), self.counts)
        before = np.cumsum(self.counts) - self.counts
        self._gone = (np.arange(len(place)) - before[self._term]) / self.counts[self._term]

    def _sums(self, values: Array) -> Array:
        """Of (rows, columns) values over each term's risk set."""
        at_risk = np.cumsum((self._moves @ values)[:0:-1], axis=0)[::-1]
        return at_risk[self._term] - self._gone[:, None] * (self._ending @ values)[self._term]

    def _by_time(self, terms: Array) -> Array:
        return np.add.reduceat(terms, np.cumsum(self.counts) - self.counts)

    def _while_at_risk(self, terms: Array) -> Array:
        """Each row's sum of the (terms, columns) values of the risk sets that it is in."""
        total = np.cumsum(np.insert(self._by_time(terms), 0, 0.0, axis=0), axis=0)
        own = self._ending.T @ self._by_time(terms * self._gone[:, None])
        return total[self.last] - total[self.first] - own

    def _rates(self, eta: Array) -> tuple[Array, Array]:
        """Each row's relative hazard, as a column, and each term's total of them."""
        rate = np.exp(eta - eta.max())[:, None]
        return rate, np.maximum(self._sums(rate), 1e-300)

    def expected(self, eta: Array) -> Array:
        """Each row's expected events. The gradient in x's coefficients is xᵀ(event − expected)."""
        rate, total = self._rates(eta)
        return (rate * self._while_at_risk(1 / total))[:, 0]

    def moments(
        self, eta: Array, x: Array, z: Array, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Over events, the sums of x − E(x) and of Cov(x, z) in their risk sets.

        With z = x they are the gradient and the information. `weights` has one for each time.
        """
        rate, total = self._rates(eta)
        by_time = np.ones(len(self.times)) if weights is None else weights
        by_term = by_time[self._term, None]
        expected = rate * self._while_at_risk(by_term / total)
        mean_x = self._sums(rate * x) / total
        mean_z = mean_x if z is x else self._sums(rate * z) / total
        gradient = (self._ending.T @ by_time - expected[:, 0]) @ x
        return gradient, (x * expected).T @ z - (mean_x * by_term).T @ mean_z

    def scores(self, eta: Array, x: Array) -> Array:
        """Each row's share of the gradient, (rows, columns), for a sandwich estimate."""
        rate, total = self._rates(eta)
        mean = self._sums(rate * x) / total
        observed = self._ending.T @ (self._by_time(mean) / self.counts[:, None])
        expected = x * self._while_at_risk(1 / total) - self._while_at_risk(mean / total)
        return self.event[:, None] * x - observed - rate * expected

    def baseline(self, eta: Array) -> Array:
        """The cumulative hazard at each of `times`, for a row with η = 0."""
        return np.cumsum(self._by_time(1 / self._rates(eta)[1])) * np.exp(-eta.max())
