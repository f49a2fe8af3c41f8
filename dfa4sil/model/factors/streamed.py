"""The factors' process for a study whose matrices are too many to keep, or to climb on.

Each block of subjects makes its Σ⁻¹ when the E-step comes to it, and hands back its gradient. The
M-step then climbs the likelihood of a sample of the blocks, tilted so that it has the whole
study's gradient. It ends where the whole study's M-step would stand still, so the estimate is the
same: the sample only lends its curvature.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.blocks import Block
from dfa4sil.model.cliques import Cliques
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.model.indexing import running_total
from dfa4sil.model.ragged import Ragged
from dfa4sil.runtime.threads import Threads

SAMPLE_VISITS = 1000
# With fewer numbers in all of Σ⁻¹, an M-step is cheap as it is.
STREAMED_NUMBERS = 1_000_000


def worth_streaming(visits: float, numbers: float) -> bool:
    return visits > 3 * SAMPLE_VISITS and numbers > STREAMED_NUMBERS


class WholeStudy(NamedTuple):
    """What the moments end with, flat: of all subjects, where the E-step was taken.

    Attributes:
        point: Θ and the log scales.
        tilt: The gradient there, less the sample's.
        mean_precision, mean_score: As in `mean_equations`.
    """

    point: Array
    tilt: Array
    mean_precision: Array
    mean_score: Array


class _Part(Process):
    def _probed(self, covariance: Covariance) -> Covariance:
        """The whole study's process has done that."""
        return covariance


class Streamed(Process):
    """`invert`, and the density and its derivatives, are those of the sample."""

    @cached_property
    def sample(self) -> dict[Block, slice]:
        """Blocks from all over the study, with their place among the `held` cliques."""
        blocks = self.blocks
        total = np.cumsum([block.visit_weights.sum() for block in blocks])
        count = -(-SAMPLE_VISITS * len(blocks) // len(self.design))
        places = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
        chosen = [blocks[place] for place in np.unique(places)]
        ends = running_total(np.array([len(block.shares) for block in chosen]))
        return dict(zip(chosen, map(slice, ends, ends[1:]), strict=False))

    def _hold(self) -> tuple[Cliques, Array]:
        subjects = np.r_[tuple(block.subjects for block in self.sample)]
        held = self.ragged.cliques.take(subjects, renumber=False)
        shares = np.concatenate([block.shares for block in self.sample])
        return held, shares * self.visit_weights.sum() / (shares @ held.sizes)

    def _by_member(self, table: Array) -> Array:
        return table[self.held.rows]

    @cached_property
    def _parts(self) -> dict[Block, Process]:
        return {}

    def part(self, block: Block, inverses: Inverses) -> tuple[Process, Inverses]:
        """The block as a process of its own, and its Σ⁻¹ at the same arguments."""
        if (own := self._parts.get(block)) is None:
            none, design = np.empty((len(block.times), 0)), self.design[block.visits]
            ragged = Ragged(none, block.times, block.offsets, block.cliques)
            own = _Part(ragged, self.covariance, design, 0 * self.mean_precision, 0, block.weights)
            self._parts[block] = own
        return own, own.require(
            own.invert(inverses.kernel, inverses.scale, Threads(), inverses.noise)
        )

    def _each(self, inverses: Inverses, table: Array) -> Iterator[tuple[Process, Inverses, Array]]:
        return ((*self.part(block, inverses), table[block.visits]) for block in self.blocks)

    def solve(self, inverses: Inverses, factors: Array) -> Array:
        each = self._each(inverses, factors)
        return np.concatenate([own.solve(own_inverses, rows) for own, own_inverses, rows in each])

    def design_precision(self, inverses: Inverses, design: Array) -> Array:
        total = np.zeros((design.shape[1] * self.k,) * 2)
        for own, own_inverses, rows in self._each(inverses, design):
            total += own.design_precision(own_inverses, rows)
        return total

    def _split(self, flat: Array) -> tuple[Array, WholeStudy]:
        n, m = len(self.covariance.centre) + self.k, self.design.shape[1] * self.k
        own, *rest = np.split(flat, len(flat) - np.array([2 * n, n, 0, -m * m]) - m * m - m)
        return own, WholeStudy(*rest)

    def best_mean(self, inverses: Inverses, moments: Array) -> tuple[Array, Array]:
        whole = self._split(moments)[1]
        precision = whole.mean_precision.reshape(len(whole.mean_score), -1)
        return precision + np.kron(self.mean_precision, np.eye(self.k)), whole.mean_score

    def _moved(self, inverses: Inverses, whole: WholeStudy) -> Array:
        """How far the tilt has acted. It levels off, as it only holds near its own point."""
        scale = np.ones(self.k) if inverses.scale is None else inverses.scale
        return np.tanh(np.r_[inverses.kernel, np.log(scale)] - whole.point)

    def log_density(self, inverses: Inverses, scatters: Array) -> float:
        scatters, whole = self._split(scatters)
        tilted = float(whole.tilt @ self._moved(inverses, whole))
        return super().log_density(inverses, scatters) + tilted

    def gradient(
        self, kernel: Array, scale: Array, inverses: Inverses, scatters: Array, threads: Threads
    ) -> Array:
        scatters, whole = self._split(scatters)
        tilt = whole.tilt * (1 - self._moved(inverses, whole) ** 2)
        return super().gradient(kernel, scale, inverses, scatters, threads) + tilt


def process_of(
    ragged: Ragged, covariance: Covariance, *arguments: Any, may_stream: bool
) -> Process:
    """The arguments are those of `Process`."""
    numbers = np.sum((ragged.cliques.sizes * covariance.k) ** 2.0)
    streams = may_stream and worth_streaming(len(ragged.times), numbers)
    return (Streamed if streams else Process)(ragged, covariance, *arguments)
