"""The factors' full conditional: N(Λ⁻¹b, Λ⁻¹), Λ = Σ⁻¹ + data precision, b = Σ⁻¹m + data score."""

import numpy as np

from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.linalg import cholesky, solve_lower, solve_upper, square
from dfa4sil.model.ragged import running_total
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrix, Vector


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


@leaf
def factor_precision(inverse: Matrix, blocks: Matrix, k: int, out: Matrix) -> float:
    """out ← the Cholesky factor of one subject's Λ. Return log det Λ."""
    pair = 0
    for j in range(len(inverse) // k):
        for other in range(j + 1):
            for a in range(k):
                for b in range(k):
                    r, c = np.uint64(j * k + a), np.uint64(other * k + b)
                    out[r, c] = inverse[r, c] + blocks[pair, np.uint64(a * k + b)]
            pair += 1
    return cholesky(out, len(inverse))


@compiled
def draw_factors(
    first: int,
    last: int,
    group_offsets: Indices,
    subjects: Indices,
    inverses: Vector,
    offsets: Indices,
    pattern: Indices,
    matrix_offsets: Indices,
    blocks: Matrix,
    pair_offsets: Indices,
    normals: Matrix,
    score: Matrix,
    log_dets: Vector,
) -> None:
    """score ← L⁻ᵀ(L⁻¹ score + normals), where Λ = LLᵀ, and log det Λ, for this range of groups."""
    k, flat, noise = score.shape[1], score.reshape(score.size), normals.reshape(score.size)
    largest = 0
    for group in range(first, last):
        i = subjects[group_offsets[group]]
        largest = max(largest, (offsets[i + 1] - offsets[i]) * k)
    factor = np.empty((largest, largest))
    for group in range(first, last):
        i = subjects[group_offsets[group]]
        d = (offsets[i + 1] - offsets[i]) * k
        inverse = square(inverses, matrix_offsets[pattern[i]], d)
        log_dets[group] = factor_precision(inverse, blocks[pair_offsets[i] :], k, factor)
        for r in range(d * np.isnan(log_dets[group])):
            factor[r, r] = np.nan
        for member in range(group_offsets[group], group_offsets[group + 1]):
            i = subjects[member]
            y, z = flat[offsets[i] * k :], noise[offsets[i] * k :]
            solve_lower(factor, y, d)
            for r in range(d):
                y[r] += z[r]
            solve_upper(factor, y, d)
