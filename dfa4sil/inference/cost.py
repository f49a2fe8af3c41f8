"""The memory and the time that a fit will take, worked out before it starts.

The coefficients count the arrays that the steps hold. The benchmarks check them against the peak.
"""

from typing import Self

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.budget import START_SUBJECTS, START_VISITS
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.inference.variational.precisions import KEPT_NUMBERS
from dfa4sil.interfaces import Array, Engine
from dfa4sil.model.blocks import BLOCK_NUMBERS
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.model.segments import segment_counts
from dfa4sil.model.specification import Plugins
from dfa4sil.runtime.memory import memory_available
from dfa4sil.study import Study

# The compiler and the libraries that a first fit loads; and those with Python, in a new process.
_FIRST_FIT_BYTES, _PROCESS_BYTES = 3e8, 2.5e8
# Typical numbers of iterations, those of the start included.
_EXACT_ITERATIONS, _SAMPLED_ITERATIONS = 60, 120


@attrs.frozen(eq=False)
class Cost:
    """What decides it.

    Attributes:
        visits, series: The lengths of the series that are factored whole, and how many have each.
        serial: Whether a sampler holds each residual precision in full.
        tables: How many arrays of (visits, p) the likelihood needs at once.
    """

    visits: Array
    series: Array
    p: int
    k: int
    engine: Engine
    serial: bool
    tables: float
    longest_series: int

    @classmethod
    def of(
        cls, study: Study, k: int, plugins: Plugins, measurement: Measurement, segmented: bool
    ) -> Self:
        sizes = np.diff(study.offsets)
        counts = segment_counts(sizes) if segmented else np.ones(len(sizes), dtype=np.int64)
        tables = 10.0 if measurement.adjustment.terms or np.isnan(study.values).any() else 5.0
        tables += 30 * bool(study.is_censored or measurement.unusual)
        serial = is_serial(plugins.residual) or measurement.by_pair(study)
        lengths, series = np.ceil(sizes / counts), counts.astype(float)
        return cls(
            lengths, series, study.n_biomarkers, k, plugins.engine, serial, tables, sizes.max()
        )

    def share(self, share: float) -> Self:
        """For that share of the subjects."""
        return attrs.evolve(self, series=share * self.series)

    def _sum(self, power: int) -> float:
        return float(self.series @ self.visits**power)

    def memory(self, chains: int, threads: int, stored: float) -> float:
        """An upper bound on the peak in bytes, beyond what the study and Python take already."""
        p, kk, visits, longest = self.p, self.k**2, self._sum(1), self.visits.max()
        pairs, matrices = (self._sum(2) + visits) / 2, self._sum(2) * kk
        sampled = min(visits, START_VISITS + START_SUBJECTS * self.longest_series)
        start = 8 * sampled * p + 4 * (self.k + 3) ** 2 * (2 * sampled + 2 * p)
        kernel = 8 * matrices + 10 * pairs * kk + 24 * pairs + 4 * threads * longest**2 * kk
        # The start keeps several chains at once, each with its own inverses.
        kernel += 4 * matrices * sampled / visits
        # The prior's components, for each loading, and each biomarker's quadratic.
        loadings = p * (100 * self.k + (8 + 4 * threads) * kk)
        steps = 0.0
        # An engine that draws in its iterations may take exact steps too, but few do.
        if self.engine.deterministic:
            block = min(BLOCK_NUMBERS + longest * (longest + 1) / 2 * (p + kk), pairs * (p + kk))
            steps += 3 * min(pairs * p, KEPT_NUMBERS) + 24 * threads * block
        if not (self.engine.deterministic and supplies_draws(self.engine)):
            chain = self.tables / 2 * visits * p + 2 * matrices + 2 * pairs * kk + p * kk
            steps += (chains + 2) * (chain + self.serial * 4 * pairs * p)
        held = self.tables * visits * p + kernel + loadings + max(start, steps)
        return float(8 * held + 3 * stored + _FIRST_FIT_BYTES)

    def seconds(self, sweeps: int) -> float:
        """On one recent core, and only roughly: a hard start takes several times this."""
        p, k, visits = self.p, self.k, self._sum(1)
        factors = 0.6 * self._sum(3) * k**3 + 60 * self._sum(2) * k * k
        residuals = p * (self._sum(3) + (60 + k * k / 4) * self._sum(2))
        nanoseconds = _EXACT_ITERATIONS * (factors + residuals)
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
