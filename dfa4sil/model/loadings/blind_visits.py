"""Visits that lack most of the biomarkers of some factor, as when an assay was not run.

Nothing holds the factor at such a visit, so it can serve there for whatever the model leaves out
of the other biomarkers. With hundreds of them that gains so much that the factor's variance moves
to those visits, and its loadings grow to make up for it at the rest.
"""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.residuals.intercept_loops import Mask

# Of the squared standardised loadings plus 1, so that a faint factor blinds no visit.
_MOST_LOST = 2 / 3
# Of every biomarker's values.
_LEAST_KEPT = 1 / 3


def further_blind(observed: Mask, loadings: Array, aside: Mask) -> Mask:
    """The visits beyond `aside` that are blind to some mixture of the factors.

    There are none if too little would be left without them.
    """
    (p, k), blind = loadings.shape, np.zeros(len(observed), dtype=bool)
    white = loadings @ np.linalg.inv(np.linalg.cholesky(loadings.T @ loadings + np.eye(k))).T
    # The trace of what is lost bounds its largest eigenvalue, and clears most visits cheaply.
    traces = np.einsum("vg,g->v", ~observed, np.vecdot(white, white))
    if len(rows := np.flatnonzero((traces > _MOST_LOST) & ~aside)):
        lost = ~observed[rows] @ (white[:, :, None] * white[:, None, :]).reshape(p, -1)
        blind[rows] = np.linalg.eigvalsh(lost.reshape(-1, k, k))[:, -1] > _MOST_LOST
        blind &= (observed[~(blind | aside)].sum(0) >= _LEAST_KEPT * observed.sum(0)).all()
    return blind


def inflation(observed: Mask, loadings: Array, deviations: Array) -> Array:
    """Each factor's variance over all visits, against that where its biomarkers were seen, (k,)."""
    if observed.all():
        return np.ones(loadings.shape[1])
    sight, squares = observed @ (loadings**2 + 1e-12), deviations**2 + 1e-12
    return squares.mean(axis=0) / np.average(squares, axis=0, weights=sight)
