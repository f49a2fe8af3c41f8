"""Each value against its prediction from the subject's other visits.

They are quantile residuals (Dunn and Smyth, 1996), and so standard normal wherever the model
holds. For a Gaussian value that is (value − mean)/SD.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from dfa4sil.interfaces import Array, Integers, ScaleMixture
from dfa4sil.model.indexing import ranges
from dfa4sil.model.observation.hidden_cells import Linked
from dfa4sil.model.observation.measurement import Part
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results.draws import Draws
from dfa4sil.results.forecast import Forecast
from dfa4sil.results.prediction import forecasts
from dfa4sil.study.copies import copied_subjects

# A prediction's mean and variance hardly differ between draws.
_DRAWS = 10
# A visit costs the cube of those that it is given, and distant ones add little.
_MOST_OTHERS = 20
_CELLS_AT_ONCE = 2e6


def _each_visit_hidden(draws: Draws, cohort: Cohort) -> Iterator[tuple[Integers, Forecast]]:
    """Some visits, and their forecast from a copy of the subject in which that visit is blank."""
    study, visits = cohort.study, np.arange(cohort.study.n_visits)
    first, end = study.offsets[study.visit_subjects], study.offsets[study.visit_subjects + 1]
    sizes = np.minimum(end - first, _MOST_OTHERS + 1)
    starts = np.clip(visits - _MOST_OTHERS // 2, first, end - sizes)
    batches = np.cumsum(sizes) * study.n_biomarkers // _CELLS_AT_ONCE
    for hidden in np.split(visits, np.flatnonzero(np.diff(batches)) + 1):
        rows = ranges(starts[hidden], sizes[hidden])
        blank = (rows == np.repeat(hidden, sizes[hidden]))[:, None]
        values, sides = np.where(blank, np.nan, study.values[rows]), study.censored[rows] * ~blank
        rest = copied_subjects(study, rows, sizes[hidden], values=values, censored=sides)
        asked = Cohort(rest, cohort.model_times[rows]), np.arange(len(hidden)), study.times[hidden]
        for piece, forecast in forecasts(draws, *asked, (study, hidden), _DRAWS):
            yield hidden[piece], forecast


def residuals(draws: Draws, cohort: Cohort, seed: int) -> tuple[Array, Array]:
    """The residuals, and the predicted values in the study's units, each (visits, p)."""
    study, rng = cohort.study, np.random.default_rng(seed)
    found, expected = np.full((2, *study.values.shape), np.nan)
    for rows, forecast in _each_visit_hidden(draws, cohort):
        for part in draws.measurement.parts:
            cells = np.ix_(rows, part.columns)
            values, seen = study.values[cells].ravel(), ~np.isnan(study.values[cells]).ravel()
            mean, variance = (moment[seen] for moment in forecast.latent(part.columns))
            own = np.full((2, len(values)), np.nan)
            if isinstance(part.likelihood, ScaleMixture):
                noise = forecast.noise.mean(axis=0) * draws.units.spread**2
                noise = np.tile(noise[0, part.columns], len(rows))[seen]
                gaps, sides = values[seen] - mean, study.censored[cells].ravel()[seen]
                own[:, seen] = _of_values(part.likelihood, gaps, sides, variance, noise, rng), mean
            elif seen.any():
                own[0, seen] = _of_latent_values(part, values[seen], mean, variance, rng)
                own[1, seen] = part.likelihood.quantiles(np.array([0.5]), mean, variance)[0]
            found[cells], expected[cells] = own.reshape(2, len(rows), -1)
    return found, expected


def _of_values(
    likelihood: ScaleMixture,
    gaps: Array,
    sides: np.ndarray,
    variance: Array,
    noise: Array,
    rng: np.random.Generator,
) -> Array:
    """From the log probability of each value's own tail, which stays exact however far out.

    A censored value is put at a random place in the tail beyond its limit.
    """
    towards, tail = np.where(sides == 0, np.sign(gaps), sides), np.full(len(gaps), -np.inf)
    for scale, log_weight in zip(*likelihood.mixture(), strict=True):
        sd = np.sqrt(variance + (scale - 1) * noise)
        tail = np.logaddexp(tail, log_weight + log_ndtr(-towards * gaps / sd))
    tail[sides != 0] -= rng.standard_exponential(np.count_nonzero(sides))
    return -towards * ndtri_exp(np.minimum(tail, -1e-300))


def _of_latent_values(
    part: Part, values: Array, mean: Array, variance: Array, rng: np.random.Generator
) -> Array:
    """A likelihood has no distribution function, so each latent value is drawn given its count."""
    places, n = np.arange(len(values)), len(values)
    cells = Linked(places, places, values, np.zeros(n), np.ones(n), part.likelihood)
    _, given, left = cells.moments(mean, variance)
    return (given + np.sqrt(left) * rng.standard_normal(n) - mean) / np.sqrt(variance)
