"""Compiled loops that factor each subject's posterior precision Λ, for `posterior`."""

import numpy as np

from dfa4sil.model.linalg import cholesky, invert, longest, solve_lower, solve_upper, square
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrix, Vector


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


@compiled
def posterior_covariances(
    inverses: Vector,
    starts: Indices,
    offsets: Indices,
    blocks: Matrix,
    pair_offsets: Indices,
    own_offsets: Indices,
    k: int,
) -> tuple[Vector, Vector]:
    """Each subject's V = Λ⁻¹, flat at `own_offsets`, and log det Λ."""
    largest = longest(offsets) * k
    factor, scratch = np.empty((largest, largest)), np.empty((largest + 3) * largest)
    covariances, log_dets = np.empty(own_offsets[-1]), np.empty(len(starts))
    for i in range(len(starts)):
        d = (offsets[i + 1] - offsets[i]) * k
        inverse = square(inverses, starts[i], d)
        log_dets[i] = factor_precision(inverse, blocks[pair_offsets[i] :], k, factor)
        invert(factor, scratch, square(covariances, own_offsets[i], d))
    return covariances, log_dets


@compiled
def gather_covariances(
    covariances: Vector, offsets: Indices, rows: Indices, k: int, by_pair: Matrix
) -> None:
    """From each group's V, by_pair ← Cov(y_j, y_j'), flat, with its own pairs in these `rows`."""
    pair = start = 0
    for i in range(len(offsets) - 1):
        q = offsets[i + 1] - offsets[i]
        own = square(covariances, start, q * k)
        start += own.size
        for j in range(q):
            for other in range(j + 1):
                out = by_pair[rows[pair]]
                for a in range(k):
                    for b in range(k):
                        out[np.uint64(a * k + b)] = own[j * k + a, np.uint64(other * k + b)]
                pair += 1


@compiled
def add_covariances(
    covariances: Vector, own_offsets: Indices, weights: Vector, starts: Indices, scatters: Vector
) -> None:
    """Add each subject's weight·V to the matrix at its start in `scatters`."""
    for i in range(len(weights)):
        own, total = covariances[own_offsets[i] : own_offsets[i + 1]], scatters[starts[i] :]
        for m in range(len(own)):
            total[m] += weights[i] * own[m]
