"""Compiled loops over the patterns of visits, for the factors' Gaussian density.

Functions that start with (first, last) work on that range, so that threads can share a job.
"""

import numpy as np

from dfa4sil.model.linalg import cholesky, fill, invert, largest, square
from dfa4sil.runtime.compiling import compiled
from dfa4sil.runtime.shapes import Indices, Matrices, Matrix, Vector


@compiled
def invert_patterns(
    first: int,
    last: int,
    table: Matrices,
    rows: Indices,
    pair_offsets: Indices,
    sizes: Indices,
    matrix_offsets: Indices,
    inverses: Vector,
    log_dets: Vector,
) -> None:
    """Assemble each pattern's Σ from the table, and write Σ⁻¹ and log det Σ (NaN on failure)."""
    k = table.shape[1]
    most = largest(sizes) * k
    factor, scratch = np.empty((most, most)), np.empty((most + 3) * most)
    for pattern in range(first, last):
        pair, d = pair_offsets[pattern], sizes[pattern] * k
        for j in range(sizes[pattern]):
            for other in range(j + 1):
                row = rows[pair]
                for a in range(k):
                    for b in range(k):
                        factor[j * k + a, np.uint64(other * k + b)] = table[row, a, b]
                pair += 1
        log_dets[pattern] = cholesky(factor, d)
        invert(factor, scratch, square(inverses, matrix_offsets[pattern], d))


@compiled
def weigh_patterns(
    first: int,
    last: int,
    inverses: Vector,
    scatters: Vector,
    members: Vector,
    pair_offsets: Indices,
    sizes: Indices,
    matrix_offsets: Indices,
    weights: Matrices,
) -> None:
    """The derivative of the log-likelihood in each pair's covariance: (Σ⁻¹SΣ⁻¹ − nΣ⁻¹)/2."""
    k = weights.shape[1]
    most = largest(sizes) * k
    scratch = np.empty(2 * most * most)
    for pattern in range(first, last):
        pair, d = pair_offsets[pattern], sizes[pattern] * k
        inverse = square(inverses, matrix_offsets[pattern], d)
        left, both = square(scratch, 0, d), square(scratch, d * d, d)
        np.dot(inverse, square(scatters, matrix_offsets[pattern], d), left)
        np.dot(left, inverse, both)
        for j in range(sizes[pattern]):
            for other in range(j + 1):
                # A block off the diagonal stands in the matrix twice.
                share = 0.5 if other == j else 1.0
                for a in range(k):
                    for b in range(k):
                        r, c = np.uint64(j * k + a), np.uint64(other * k + b)
                        weights[pair, a, b] = share * (
                            both[r, c] - members[pattern] * inverse[r, c]
                        )
                pair += 1


@compiled
def sum_by_row(values: Matrix, rows: Indices, n_rows: int) -> Matrix:
    """Add up the rows of `values` that have the same entry in `rows`."""
    totals = np.zeros((n_rows, values.shape[1]))
    for m in range(len(rows)):
        for c in range(values.shape[1]):
            totals[rows[m], c] += values[m, c]
    return totals


@compiled
def add_scatter(
    factors: Matrix,
    weights: Vector,
    offsets: Indices,
    pattern: Indices,
    matrix_offsets: Indices,
    scatters: Vector,
) -> None:
    """Add weight·y_i y_iᵀ to the matrix of each subject's pattern."""
    k, flat = factors.shape[1], factors.reshape(factors.size)
    for i in range(len(pattern)):
        y = flat[offsets[i] * k : offsets[i + 1] * k]
        scatter = square(scatters, matrix_offsets[pattern[i]], len(y))
        for r in range(len(y)):
            x = weights[i] * y[r]
            for c in range(len(y)):
                scatter[r, c] += x * y[c]


@compiled
def apply_inverses(
    factors: Matrix, inverses: Vector, offsets: Indices, pattern: Indices, matrix_offsets: Indices
) -> Matrix:
    """Σ_i⁻¹y_i for each subject, (visits, k)."""
    k, flat = factors.shape[1], factors.reshape(factors.size)
    out = np.empty(factors.size)
    for i in range(len(pattern)):
        y = flat[offsets[i] * k : offsets[i + 1] * k]
        inverse = square(inverses, matrix_offsets[pattern[i]], len(y))
        for r in range(len(y)):
            total = 0.0
            for c in range(len(y)):
                total += inverse[r, c] * y[c]
            out[offsets[i] * k + r] = total
    return out.reshape(factors.shape)


@compiled
def design_precision(
    design: Matrix,
    weights: Vector,
    k: int,
    inverses: Vector,
    offsets: Indices,
    pattern: Indices,
    matrix_offsets: Indices,
) -> Matrix:
    """Σ_i weight·(D_i ⊗ I)ᵀ Σ_i⁻¹ (D_i ⊗ I), (mk, mk)."""
    m = design.shape[1]
    total, half = np.zeros((m * k, m * k)), np.empty(m * k)
    for i in range(len(pattern)):
        q = offsets[i + 1] - offsets[i]
        inverse = square(inverses, matrix_offsets[pattern[i]], q * k)
        for r in range(q * k):
            fill(half, 0.0)
            for j in range(q):
                for column in range(m):
                    x = design[offsets[i] + j, column]
                    # Most of a spline's columns are 0 at any one time.
                    for b in range(k if x else 0):
                        half[column * k + b] += x * inverse[r, j * k + b]
            visit, a = offsets[i] + r // k, r % k
            for column in range(m):
                x = weights[i] * design[visit, column]
                for c in range(m * k if x else 0):
                    total[column * k + a, c] += x * half[c]
    return total
