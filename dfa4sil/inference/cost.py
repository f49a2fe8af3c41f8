"""The memory and the time that a fit will take, worked out before it starts.

The coefficients count the arrays that the steps hold. The benchmarks check them against the peak.
"""

from typing import Self

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.supplied import is_scalable, supplies_draws
from dfa4sil.inference.variational.precisions import KEPT_NUMBERS
from dfa4sil.inference.widths import iteration_work, powers
from dfa4sil.interfaces import Engine, Integers
from dfa4sil.model.blocks import BLOCK_NUMBERS
from dfa4sil.model.cliques import Width
from dfa4sil.model.factors.streamed import sample_visits, worth_streaming
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.model.specification import START_SUBJECTS, START_VISITS, Plugins
from dfa4sil.runtime.memory import memory_available
from dfa4sil.study import Study

# The compiler and the libraries that a first fit loads; and those with Python, in a new process.
_FIRST_FIT_BYTES, _PROCESS_BYTES = 3e8, 2.5e8
# Typical numbers of iterations, those of the start included.
_EXACT_ITERATIONS, _LAST_ITERATIONS, _SAMPLED_ITERATIONS = 60, 12, 120


@attrs.frozen(eq=False)
class Cost:
    """What decides it.

    Attributes:
        sizes: Each subject's number of visits.
        width: That of the cliques, if long series are cut.
        serial: Whether a sampler holds each residual precision in full.
        tables: How many arrays of (visits, p) the likelihood needs at once.
        part: The share of the subjects that is fitted.
    """

    sizes: Integers
    width: Width | None
    p: int
    k: int
    engine: Engine
    serial: bool
    tables: float
    part: float = 1.0

    @classmethod
    def of(
        cls, study: Study, k: int, plugins: Plugins, measurement: Measurement, width: Width | None
    ) -> Self:
        tables = 6.0 if measurement.adjustment.terms or np.isnan(study.values).any() else 3.0
        tables += 30 * bool(study.is_censored or measurement.unusual)
        serial = is_serial(plugins.residual) or measurement.by_pair(study)
        sizes = np.diff(study.offsets)
        return cls(sizes, width, study.n_biomarkers, k, plugins.engine, serial, tables)

    def share(self, share: float) -> Self:
        """For that share of the subjects."""
        return attrs.evolve(self, part=share * self.part)

    def _sum(self, power: int) -> float:
        """Of that power of the sizes of the groups of visits that are factored whole."""
        return self.part * float(powers(self.sizes, self.width, power).sum())

    def _kernel(self, visits: float, squares: float, threads: int) -> float:
        """The numbers that the factors' process needs for so many visits and their Σ size²."""
        kk, longest = self.k**2, self._largest()
        pairs, own = (squares + visits) / 2, 4 * threads * longest**2 * kk
        if not (is_scalable(self.engine) and worth_streaming(visits, self.k, squares * kk)):
            return 8 * squares * kk + 10 * pairs * kk + 24 * pairs + own
        part = min((sample_visits(visits, self.k) + self.sizes.max()) / visits, 1.0)
        held = part * (8 * squares + 10 * pairs) * kk
        # By pair there are the covariances, in single precision, and some tables of indices.
        pairs *= 0.65 if self.width else 1.0
        return held + pairs * (kk / 2 + 40) + visits * (3 * kk + 8 * self.k) + own

    def _sampled(self) -> float:
        """About the most visits in the start's sample."""
        return float(max(START_VISITS, START_SUBJECTS * 1.5 * self.sizes.mean()))

    def _largest(self) -> float:
        """The most visits that are factored whole."""
        return float(min(self.sizes.max(), self.width.whole) if self.width else self.sizes.max())

    def _block(self) -> float:
        """The most pairs of visits in a block."""
        own = (powers(self.sizes, self.width, 2) + self.sizes).max() / 2
        return float(min(BLOCK_NUMBERS / (self.p + self.k**2) + own, self._sum(2)))

    def memory(self, chains: int, threads: int, stored: float) -> float:
        """An upper bound on the peak in bytes, beyond what the study and Python take already."""
        p, kk, visits, squares = self.p, self.k**2, self.part * self.sizes.sum(), self._sum(2)
        pairs = (squares + visits) / 2
        sampled = min(visits, self._sampled() + self.sizes.max())
        start = 8 * sampled * p + 4 * (self.k + 3) ** 2 * (2 * sampled + 2 * p)
        kernel = self._kernel(visits, squares, threads)
        # The start keeps several chains at once, each with its own inverses.
        kernel += 0.4 * self._kernel(sampled, squares * sampled / visits, 0)
        # The prior's components, for each loading, and each biomarker's quadratic.
        loadings = p * (100 * self.k + (8 + 4 * threads) * kk)
        steps = 0.0
        # An engine that draws in its iterations may take exact steps too, but few do.
        if self.engine.deterministic:
            steps += 3 * min(pairs * p, KEPT_NUMBERS) + 24 * threads * self._block() * (p + kk)
        if not (self.engine.deterministic and supplies_draws(self.engine)):
            chain = self.tables / 2 * visits * p + 2 * squares * kk + 2 * pairs * kk + p * kk
            steps += (chains + 2) * (chain + self.serial * 4 * pairs * p)
        # The checks of the result take more tables, but by then the run has given up its own.
        run = self.tables * visits * p + kernel + max(start, steps)
        held = loadings + max(run, (self.tables + 3) * visits * p)
        return float(8 * held + 3 * stored + _FIRST_FIT_BYTES)

    def seconds(self, sweeps: int) -> float:
        """On one recent core, and only roughly: a hard start takes several times this."""
        p, k, visits = self.p, self.k, self._sum(1)
        factors, residuals = iteration_work(self._sum(2), self._sum(3), p, k)
        # All but the last iterations of a large study are rehearsed on a sample.
        sampled = min(self._sampled() * (3 if is_scalable(self.engine) else np.inf) / visits, 1.0)
        iterations = _LAST_ITERATIONS + (_EXACT_ITERATIONS - _LAST_ITERATIONS) * sampled
        nanoseconds = iterations * (factors + residuals)
        if not self.engine.deterministic:
            nanoseconds = _SAMPLED_ITERATIONS * factors
            sweeps += 3 * _SAMPLED_ITERATIONS
        sweep = 0.1 * factors + visits * p * (3 + k) + 60 * p * k + 0.3 * self.serial * residuals
        return (nanoseconds + sweeps * sweep) / 1e9


def check_memory(needed: float) -> None:
    if needed > (available := max(memory_available(), 0)):
        raise Dfa4silError(
            f"This fit needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} "
            "GB is free. Use fewer chains, draws or factors, merge visits with "
            "study.bin_times(width), or keep fewer biomarkers with study.select."
        )


def workers_that_fit(wanted: int, each: float) -> int:
    """How many processes can each run a task of this many bytes. One is the caller's own."""
    return int(np.clip(max(memory_available(), 0) // (each + _PROCESS_BYTES), 1, wanted))
