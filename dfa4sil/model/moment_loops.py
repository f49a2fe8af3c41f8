"""Compiled loops over pairs of visits, for steps that take exact moments in place of draws.

Arrays of shape (pairs, p) hold one small symmetric matrix for each subject and biomarker, with
pairs numbered as in `linalg`. The biomarker is the innermost index, so that loops vectorise.
"""

import numpy as np

from dfa4sil.model.linalg import add_row_products, fill, longest, pair_numbers
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrix, Short, Vector


@leaf
def add_products(residuals: Matrix, later: Indices, earlier: Indices, out: Matrix) -> None:
    """out[pair] += r_j·r_j'."""
    for pair in range(len(later)):
        j, other = later[pair], earlier[pair]
        for g in range(out.shape[1]):
            out[pair, g] += residuals[j, g] * residuals[other, g]


@compiled
def multiply(precisions: Matrix, values: Matrix, later: Indices, earlier: Indices) -> Matrix:
    """P_ig x_ig, (visits, p)."""
    p = values.shape[1]
    out = np.zeros((len(values), p))
    for pair in range(len(later)):
        j, other = later[pair], earlier[pair]
        for g in range(p):
            out[j, g] += precisions[pair, g] * values[other, g]
        for g in range(p * (j != other)):
            out[other, g] += precisions[pair, g] * values[j, g]
    return out


@compiled
def traces(precisions: Matrix, products: Matrix, counts: Vector) -> Vector:
    """Σ_i tr(P_ig M_ig), (p,), where each pair of visits counts as often as `counts` says."""
    out = np.zeros(precisions.shape[1])
    for pair in range(len(counts)):
        for g in range(len(out)):
            out[g] += counts[pair] * precisions[pair, g] * products[pair, g]
    return out


@compiled
def multiply_entries(
    entries: Matrix, pairs: Short, columns: Short, values: Matrix, later: Indices, earlier: Indices
) -> Matrix:
    """`multiply`, for one column of entries, each at its pair and biomarker."""
    out = np.zeros(values.shape)
    for m in range(len(pairs)):
        j, other, g = later[pairs[m]], earlier[pairs[m]], columns[m]
        out[j, g] += entries[m, 0] * values[other, g]
        out[other, g] += entries[m, 0] * values[j, g] * (j != other)
    return out


@compiled
def entry_products(
    moments: Matrix,
    outer: Matrix,
    pairs: Short,
    columns: Short,
    residuals: Matrix,
    later: Indices,
    earlier: Indices,
) -> Matrix:
    """moments[pair]·outer[g] + r_j·r_j' at each of those entries."""
    out = np.empty((len(pairs), 1))
    for m in range(len(pairs)):
        pair, g = pairs[m], columns[m]
        total = residuals[later[pair], g] * residuals[earlier[pair], g]
        for c in range(outer.shape[1]):
            total += moments[pair, c] * outer[g, c]
        out[m, 0] = total
    return out


@compiled
def sandwiches(
    precisions: Matrix,
    products: Matrix,
    product_rows: Indices,
    scales: Matrix,
    minus: float,
    weights: Vector,
    offsets: Indices,
    lag_rows: Indices,
    noise_rows: Indices,
    n_rows: int,
) -> Matrix:
    """Sums of weight·(PMP − minus·P)/2: in each pair's row, and the diagonal in its subject's too.

    M[j, j'] is `products[product_rows[pair]]`. With M = E rrᵀ and `minus` 1, this is the
    log-likelihood's derivative in the covariance at each lag and in the noise. `scales` multiply
    the noise, with a row for each visit or one for all.
    """
    p, most, first = precisions.shape[1], longest(offsets), 0
    half, total, out = np.empty((most, p)), np.empty(p), np.zeros((n_rows, p))
    pairs, every, rows = pair_numbers(most), np.arange(most), np.empty((most, most), np.int64)
    for i in range(len(weights)):
        size, own = offsets[i + 1] - offsets[i], precisions[first:]
        q = size * (weights[i] != 0)
        for j in range(q):
            for m in range(q):
                rows[j, m] = product_rows[first + pairs[j, m]]
        for j in range(q):
            # Row j of PM, and from it row j of PMP.
            for column in range(q):
                fill(half[column], 0.0)
                add_row_products(half[column], 1.0, own, pairs[j], products, rows[column], q)
            scale = scales[min(offsets[i] + j, len(scales) - 1)]
            for other in range(j + 1):
                pair = first + pairs[j, other]
                for g in range(p):
                    total[g] = -minus * precisions[pair, g]
                add_row_products(total, 1.0, half, every, own, pairs[other], q)
                share, row = weights[i] * (0.5 if j == other else 1.0), lag_rows[pair]
                for g in range(p):
                    out[row, g] += share * total[g]
                for g in range(p * (j == other)):
                    out[noise_rows[i], g] += share * total[g] * scale[g]
        first += size * (size + 1) // 2
    return out
