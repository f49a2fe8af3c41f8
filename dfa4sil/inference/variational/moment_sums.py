"""The factors' moments for the M-step, gathered block by block in an E-step.

A block's `part` depends on nothing but that block, so it may be computed anywhere. The parts are
then added in their order.
"""

from typing import Any

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.blocks import Block
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.model.factors.streamed import Streamed, WholeStudy
from dfa4sil.model.posterior import FactorPrior, Posterior, Solution
from dfa4sil.runtime.threads import Threads


class KeptSums:
    """Where every subject's Σ⁻¹ is at hand. `dtype` is that of covariances to be kept by pair."""

    dtype: type[np.floating] = np.float64

    def __init__(self, process: Process, inverses: Inverses, mean: Array) -> None:
        self._process, self._prior = process, FactorPrior.of(process, inverses, mean)
        self._size = len(process.design) * process.k
        self._moments = np.zeros(self._size + process.patterns.matrix_offsets[-1])

    def posterior(self, block: Block, precision: Array, score: Array) -> Posterior:
        return self._prior.given(precision, score, block)

    def part(self, block: Block, solution: Solution) -> Any:
        return solution

    def add(self, solution: Solution) -> None:
        solution.add_to(self._moments[self._size :], self._process, solution.block.groups)

    def moments(self, means: Array) -> Array:
        self._process.add_moments(means[None], self._moments)
        return self._moments


class StreamedSums:
    """The sample's moments, and the whole study's gradient."""

    dtype: type[np.floating] = np.float32

    def __init__(self, process: Streamed, inverses: Inverses, mean: Array) -> None:
        self._process, self._inverses, self._mean = process, inverses, mean
        self._size = len(process.design) * process.k
        self._moments = np.zeros(self._size + process.patterns.matrix_offsets[-1])
        self._sums: list[Any] = [0.0, 0.0, 0.0]

    def posterior(self, block: Block, precision: Array, score: Array) -> Posterior:
        prior = FactorPrior.of(*self._process.part(block, self._inverses), self._mean)
        return prior.given(precision, score)

    def _gradient(self, process: Process, inverses: Inverses, moments: Array) -> Array:
        ones = np.ones(process.k)
        if inverses.scale is not None:
            # The kernel is about to be fitted afresh to rotated factors, on the sample alone.
            return np.zeros(len(inverses.kernel) + process.k)
        scatters = process.scatters(moments, self._mean)
        return process.density_gradient(inverses.kernel, ones, inverses, scatters, Threads())

    def part(self, block: Block, solution: Solution) -> Any:
        own, inverses = solution.prior.process, solution.prior.inverses
        moments = own.moments(solution.mean)
        solution.add_to(moments[solution.mean.size :], own, slice(None))
        sums = self._gradient(own, inverses, moments), *own.mean_equations(inverses, solution.mean)
        return solution, self._process.sample[block], sums

    def add(self, part: Any) -> None:
        solution, groups, sums = part
        self._sums = [total + term for total, term in zip(self._sums, sums, strict=True)]
        solution.add_to(self._moments[self._size :], self._process, groups)

    def moments(self, means: Array) -> Array:
        process, inverses, (gradient, precision, score) = self._process, self._inverses, self._sums
        process.add_moments(means[None], self._moments)
        tilt = gradient - self._gradient(process, inverses, self._moments)
        point = np.r_[inverses.kernel, np.zeros(process.k)]
        return np.concatenate([self._moments, *WholeStudy(point, tilt, precision.ravel(), score)])


def moment_sums(process: Process, inverses: Inverses, mean: Array) -> KeptSums | StreamedSums:
    if isinstance(process, Streamed):
        return StreamedSums(process, inverses, mean)
    return KeptSums(process, inverses, mean)
