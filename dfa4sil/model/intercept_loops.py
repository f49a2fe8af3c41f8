"""Compiled loops for residuals that are an intercept plus noise.

With the intercept integrated out, c values have precision (I − w 11ᵀ)/φ², w = σ²/(φ² + cσ²)
(Sherman–Morrison). Each sum is taken as if no cell were missing, and then mended at the gaps.
"""

import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Array, Integers
from dfa4sil.runtime.compiling import compiled, leaf

Mask = NDArray[np.bool_]
Counts = NDArray[np.int32]


@compiled
def weigh(
    values: Array,
    observed: Mask,
    offsets: Integers,
    counts: Counts,
    sums: Array,
    intercept: Array,
    noise: Array,
    out: Array,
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
    loadings: Array,
    intercept: Array,
    noise: Array,
    subjects: Integers,
    observed: Mask,
    offsets: Integers,
    counts: Counts,
    pair_offsets: Integers,
    gap_offsets: Integers,
    gaps: Integers,
    distinct_sizes: Integers,
    size_index: Integers,
    blocks: Array,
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
        blocks[pair_offsets[i] : pair_offsets[i + 1]] = 0.0
        for g in gaps[gap_offsets[i] : gap_offsets[i + 1]]:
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
def _outer(x: Array, weight: float, out: Array) -> bool:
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
    factors: Array,
    intercept: Array,
    noise: Array,
    observed: Mask,
    offsets: Integers,
    counts: Counts,
    gap_offsets: Integers,
    gaps: Integers,
    distinct_sizes: Integers,
    size_index: Integers,
    out: Array,
) -> None:
    """out[g] ← Σ_i Y_iᵀ P_ig Y_i, flattened."""
    k = factors.shape[1]
    own, shared = np.zeros(k * k), np.zeros((len(distinct_sizes), k * k))
    visits = np.empty((distinct_sizes[-1], k * k))
    squares, level, total = np.empty(k * k), np.empty(k * k), np.empty(k)
    out[:] = 0.0
    for i in range(len(counts)):
        first, q = offsets[i], offsets[i + 1] - offsets[i]
        squares[:] = 0.0
        total[:] = 0.0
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
        for g in gaps[gap_offsets[i] : gap_offsets[i + 1]]:
            w = intercept[g] / (noise[g] + q * intercept[g])
            for m in range(k * k):
                out[g, m] += w * level[m] - squares[m]
            if counts[i, g] == 0:
                continue
            w = intercept[g] / (noise[g] + counts[i, g] * intercept[g])
            share = 1.0 - w if counts[i, g] == 1 else 1.0
            total[:] = 0.0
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
    values: Array,
    observed: Mask,
    offsets: Integers,
    counts: Counts,
    gap_offsets: Integers,
    place: Integers,
    fitted: Array,
) -> tuple[Array, Array]:
    """Turn `fitted` into residuals, and return their sums of squares `between` and `within`."""
    p = values.shape[1]
    between, within, mean = np.zeros((place[-1] + 1, p)), np.zeros(p), np.empty(p)
    for i in range(len(counts)):
        mean[:] = 0.0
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
