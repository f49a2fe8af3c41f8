"""A start that keeps apart the factors that differ between subjects and those that move within.

Where each biomarker has one factor of each kind, many rotations are as sparse as the true one, and
sparsity alone picks among them by chance. They differ in that the mixed ones correlate highly,
within subjects if not overall. So where some dimension stands still, correlations have a cost.
"""

import numpy as np
from scipy.linalg import eigh

from dfa4sil.interfaces import Array
from dfa4sil.start.consensus.oblique import varimax
from dfa4sil.start.factor_analysis import Evidence

# A dimension stands still if less of its variance than this lies within subjects.
_STILL = 0.1


def parted_by_level(evidence: Evidence) -> list[Array]:
    """T such that loadings·T has simple structure within each kind; none if all are of one kind."""
    if evidence.within is None or len(evidence.within) == 1:
        return []
    shares, vectors = eigh(evidence.within, evidence.covariance)
    ratios = shares[1:] / shares[:-1]
    # Where all are slow, those that are slowest are no kind of their own.
    if shares[0] > _STILL or ratios.max() < 0.5 / _STILL:
        return []
    kinds = np.split(np.linalg.inv(vectors).T, [1 + ratios.argmax()], axis=1)
    return [np.hstack([kind @ varimax((evidence.loadings @ kind)[None])[0] for kind in kinds])]


def independence(evidence: Evidence, mixing: np.ndarray, biomarkers: int) -> float:
    """The log prior of the factors mixing·y: an LKJ density for their correlations at each level.

    A correlation of 0.7 costs about as much as a quarter of the biomarkers' loadings, and one of
    0.4 a fourth of that. So real zeros still overrule it.
    """
    assert evidence.within is not None
    total = 0.0
    # Within subjects, a mixture's correlation is near 1, and needs less weight to be noticed.
    for weight, level in ((2.0, evidence.covariance), (0.5, evidence.within)):
        covariance = mixing @ level @ mixing.T
        total += weight * (np.linalg.slogdet(covariance)[1] - np.log(np.diag(covariance)).sum())
    return biomarkers * float(total)
