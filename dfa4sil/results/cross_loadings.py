"""How far a cross-correlation could move under rotations that the data cannot tell apart.

Take the fitted factors y_a and y_b as unit vectors, at the angle θ whose cosine is their
correlation. The true ones may lie α and β further apart, at φ = θ + α + β, with the same
likelihood. Then y_a holds sin α / sin φ of the true b, and a biomarker with the loading l on
y_a has l·sin α / sin φ more on b than was fitted. That is bounded for the largest l.
"""

from itertools import combinations

import numpy as np

from dfa4sil.interfaces import Array

_SHARES = np.linspace(-1, 1, 5)
_ALMOST_ONE = 1 - 1e-9


def _rotations(correlation: float, most: Array) -> Array:
    """(m, 2, 2), from two fitted factors to true ones. Each holds up to `most` of the other."""
    held = np.stack(np.meshgrid(*np.outer(np.minimum(most, 1.0), _SHARES))).reshape(2, -1)
    theta = np.arccos(np.clip(correlation, -_ALMOST_ONE, _ALMOST_ONE))
    # φ − α − β rises from 0 to π as φ does, so bisection finds where it is θ.
    phi = np.full(held.shape[1], np.pi / 2)
    for step in np.pi / 2 ** np.arange(2, 40):
        phi -= step * np.sign(phi - np.arcsin(held * np.sin(phi)).sum(axis=0) - theta)
    alpha, beta = np.arcsin(held * np.sin(phi))
    rows = [[np.sin(theta + alpha), -np.sin(alpha)], [-np.sin(beta), np.sin(theta + beta)]]
    return np.moveaxis(np.array(rows), 2, 0) / np.sin(theta)


def spanning_rotations(bounds: Array, at_zero: Array, loadings: Array, size: float) -> Array:
    """(estimate, lower, upper), each (k, k), that also span cross-loadings of this size.

    Args:
        bounds: The estimate at some lag, and its interval if it has one, (1 or 3, k, k).
        at_zero: The estimate at lag 0.
        loadings: Standardised, (p, k).
        size: The most by which a standardised cross-loading may differ from the fitted one.
    """
    estimate, most = bounds[0], size / np.maximum(np.abs(loadings).max(axis=0), 1e-300)
    least, greatest = estimate.copy(), estimate.copy()
    for pair in combinations(range(len(estimate)), 2):
        block, rotations = np.ix_(pair, pair), _rotations(at_zero[pair], most[list(pair)])
        rotated = rotations @ estimate[block] @ rotations.mT
        least[block] = np.minimum(least[block], rotated.min(axis=0))
        greatest[block] = np.maximum(greatest[block], rotated.max(axis=0))
    # Each end of the range is as uncertain as the estimate is, on Fisher's scale.
    lower = np.tanh(_fisher(least) + _fisher(bounds.min(axis=0)) - _fisher(estimate))
    upper = np.tanh(_fisher(greatest) + _fisher(bounds.max(axis=0)) - _fisher(estimate))
    return np.array([estimate, np.minimum(lower, bounds.min(0)), np.maximum(upper, bounds.max(0))])


def _fisher(correlation: Array) -> Array:
    return np.arctanh(np.clip(correlation, -_ALMOST_ONE, _ALMOST_ONE))
