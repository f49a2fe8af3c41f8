"""The mean-field posterior of loadings whose prior is a mixture of centred normals.

Each loading keeps its own mixture, so selection is exact given the rest of its row (Carbonetto
and Stephens, 2012). With data of precision h and score c, component j of variance v_j has the
posterior N(c·u_j, u_j), u_j = v_j/(1 + h·v_j), and a share in proportion to
w_j·√(1 − h·u_j)·exp(c²u_j/2).
"""

import numpy as np

from dfa4sil.interfaces._selection import sweep
from dfa4sil.interfaces.plugin import Array
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Matrices, Matrix, Vector

_MOST_PASSES = 40
# In standard errors. The gradient of a rotation is a small difference, and needs it this fine.
_TOLERANCE = 1e-5
_FIRST_STEP = 0.05
_ROTATION_STEPS = 12


@leaf
def _shrink(c: float, log_base: Vector, spread: Vector, shares: Vector) -> tuple[float, float]:
    """Write one loading's `shares`. Return its mean over c, and its log evidence."""
    top, total, ratio = -np.inf, 0.0, 0.0
    for j in range(len(shares)):
        shares[j] = log_base[j] + 0.5 * c * c * spread[j]
        top = max(top, shares[j])
    for j in range(len(shares)):
        shares[j] = np.exp(max(shares[j] - top, -200.0))
        total += shares[j]
    for j in range(len(shares)):
        shares[j] /= total
        ratio += shares[j] * spread[j]
    return ratio, top + np.log(total)


@compiled
def ascend(
    precision: Matrices,
    score: Matrix,
    log_base: Matrices,
    spread: Matrices,
    means: Matrix,
    left: Matrix,
    shares: Matrices,
) -> float:
    """Raise the bound from `means`, write the last three arguments, and return Σ log evidence.

    `left` is the score that the rest of its row leaves to each loading. Correlated factors slow a
    pass over the row, so between passes all its means move at once, to the peak of the ridge
    regression that touches the bound there.
    """
    p, k = means.shape
    matrix, ratios, total = np.zeros((k + 1, k + 1)), np.empty(k), 0.0
    for g in range(p):
        evidence = 0.0
        for attempt in range(_MOST_PASSES):
            change, evidence = 0.0, 0.0
            for a in range(k):
                c = score[g, a] + precision[g, a, a] * means[g, a]
                for b in range(k):
                    c -= precision[g, a, b] * means[g, b]
                ratios[a], own = _shrink(c, log_base[g, a], spread[g, a], shares[g, a])
                change += (c * ratios[a] - means[g, a]) ** 2 * precision[g, a, a]
                means[g, a], left[g, a], evidence = c * ratios[a], c, evidence + own
            if change < _TOLERANCE**2 or attempt == _MOST_PASSES - 1:
                break
            for a in range(k):
                for b in range(k):
                    matrix[a, b] = precision[g, a, b]
                matrix[a, a] = 1.0 / max(ratios[a], 1e-30)
                matrix[a, k] = matrix[k, a] = score[g, a]
            for a in range(k):
                sweep(matrix, a, 1.0)
            for a in range(k):
                means[g, a] = matrix[a, k]
        total += evidence
    return total


def approximate(
    means: Array, weights: Array, variances: Array, precision: Array, score: Array
) -> tuple[Array, Array, Array, float]:
    """Each component's shares, means and variances, (p, k, J), and the divergence."""
    own = np.einsum("gaa->ga", precision)
    stretch = 1 + own[:, :, None] * variances
    spread = np.ascontiguousarray(variances / stretch)
    with np.errstate(divide="ignore"):
        log_base = np.ascontiguousarray(0.5 * np.log(weights * weights / stretch))
    means, left, shares = np.array(means, order="C"), np.empty(score.shape), np.empty(spread.shape)
    precision, score = np.ascontiguousarray(precision), np.ascontiguousarray(score)
    evidence = ascend(precision, score, log_base, spread, means, left, shares)
    centres = left[:, :, None] * spread
    squares = np.einsum("gaj,gaj->ga", shares, centres * centres + spread)
    divergence = np.vdot(left, means) - 0.5 * np.vdot(own, squares) - evidence
    return shares, centres, spread, float(divergence)


def rotated(precision: Array, rotation: Array) -> Array:
    """TᵀHT for each H of (p, k, k), as two large products."""
    k = len(rotation)
    half = (precision.reshape(-1, k) @ rotation).reshape(-1, k, k).transpose(0, 2, 1)
    return (half.reshape(-1, k) @ rotation).reshape(-1, k, k)


def rotate(
    means: Array,
    weights: Array,
    variances: Array,
    precision: Array,
    score: Array,
    covariance: Array,
) -> tuple[Array, Array]:
    """T such that the factors yT keep their variances and raise the bound, and the new means.

    The factors' own prior is taken to follow them, so only the loadings' part of the bound counts.
    """
    from scipy.optimize import minimize  # slow to import

    p, k = means.shape
    sd = np.sqrt(np.diag(covariance))
    # Whitened, a rotation is a set of unit vectors, and a step of one size suits them all.
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(sd * sd)).T
    back = np.linalg.inv(root)
    best: list = [-np.inf, np.eye(k), means, means]

    def objective(point: Array) -> tuple[float, Array]:
        lengths = np.linalg.norm(point.reshape(k, k), axis=0)
        units = point.reshape(k, k) / lengths
        rotation = back @ units * sd
        inverse = np.linalg.pinv(rotation)
        curvature, slope = rotated(precision, rotation), score @ rotation
        shares, centres, spread, divergence = approximate(
            best[3] @ inverse.T, weights, variances, curvature, slope
        )
        new = np.einsum("gaj,gaj->ga", shares, centres)
        uncertainty = np.einsum("gaj,gaj->ga", shares, centres * centres + spread) - new * new
        pulled = (curvature @ new[:, :, None])[:, :, 0]
        value = np.vdot(slope - 0.5 * pulled, new) - divergence
        value -= 0.5 * np.einsum("gaa,ga->", curvature, uncertainty)
        if value > best[0]:
            best[:] = value, rotation, new, new @ rotation.T
        by_rotation = inverse.T @ (
            (slope - pulled).T @ new - np.einsum("gab,gb->ab", curvature, uncertainty)
        )
        by_unit = back.T @ by_rotation * sd
        gradient = (by_unit - units * (units * by_unit).sum(axis=0)) / lengths
        return -value / p, -_FIRST_STEP * gradient.ravel() / p

    # L-BFGS makes its first step of length 1, which would be a leap to another basin.
    minimize(
        lambda point: objective(_FIRST_STEP * point),
        (root / sd).ravel() / _FIRST_STEP,
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": _ROTATION_STEPS, "maxls": 6, "ftol": 0.0, "gtol": 1e-4 * _FIRST_STEP},
    )
    return best[1], best[2]
