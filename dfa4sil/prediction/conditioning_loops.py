"""Compiled Gaussian conditioning of new times on a subject's visits.

With G = K(new, visits)·Σ⁻¹, and y | x ~ N(ŷ, V) at the visits, the factors at a new time have
mean m + G(ŷ − m) and covariance K(new, new) − G·K(visits, new) + GVGᵀ. Each subject's G is one
(queries·k, visits·k) matrix in a flat array.
"""

import math

import numpy as np

from dfa4sil.model.linalg import fill, longest, square
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrices, Matrix, Vector


@compiled
def sandwich(
    left: Vector,
    left_offsets: Indices,
    matrices: Vector,
    starts: Indices,
    offsets: Indices,
    query_offsets: Indices,
    centred: Matrix,
) -> tuple[Vector, Matrix, Matrices]:
    """For each subject's A in `left` and M: AM (flat), and by query A·centred and AMAᵀ."""
    k, flat = centred.shape[1], centred.reshape(centred.size)
    product, shift = np.empty(len(left)), np.zeros((query_offsets[-1], k))
    blocks = np.empty((query_offsets[-1], k, k))
    for i in range(len(starts)):
        d, n = (offsets[i + 1] - offsets[i]) * k, query_offsets[i + 1] - query_offsets[i]
        if n == 0:
            continue
        a = left[left_offsets[i] : left_offsets[i + 1]].reshape(n * k, d)
        am = product[left_offsets[i] : left_offsets[i + 1]].reshape(n * k, d)
        np.dot(a, square(matrices, starts[i], d), am)
        y = flat[offsets[i] * k :]
        for row in range(n * k):
            query, r, total = query_offsets[i] + row // k, row % k, 0.0
            for m in range(d):
                total += a[row, m] * y[m]
            shift[query, r] = total
            for c in range(r + 1):
                total, other = 0.0, np.uint64(row - r + c)
                for m in range(d):
                    total += am[row, m] * a[other, m]
                blocks[query, r, c] = blocks[query, c, r] = total
    return product, shift, blocks


@compiled
def add_residual_moments(
    cross: Matrix,
    within: Matrix,
    residuals: Matrix,
    precisions: Matrix,
    pair_offsets: Indices,
    offsets: Indices,
    query_offsets: Indices,
    table: Matrix,
    lag_rows: Indices,
    mean: Matrix,
    variance: Matrix,
) -> None:
    """To the mean and variance of lᵀy*, add what makes them those of x* = lᵀy* + r*.

    r* given the subject's residuals r = x − Yl has mean wᵀr, with w = P·c and c from `table`. So
    x* = wᵀx + lᵀ(y* − Σ_j w_j y_j) + an independent error. `cross` is Cov(lᵀy*, lᵀy_j) for each
    query and visit, `within` is Cov(lᵀy_j, lᵀy_j') by pair, and `residuals` is x − Ŷl.
    """
    p = residuals.shape[1]
    w, inner, link = np.empty((longest(offsets), p)), np.empty(p), 0
    for i in range(len(offsets) - 1):
        q = offsets[i + 1] - offsets[i]
        for query in range(query_offsets[i], query_offsets[i + 1]):
            for j in range(q):
                fill(w[j], 0.0)
                for other in range(q):
                    high, row = max(j, other), lag_rows[link + other]
                    pair = pair_offsets[i] + high * (high + 1) // 2 + min(j, other)
                    for g in range(p):
                        w[j, g] += precisions[pair, g] * table[row, g]
                first, row = pair_offsets[i] + j * (j + 1) // 2, lag_rows[link + j]
                for g in range(p):
                    inner[g] = 0.5 * (w[j, g] * within[first + j, g] - table[row, g])
                for other in range(j):
                    for g in range(p):
                        inner[g] += w[other, g] * within[first + other, g]
                for g in range(p):
                    mean[query, g] += w[j, g] * residuals[offsets[i] + j, g]
                for g in range(p):
                    variance[query, g] += 2 * w[j, g] * (inner[g] - cross[link + j, g])
            link += q


@compiled
def mixture_quantiles(means: Matrix, variances: Matrix, scores: Vector) -> Matrix:
    """Quantiles Φ(scores) of equal mixtures of normals, given as (cells, components).

    A mixture that is close to normal gets the Cornish–Fisher expansion, whose error is then
    below 1% of its standard deviation; any other gets Newton's method within a bracket.
    """
    n = means.shape[1]
    out = np.empty((len(scores), len(means)))
    for cell in range(len(means)):
        centre = second = third = fourth = 0.0
        for s in range(n):
            centre += means[cell, s] / n
        for s in range(n):
            e, v = means[cell, s] - centre, variances[cell, s]
            second += (e * e + v) / n
            third += e * (e * e + 3 * v) / n
            fourth += (e * e * (e * e + 6 * v) + 3 * v * v) / n
        sd = np.sqrt(second)
        skew, excess = third / (second * sd), fourth / (second * second) - 3
        for which in range(len(scores)):
            z = scores[which]
            if abs(skew) < 0.06 and abs(excess) < 0.1 and abs(z) < 2.6:
                z += skew * (z * z - 1) / 6 + excess * z * (z * z - 3) / 24
                out[which, cell] = centre + sd * z
            else:
                out[which, cell] = _solve_quantile(means[cell], variances[cell], z, centre, sd)
    return out


@leaf
def _solve_quantile(means: Vector, variances: Vector, z: float, centre: float, sd: float) -> float:
    target = 0.5 * math.erfc(-z / math.sqrt(2.0))
    reach = sd / np.sqrt(min(target, 1 - target))  # Chebyshev's bound
    x, low, high = centre + sd * z, centre - reach, centre + reach
    for _ in range(60):
        below = density = 0.0
        for s in range(len(means)):
            scale = 1.0 / np.sqrt(2 * variances[s])
            u = (x - means[s]) * scale
            below += 0.5 * math.erfc(-u)
            density += scale * np.exp(-u * u) / math.sqrt(math.pi)
        step = (target * len(means) - below) / density
        low, high = (x, high) if target * len(means) > below else (low, x)
        x = x + step if low <= x + step <= high else 0.5 * (low + high)
        if abs(step) < 1e-2 * sd:
            break
    return x
