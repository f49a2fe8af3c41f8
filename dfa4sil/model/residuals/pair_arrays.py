"""Symmetric matrices over a subject's visits, one for each biomarker, such as P_ig and E rrᵀ.

A block of subjects holds them in one of two layouts, with the same methods. An array is "by pair"
of visits, or it has the cliques' "own" matrices, which `summed` adds up. The biomarkers of a full
table share their loops, which vectorise. Where most cells are empty, each biomarker is taken at
its own visits alone, so that an empty cell has no entry.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model import moment_loops
from dfa4sil.model.cliques import Cliques
from dfa4sil.model.indexing import running_total, visit_pairs
from dfa4sil.model.observation import cell_loops
from dfa4sil.model.residuals import serial_loops
from dfa4sil.study.regression import Mask

# An entry takes about five times as long alone as in a loop that vectorises.
SPARSE_BELOW = 0.15


class Full:
    """Arrays are (pairs, p).

    Attributes:
        shares: How much each clique counts, and `counts` each pair of visits.
        filled: The share of a full array's entries that its own have.
    """

    filled = 1.0

    def __init__(self, cliques: Cliques, observed: Mask, shares: Array, counts: Array) -> None:
        self.cliques, self.observed, self.shares, self.counts = cliques, observed, shares, counts
        self.pairs, self.p = cliques.pairs, observed.shape[1]

    @cached_property
    def _diagonal(self) -> Integers:
        return np.flatnonzero(np.equal(*self.pairs))

    def invert(self, table: Array, rows: Integers, noise: Array) -> tuple[Array, Array]:
        """The own precisions, and each biomarker's sum of log determinants, (p,).

        The covariance is in these `rows` of a table by lag, plus the noise of each visit or of all.
        """
        cliques, own = self.cliques, np.empty((self.cliques.pair_offsets[-1], self.p))
        arguments = serial_loops.by_clique(cliques, table, rows, noise, self.observed)
        return own, serial_loops.invert(*arguments, self.shares, 0 * cliques.sizes, 1, own)[0]

    def summed(self, own: Array) -> Array:
        return self.cliques.sum_by_pair(own)

    def replace(self, own: Array, other: Array, biomarkers: Mask) -> None:
        np.copyto(own, other, where=biomarkers)

    def matrix(self, by_pair: Array) -> Array | sparse.csr_array:
        """(pairs, p), to multiply with."""
        return by_pair

    def multiply(self, by_pair: Array, values: Array) -> Array:
        """Each matrix times its column of (visits, p) values."""
        return moment_loops.multiply(by_pair, values, *self.pairs)

    def diagonal(self, by_pair: Array) -> Array:
        """(visits, p)."""
        return by_pair[self._diagonal]

    def add_to_diagonal(self, by_pair: Array, table: Array) -> None:
        by_pair[self._diagonal] += table

    def from_lags(self, table: Array, rows: Integers) -> Array:
        """By pair, from a table by lag with a column for each biomarker, or one for all."""
        return np.take(np.broadcast_to(table, (len(table), self.p)), rows, axis=0)

    def products(self, moments: Array, outer: Array, residuals: Array) -> Array:
        """By pair, momentsᵀouter + r_j·r_j', from (pairs, m), (p, m) and (visits, p)."""
        moment_loops.add_products(residuals, *self.pairs, products := moments @ outer.T)
        return products

    def traces(self, by_pair: Array, other: Array) -> Array:
        """Each biomarker's weighted Σ_i tr(AB), (p,)."""
        return moment_loops.traces(by_pair, other, self.counts)

    def sandwiches(
        self, own: Array, products: Array, scales: Array, minus: float, some: Mask, rows: Integers
    ) -> Array:
        """As in `moment_loops`, over `some` cliques, for these rows by lag, (lags + 1, p)."""
        cliques, count = self.cliques, rows.max() + 1
        return moment_loops.sandwiches(
            own,
            products,
            cliques.pair_rows,
            cliques.by_member(scales),
            minus,
            self.shares * some,
            cliques.offsets,
            cliques.by_own_pair(rows),
            np.full(len(some), count),
            count + 1,
        )

    def slopes(self, own: Array, residuals: Array, products: Array) -> Array:
        """As in `cell_loops`, (3, visits, p).

        In a series that is cut, a cell is seen from one clique. A visit that many are given would
        otherwise seem to be predicted better than its noise allows.
        """
        cliques = self.cliques
        out = np.zeros((3, len(cliques.rows), self.p))
        moments = cliques.by_member(residuals), cliques.by_own_pair(products)
        cell_loops.slopes(own, *moments, cliques.offsets, out)
        return out[:, cliques.homes] if cliques.cut else out


class Sparse(Full):
    """Arrays are one column, with an entry for each pair of a biomarker's own values.

    The loops take a run, which is one biomarker's values in one clique, as if it were a subject.
    """

    def __init__(self, cliques: Cliques, observed: Mask, shares: Array, counts: Array) -> None:
        super().__init__(cliques, observed, shares, counts)
        members, g = np.nonzero(cliques.by_member(observed))
        groups = np.searchsorted(cliques.offsets, members, "right") - 1
        order = np.argsort(keys := groups * self.p + g, kind="stable")
        members, groups, g = members[order], groups[order], g[order]
        # By run: its clique, its biomarker, and where its values and its own entries start.
        runs, sizes = np.unique(keys, return_counts=True)
        self._groups, self._columns = np.divmod(runs, self.p)
        self._offsets = running_total(sizes)
        self._own_offsets = running_total(sizes * (sizes + 1) // 2)
        # By value: its place in a flat table, and whether this clique is its home.
        self._cells = cliques.rows[members] * self.p + g
        self._at_home = cliques.homes[cliques.rows[members]] == members
        # By own entry: which entry by pair it adds to. Those are in the order of a CSR matrix.
        high, low = visit_pairs(self._offsets[:-1], sizes)
        j, other = (members[x] - cliques.offsets[groups[x]] for x in (high, low))
        pairs = cliques.pair_rows[cliques.pair_offsets[groups[high]] + j * (j + 1) // 2 + other]
        entries, self._rows = np.unique(pairs * self.p + g[high], return_inverse=True)
        self._pair, self._g = (x.astype(np.int32) for x in np.divmod(entries, self.p))
        self._starts = np.searchsorted(self._pair, np.arange(len(counts) + 1)).astype(np.int32)
        self.filled = len(self._rows) / (cliques.pair_offsets[-1] * self.p)

    @cached_property
    def _diagonal(self) -> Integers:
        """Its entries are in the order of the observed cells."""
        return np.flatnonzero(np.equal(*self.pairs)[self._pair])

    def _at_cells(self, table: Array) -> Array:
        """The runs' values, from a table with a row for each visit or one for all."""
        return table.ravel()[self._cells % table.size, None]

    def invert(self, table: Array, rows: Integers, noise: Array) -> tuple[Array, Array]:
        own, seen = np.empty((len(self._rows), 1)), np.ones((len(self._cells), 1), dtype=bool)
        runs = self._at_cells(noise), seen, self._offsets, self._own_offsets
        sums = self.shares[self._groups], self._columns, self.p
        log_dets = serial_loops.invert(self.from_lags(table, rows), self._rows, *runs, *sums, own)
        return own, log_dets[:, 0]

    def _by_entry(self, by_run: np.ndarray) -> np.ndarray:
        return np.repeat(by_run, np.diff(self._own_offsets))

    def summed(self, own: Array) -> Array:
        if self.cliques.cut:
            own = own * self._by_entry(self.cliques.signs[self._groups])[:, None]
        return _sums(self._rows, own, len(self._g))[:, None]

    def replace(self, own: Array, other: Array, biomarkers: Mask) -> None:
        np.copyto(own, other, where=self._by_entry(biomarkers[self._columns])[:, None])

    def matrix(self, by_pair: Array) -> sparse.csr_array:
        return sparse.csr_array((by_pair[:, 0], self._g, self._starts), (len(self.counts), self.p))

    def multiply(self, by_pair: Array, values: Array) -> Array:
        return moment_loops.multiply_entries(by_pair, self._pair, self._g, values, *self.pairs)

    def diagonal(self, by_pair: Array) -> Array:
        table = np.zeros(self.observed.shape)
        table[self.observed] = by_pair[self._diagonal, 0]
        return table

    def add_to_diagonal(self, by_pair: Array, table: Array) -> None:
        by_pair[self._diagonal, 0] += np.broadcast_to(table, self.observed.shape)[self.observed]

    def from_lags(self, table: Array, rows: Integers) -> Array:
        return table[rows[self._pair], self._g if table.shape[1] > 1 else 0][:, None]

    def products(self, moments: Array, outer: Array, residuals: Array) -> Array:
        moments = np.asarray(moments, dtype=np.float64)
        return moment_loops.entry_products(
            moments, outer, self._pair, self._g, residuals, *self.pairs
        )

    def traces(self, by_pair: Array, other: Array) -> Array:
        return _sums(self._g, by_pair * other * self.counts[self._pair, None], self.p)

    def sandwiches(
        self, own: Array, products: Array, scales: Array, minus: float, some: Mask, rows: Integers
    ) -> Array:
        size = (rows.max() + 1) * self.p
        found = moment_loops.sandwiches(
            own,
            products,
            self._rows,
            self._at_cells(scales),
            minus,
            (self.shares * some)[self._groups],
            self._offsets,
            (rows[self._pair] * self.p + self._g)[self._rows],
            size + self._columns,
            size + self.p,
        )
        return found.reshape(-1, self.p)

    def slopes(self, own: Array, residuals: Array, products: Array) -> Array:
        out, found = np.zeros((3, residuals.size)), np.zeros((3, len(self._cells), 1))
        moments = self._at_cells(residuals), products[self._rows]
        cell_loops.slopes(own, *moments, self._offsets, found)
        out[:, self._cells[self._at_home]] = found[:, self._at_home, 0]
        return out.reshape(3, *residuals.shape)


def _sums(rows: np.ndarray, column: Array, size: int) -> Array:
    return np.bincount(rows, column[:, 0], size).astype(np.float64, copy=False)


def layout(cliques: Cliques, observed: Mask, shares: Array, counts: Array) -> Full:
    """Whichever is the quicker."""
    sizes = np.add.reduceat(cliques.by_member(observed), cliques.offsets[:-1], dtype=np.int64)
    filled = np.sum(sizes * (sizes + 1) // 2) / (cliques.pair_offsets[-1] * observed.shape[1])
    return (Sparse if 0 < filled < SPARSE_BELOW else Full)(cliques, observed, shares, counts)
