"""Which covariances a study needs, and which subjects share them."""

from functools import cached_property

import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.indexing import running_total, visit_pairs
from dfa4sil.model.lag_knots import N_KNOTS, LagKnots
from dfa4sil.study.regression import Mask

# Lags that differ only by rounding error are one lag.
_DIGITS = 13


def distinct_pairs(s: Array, t: Array, same: Mask) -> tuple[Array, Array, Mask, Integers]:
    """The distinct pairs of times, with those of one visit first, and which of them each is."""
    order = np.lexsort((t, s, ~same))
    s, t, same, rows = s[order], t[order], same[order], np.empty(len(s), dtype=np.int64)
    fresh = np.ones(len(s), dtype=bool)
    fresh[1:] = (s[1:] != s[:-1]) | (t[1:] != t[:-1]) | (same[1:] != same[:-1])
    rows[order] = np.cumsum(fresh) - 1
    return s[fresh], t[fresh], same[fresh], rows


class VisitPatterns:
    """A table of time pairs, and the patterns of visits that are assembled from it.

    Groups of visits, such as subjects, have one pattern when their lags agree or, for a kernel
    that is not stationary, their times.

    Attributes:
        s, t, same: The table's rows: two times, and whether they are one visit.
        pattern: Each group's pattern.
        leaders: The first group of each pattern.
        sizes: Each pattern's number of visits.
        pair_offsets, rows: For each pattern, the table row of each pair of its visits.
        matrix_offsets: Where each pattern's (qk, qk) matrix starts in a flat array.
    """

    def __init__(self, times: Array, offsets: Integers, n_factors: int, stationary: bool) -> None:
        self.stationary = stationary
        starts, sizes = offsets[:-1], np.diff(offsets)
        times = np.round(times - (np.repeat(times[starts], sizes) if stationary else 0.0), _DIGITS)
        seen: dict[bytes, int] = {}
        self.pattern = np.array(
            [seen.setdefault(own.tobytes(), len(seen)) for own in np.split(times, starts[1:])]
        )
        self.leaders = np.unique(self.pattern, return_index=True)[1]
        self.sizes = sizes[self.leaders]
        self.pair_offsets = running_total(self.sizes * (self.sizes + 1) // 2)
        self.matrix_offsets = running_total((self.sizes * n_factors) ** 2)
        later, earlier = visit_pairs(starts[self.leaders], self.sizes)
        s, t = times[later], times[earlier]
        if stationary:
            s, t = np.round(s - t, _DIGITS - 1), np.zeros(len(s))
        self.s, self.t, self.same, self.rows = distinct_pairs(s, t, later == earlier)

    @cached_property
    def knots(self) -> LagKnots | None:
        """Where the table is long and depends on the lag alone, a few lags that stand for it."""
        return LagKnots(self.s) if self.stationary and len(self.s) > 3 * N_KNOTS else None
