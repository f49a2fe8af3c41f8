"""The data as the search sees them, and their halves."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.halves import halves
from dfa4sil.model.loadings.near_copies import originals
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.specification import Specification
from dfa4sil.start.factor_analysis import Level, levels_of

SPLITS = 6
# In standard deviations. Else one wild value could make a factor.
_WILD = 4.0
# Loadings from this many visits are right to two decimals, and the fit goes on with all.
_MOST_VISITS = 20_000
_MOST_CURVES = 5


@attrs.frozen(eq=False)
class Sample:
    """Standardised values, with one biomarker for each group of near-copies.

    Attributes:
        weights: The subjects'.
        members: Who is in each half, (splits, 2, n). They depend on no seed.
        columns, signs: For each biomarker of the study, the one here that stands for it.
    """

    ragged: Ragged
    weights: Array
    members: NDArray[np.bool_]
    columns: Integers
    signs: Array

    @classmethod
    def of(cls, spec: Specification, clusters: Integers | None) -> Self:
        rng = np.random.default_rng(0)
        members = halves(np.diff(spec.study.offsets), SPLITS, rng, clusters)
        if spec.study.n_visits > _MOST_VISITS:
            # At least a few hundred subjects, however long their series are.
            wanted = max(300, spec.study.n_subjects * _MOST_VISITS // spec.study.n_visits)
            chosen = rng.permutation(spec.study.n_subjects) < wanted
            spec, members = spec.subset(chosen), members[:, :, chosen]
        study, values = spec.study, spec.guesses()
        source, signs = originals(values)
        kept, columns = np.unique(source, return_inverse=True)
        values = values[:, kept].clip(-_WILD, _WILD)
        ragged = Ragged(values, spec.units.times(spec.times), study.offsets)
        weights = np.ones(study.n_subjects) if spec.weights is None else spec.weights
        return cls(ragged, weights, members, columns, signs)

    @property
    def n_biomarkers(self) -> int:
        return self.ragged.values.shape[1]

    @property
    def n_visits(self) -> float:
        return float(self.weights @ self.ragged.sizes)

    @property
    def most_factors(self) -> int:
        """That a half can identify. More than Ledermann's bound outnumber the correlations."""
        p, visits = self.n_biomarkers, int((self.members @ self.ragged.sizes).min())
        return max(1, min(int((2 * p + 1 - np.sqrt(8 * p + 1)) / 2), visits - 2))

    def levels(self) -> list[Level]:
        return [level for level in levels_of(self.ragged, self.weights, True) if level.counts.any()]

    @cached_property
    def curves(self) -> Array:
        """A constant, then slow cosines in the rank of time; orthogonal, with mean squares of 1."""
        times = self.ragged.times
        distinct, place, counts = np.unique(times, return_inverse=True, return_counts=True)
        ranks = ((np.cumsum(counts) - counts / 2) / len(times))[place]
        orders = np.arange(min(_MOST_CURVES + 1, len(distinct), 1 + len(times) // 8))
        return np.linalg.qr(np.cos(np.pi * ranks[:, None] * orders))[0] * np.sqrt(len(times))

    def course(self, values: Array, members: NDArray[np.bool_] | bool = True) -> Array:
        """Each biomarker's coefficients on `curves`, (p, m), shrunk by two imagined visits."""
        curves, m = self.curves, self.curves.shape[1]
        weighted = curves * np.repeat(self.weights * members, self.ragged.sizes)[:, None]
        products = (weighted[:, :, None] * curves[:, None]).reshape(len(curves), -1)
        grams = (self.ragged.observed.T @ products).reshape(-1, m, m) + 2 * np.eye(m)
        return np.linalg.solve(grams, (values.T @ weighted)[:, :, None])[:, :, 0]

    def for_study(self, loadings: Array) -> Array:
        """With a row for each near-copy too."""
        return loadings[self.columns] * self.signs[:, None]
