"""How sharply the shared course bends, learnt from the biomarkers before any factor is known.

The leading principal components stand in for the factors. Each has the mean X·c, where c is a
smooth curve plus a random walk whose step j has the variance v_j. The v_j maximise the marginal
likelihood, by MacKay's (1992) fixed point, pooled over components and over neighbouring steps. So
a curve can be free at an acute peak and stiff in the months after it.
"""

import numpy as np
from scipy import linalg

from dfa4sil.interfaces import Array, Data

# How many components may share the steps, and how many steps each one's variance leans on.
_COMPONENTS, _NEIGHBOURS = (1, 3, 8), 1.5
_ITERATIONS = 20
# Of the components' residual variance. To follow less makes predictions worse.
_LEAST_SHARE = 0.02


def learn_steps(
    data: Data, plain: tuple[Array, Array], rich: tuple[Array, Array], size: int
) -> Array | None:
    """The standard deviation of each step, (size − 1,), or None if the plain curve will do.

    Args:
        data: The study.
        plain: The design of the curve with few knots, and the prior covariance of its coefficients.
        rich: The same for many knots, without the walk. Each curve has `size` columns.
        size: The number of those knots.
    """
    scores, (few, many) = _whitened(data, plain[0], rich[0])
    if not scores.size:
        return None
    # A peak shows in a gentle curve too, so the mixtures with most of one are likeliest to have it.
    fitted = few @ np.linalg.lstsq(few, scores - scores.mean(axis=0), rcond=1e-6)[0]
    scores = scores @ np.linalg.eigh(fitted.T @ fitted)[1][:, ::-1]
    # The walk pays Schwarz's price, and in a large study must also be of a size that matters.
    gram, best, steps = many.T @ many, np.log(len(scores)) / 2, None
    for n in sorted({min(n, scores.shape[1]) for n in _COMPONENTS}):
        variances, evidence = _best_walk(gram, many.T @ scores[:, :n], rich[1], size)
        gain = evidence - _evidence(few.T @ few, few.T @ scores[:, :n], plain[1])
        if gain > max(best, _LEAST_SHARE * n * len(scores) / 2):
            # One factor may carry the steps of all the components.
            best, steps = gain, np.sqrt(n * variances)
    return steps


def _best_walk(gram: Array, score: Array, gentle: Array, size: int) -> tuple[Array, float]:
    """The steps' variances, and the log marginal likelihood there."""
    curves, n = len(gram) // size, score.shape[1]
    walk = np.kron(np.eye(curves), random_walk(size))
    places = np.arange(size - 1)
    near = np.exp(-0.5 * ((places[:, None] - places) / _NEIGHBOURS) ** 2) + 0.01

    def covariance(variances: Array) -> Array:
        return gentle + (walk * np.tile(variances, curves)) @ walk.T

    variances, right = np.full(size - 1, 0.1 / size), np.c_[score, gram @ walk]
    for _ in range(_ITERATIONS):
        solved = np.linalg.solve(np.eye(len(gram)) + gram @ covariance(variances), right)
        # The squared gradient in each step, against what chance would make it.
        seen = ((walk.T @ solved[:, :n]) ** 2).mean(axis=1).reshape(curves, -1).sum(axis=0)
        expected = (walk * solved[:, n:]).sum(axis=0).reshape(curves, -1).sum(axis=0)
        variances = near @ (variances**2 * seen) / (near @ (variances * expected) + 1e-300)
    return variances, _evidence(gram, score, covariance(variances))


def random_walk(size: int) -> Array:
    """From its steps to a walk with mean zero, (size, size − 1)."""
    sums = np.tri(size, size - 1, -1)
    return sums - sums.mean(axis=0)


def _evidence(gram: Array, score: Array, covariance: Array) -> float:
    """The log marginal likelihood of all the components, less a constant."""
    scaled = np.eye(len(gram)) + covariance @ gram
    fit = np.vdot(score, np.linalg.solve(scaled, covariance @ score))
    return 0.5 * float(fit - score.shape[1] * np.linalg.slogdet(scaled)[1])


def _whitened(data: Data, plain: Array, rich: Array) -> tuple[Array, list[Array]]:
    """The components and both designs, changed so that the residuals are about independent.

    Each visit gives up what the one before it predicts, as in an autoregression of order 1.
    """
    roots = np.sqrt(np.repeat(data.weights, np.diff(data.offsets)))[:, None]
    scores, plain, rich = (
        _components(roots * np.nan_to_num(data.values)),
        roots * plain,
        roots * rich,
    )
    coefficients, _, rank, _ = np.linalg.lstsq(rich, scores, rcond=1e-6)
    residuals, freedom = scores - rich @ coefficients, int(np.count_nonzero(roots) - rank)
    variances, axes = np.linalg.eigh(residuals.T @ residuals / max(freedom, 1))
    kept = variances > 1e-8 * np.mean(scores**2)
    scale = axes[:, kept] / np.sqrt(variances[kept])
    scores, residuals = scores @ scale, residuals @ scale
    later = np.delete(np.arange(len(scores)), data.offsets[:-1])
    now, before = residuals[later], residuals[later - 1]
    memory = np.clip(2 * np.vdot(now, before) / (np.sum(now**2 + before**2) + 1e-300), 0, 0.99)
    for table in (scores, plain, rich):
        table[later] = (table[later] - memory * table[later - 1]) / np.sqrt(1 - memory**2)
    return scores, [plain, rich]


def _components(values: Array) -> Array:
    """Scores of the leading principal components, in any scale."""
    wide = values.shape[1] > len(values)
    gram = values @ values.T if wide else values.T @ values
    n = min(_COMPONENTS[-1], len(gram), max(len(values) // 10, 1))
    sizes, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - n, len(gram) - 1))
    return vectors * np.sqrt(np.abs(sizes)) if wide else values @ vectors
