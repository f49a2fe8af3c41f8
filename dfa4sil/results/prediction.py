"""Posterior predictions as mixtures over draws, worked through in chunks of bounded size."""

import warnings
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy.special import logsumexp, ndtri

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.conditioning import Cohort, Conditioner
from dfa4sil.model.conditioning_loops import mixture_quantiles
from dfa4sil.model.specification import model_times
from dfa4sil.results.draws import Draws
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study

# Each draw contributes an exact Gaussian, so a few hundred give smooth quantiles.
MIXTURE_DRAWS = 200
_CHUNK_NUMBERS = 1e7

Quantity = Literal["factors", "biomarkers"]


def new_cohort(draws: Draws, fitted: Study, history: object) -> Cohort:
    """Subjects from outside the fit, with their biomarkers in the fit's order."""
    if not isinstance(history, Study):
        raise Dfa4silError(
            f"history= takes a Study, not a {type(history).__name__}. Make one with read_study."
        )
    columns = {name: g for g, name in enumerate(history.biomarkers)}
    shared = [g for g, name in enumerate(fitted.biomarkers) if name in columns]
    if not shared:
        raise Dfa4silError(
            f"The history has none of the fit's biomarkers, such as {fitted.biomarkers[0]!r}."
        )
    if len(shared) < min(len(columns), fitted.n_biomarkers):
        unknown = next(name for name in columns if name not in fitted.biomarkers)
        warnings.warn(
            f"The history lacks {fitted.n_biomarkers - len(shared)} of the fit's biomarkers, and "
            f"has others, such as {unknown!r}, that are left out. Check their spelling.",
            Dfa4silWarning,
            stacklevel=4,
        )
    if history.steps != fitted.steps:
        warnings.warn(
            f"The fitted study was prepared by {list(fitted.steps)} and the history by "
            f"{list(history.steps)}; its values are used as they are. If they are raw, pass "
            "history.prepare_like(fit.study).",
            Dfa4silWarning,
            stacklevel=4,
        )
    study = history._reindexed(fitted.biomarkers, fitted)
    return Cohort(study, model_times(draws.plugin("time_grid"), study))


def _chunks(cohort: Cohort, subjects: Integers, k: int, per_query: float) -> list[Integers]:
    """The queries in order of subject, cut so that no piece needs much memory."""
    order = np.argsort(subjects, kind="stable")
    q, p = np.diff(cohort.study.offsets)[subjects[order]], cohort.study.n_biomarkers
    first = np.diff(subjects[order], prepend=-1) > 0
    cost = np.cumsum(per_query + q * (6 * k * k + p) + first * q * q * (4 * k * k + p))
    pieces = np.split(order, np.flatnonzero(np.diff(cost // _CHUNK_NUMBERS)) + 1)
    return [piece for piece in pieces if len(piece)]


def mixtures(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    quantity: Quantity,
    smooth: bool = False,
    most: int = MIXTURE_DRAWS,
) -> Iterator[tuple[Integers, Array, Array]]:
    """Some queries' positions, and their components' means and variances, (draws, queries, width).

    Biomarkers are standardised.
    """
    chosen, k = draws.spaced(most), draws.covariance.k
    width = k if quantity == "factors" else cohort.study.n_biomarkers
    for piece in _chunks(cohort, subjects, k, 2 * len(chosen) * width):
        conditioner = Conditioner(draws, cohort, subjects[piece], times[piece], smooth)
        means, variances = np.empty((2, len(chosen), len(piece), width))
        with one_blas_thread():
            for s, index in enumerate(chosen):
                conditioner.condition(draws.draw(index))
                means[s], variances[s] = getattr(conditioner, quantity)()
        yield piece, means, variances


def quantiles(means: Array, variances: Array, probabilities: Array) -> Array:
    """Quantiles of the mixtures over the first axis, (probabilities, ...)."""
    shape = means.shape[1:]
    means, variances = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in (means, variances))
    return mixture_quantiles(means, variances, ndtri(probabilities)).reshape(-1, *shape)


def predict(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    quantity: Quantity,
    probabilities: Array,
    smooth: bool = False,
) -> Array:
    """Quantiles at each query, (probabilities, queries, width), in the study's units."""
    width = draws.order.shape[1] if quantity == "factors" else cohort.study.n_biomarkers
    out = np.empty((len(probabilities), len(subjects), width))
    for piece, means, variances in mixtures(draws, cohort, subjects, times, quantity, smooth):
        out[:, piece] = quantiles(means, variances, probabilities)
    if quantity == "biomarkers":
        out *= draws.units.spread
        out += draws.units.centre
    return out


def log_predictive_density(draws: Draws, cohort: Cohort, most: int = MIXTURE_DRAWS) -> Array:
    """Each subject's log density of all its values, averaged over the posterior, (n,)."""
    study, chosen = cohort.study, draws.spaced(most)
    subjects, out = np.arange(study.n_subjects), np.empty(study.n_subjects)
    for piece in _chunks(cohort, subjects, draws.covariance.k, len(chosen)):
        conditioner = Conditioner(draws, cohort, piece, study.times[study.offsets[piece]])
        values = []
        with one_blas_thread():
            for index in chosen:
                conditioner.condition(draws.draw(index))
                values.append(conditioner.log_likelihood())
        out[piece] = logsumexp(values, axis=0) - np.log(len(chosen))
    return out


def sample_factors(
    draws: Draws, cohort: Cohort, subjects: Integers, times: Array, n: int, rng: np.random.Generator
) -> Array:
    """Joint draws of the smooth factors, (n, subjects, times, k)."""
    k, chosen = draws.covariance.k, np.arange(n) * draws.count // n
    out = np.empty((n, len(subjects), len(times), k))
    size = (len(times) * k) ** 2 + 20 * len(times) * k * k
    for piece in _chunks(cohort, subjects, k, size):
        asked = np.repeat(subjects[piece], len(times)), np.tile(times, len(piece))
        conditioner = Conditioner(draws, cohort, *asked, smooth=True)
        roots: dict[int, Array] = {}
        with one_blas_thread():
            for s, index in enumerate(chosen):
                conditioner.condition(draws.draw(int(index)))
                values = conditioner.sample(rng, roots if len(draws.kernels) == 1 else {})
                out[s, piece] = values.reshape(len(piece), len(times), k)
    return out
