"""Two checks of the factors' residuals against the clock: a missed course, and informative visits.

Both first add up the evidence of each unit, which is a subject or a cluster. So neither rests on
the kernel being right.
"""

import numpy as np
from scipy.special import chdtrc, stdtr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.specification import Specification
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results.deviations import deviations
from dfa4sil.results.doubts import Doubt
from dfa4sil.results.draws import Draws

_BINS = 24
# The chance of each doubt about a fit that is right, and the share of a factor's variance that a
# finding must explain, so that a large study is not warned of a trifle.
_FALSE_ALARM, _LEAST_SHARE = 0.01, 0.02


def timing_doubts(draws: Draws, spec: Specification, clusters: Integers | None) -> list[Doubt]:
    study, residuals = spec.study, deviations(draws, Cohort(spec.study, spec.times))[0]
    ranks = np.searchsorted(np.sort(study.times), study.times)
    bins = np.unique(ranks * _BINS // len(ranks), return_inverse=True)[1]
    closeness, subjects = _closeness(study.times, study.offsets, bins), study.visit_subjects
    units = subjects if clusters is None else clusters[subjects]
    weights = np.ones(len(units)) if spec.weights is None else spec.weights[subjects]
    found = np.ones((2, residuals.shape[1], 2))
    for a, seen in enumerate(~np.isnan(residuals.T) & (weights > 0)):
        if len(np.unique(units[seen])) > 2:
            rows = residuals[seen, a], bins[seen], units[seen], weights[seen]
            found[:, a] = _course(*rows, subjects[seen]), _informative(*rows, closeness[seen])
    advice = {
        "time_pattern": (
            'Use mean="trend" with its smoothness left to the data, or give it a larger `size`.'
        ),
        "informative_visits": (
            "Keep only the scheduled visits, or compare the groups at a visit that everyone had."
        ),
    }
    doubts = []
    for (kind, text), (p, share) in zip(advice.items(), found.mT, strict=True):
        if (which := (p < _FALSE_ALARM / len(p)) & (share > _LEAST_SHARE)).any():
            figures = {"share": share[which].max(), "p": p[which].min()}
            doubts.append(Doubt(kind, np.flatnonzero(which) + 1, figures, text))
    return doubts


def _centred(values: Array, classes: Integers, weights: Array | None = None) -> Array:
    weights = np.ones(len(values)) if weights is None else weights
    sums, totals = (np.bincount(classes, x)[classes] for x in (weights * values, weights))
    return values - sums / totals


def _course(
    residuals: Array, bins: Integers, units: Integers, weights: Array, subjects: Integers
) -> tuple[float, float]:
    """The p-value of a shared course in the changes within subjects, and its share of variance.

    Levels would not do, as those who leave early are often unlike the rest. The sum of squares is
    referred to a scaled χ² with the moments that it would have if the units' signs were random.
    """
    sums = np.zeros((units.max() + 1, bins.max() + 1))
    np.add.at(sums, (units, bins), weights * _centred(residuals, subjects))
    sums /= np.sqrt(np.bincount(bins, weights) + 1e-300)
    own, total = (sums**2).sum(axis=1), (sums.sum(axis=0) ** 2).sum()
    variance = 2 * (np.sum((sums.T @ sums) ** 2) - own @ own)
    if not variance > 1e-12 * own.sum() ** 2:
        return 1.0, 0.0
    scale = variance / (2 * own.sum())
    share = (total - own.sum()) / (weights @ _centred(residuals, 0 * bins, weights) ** 2)
    return chdtrc(own.sum() / scale, total / scale), share


def _closeness(times: Array, offsets: Integers, bins: Integers) -> Array:
    """How much nearer each visit's neighbours are than is usual at its time, in logs.

    The gap after a last visit is not known, so dropping out does not count.
    """
    later, total = np.delete(np.arange(len(times)), offsets[:-1]), np.zeros(len(times))
    later = later[times[later] > times[later - 1]]
    for rows in (later, later - 1):
        total[rows] -= _centred(np.log(times[later] - times[later - 1]), bins[rows])
    return total.round(9)


def _informative(
    residuals: Array, bins: Integers, units: Integers, weights: Array, closeness: Array
) -> tuple[float, float]:
    """The p-value of a correlation between a factor and the closeness of visits, and its square."""
    x, y = (_centred(one, bins, weights) * np.sqrt(weights) for one in (closeness, residuals))
    sizes = np.bincount(units)
    sums = np.bincount(units, x * y)[sizes > 0] / np.sqrt(sizes[sizes > 0])
    if not (spread := sums.std(ddof=1)) > 1e-9:
        return 1.0, 0.0
    t = sums.mean() / spread * np.sqrt(len(sums))
    return 2 * stdtr(len(sums) - 1, -abs(t)), float((x @ y) ** 2 / (x @ x * (y @ y)))
