"""Metropolis moves along the directions that the likelihood cannot see.

Replacing y_b by s·(y_b + Σ_a δ_a y_a), with the loadings changed to match, leaves Ly as it is.
Gibbs draws of y and L hold each other in place along these directions; only the priors decide
there. A shear integrates out the loadings that it would disturb, so it can change which of them
are zero.
"""

import numpy as np

from dfa4sil.model.linalg import fill
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Indices, Matrices, Matrix, Vector


@compiled
def move_factors(
    factors: Matrix,
    loadings: Matrix,
    precision: Matrices,
    score: Matrix,
    weight: Matrix,
    variance: Matrix,
    pull: Matrix,
    inverses: Vector,
    offsets: Indices,
    pattern: Indices,
    matrix_offsets: Indices,
    slab_shape: float,
    slab_pull: Vector,
    rng: np.random.Generator,
) -> Vector:
    """Shear the other factors into each one and rescale it. The first four arguments change.

    Each loading is N(0, variance) with probability `weight`, and `pull` is Σ⁻¹m. With a positive
    `slab_shape`, `variance` is rescaled too, under an Inverse-Gamma prior whose rate over the
    current value is `slab_pull`, (k,).

    Returns:
        The scale s of each factor.
    """
    p, k = loadings.shape
    active, slopes = np.empty(p, dtype=np.int64), np.empty((p, k))
    gram, linear, column = np.empty((k, k)), np.empty(k), np.empty(k)
    scales, peaks = np.empty(k), np.empty((2, p + 1))
    for b in range(k):
        _prior_terms(factors, b, pull, inverses, offsets, pattern, matrix_offsets, gram, linear)
        count = 0
        for g in range(p):
            if loadings[g, b] != 0.0:
                active[count] = g
                for a in range(k):
                    slope = score[g, a]
                    for c in range(k):
                        slope -= precision[g, a, c] * loadings[g, c]
                    slopes[count, a] = slope
                count += 1
        # The new y_b is factors @ column, with log prior column·linear − column·gram·column/2.
        fill(column, 0.0)
        column[b] = 1.0
        rows = active[:count]
        for a in range(k):
            if a != b:
                slope = linear[a]
                for c in range(k):
                    slope -= gram[a, c] * column[c]
                column[a] = _shear(
                    a,
                    b,
                    slope,
                    gram[a, a],
                    rows,
                    slopes,
                    loadings,
                    precision,
                    weight,
                    variance,
                    peaks,
                    rng,
                )
        # The Jacobian is s^visits, over s for each non-zero loading unless its variance follows.
        power, squares = len(factors) + 2.0 * slab_shape, 0.0
        size = len(factors) + count * (slab_shape == 0.0)
        if slab_shape == 0.0:
            for g in rows:
                power, squares = power - 1, squares + loadings[g, b] ** 2 / variance[g, b]
        s = scales[b] = _rescale(column, gram, linear, size, power, slab_pull[b], squares, rng)
        for g in rows:
            loadings[g, b] /= s
        for g in range(p * (slab_shape > 0.0)):
            variance[g, b] /= s * s
        _apply(b, column, factors, loadings, precision, score)
    return scales


@compiled
def _prior_terms(
    factors: Matrix,
    b: int,
    pull: Matrix,
    inverses: Vector,
    offsets: Indices,
    pattern: Indices,
    matrix_offsets: Indices,
    gram: Matrix,
    linear: Vector,
) -> None:
    """gram ← Yᵀ(Σ⁻¹)_bb Y, and linear ← Yᵀ(Σ⁻¹m − Σ⁻¹y without y_b)_b."""
    n, k = factors.shape
    flat, own, both = factors.reshape(n * k), np.empty((n, k + 1)), np.empty((k, k + 1))
    for i in range(len(pattern)):
        first, d = offsets[i] * k, (offsets[i + 1] - offsets[i]) * k
        row = matrix_offsets[pattern[i]] + b * d
        for visit in range(offsets[i], offsets[i + 1]):
            total = 0.0
            for a in range(k):
                same, step = 0.0, 0
                # Unsigned indices spare a test for negative ones in the innermost loop.
                while step < d:
                    y = flat[np.uint64(first + step + a)]
                    same += inverses[np.uint64(row + step + b)] * y
                    total += inverses[np.uint64(row + step + a)] * y
                    step += k
                own[visit, a] = same
            own[visit, k] = pull[visit, b] - total + own[visit, b]
            row += k * d
    np.dot(factors.T, own, both)
    for a in range(k):
        linear[a] = both[a, k]
        for c in range(k):
            gram[a, c] = both[a, c]


@leaf
def _log_slab(score: float, precision: float, weight: float, variance: float) -> float:
    """log of weight × ∫ N(l; 0, variance) exp(score·l − precision·l²/2) dl."""
    spread = 1.0 + precision * variance
    return 0.5 * (score * score * variance / spread + np.log(weight * weight / spread))


@leaf
def _log_marginal(score: float, precision: float, weight: float, variance: float) -> float:
    """The same, with the spike added."""
    slab = _log_slab(score, precision, weight, variance)
    if weight >= 1.0 or slab > 36.0:
        return slab
    return np.log(1.0 - weight + np.exp(slab))


@leaf
def _jump(
    a: int,
    b: int,
    slope: float,
    bend: float,
    rows: Indices,
    slopes: Matrix,
    loadings: Matrix,
    precision: Matrices,
    peaks: Matrix,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """A δ that may land anywhere, and log q(0)/q(δ).

    A biomarker with little noise makes a narrow peak where its l_ga would be zero, which a
    random walk seldom hits or leaves. Half of q is the factors' prior, and half is those peaks.
    `peaks` is scratch for their centres and precisions.
    """
    centres, sharpness, count = peaks[0], peaks[1], 1
    centres[0], sharpness[0] = slope / bend, bend
    for m in range(len(rows)):
        g = rows[m]
        sharpness[count] = loadings[g, b] ** 2 * precision[g, a, a]
        centres[count] = (loadings[g, a] + slopes[m, a] / precision[g, a, a]) / loadings[g, b]
        count += sharpness[count] > bend and (centres[count] - centres[0]) ** 2 * bend < 16.0
    broad = max(count - 1, 1)
    pick = max(int(rng.random() * (broad + count - 1)) - broad + 1, 0)
    delta = centres[pick] + rng.standard_normal() / np.sqrt(sharpness[pick])
    here = there = 0.0
    for m in range(count):
        height = np.sqrt(sharpness[m]) * (broad if m == 0 else 1)
        here += height * np.exp(-0.5 * sharpness[m] * centres[m] ** 2)
        there += height * np.exp(-0.5 * sharpness[m] * (centres[m] - delta) ** 2)
    return delta, np.log(here / there)


@leaf
def _shear(
    a: int,
    b: int,
    slope: float,
    bend: float,
    rows: Indices,
    slopes: Matrix,
    loadings: Matrix,
    precision: Matrices,
    weight: Matrix,
    variance: Matrix,
    peaks: Matrix,
    rng: np.random.Generator,
) -> float:
    """Try y_b ← y_b + δy_a with l_a integrated out, redraw l_a if it is accepted, and return δ."""
    if rng.random() < 0.5:
        firmest = bend
        for g in rows:
            firmest += loadings[g, b] ** 2 * max(precision[g, a, a], 0.0)
        # Between the step that the factors' prior allows and the step if every l_ga were held at 0.
        step = 2.0 / np.sqrt(bend) * (bend / firmest) ** (0.5 * rng.random())
        delta, gain = step * rng.standard_normal(), 0.0
    else:
        delta, gain = _jump(a, b, slope, bend, rows, slopes, loadings, precision, peaks, rng)
    gain += delta * slope - 0.5 * delta * delta * bend
    for m in range(len(rows)):
        g = rows[m]
        own, shift = precision[g, a, a], delta * loadings[g, b]
        score = slopes[m, a] + own * loadings[g, a]
        gain += score * shift - 0.5 * own * shift * shift
        gain += _log_marginal(score - own * shift, own, weight[g, a], variance[g, a])
        gain -= _log_marginal(score, own, weight[g, a], variance[g, a])
    if not np.log(rng.random()) < gain:
        return 0.0
    for m in range(len(rows)):
        g = rows[m]
        own, shift = precision[g, a, a], delta * loadings[g, b]
        score = slopes[m, a] + own * (loadings[g, a] - shift)
        odds = (1.0 - weight[g, a]) * np.exp(-_log_slab(score, own, weight[g, a], variance[g, a]))
        new = 0.0
        if rng.random() * (1.0 + odds) < 1.0:
            spread = variance[g, a] / (1.0 + own * variance[g, a])
            new = score * spread + np.sqrt(spread) * rng.standard_normal()
        for c in range(slopes.shape[1]):
            slopes[m, c] -= precision[g, c, a] * (new + shift - loadings[g, a])
        loadings[g, a] = new
    return delta


@leaf
def _rescale(
    column: Vector,
    gram: Matrix,
    linear: Vector,
    size: int,
    power: float,
    upward: float,
    squares: float,
    rng: np.random.Generator,
) -> float:
    """column ← s·column, where log s has density s^power·exp(−upward·s² − squares/2s²) × y's."""
    first, second = 0.0, 2.0 * upward
    for a in range(len(column)):
        first += column[a] * linear[a]
        for c in range(len(column)):
            second += column[a] * gram[a, c] * column[c]
    s, height = 1.0, first - 0.5 * (second + squares)
    for attempt in range(6):
        # The prior is firmer the more the other factors say about this one: try several steps.
        step = 2.0 / np.sqrt(size) / (1 + attempt % 3)
        new = s * np.exp(step * rng.standard_normal())
        there = power * np.log(new) + first * new
        there -= 0.5 * (second * new * new + squares / (new * new))
        if np.log(rng.random()) < there - height:
            s, height = new, there
    for a in range(len(column)):
        column[a] *= s
    return s


@compiled
def _apply(
    b: int, column: Vector, factors: Matrix, loadings: Matrix, precision: Matrices, score: Matrix
) -> None:
    """Replace y_b by factors @ column, in the factors and in the biomarkers' statistics."""
    k = len(column)
    for j in range(len(factors)):
        total = 0.0
        for a in range(k):
            total += factors[j, a] * column[a]
        factors[j, b] = total
    new = np.empty(k)
    for g in range(len(loadings)):
        size = 0.0
        for a in range(k):
            size += abs(loadings[g, a])
        # A biomarker with no loading takes part in no later move.
        if size == 0.0:
            continue
        total, corner = 0.0, 0.0
        for a in range(k):
            entry = 0.0
            for c in range(k):
                entry += precision[g, a, c] * column[c]
            new[a] = entry
            corner += entry * column[a]
            total += score[g, a] * column[a]
        for a in range(k):
            precision[g, a, b] = precision[g, b, a] = new[a]
        precision[g, b, b], score[g, b] = corner, total
