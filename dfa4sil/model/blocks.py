"""Runs of consecutive subjects, small enough that their arrays by pair of visits are cheap.

The blocks depend on the study alone. Sums over them are taken in their order, so a result does
not depend on where each block's part was computed.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.lag_knots import N_KNOTS, LagKnots
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.residuals.pair_arrays import Full, layout

# The numbers in one array of a block, unless a single subject has more.
BLOCK_NUMBERS = 250_000
# Lags that differ only by rounding error are one lag.
_DIGITS = 13


class Lags(NamedTuple):
    """The rows of a table of residual covariances.

    Attributes:
        distinct: Each row's lag.
        rows: The row of each pair of visits.
        knots: For derivatives, if the table is long. They are the same in every block.
    """

    distinct: Array
    rows: Integers
    knots: LagKnots | None


class Block:
    """Some subjects' part of a `Ragged`.

    Attributes:
        subjects, visits, pairs, groups: Its place in the study's arrays, and among its cliques.
        own_pairs: The pairs within the study's cliques, up to its end.
        cliques: Its own, with visits counted from the block's start.
        weights: How much each subject counts.
    """

    def __init__(self, ragged: Ragged, weights: Array, first: int, last: int) -> None:
        offsets, pairs = (x[first : last + 1] for x in (ragged.offsets, ragged.pair_offsets))
        self.subjects, self.groups = slice(first, last), slice(*ragged.cliques.first[[first, last]])
        self.visits, self.pairs = slice(offsets[0], offsets[-1]), slice(pairs[0], pairs[-1])
        self.own_pairs = ragged.cliques.pair_offsets[self.groups.stop]
        self.offsets, self.cliques = offsets - offsets[0], ragged.cliques
        if last - first < len(weights):
            self.cliques = ragged.cliques.take(np.arange(first, last))
        self.sizes, self.weights = ragged.sizes[first:last], weights[first:last]
        self.times, self.observed = ragged.times[self.visits], ragged.observed[self.visits]
        self._span = ragged.longest_lag
        self._lags: dict[bool, Lags] = {}

    @cached_property
    def arrays(self) -> Full:
        """The layout of its arrays by pair of visits and biomarker."""
        return layout(self.cliques, self.observed, self.shares, self.counts)

    @cached_property
    def diagonal(self) -> Integers:
        """The pair of each visit with itself."""
        return np.flatnonzero(np.equal(*self.cliques.pairs))

    @cached_property
    def visit_weights(self) -> Array:
        return np.repeat(self.weights, self.sizes)

    @cached_property
    def shares(self) -> Array:
        """How much each of its cliques counts."""
        return self.weights[self.cliques.subjects] * self.cliques.signs

    @cached_property
    def clique_numbers(self) -> Integers:
        """Counted over the whole study. A separator has that of the clique which follows it."""
        earlier = (self.groups.start + self.subjects.start) // 2
        return earlier + np.cumsum(self.cliques.signs > 0) - (self.cliques.signs > 0)

    @cached_property
    def counts(self) -> Array:
        """How often each pair stands in its subject's matrix, times the subject's weight."""
        later, earlier = self.cliques.pairs
        return self.visit_weights[later] * (1.0 + (later != earlier))

    def lags(self, serial: bool) -> Lags:
        """Unless the residual is `serial`, all lags count as 0."""
        if serial not in self._lags:
            later, earlier = self.cliques.pairs
            lags = np.abs(self.times[later] - self.times[earlier]) * serial
            distinct, rows = np.unique(lags.round(_DIGITS), return_inverse=True)
            knots = LagKnots(distinct, (0, self._span)) if len(distinct) > N_KNOTS else None
            self._lags[serial] = Lags(distinct, rows, knots)
        return self._lags[serial]

    def rows(self, table: Array) -> Array:
        """Its rows of a table that has one for each visit, or one for all."""
        return table[self.visits] if len(table) > 1 else table

    def products(self, factors: Array) -> Array:
        """y_j y_j'ᵀ by pair, (pairs, k²), from the block's own (visits, k)."""
        later, earlier = self.cliques.pairs
        return (factors[later][:, :, None] * factors[earlier][:, None, :]).reshape(len(later), -1)


def blocks_of(ragged: Ragged, weights: Array, k: int) -> list[Block]:
    """Blocks of about equal work, for arrays with a column for each biomarker or two factors."""
    work = ragged.pair_offsets * (ragged.values.shape[1] + k * k)
    count = math.ceil(work[-1] / BLOCK_NUMBERS)
    # An even number keeps two threads busy to the end.
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + count % 2 * (count > 1) + 1))
    return [Block(ragged, weights, *ends) for ends in pairwise(np.unique(cuts).tolist())]
