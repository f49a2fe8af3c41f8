"""Factors that explain little variance, but have a course in time that all subjects share.

A mean course has a handful of coefficients where the subjects' own paths have hundreds, so it
stands out from far more noise than a factor analysis can bear.
"""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.start.consensus.sample import Sample

_MOST_CURVES = 5
# A course of one or two biomarkers is their own trend, and no factor.
_OWN = 2


def further_course(sample: Sample, loadings: Array, noise_sd: Array) -> tuple[Array, float]:
    """The loadings, (p,), of the largest shared course that `loadings` leave, and its recurrence.

    That is the congruence to expect in a new cohort, from those between the halves.
    """
    ragged, white = sample.ragged, loadings / noise_sd[:, None]
    curves, span = _curves(ragged.times), np.linalg.qr(white)[0]
    if curves.shape[1] == 1:
        return np.zeros(len(loadings)), 0.0
    # The factors are regressed out of each visit, over the biomarkers that it has.
    left, seen = ragged.values / noise_sd, ragged.observed
    for _ in range(1 if seen.all() else 10):
        left = left - (left @ span) @ span.T * seen

    def course(subjects: Array) -> Array:
        """Each biomarker's coefficients on the curves, shrunk by a few imagined visits."""
        weighted = curves * np.repeat(subjects, ragged.sizes)[:, None]
        m = curves.shape[1]
        grams = seen.T @ (weighted[:, :, None] * curves[:, None]).reshape(len(curves), -1)
        grams = grams.reshape(-1, m, m) + 2 * np.eye(m)
        return np.linalg.solve(grams, (left.T @ weighted)[:, :, None])[:, 1:, 0]

    def shape(coefficients: Array) -> Array:
        return np.linalg.svd(coefficients, full_matrices=False)[2][0]

    whole = course(sample.weights)
    column = whole @ shape(whole)
    shared, cosines = np.argsort(np.abs(column))[:-_OWN], []
    for pair in sample.members:
        both = [course(sample.weights * half) for half in pair]
        # The shape comes from one half alone, so that chance favours no agreement.
        for own in both:
            one, other = ((half @ shape(own))[shared] for half in both)
            cosines.append(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))
    congruence = max(float(np.mean(cosines)), 0.0)
    return _sparsest(column, white) * noise_sd, 2 * congruence / (1 + congruence)


def _curves(times: Array) -> Array:
    """A constant, then slow cosines in the rank of time; orthogonal, with mean squares of 1."""
    distinct, place, counts = np.unique(times, return_inverse=True, return_counts=True)
    ranks = ((np.cumsum(counts) - counts / 2) / len(times))[place]
    orders = np.arange(min(_MOST_CURVES + 1, len(distinct)))
    return np.linalg.qr(np.cos(np.pi * ranks[:, None] * orders))[0] * np.sqrt(len(times))


def _sparsest(column: Array, others: Array) -> Array:
    """With any multiples of `others` added that leave it few large loadings (Cauchy regression)."""
    left = column
    for _ in range(20):
        root = 1 / np.sqrt(left**2 + np.median(left**2) + 1e-300)
        left = column - others @ np.linalg.lstsq(others * root[:, None], column * root)[0]
    return left
