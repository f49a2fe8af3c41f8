"""The rotation under a prior whose small loadings need not be zero.

The sparsest rotation is right where the zeros are real, and an accident of the sample where they
are not. So it competes with smooth climbs from several turns, each with the prior's parameters
learnt along the way, and the prior's own bound decides.
"""

import numpy as np

from dfa4sil.interfaces import Array, Prior
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.rotation import Rotation, ordered

_TURNS = 4
_MOST_ROUNDS = 12
_SETTLED = 0.1


def smooth_rotations(evidence: Evidence, prior: Prior, sparse: list[Rotation]) -> list[Rotation]:
    """The peaks that are reached from `sparse` and from orthogonal factors, best first."""
    k, rng = len(evidence.covariance), np.random.default_rng(0)
    # Principal axes, so that nothing depends on the rotation that the evidence came in.
    axes = evidence.loadings @ np.linalg.cholesky(evidence.covariance)
    axes = axes @ np.linalg.eigh(axes.T @ axes)[1]
    axes *= np.where((axes**3).sum(axis=0) < 0, -1.0, 1.0)
    turns = [np.linalg.qr(rng.standard_normal((k, k)))[0] for _ in range(_TURNS if k > 1 else 1)]
    starts = [(axes @ turn, axes @ turn) for turn in turns]
    starts += [(rotation.loadings, rotation.unshrunk) for rotation in sparse]
    found = [climb(evidence, prior, *start) for start in starts]
    return sorted(found, key=lambda rotation: -rotation.score)


def climb(evidence: Evidence, prior: Prior, loadings: Array, unshrunk: Array) -> Rotation:
    """From `loadings`, in the rotation of the evidence that comes nearest to `unshrunk`."""
    k = loadings.shape[1]
    back = np.linalg.lstsq(evidence.loadings, unshrunk, rcond=None)[0]
    turn = np.linalg.inv(back.T @ back + 1e-6 * np.eye(k)) @ back.T
    turn = turn.T / np.sqrt(np.einsum("ab,bc,ac->a", turn, evidence.covariance, turn) + 1e-12)
    score = (evidence.information @ evidence.loadings[:, :, None])[:, :, 0]
    parameters, height = prior.initial(loadings), -np.inf
    for _ in range(_MOST_ROUNDS):
        covariance = turn.T @ evidence.covariance @ turn
        terms = turn.T @ evidence.information @ turn, score @ turn
        further, loadings = prior.rotate(loadings, parameters, *terms, covariance)
        turn, terms = turn @ further, (further.T @ terms[0] @ further, terms[1] @ further)
        for _ in range(3):
            found = prior.approximate(loadings, parameters, *terms)
            parameters, density = prior.learn(parameters, found) or (parameters, 0.0)
            loadings = found.mean
        gain = found.bound(*terms) + density - height
        height = found.bound(*terms) + density
        if gain < _SETTLED:
            break
    unshrunk = evidence.loadings @ np.linalg.pinv(turn).T
    return ordered(height, loadings, unshrunk, turn.T @ evidence.covariance @ turn)
