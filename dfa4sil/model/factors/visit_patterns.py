"""Which covariances a study needs, and which subjects share them."""

from functools import cached_property

import numpy as np

from dfa4sil.model.factors.lag_knots import N_KNOTS, LagKnots
from dfa4sil.model.ragged import Ragged, running_total, visit_pairs

# Lags that differ only by rounding error are one lag.
_DIGITS = 13


class VisitPatterns:
    """A table of time pairs, and the patterns of visits that are assembled from it.

    Subjects have one pattern when their lags agree or, for a kernel that is not stationary,
    their times.

    Attributes:
        s, t, same: The table's rows: two times, and whether they are one visit.
        pattern: Each subject's pattern, (n,).
        leaders: The first subject of each pattern.
        sizes, members: Each pattern's number of visits and of subjects.
        pair_offsets, rows: For each pattern, the table row of each pair of its visits.
        matrix_offsets: Where each pattern's (qk, qk) matrix starts in a flat array.
    """

    def __init__(self, ragged: Ragged, n_factors: int, stationary: bool) -> None:
        self.stationary = stationary
        starts = ragged.offsets[:-1]
        shift = np.repeat(ragged.times[starts], ragged.sizes) if stationary else 0.0
        times = np.round(ragged.times - shift, _DIGITS)
        seen: dict[bytes, int] = {}
        self.pattern = np.array(
            [seen.setdefault(own.tobytes(), len(seen)) for own in np.split(times, starts[1:])]
        )
        _, self.leaders, self.members = np.unique(
            self.pattern, return_index=True, return_counts=True
        )
        self.sizes = ragged.sizes[self.leaders]
        self.pair_offsets = running_total(self.sizes * (self.sizes + 1) // 2)
        self.matrix_offsets = running_total((self.sizes * n_factors) ** 2)
        later, earlier = visit_pairs(starts[self.leaders], self.sizes)
        s, t = times[later], times[earlier]
        if stationary:
            s, t = np.round(s - t, _DIGITS - 1), np.zeros(len(s))
        keys, rows = np.unique(np.stack([later != earlier, s, t], 1), axis=0, return_inverse=True)
        self.rows = np.ascontiguousarray(rows.ravel())
        self.same, self.s, self.t = keys[:, 0] == 0, keys[:, 1].copy(), keys[:, 2].copy()

    @cached_property
    def knots(self) -> LagKnots | None:
        """Where the table is long and depends on the lag alone, a few lags that stand for it."""
        return LagKnots(self.s) if self.stationary and len(self.s) > 3 * N_KNOTS else None
