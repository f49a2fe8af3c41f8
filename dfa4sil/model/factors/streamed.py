"""The factors' process for a study whose matrices are too many to keep, or to climb on.

Each block of subjects makes its Σ⁻¹ when the E-step comes to it, and hands back its gradient. The
M-step then climbs the likelihood of a sample of subjects, tilted so that it has the whole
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
from dfa4sil.model.ragged import Ragged
from dfa4sil.runtime.threads import Threads

# The sample has a fifth of the visits, within these bounds.
SAMPLE_VISITS = (400, 2000)
# With fewer numbers in all of Σ⁻¹, an M-step is cheap as it is.
STREAMED_NUMBERS = 1_000_000


def sample_visits(visits: float, k: int) -> float:
    """With too few for each factor, the sample's curvature could be half the study's."""
    return max(float(np.clip(visits / 5, *SAMPLE_VISITS)), k * SAMPLE_VISITS[0] / 10)


def worth_streaming(visits: float, k: int, numbers: float) -> bool:
    return visits > 3 * sample_visits(visits, k) and numbers > STREAMED_NUMBERS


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
    """`invert`, and the density and its derivatives, are those of the sample.

    Attributes:
        sample: Where each block's first cliques, if any, stand among those that are `held`.
    """

    sample: dict[Block, slice]

    def _hold(self) -> tuple[Cliques, Array]:
        """Each block's first subjects, for as long as the sample is short of its share."""
        visits = self.weights * self.ragged.sizes
        share = sample_visits(len(self.design), self.k) / len(self.design)
        self.sample, subjects, shares, short, held = {}, [], [], 0.0, 0
        for block in self.blocks:
            own = np.r_[0, np.cumsum(visits[block.subjects])]
            short += share * own[-1]
            count = min(int(np.searchsorted(own, short)), len(own) - 1)
            short, groups = short - own[count], block.cliques.first[count]
            self.sample[block], held = slice(held, held + groups), held + groups
            subjects.append(block.subjects.start + np.arange(count))
            shares.append(block.shares[:groups])
        cliques = self.ragged.cliques.take(np.concatenate(subjects), renumber=False)
        weights = np.concatenate(shares)
        self.multiple = visits.sum() / (weights @ cliques.sizes)
        return cliques, weights * self.multiple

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

    def untilted(self, moments: Array) -> Array:
        self._split(moments := moments.copy())[1].tilt[:] = 0.0
        return moments

    def _tilt(self, inverses: Inverses, whole: WholeStudy) -> tuple[float, Array]:
        """Its height and slope. It only holds near its point, and so it bends down from there."""
        scale = np.ones(self.k) if inverses.scale is None else inverses.scale
        moved = np.r_[inverses.kernel, np.log(scale)] - whole.point
        pull = np.abs(whole.tilt) * moved
        return float((whole.tilt - pull / 2) @ moved), whole.tilt - pull

    def log_density(self, inverses: Inverses, scatters: Array) -> float:
        scatters, whole = self._split(scatters)
        return super().log_density(inverses, scatters) + self._tilt(inverses, whole)[0]

    def gradient(
        self, kernel: Array, scale: Array, inverses: Inverses, scatters: Array, threads: Threads
    ) -> Array:
        scatters, whole = self._split(scatters)
        own = super().gradient(kernel, scale, inverses, scatters, threads)
        return own + self._tilt(inverses, whole)[1]


def process_of(
    ragged: Ragged, covariance: Covariance, *arguments: Any, may_stream: bool
) -> Process:
    """The arguments are those of `Process`."""
    numbers = np.sum((ragged.cliques.sizes * covariance.k) ** 2.0)
    streams = may_stream and worth_streaming(len(ragged.times), covariance.k, numbers)
    return (Streamed if streams else Process)(ragged, covariance, *arguments)
