"""A start that keeps apart the factors that differ between subjects and those that move within.

Where each biomarker has one factor of each kind, many rotations are nearly as sparse as the true
one, and a search from random starts seldom finds it. The two levels' covariances show it at once.
"""

import numpy as np
from scipy.linalg import eigh

from dfa4sil.interfaces import Array
from dfa4sil.start.consensus.oblique import varimax
from dfa4sil.start.factor_analysis import Evidence

# The ratio, in the share of variance that lies within subjects, that makes two kinds of factor.
_APART = 3.0


def parted_by_level(evidence: Evidence) -> list[Array]:
    """T such that loadings·T has simple structure within each kind; none if all are of one kind."""
    if evidence.within is None or len(evidence.within) == 1:
        return []
    shares, vectors = eigh(evidence.within, evidence.covariance)
    ratios = shares[1:] / shares[:-1]
    if ratios.max() < _APART:
        return []
    kinds = np.split(np.linalg.inv(vectors).T, [1 + ratios.argmax()], axis=1)
    return [np.hstack([kind @ varimax((evidence.loadings @ kind)[None])[0] for kind in kinds])]
