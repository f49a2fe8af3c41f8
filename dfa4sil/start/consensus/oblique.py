"""Many oblique rotations at once, each to the peak of the loadings' prior.

A loading that is estimated with the error variance s² has the density Σ_j w_j·N(0, v_j + s²) under
the prior's components. Its logarithm, summed, is a component loss function in the sense of
Jennrich (2006), which gradient projection climbs. That is the fit's own criterion but for the
correlation of the errors, and cheap enough for the hundreds of rotations that a search needs.
"""

import numpy as np

from dfa4sil.interfaces import Array, Parameters, Prior
from dfa4sil.model.factors.labels import unit_columns

_VARIMAX_STEPS = 12
_ROUNDS, _STEPS = 5, 5
# A rotation is as well known from so many biomarkers as from all.
_MOST_ROWS = 600


def rotated(axes: np.ndarray, prior: Prior, error: float) -> np.ndarray:
    """From orthogonal factors' loadings, (m, p, k), those of correlated ones of unit variance.

    `error` is s². The prior's parameters are learnt from the first of the m, and serve all.
    """
    m, p, k = axes.shape
    if k == 1:
        return axes
    by_size = np.argsort(-(axes[0] ** 2).sum(axis=1), kind="stable")
    some = axes[:, by_size[np.linspace(0, p - 1, min(p, _MOST_ROWS)).astype(int)]]
    turn, step = varimax(some), np.full(m, 0.3, axes.dtype)
    parameters = prior.initial((some[0] @ turn[0]).astype(np.float64))
    for _ in range(_ROUNDS):
        parameters = _learnt(prior, parameters, some[0] @ np.linalg.pinv(turn[0]).T, error)
        weights, variances = (
            np.reshape(part, (-1, part.shape[-1])).mean(axis=0)
            for part in np.broadcast_arrays(*prior.components(parameters) or ())
        )
        _descend(some, turn, step, weights, variances + error)
    return axes @ np.linalg.inv(turn).mT


def _learnt(prior: Prior, parameters: Parameters, loadings: Array, error: float) -> Parameters:
    (p, k), loadings = loadings.shape, loadings.astype(np.float64)
    precision = np.tile(np.eye(k) / error, (p, 1, 1))
    for _ in range(2):
        found = prior.approximate(loadings, parameters, precision, loadings / error)
        parameters = (prior.learn(parameters, found) or (parameters,))[0]
    return parameters


def varimax(axes: np.ndarray) -> np.ndarray:
    """Kaiser's rotation matrices, as a start that needs no luck."""
    rows = axes / (np.linalg.norm(axes, axis=2, keepdims=True) + 1e-9)
    turn = np.tile(np.eye(axes.shape[2], dtype=axes.dtype), (len(axes), 1, 1))
    for _ in range(_VARIMAX_STEPS):
        turned = rows @ turn
        squares = turned * turned
        squares -= squares.mean(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(rows.mT @ (turned * squares))
        turn = left @ right
    return turn


def loss(
    axes: np.ndarray, turn: np.ndarray, weights: Array, variances: Array
) -> tuple[np.ndarray, np.ndarray]:
    """−log density for each biomarker of axes·turn⁻ᵀ, less a constant, and its gradient in turn."""
    inverse, wide = np.linalg.inv(turn), int(variances.argmax())
    loadings = axes @ inverse.mT
    half_squares = 0.5 * loadings * loadings
    # Relative to the widest component, so that nothing underflows.
    total, pull = np.ones_like(loadings), np.zeros_like(loadings)
    for j in np.flatnonzero(np.arange(len(weights)) != wide):
        excess = float(1 / variances[j] - 1 / variances[wide])
        odds = np.exp(np.maximum(-excess * half_squares, -30.0))
        odds *= float(weights[j] / weights[wide] * np.sqrt(variances[wide] / variances[j]))
        total += odds
        pull += excess * odds
    base, p = float(1 / variances[wide]), axes.shape[1]
    value = (base * half_squares - np.log(total)).sum(axis=(1, 2), dtype=np.float64) / p
    slope = loadings * (base + pull / total)
    return value, -(loadings.mT @ slope @ inverse).mT / p


def _descend(
    axes: np.ndarray, turn: np.ndarray, step: np.ndarray, weights: Array, variances: Array
) -> None:
    """Improve `turn`, whose columns have length 1, in place. Steps are Barzilai and Borwein's."""

    def projected(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = loss(axes, at, weights, variances)
        return value, gradient - at * (at * gradient).sum(axis=1, keepdims=True)

    value, gradient = projected(turn)
    for _ in range(_STEPS):
        trial = unit_columns(turn - step[:, None, None] * gradient)
        new, slope = projected(trial)
        moved, better = trial - turn, new < value
        bend = np.maximum((moved * (slope - gradient)).sum(axis=(1, 2)), 1e-12)
        suits = np.clip((moved * moved).sum(axis=(1, 2)) / bend, step / 10, 4 * step)
        step[:] = np.where(better, suits, step / 3)
        turn[better], value[better], gradient[better] = trial[better], new[better], slope[better]
