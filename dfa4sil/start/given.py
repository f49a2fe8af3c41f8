"""A start from loadings that were found elsewhere, which lack a scale and a correlation."""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.ragged import Ragged
from dfa4sil.start.rotation import Rotation

# About the largest standardised loading of a clear factor.
_LARGE = 0.8


def rotation_of(loadings: Array, ragged: Ragged) -> Rotation:
    """These columns in their order, rescaled to factors of unit variance, and the correlation.

    Both come from regressing each visit on the loadings.
    """
    p, k = loadings.shape
    largest = np.abs(loadings).max(axis=0)
    loadings = loadings * _LARGE / np.where(largest > 0, largest, 1.0)
    products = (loadings[:, :, None] * loadings[:, None, :]).reshape(p, -1)
    gram = (ragged.observed @ products).reshape(-1, k, k) + 0.1 * np.eye(k)
    scores = np.linalg.solve(gram, (ragged.values @ loadings)[:, :, None])[:, :, 0]
    # Two imagined visits keep it invertible, with an empty or a repeated column too.
    covariance = (scores.T @ scores + 2 * np.eye(k)) / (len(scores) + 2)
    sd = np.sqrt(np.diag(covariance))
    correlation = 0.98 * covariance / np.outer(sd, sd) + 0.02 * np.eye(k)
    loadings = np.ascontiguousarray(loadings * sd)
    return Rotation(0.0, loadings, loadings, correlation)
