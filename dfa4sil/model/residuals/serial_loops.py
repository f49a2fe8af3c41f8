"""Compiled loops for residuals with serial correlation.

Each subject has a small covariance for every biomarker. The biomarker is the innermost index,
so that all of them are factored at once in loops that vectorise. A missing cell gets a row of
the identity, which leaves the others' density as it is. `noise` has a row for each visit, or one
for all.
"""

import numpy as np

from dfa4sil.model.cliques import Cliques
from dfa4sil.model.linalg import add_row_products, longest, pair_numbers
from dfa4sil.runtime.compiling import compiled
from dfa4sil.runtime.shapes import IndexRows, Indices, Mask, Matrix, Vector

# One logarithm serves so many pivots, and is taken before their product can overflow.
_PIVOTS = 24

Arguments = tuple[Matrix, Indices, Matrix, Mask, Indices, Indices]


def by_clique(
    cliques: Cliques, table: Matrix, rows: Indices, noise: Matrix, observed: Mask
) -> Arguments:
    """What the loops take, from each pair's row of a table of covariances by lag."""
    cells = cliques.by_member(noise), cliques.by_member(observed)
    return table, cliques.by_own_pair(rows), *cells, cliques.offsets, cliques.pair_offsets


@compiled
def _factor(
    table: Matrix, rows: Indices, noise: Matrix, observed: Mask, pairs: IndexRows, lower: Matrix
) -> None:
    """One subject's Cholesky factors, by pair, with reciprocals on the diagonal."""
    p, total = noise.shape[1], np.empty(noise.shape[1])
    for j in range(len(observed)):
        row, own = j * (j + 1) // 2, noise[min(j, len(noise) - 1)]
        for other in range(j + 1):
            above, lag = other * (other + 1) // 2, rows[row + other]
            for g in range(p):
                total[g] = table[lag, g] * (observed[j, g] & observed[other, g])
            add_row_products(total, -1.0, lower, pairs[j], lower, pairs[other], other)
            if other < j:
                for g in range(p):
                    lower[row + other, g] = total[g] * lower[above + other, g]
            else:
                for g in range(p):
                    lower[row + j, g] = 1.0 / np.sqrt(total[g] + (own[g] if observed[j, g] else 1))


@compiled
def log_likelihoods(
    residuals: Matrix,
    table: Matrix,
    rows: Indices,
    noise: Matrix,
    observed: Mask,
    offsets: Indices,
    pair_offsets: Indices,
    by_subject: bool,
) -> Matrix:
    """−(log det R + rᵀR⁻¹r)/2 for each biomarker: (n, p), or summed over subjects, (1, p)."""
    n, p = len(offsets) - 1, noise.shape[1]
    q = longest(offsets)
    lower, white, pairs = np.empty((q * (q + 1) // 2, p)), np.empty((q, p)), pair_numbers(q)
    out, product, waiting = np.zeros((n if by_subject else 1, p)), np.ones(p), 0
    for i in range(n):
        first, last, target = offsets[i], offsets[i + 1], i * by_subject
        own = noise[min(first, len(noise) - 1) :]
        _factor(table, rows[pair_offsets[i] :], own, observed[first:last], pairs, lower)
        for j in range(last - first):
            row = j * (j + 1) // 2
            for g in range(p):
                white[j, g] = residuals[first + j, g]
            for m in range(j):
                for g in range(p):
                    white[j, g] -= lower[row + m, g] * white[m, g]
            for g in range(p):
                white[j, g] *= lower[row + j, g]
                out[target, g] -= 0.5 * white[j, g] ** 2
                product[g] *= lower[row + j, g]
            waiting += 1
            if waiting == _PIVOTS or by_subject or first + j + 1 == offsets[n]:
                waiting = 0
                for g in range(p):
                    out[target, g] += np.log(product[g])
                    product[g] = 1.0
    return out


@compiled
def invert(
    table: Matrix,
    rows: Indices,
    noise: Matrix,
    observed: Mask,
    offsets: Indices,
    pair_offsets: Indices,
    weights: Vector,
    sum_rows: Indices,
    n_sums: int,
    precisions: Matrix,
) -> Matrix:
    """precisions[pair, g] ← P_ig[j, j'], zero at missing cells. Return Σ_i weight·log det P_ig⁻¹.

    Each subject adds to its row of those sums. With no `weights`, they are not taken.
    """
    p, q = noise.shape[1], longest(offsets)
    lower, total, pairs = np.empty((q * (q + 1) // 2, p)), np.empty(p), pair_numbers(q)
    log_dets, product, waiting = np.zeros((n_sums, p)), np.ones(p), 0
    for i in range(len(offsets) - 1):
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        own = noise[min(first, len(noise) - 1) :]
        _factor(table, rows[pair_offsets[i] :], own, observed[first : first + q], pairs, lower)
        inverse = precisions[pair_offsets[i] : pair_offsets[i + 1]]
        alike = i + 1 < len(weights) and weights[i + 1] == weights[i]
        alike = alike and sum_rows[i + 1] == sum_rows[i]
        # LᵀP = L⁻¹ is lower triangular, which gives P from its last row upwards.
        for other in range(q - 1, -1, -1):
            pivot = other * (other + 3) // 2
            for j in range(q - 1, other - 1, -1):
                for g in range(p):
                    total[g] = lower[pivot, g] * ((j == other) & observed[first + j, g])
                below, known = pairs[other, other + 1 :], pairs[j, other + 1 :]
                add_row_products(total, -1.0, lower, below, inverse, known, q - other - 1)
                pair = j * (j + 1) // 2 + other
                for g in range(p):
                    inverse[pair, g] = total[g] * lower[pivot, g]
            if len(weights):
                waiting += 1
                for g in range(p):
                    product[g] *= lower[pivot, g]
                if waiting == _PIVOTS or (other == 0 and not alike):
                    waiting = 0
                    for g in range(p):
                        log_dets[sum_rows[i], g] -= 2 * weights[i] * np.log(product[g])
                        product[g] = 1.0
    return log_dets


@compiled
def pair_products(factors: Matrix, later: Indices, earlier: Indices) -> Matrix:
    """y_j y_j'ᵀ plus its transpose for each pair of visits (once if j = j'), flattened."""
    k = factors.shape[1]
    out = np.empty((len(later), k * k))
    for pair in range(len(later)):
        j, other = later[pair], earlier[pair]
        share = 0.5 if j == other else 1.0
        for a in range(k):
            x, y = share * factors[j, a], share * factors[other, a]
            for b in range(k):
                out[pair, a * k + b] = x * factors[other, b] + y * factors[j, b]
    return out
