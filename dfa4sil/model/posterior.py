"""The factors' posterior given all else, for the sampler, the exact steps and prediction.

Subject i's factors at its visits have the prior N(m, Σ). Its values x_g of biomarker g, with the
loadings l_g and the residual precision P_g, make that N(ŷ, V):

    V⁻¹ = Λ = Σ⁻¹ + Σ_g P_g ⊗ l_g l_gᵀ,      ŷ = Vb,      b = Σ⁻¹m + Σ_g P_g x_g ⊗ l_g.
"""

from typing import Self

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model import posterior_loops as loops
from dfa4sil.model.blocks import Block
from dfa4sil.model.clique_loops import chain_posteriors
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.model.factors.factor_process_loops import apply_inverses
from dfa4sil.model.indexing import running_total
from dfa4sil.runtime.threads import Threads


def most_visits(k: int) -> int:
    """The longest series whose Λ is factored whole."""
    return min(1000, 5000 // k)


class Groups:
    """Subjects whose Λ is the same, so that one Cholesky factor serves them all.

    Attributes:
        offsets, subjects: The subjects of each group.
        leaders: The first subject of each group.
        work: A running total of the groups' cost.
    """

    def __init__(self, process: Process, alone: bool = False) -> None:
        """With `alone`, as where each cell has its own noise, no two subjects share."""
        ragged, pattern = process.ragged, process.patterns.pattern
        complete = (np.diff(ragged.gap_offsets) == 0) & (not alone)
        keys = np.where(complete, pattern, len(pattern) + np.arange(len(pattern)))
        self.subjects = np.argsort(keys, kind="stable")
        members = np.unique(keys, return_counts=True)[1]
        self.offsets = running_total(members)
        self.leaders = self.subjects[self.offsets[:-1]]
        self.work = running_total((ragged.sizes[self.leaders] * process.k) ** 2 * members)


@attrs.frozen(eq=False)
class FactorPrior:
    """N(m, Σ) at the visits of a process. `mean` is m and `score` is Σ⁻¹m, each (visits, k)."""

    process: Process
    inverses: Inverses
    mean: Array
    score: Array

    @classmethod
    def of(cls, process: Process, inverses: Inverses, coefficients: Array) -> Self:
        mean = process.design @ coefficients
        return cls(process, inverses, mean, process.solve(inverses, mean))

    def given(self, precision: Array, score: Array, block: Block | None = None) -> "Posterior":
        """With the data's part of Λ by pair of visits, (pairs, k²), and of b, (visits, k).

        They are those of `block`, or else of every subject.
        """
        block = block or self.process.whole
        return Posterior(self, block, precision, score + self.score[block.visits])


@attrs.frozen(eq=False)
class Posterior:
    """Λ and b, before any subject's Λ is factored: `draw` from it, or `solve` it."""

    prior: FactorPrior
    block: Block
    data_precision: Array
    score: Array

    def draw(self, normals: Array, groups: Groups, threads: Threads) -> tuple[Array, Array]:
        """The draw that these standard normals give, (visits, k), and each group's log det Λ.

        It is for every subject at once. Only the groups' leaders need a `data_precision`.
        """
        process = self.prior.process
        factors, log_dets = self.score.copy(), np.empty(len(groups.leaders))
        threads.share(
            loops.draw_factors,
            groups.work,
            groups.offsets,
            groups.subjects,
            self.prior.inverses.flat,
            *process.by_subject,
            self.data_precision,
            process.ragged.pair_offsets,
            normals,
            factors,
            log_dets,
        )
        return factors, log_dets

    def solve(self) -> "Solution":
        block, inverses, k = self.block, self.prior.inverses, self.score.shape[1]
        cliques, patterns = block.cliques, self.prior.process.patterns
        pattern, offsets = patterns.pattern[block.groups], running_total((cliques.sizes * k) ** 2)
        starts, data = patterns.matrix_offsets[pattern], self.data_precision
        if cliques.cut:
            mean, chain = self.score.copy(), (cliques.rows, cliques.offsets, cliques.first)
            covariances, log_dets = chain_posteriors(
                inverses.flat, starts, *chain, data, offsets, mean
            )
        else:
            covariances, log_dets = loops.posterior_covariances(
                inverses.flat, starts, cliques.offsets, data, cliques.pair_offsets, offsets, k
            )
            everyone = np.arange(len(pattern))
            mean = apply_inverses(self.score, covariances, cliques.offsets, everyone, offsets)
        log_dets += cliques.sum_by_subject(inverses.log_dets[pattern])
        return Solution(self.prior, block, self.score, mean, covariances, offsets, log_dets)


@attrs.frozen(eq=False)
class Solution:
    """The posterior's moments.

    Attributes:
        mean: ŷ, (visits, k).
        covariances, offsets: V within every clique, in one flat array, and where each starts.
        log_dets: Each subject's log det ΣΛ, which is NaN if Λ is not positive definite.
    """

    prior: FactorPrior
    block: Block
    score: Array
    mean: Array
    covariances: Array
    offsets: Integers
    log_dets: Array

    @property
    def explained(self) -> Array:
        """bᵀŷ − mᵀΣ⁻¹m by visit. Less `log_dets`, it is what the factors add to 2·log p(x)."""
        score, mean = (x[self.block.visits] for x in (self.prior.score, self.prior.mean))
        return (self.score * self.mean - score * mean).sum(axis=1)

    def by_pair(self) -> Array:
        """Cov(y_j, y_j'), (pairs, k²)."""
        k, cliques = self.mean.shape[1], self.block.cliques
        out = np.empty((self.block.pairs.stop - self.block.pairs.start, k * k))
        loops.gather_covariances(self.covariances, cliques.offsets, cliques.pair_rows, k, out)
        return out

    def add_to(self, scatters: Array, process: Process, groups: slice) -> None:
        """Add the first groups' weighted V to the matrices of these `groups` of `process`."""
        starts = process.patterns.matrix_offsets[process.patterns.pattern[groups]]
        loops.add_covariances(
            self.covariances, self.offsets, process.shares[groups], starts, scatters
        )
