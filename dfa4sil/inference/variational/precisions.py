"""The residual precisions P_ig by pair of visits, one block of subjects at a time."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual
from dfa4sil.model.blocks import Block, Lags
from dfa4sil.model.residuals import serial_loops
from dfa4sil.study.regression import Mask

# The most numbers of one (pairs, p) array that are kept. Later blocks' are made again at each use.
KEPT_NUMBERS = 20_000_000
# A noise variance of p leaves p standardised cells the weight of one. Fewer get this much.
_LEAST_ADDED_NOISE = 100
# That of an intercept which is left free, for values of variance 1.
_FREE_VARIANCE = 1000.0


def is_kept(block: Block) -> bool:
    return block.pairs.stop * block.observed.shape[1] <= KEPT_NUMBERS


@attrs.frozen(eq=False)
class Noise:
    """A cell's noise is φ²·scale + extra, as in `Sites`, and far more if its visit is `aside`."""

    scales: Array
    extra: Array
    aside: Array | None = None

    def of(self, block: Block, variance: Array) -> Array:
        noise = variance * block.rows(self.scales) + block.rows(self.extra)
        if self.aside is None:
            return noise
        return noise + self.aside[block.visits, None] * max(len(variance), _LEAST_ADDED_NOISE)


@attrs.frozen(eq=False)
class Precisions:
    """Under one value of the residual's parameters. `serial` is whether lags matter to it."""

    residual: Residual
    serial: bool
    parameters: Parameters
    noise: Noise
    _by_pair: dict[Block, Array] = attrs.Factory(dict)
    _log_dets: dict[Block, Array] = attrs.Factory(dict)

    def lags(self, block: Block) -> Lags:
        return block.lags(self.serial)

    def table(self, block: Block, parameters: Parameters | None = None) -> Array:
        """The covariance at each lag and, in a last row, the noise, (lags + 1, p)."""
        parameters, lags = parameters or self.parameters, self.lags(block)
        intercept, noise = self.residual.variances(parameters)
        serial = self.residual.serial(parameters, lags.distinct)
        table = np.empty((len(lags.distinct) + 1, len(noise)))
        table[:-1], table[-1] = intercept if serial is None else intercept + serial, noise
        table[:-1][lags.free] += _FREE_VARIANCE
        return table

    def by_pair(self, block: Block) -> Array:
        """P_ig[j, j'], zero at missing cells, (pairs, p)."""
        if block in self._by_pair:
            return self._by_pair[block]
        table, zeros = self.table(block), np.zeros(block.observed.shape)
        noise = self.noise.of(block, table[-1])
        cells = (
            table,
            self.lags(block).rows,
            noise,
            block.observed,
            block.offsets,
            block.pair_offsets,
        )
        if block not in self._log_dets:
            weighted = bool((block.weights != 1).any())
            logs = serial_loops.log_likelihoods(zeros, *cells, weighted)
            self._log_dets[block] = -2 * (block.weights @ logs if weighted else logs[0])
        by_pair = np.empty((len(block.counts), len(table.T)))
        serial_loops.invert_and_weigh(zeros, *cells, by_pair, np.empty(zeros.shape))
        if is_kept(block):
            self._by_pair[block] = by_pair
        return by_pair

    def log_dets(self, block: Block) -> Array:
        """Each biomarker's weighted sum of log det P_ig⁻¹, (p,), once `by_pair` has been called."""
        return self._log_dets[block]

    def at(self, parameters: Parameters) -> "Precisions":
        return Precisions(self.residual, self.serial, parameters, self.noise)

    def where(self, chosen: Mask, other: "Precisions") -> "Precisions":
        """Those of the `chosen` biomarkers, and `other`'s of the rest. It takes over the arrays."""
        for block, by_pair in self._by_pair.items():
            np.copyto(by_pair, other._by_pair[block], where=~chosen)
        for block, log_dets in self._log_dets.items():
            np.copyto(log_dets, other._log_dets[block], where=~chosen)
        mixed = {n: np.where(chosen, x, other.parameters[n]) for n, x in self.parameters.items()}
        return attrs.evolve(self, parameters=mixed)
