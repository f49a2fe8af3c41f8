"""Factors that explain little variance, but have a course in time that all subjects share.

A mean course has a handful of coefficients where the subjects' own paths have hundreds, so it
stands out from far more noise than a factor analysis can bear.
"""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.loadings.scores import scores_of
from dfa4sil.results.stability import at_full_size
from dfa4sil.start.consensus.sample import Sample

# Two halves then have a congruence of ½: as much of a half's course is shared as is noise.
_RECURS = 2 / 3
# Of a factor's squared loadings. To part a smaller share would add more noise than it removes.
_BLEND = 0.2


def with_courses(
    sample: Sample, loadings: Array, noise_sd: Array, most: int, least: float = _RECURS
) -> Array:
    """These loadings, and each further course whose recurrence is `least`, up to `most` in all.

    A factor can be a blend of a course and of a like pattern by which subjects differ. So the
    courses are sought beside the factors as they vary about the mean course, which parts the two.
    Such a blend gives up its share of the course, and other factors are left as they are.
    """
    parted = _about_the_course(sample, loadings, noise_sd)
    while parted.shape[1] < most:
        column, recurrence = further_course(sample, parted, noise_sd)
        if recurrence < least:
            break
        shares = column @ (loadings - parted) / (column @ column + 1e-300)
        shares *= shares**2 * (column @ column) > _BLEND * (loadings**2).sum(axis=0)
        loadings, parted = np.c_[loadings - np.outer(column, shares), column], np.c_[parted, column]
    return loadings


def _about_the_course(sample: Sample, loadings: Array, noise_sd: Array) -> Array:
    """Each biomarker's regression on the factors, once the mean course is taken from both."""
    ragged, k = sample.ragged, loadings.shape[1]
    values = (ragged.values - sample.curves @ sample.course(ragged.values).T) * ragged.observed
    scores = scores_of(values / noise_sd, ragged.observed, loadings / noise_sd[:, None])
    weighted = scores * np.repeat(sample.weights, ragged.sizes)[:, None]
    products = (weighted[:, :, None] * scores[:, None]).reshape(len(scores), k * k)
    grams = (ragged.observed.T @ products).reshape(len(loadings), k, k) + np.eye(k)
    return np.linalg.solve(grams, (values.T @ weighted)[:, :, None])[:, :, 0]


def further_course(sample: Sample, loadings: Array, noise_sd: Array) -> tuple[Array, float]:
    """The loadings, (p,), of the largest shared course that `loadings` leave, and its recurrence.

    That is the congruence to expect in a new cohort, from those between the halves.
    """
    ragged, white = sample.ragged, loadings / noise_sd[:, None]
    if sample.curves.shape[1] == 1:
        return np.zeros(len(loadings)), 0.0
    left, seen = ragged.values / noise_sd, ragged.observed
    left = left - scores_of(left, seen, white) @ white.T * seen

    def course(members: np.ndarray | bool) -> Array:
        return sample.course(left, members)[:, 1:]

    def shape(coefficients: Array) -> Array:
        return np.linalg.svd(coefficients, full_matrices=False)[2][0]

    whole = course(True)
    column = whole @ shape(whole)
    # The course of one biomarker is its own trend, and no factor.
    shared, cosines = np.argsort(np.abs(column))[:-1], []
    for pair in sample.members:
        both = [course(half) for half in pair]
        # The shape comes from one half alone, so that chance favours no agreement.
        for own in both:
            one, other = ((half @ shape(own))[shared] for half in both)
            cosines.append(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))
    return _sparsest(column, white) * noise_sd, float(at_full_size(np.array(np.mean(cosines))))


def _sparsest(column: Array, others: Array) -> Array:
    """With any multiples of `others` added that leave it few large loadings (Cauchy regression)."""
    left = column
    for _ in range(20):
        root = 1 / np.sqrt(left**2 + np.median(left**2) + 1e-300)
        left = column - others @ np.linalg.lstsq(others * root[:, None], column * root)[0]
    return left
