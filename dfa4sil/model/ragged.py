"""A study as the sampler sees it: standardised values and times scaled to [0, 1]."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.cliques import Cliques, Width
from dfa4sil.model.indexing import running_total
from dfa4sil.study import Study


@attrs.frozen(eq=False)
class Units:
    """The change of units between a study and the model.

    Attributes:
        centre: Each biomarker's mean, the paper's μ_g, (p,).
        spread: Each biomarker's standard deviation, (p,).
        origin: The first time.
        span: The last time less the first.
    """

    centre: Array
    spread: Array
    origin: float
    span: float

    @classmethod
    def of(cls, study: Study, weights: Array | None = None, values: Array | None = None) -> Self:
        """`weights` are the subjects'. `values` take the place of the study's."""
        values = study.values if values is None else values
        observed = ~np.isnan(values)
        share = observed if weights is None else observed * weights[study.visit_subjects, None]
        counts = share.sum(axis=0) + ~share.any(axis=0)
        values = np.where(observed, values, 0.0)
        # Dividing by a power of two is exact, and keeps squares from overflowing.
        size = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1] - 1)
        values /= size
        centre = (values if weights is None else values * share).sum(axis=0) / counts
        values -= centre
        spread = np.sqrt(np.einsum("vg,vg,vg->g", values, values, share) / counts)
        spread[spread < 1e-14] = 1.0
        first, last = float(study.times.min()), float(study.times.max())
        return cls(centre * size, spread * size, first, last - first or 1.0)

    def values(self, values: Array) -> Array:
        return (values - self.centre) / self.spread

    def times(self, times: Array) -> Array:
        return (times - self.origin) / self.span


class Ragged:
    """Ragged data, with the counts and indices that every sweep reuses.

    Attributes:
        values: (visits, p), zero where missing.
        cliques: The visits that are treated jointly. Given a `Width`, long series are cut.
        pair_offsets: Where each subject starts among the `pairs`.
    """

    def __init__(
        self, values: Array, times: Array, offsets: Integers, cliques: Cliques | Width | None = None
    ) -> None:
        self.observed = np.ascontiguousarray(~np.isnan(values))
        self.values = np.ascontiguousarray(np.where(self.observed, values, 0.0))
        self.times = np.array(times, dtype=np.float64)
        self.offsets = np.array(offsets, dtype=np.int64)
        self.sizes = np.diff(self.offsets)
        if not isinstance(cliques, Cliques):
            cliques = Cliques.of(self.observed, self.offsets, cliques)
        self.cliques = cliques
        self.pair_offsets = running_total(cliques.pair_counts())[self.offsets]
        self.distinct_sizes, self.size_index = np.unique(self.sizes, return_inverse=True)

    @cached_property
    def counts(self) -> NDArray[np.int32]:
        """The number of values of each subject and biomarker, (n, p)."""
        return np.add.reduceat(self.observed, self.offsets[:-1], axis=0, dtype=np.int32)

    @cached_property
    def sums(self) -> Array:
        return np.add.reduceat(self.values, self.offsets[:-1], axis=0)

    @cached_property
    def gaps(self) -> Integers:
        """For each subject from its `gap_offsets`, the biomarkers that lack a value at a visit."""
        return np.ascontiguousarray(np.nonzero(self.counts < self.sizes[:, None])[1])

    @cached_property
    def gap_offsets(self) -> Integers:
        return running_total((self.counts < self.sizes[:, None]).sum(axis=1))

    @property
    def pairs(self) -> tuple[Integers, Integers]:
        return self.cliques.pairs

    @cached_property
    def lags(self) -> tuple[Array, Integers]:
        """The distinct lags, and which of them each pair of visits has."""
        later, earlier = self.pairs
        return np.unique(np.abs(self.times[later] - self.times[earlier]), return_inverse=True)

    @cached_property
    def longest_lag(self) -> float:
        return float((self.times[self.offsets[1:] - 1] - self.times[self.offsets[:-1]]).max())

    @cached_property
    def typical_gap(self) -> float:
        """The median time between a subject's consecutive visits."""
        gaps = np.delete(np.diff(self.times), self.offsets[1:-1] - 1)
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0

    @cached_property
    def count_groups(self) -> tuple[Array, Integers, Array]:
        """The distinct positive counts (C, 1), each count's place in them, and group sizes."""
        distinct = np.union1d(self.counts[self.counts > 0], self.sizes)
        place = np.zeros(distinct[-1] + 1, dtype=np.int64)
        place[distinct] = np.arange(len(distinct))
        subjects = np.array([(self.counts == c).sum(axis=0) for c in distinct], dtype=float)
        return distinct[:, None].astype(float), place, subjects

    @cached_property
    def totals(self) -> tuple[Array, Array]:
        """Each biomarker's number of subjects and of values."""
        return (self.counts > 0).sum(axis=0).astype(float), self.counts.sum(axis=0).astype(float)
