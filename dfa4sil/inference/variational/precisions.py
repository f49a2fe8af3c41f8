"""The residual precisions P_ig by pair of visits, one block of subjects at a time."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual
from dfa4sil.model.blocks import Block, Lags
from dfa4sil.study.regression import Mask

# The most numbers of one (pairs, p) array that are kept. Later blocks' are made again at each use.
KEPT_NUMBERS = 12_000_000
# A noise variance of p leaves p standardised cells the weight of one. Fewer get this much.
_LEAST_ADDED_NOISE = 100


def is_kept(block: Block) -> bool:
    return block.own_pairs * block.arrays.p * block.arrays.filled <= KEPT_NUMBERS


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
    _by_clique: dict[Block, Array] = attrs.Factory(dict)
    _log_dets: dict[Block, Array] = attrs.Factory(dict)

    def lags(self, block: Block) -> Lags:
        return block.lags(self.serial)

    def table(self, lags: Array, parameters: Parameters) -> Array:
        """The covariance at each lag and, in a last row, the noise, (lags + 1, p)."""
        intercept, noise = self.residual.variances(parameters)
        serial = self.residual.serial(parameters, lags)
        table = np.empty((len(lags) + 1, len(noise)))
        table[:-1], table[-1] = intercept if serial is None else intercept + serial, noise
        return table

    def by_clique(self, block: Block) -> Array:
        """Each clique's own P_ig[j, j'], zero at missing cells."""
        if block in self._by_clique:
            return self._by_clique[block]
        lags = self.lags(block)
        table = self.table(lags.distinct, self.parameters)
        own, self._log_dets[block] = block.arrays.invert(
            table, lags.rows, self.noise.of(block, table[-1])
        )
        if is_kept(block):
            self._by_clique[block] = own
        return own

    def by_pair(self, block: Block) -> Array:
        """P_ig[j, j'], in the block's layout."""
        return block.arrays.summed(self.by_clique(block))

    def log_dets(self, block: Block) -> Array:
        """Each biomarker's weighted sum of log det P_ig⁻¹, (p,), once `by_pair` has been called."""
        return self._log_dets[block]

    def at(self, parameters: Parameters) -> "Precisions":
        return Precisions(self.residual, self.serial, parameters, self.noise)

    def where(self, chosen: Mask, other: "Precisions") -> "Precisions":
        """Those of the `chosen` biomarkers, and `other`'s of the rest. It takes over the arrays."""
        for block, own in self._by_clique.items():
            block.arrays.replace(own, other._by_clique[block], ~chosen)
        for block, log_dets in self._log_dets.items():
            np.copyto(log_dets, other._log_dets[block], where=~chosen)
        mixed = {n: np.where(chosen, x, other.parameters[n]) for n, x in self.parameters.items()}
        return attrs.evolve(self, parameters=mixed)
