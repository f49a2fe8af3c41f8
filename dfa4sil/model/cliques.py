"""Long series as chains of small cliques of visits: the approximation of Vecchia (1988).

A series is taken a few visits at a time, and those are conditioned on only a few of the earlier
ones, the separator S. Together they form a clique C. For the factors, and for each biomarker's
residuals r,

    p(r) ≈ Π p(r_C) / Π p(r_S),      so that      precision = Σ Cov(r_C)⁻¹ − Σ Cov(r_S)⁻¹.

Each separator lies in the clique before it, so this is a true density (a decomposable graphical
model; Lauritzen, 1996), with the model's own covariance within every clique. Inference in it is
exact, and linear in the visits. A short series is a single clique.
"""

from functools import cached_property
from typing import Self, TypeVar

import attrs
import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.clique_loops import choose_cliques
from dfa4sil.model.indexing import ranges, running_total, visit_pairs
from dfa4sil.study.regression import Mask

Table = TypeVar("Table", Array, Integers, Mask)


@attrs.frozen
class Width:
    """A clique's `new` visits, the earlier ones that it is `given`, and the most left `whole`."""

    new: int
    given: int
    whole: int

    def cliques(self, sizes: Integers) -> Integers:
        """Their number in series of these sizes."""
        return np.where(sizes > self.whole, -((self.given - sizes) // self.new), 1)

    def powers(self, sizes: Integers, power: int) -> Array:
        """For each series, the sum of that power of its cliques' and separators' sizes."""
        counts = self.cliques(sizes)
        each = self.given + (sizes - self.given) / counts
        return counts * each**power + (counts - 1) * self.given**power


# A series of more visits is long.
LONGEST_SHORT = 20
# From the widest. The last serves however large the study is, which makes the cost linear.
WIDTHS = tuple(Width(n, n, max(2 * n, LONGEST_SHORT)) for n in (32, 24, 16, 12, 8))


@attrs.frozen(eq=False, slots=False)
class Cliques:
    """Groups of visits: for each subject a clique, and then separators and cliques in turn.

    Attributes:
        rows: The groups' members, each group in the order of time.
        offsets: Where each group starts among them.
        first: Each subject's first group, (n + 1,).
    """

    rows: Integers
    offsets: Integers
    first: Integers

    @classmethod
    def of(cls, observed: Mask, offsets: Integers, width: Width | None = None) -> Self:
        """Without a `width`, every series is whole."""
        sizes = np.diff(offsets)
        if width is None or sizes.max() <= width.whole:
            return cls(np.arange(offsets[-1]), offsets, np.arange(len(offsets)))
        counts = width.cliques(sizes)
        first = running_total(2 * counts - 1)
        rows = np.empty(offsets[-1] + 2 * width.given * (counts - 1).sum(), dtype=np.int64)
        ends = np.zeros(first[-1] + 1, dtype=np.int64)
        choose_cliques(observed, offsets, counts, width.given, rows, ends)
        return cls(rows, ends, first)

    def take(self, subjects: Integers, renumber: bool = True) -> Self:
        """These subjects, in rising order, with their visits numbered afresh or as they were."""
        counts = np.diff(self.first)[subjects]
        groups = ranges(self.first[subjects], counts)
        rows = self.rows[ranges(self.offsets[groups], self.sizes[groups])]
        rows = np.unique(rows, return_inverse=True)[1] if renumber else rows
        return type(self)(rows, running_total(self.sizes[groups]), running_total(counts))

    @property
    def cut(self) -> bool:
        return len(self.offsets) > len(self.first)

    @cached_property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    @cached_property
    def subjects(self) -> Integers:
        """Each group's."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def signs(self) -> Array:
        """1 for a clique and −1 for a separator."""
        return 1.0 - 2 * ((np.arange(len(self.sizes)) - self.first[self.subjects]) % 2)

    @cached_property
    def pair_offsets(self) -> Integers:
        """Where each group starts among the groups' own pairs of members."""
        return running_total(self.sizes * (self.sizes + 1) // 2)

    def _new(self) -> tuple[Integers, Integers]:
        """For each visit, the clique in which it is new, and its place there."""
        given = np.where(self.signs > 0, np.r_[0, self.sizes[:-1]], self.sizes)
        given[self.first[:-1]] = 0
        counts = self.sizes - given
        return np.repeat(np.arange(len(counts)), counts), ranges(given, counts)

    def pair_counts(self) -> Integers:
        """For each visit, the number of its pairs with itself and with earlier visits."""
        return self._new()[1] + 1

    @cached_property
    def pairs(self) -> tuple[Integers, Integers]:
        """The visits j ≥ j' that share a clique. Only there is a precision not zero."""
        clique, place = self._new()
        later = np.repeat(np.arange(len(place)), place + 1)
        return later, self.rows[ranges(self.offsets[clique], place + 1)]

    @cached_property
    def pair_rows(self) -> Integers:
        """Which of those each group's own pairs are."""
        if not self.cut:
            return np.arange(self.pair_offsets[-1])
        (later, earlier), size = self.pairs, len(self.rows)
        high, low = visit_pairs(self.offsets[:-1], self.sizes)
        return np.searchsorted(later * size + earlier, self.rows[high] * size + self.rows[low])

    @cached_property
    def homes(self) -> Integers:
        """Each visit as a member of the clique that has the visits on both sides of it."""
        clique, place = self._new()
        homes = self.offsets[clique] + place
        last = np.flatnonzero(np.diff(clique) == 2)
        homes[last] = homes[last + 1] - 1
        return homes

    def _adder(self, rows: Integers, offsets: Integers) -> sparse.csr_array:
        signs = np.repeat(self.signs, np.diff(offsets))
        return sparse.csc_array((signs, rows, np.arange(len(rows) + 1))).tocsr()

    @cached_property
    def _to_visits(self) -> sparse.csr_array:
        return self._adder(self.rows, self.offsets)

    @cached_property
    def _to_pairs(self) -> sparse.csr_array:
        return self._adder(self.pair_rows, self.pair_offsets)

    def by_member(self, table: Table) -> Table:
        """From a table with a row for each visit, or one for all."""
        return table[self.rows] if self.cut and len(table) > 1 else table

    def by_own_pair(self, table: Table) -> Table:
        return table[self.pair_rows] if self.cut else table

    def sum_by_visit(self, table: Array) -> Array:
        """The cliques' rows less the separators'."""
        return self._to_visits @ table if self.cut else table

    def sum_by_pair(self, table: Array) -> Array:
        return self._to_pairs @ table if self.cut else table

    def sum_by_subject(self, table: Array) -> Array:
        """From a row for each group."""
        return np.add.reduceat((table.T * self.signs).T, self.first[:-1]) if self.cut else table
