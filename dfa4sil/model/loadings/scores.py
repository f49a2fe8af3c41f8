"""Least-squares scores of the factors at each visit: a quick look that needs no kernel."""

import numpy as np

from dfa4sil.interfaces import Array


def scores_of(values: Array, observed: np.ndarray, loadings: Array) -> Array:
    """(visits, k), by EM where a visit has gaps. `values` is 0 there."""
    inverse = np.linalg.pinv(loadings).T
    scores = values @ inverse
    for _ in range(0 if observed.all() else 10):
        scores = np.where(observed, values, scores @ loadings.T) @ inverse
    return scores
