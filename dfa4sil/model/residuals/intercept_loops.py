"""Compiled loops for residuals that are an intercept plus noise.

With the intercept integrated out, c values have precision (I − w 11ᵀ)/φ², w = σ²/(φ² + cσ²)
(Sherman–Morrison). Each sum is taken as if no cell were missing, and then mended at the gaps.
"""

import numpy as np

from dfa4sil.model.linalg import fill
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Counts, Indices, Mask, Matrix, Vector


@compiled
def weigh(
    values: Matrix,
    observed: Mask,
    offsets: Indices,
    counts: Counts,
    sums: Matrix,
    intercept: Vector,
    noise: Vector,
    out: Matrix,
) -> None:
    """out ← each subject and biomarker's precision times its values, (visits, p)."""
    p = len(noise)
    level, inverse = np.empty(p), np.empty(p)
    for g in range(p):
        inverse[g] = 1.0 / noise[g]
    for i in range(len(counts)):
        for g in range(p):
            level[g] = sums[i, g] * intercept[g] / (noise[g] + counts[i, g] * intercept[g])
        for j in range(offsets[i], offsets[i + 1]):
            for g in range(p):
                out[j, g] = (values[j, g] - level[g]) * inverse[g] * observed[j, g]


@compiled
def factor_blocks(
    loadings: Matrix,
    intercept: Vector,
    noise: Vector,
    subjects: Indices,
    observed: Mask,
    offsets: Indices,
    counts: Counts,
    pair_offsets: Indices,
    gap_offsets: Indices,
    gaps: Indices,
    distinct_sizes: Indices,
    size_index: Indices,
    blocks: Matrix,
) -> None:
    """blocks[pair] ← Σ_g P_ig[j, j'] l_g l_gᵀ, flattened, for each of these subjects."""
    p, k = loadings.shape
    own, shared = np.zeros(k * k), np.zeros((len(distinct_sizes), k * k))
    diagonal, off, loaded = np.empty(k * k), np.empty(k * k), np.empty(p, dtype=np.bool_)
    # Only gaps look at a biomarker's outer product again.
    outers = np.empty((p if len(gaps) else 1, k * k))
    for g in range(p):
        row = min(g, len(outers) - 1)
        loaded[g] = _outer(loadings[g], 1.0 / noise[g], outers[row])
        if loaded[g]:
            for m in range(k * k):
                own[m] += outers[row, m]
            for s in range(len(distinct_sizes)):
                w = intercept[g] / (noise[g] + distinct_sizes[s] * intercept[g])
                for m in range(k * k):
                    shared[s, m] -= w * outers[row, m]
    for i in subjects:
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        for m in range(k * k):
            diagonal[m], off[m] = own[m], shared[size_index[i], m]
        for pair in range(pair_offsets[i], pair_offsets[i + 1]):
            fill(blocks[pair], 0.0)
        for gap in range(gap_offsets[i], gap_offsets[i + 1]):
            g = gaps[gap]
            if not loaded[g]:
                continue
            w = intercept[g] / (noise[g] + q * intercept[g])
            for m in range(k * k):
                diagonal[m] -= outers[g, m]
                off[m] += w * outers[g, m]
            w = intercept[g] / (noise[g] + counts[i, g] * intercept[g])
            for j in range(q):
                for other in range((j + 1) * observed[first + j, g]):
                    if observed[first + other, g]:
                        pair, entry = pair_offsets[i] + j * (j + 1) // 2 + other, (j == other) - w
                        for m in range(k * k):
                            blocks[pair, m] += entry * outers[g, m]
        pair = pair_offsets[i]
        for j in range(q):
            for _ in range(j + 1):
                for m in range(k * k):
                    blocks[pair, m] += off[m]
                pair += 1
            for m in range(k * k):
                blocks[pair - 1, m] += diagonal[m]


@leaf
def _outer(x: Vector, weight: float, out: Vector) -> bool:
    """out ← weight·x xᵀ, flattened, unless x is zero."""
    k, size = len(x), 0.0
    for a in range(k):
        size += abs(x[a])
    if size == 0.0:
        return False
    for a in range(k):
        scaled = weight * x[a]
        for b in range(k):
            out[np.uint64(a * k + b)] = scaled * x[b]
    return True


@compiled
def loading_precision(
    factors: Matrix,
    intercept: Vector,
    noise: Vector,
    observed: Mask,
    offsets: Indices,
    counts: Counts,
    gap_offsets: Indices,
    gaps: Indices,
    distinct_sizes: Indices,
    size_index: Indices,
    out: Matrix,
) -> None:
    """out[g] ← Σ_i Y_iᵀ P_ig Y_i, flattened."""
    k = factors.shape[1]
    own, shared = np.zeros(k * k), np.zeros((len(distinct_sizes), k * k))
    visits = np.empty((distinct_sizes[-1], k * k))
    squares, level, total = np.empty(k * k), np.empty(k * k), np.empty(k)
    for g in range(len(out)):
        fill(out[g], 0.0)
    for i in range(len(counts)):
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        fill(squares, 0.0)
        fill(total, 0.0)
        for j in range(q):
            for a in range(k):
                total[a] += factors[first + j, a]
                for b in range(k):
                    visits[j, np.uint64(a * k + b)] = factors[first + j, a] * factors[first + j, b]
            for m in range(k * k):
                squares[m] += visits[j, m]
        for a in range(k):
            for b in range(k):
                level[np.uint64(a * k + b)] = total[a] * total[b]
        for m in range(k * k):
            own[m] += squares[m]
            shared[size_index[i], m] += level[m]
        for gap in range(gap_offsets[i], gap_offsets[i + 1]):
            g = gaps[gap]
            w = intercept[g] / (noise[g] + q * intercept[g])
            for m in range(k * k):
                out[g, m] += w * level[m] - squares[m]
            if counts[i, g] == 0:
                continue
            w = intercept[g] / (noise[g] + counts[i, g] * intercept[g])
            share = 1.0 - w if counts[i, g] == 1 else 1.0
            fill(total, 0.0)
            for j in range(q):
                if observed[first + j, g]:
                    for a in range(k):
                        total[a] += factors[first + j, a]
                    for m in range(k * k):
                        out[g, m] += share * visits[j, m]
            if counts[i, g] == 1:
                continue
            for a in range(k):
                for b in range(k):
                    out[g, np.uint64(a * k + b)] -= w * total[a] * total[b]
    for g in range(len(noise)):
        for s in range(len(distinct_sizes)):
            w = intercept[g] / (noise[g] + distinct_sizes[s] * intercept[g])
            for m in range(k * k):
                out[g, m] -= w * shared[s, m]
        inverse = 1.0 / noise[g]
        for m in range(k * k):
            out[g, m] = (out[g, m] + own[m]) * inverse


@compiled
def summarise(
    values: Matrix,
    observed: Mask,
    offsets: Indices,
    counts: Counts,
    gap_offsets: Indices,
    place: Indices,
    fitted: Matrix,
) -> tuple[Matrix, Vector]:
    """Turn `fitted` into residuals, and return their sums of squares `between` and `within`."""
    p = values.shape[1]
    between, within, mean = np.zeros((place[-1] + 1, p)), np.zeros(p), np.empty(p)
    for i in range(len(counts)):
        fill(mean, 0.0)
        for j in range(offsets[i], offsets[i + 1]):
            for g in range(p):
                fitted[j, g] = (values[j, g] - fitted[j, g]) * observed[j, g]
                mean[g] += fitted[j, g]
        for g in range(p):
            mean[g] /= max(counts[i, g], 1)
        for j in range(offsets[i], offsets[i + 1]):
            for g in range(p):
                within[g] += (fitted[j, g] - mean[g]) ** 2 * observed[j, g]
        if gap_offsets[i] == gap_offsets[i + 1]:
            group = place[counts[i, 0]]
            for g in range(p):
                between[group, g] += mean[g] * mean[g]
        else:
            for g in range(p):
                between[place[counts[i, g]], g] += mean[g] * mean[g]
    return between, within
