"""Compiled loops for single cells, given the residual precisions P_ig by pair of visits.

Only fits with limits, or with a likelihood that is not Gaussian, call these.
"""

import numpy as np

from dfa4sil.model.linalg import longest
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrices, Matrix, Vector


@leaf
def _pair(j: int, other: int) -> int:
    high = max(j, other)
    return high * (high + 1) // 2 + min(j, other)


@compiled
def slopes(
    precisions: Matrix, residuals: Matrix, products: Matrix, offsets: Indices, out: Matrices
) -> None:
    """out, which starts at 0, ← Pr, the diagonal of PMP − P, and that of P, with M `products`."""
    p, start = residuals.shape[1], 0
    inner = np.empty(p)
    for i in range(len(offsets) - 1):
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        for j in range(q):
            value, noise, own = out[0, first + j], out[1, first + j], out[2, first + j]
            for m in range(q):
                left, row = precisions[start + _pair(j, m)], start + m * (m + 1) // 2
                for g in range(p):
                    inner[g] = 0.5 * products[row + m, g] * left[g]
                for n in range(m):
                    right = precisions[start + _pair(j, n)]
                    for g in range(p):
                        inner[g] += products[row + n, g] * right[g]
                for g in range(p):
                    noise[g] += 2 * inner[g] * left[g]
                for g in range(p):
                    value[g] += left[g] * residuals[first + m, g]
            for g in range(p):
                own[g] = precisions[start + _pair(j, j), g]
                noise[g] -= own[g]
        start += q * (q + 1) // 2


@compiled
def left_out(
    precisions: Matrix,
    residuals: Matrix,
    offsets: Indices,
    pair_offsets: Indices,
    subjects: Indices,
    j: int,
    columns: Indices,
) -> Matrix:
    """For cells at each subject's visit j: the residual less what the others predict of it, and
    that gap's variance, (2, cells)."""
    out = np.empty((2, len(columns)))
    for cell in range(len(columns)):
        i, g, total = subjects[cell], columns[cell], 0.0
        for m in range(offsets[i + 1] - offsets[i]):
            total += precisions[pair_offsets[i] + _pair(j, m), g] * residuals[offsets[i] + m, g]
        out[1, cell] = 1.0 / precisions[pair_offsets[i] + _pair(j, j), g]
        out[0, cell] = total * out[1, cell]
    return out


@compiled
def draw_noise(
    precisions: Matrix, residuals: Matrix, noise: Matrix, normals: Matrix, offsets: Indices
) -> Matrix:
    """The noise within each residual, from N(DPr, D − DPD), where D is `noise`, (visits, p).

    That covariance is singular where the rest of the residual is only an intercept, so a pivot
    that vanishes is skipped.
    """
    p, most, start = residuals.shape[1], longest(offsets), 0
    out, lower = np.zeros(residuals.shape), np.empty((most * (most + 1) // 2, p))
    total, inverse = np.empty(p), np.empty((most, p))
    for i in range(len(offsets) - 1):
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        for j in range(q):
            row, own, drawn = j * (j + 1) // 2, noise[first + j], out[first + j]
            for m in range(q):
                pair = start + _pair(j, m)
                for g in range(p):
                    drawn[g] += own[g] * precisions[pair, g] * residuals[first + m, g]
            for m in range(j + 1):
                for g in range(p):
                    total[g] = own[g] * (
                        (j == m) - precisions[start + row + m, g] * noise[first + m, g]
                    )
                for n in range(m):
                    for g in range(p):
                        total[g] -= lower[row + n, g] * lower[m * (m + 1) // 2 + n, g]
                for g in range(p * (j == m)):
                    inverse[j, g] = (total[g] > 1e-10 * own[g]) / np.sqrt(max(total[g], 1e-300))
                for g in range(p):
                    lower[row + m, g] = total[g] * inverse[m, g]
                    drawn[g] += lower[row + m, g] * normals[first + m, g]
        start += q * (q + 1) // 2
    return out


@compiled
def mix(
    gaps: Vector, signal: Vector, noise: Vector, scales: Vector, logs: Vector, most: Vector
) -> Matrix:
    """For gaps ~ N(0, V), V = signal + λ·noise, with λ from a mixture: each gap's log density, and
    the mean and variance of 1/V given it, (3, cells).

    `logs` are the log probabilities of `scales`, and `most` the largest from each one on.
    """
    out, terms, inverses = np.empty((3, len(gaps))), np.empty(len(logs)), np.empty(len(logs))
    for cell in range(len(gaps)):
        top, count = -np.inf, 0
        while count < len(logs) and most[count] > top - 9.0:
            inverses[count] = 1.0 / (signal[cell] + scales[count] * noise[cell])
            terms[count] = logs[count] - 0.5 * gaps[cell] ** 2 * inverses[count]
            top = max(top, terms[count])
            count += 1
        total = first = second = 0.0
        for i in range(count):
            share = np.exp(max(terms[i] - top, -300.0)) * np.sqrt(inverses[i])
            total += share
            first += share * inverses[i]
            second += share * inverses[i] ** 2
        out[0, cell] = top + np.log(total / np.sqrt(2 * np.pi))
        out[1, cell] = first / total
        out[2, cell] = max(second / total - (first / total) ** 2, 0.0)
    return out
