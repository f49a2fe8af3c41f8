"""Posterior predictions as mixtures over draws, worked through in chunks of bounded size."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.cliques import Width
from dfa4sil.model.specification import model_times
from dfa4sil.prediction.conditioning import Conditioner
from dfa4sil.prediction.neighbours import neighbourhoods
from dfa4sil.prediction.own_visits import Cohort, OwnVisits
from dfa4sil.prediction.queries import Queries
from dfa4sil.prediction.segments import Segments
from dfa4sil.results.draws import Draws
from dfa4sil.results.forecast import Forecast, quantiles
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study
from dfa4sil.study.wording import listing, quote, warn

# Each draw contributes an exact Gaussian, so a few hundred give smooth quantiles.
MIXTURE_DRAWS = 200
# Long series leave the loadings little uncertainty to average over.
_LONG_SERIES_DRAWS = 20
_CHUNK_NUMBERS = 1e7
# Wider than a fit can afford, and the same for all fits, so that their likelihoods compare.
_WIDTH = Width(32, 32, 100)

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
        warn(
            f"The history lacks {fitted.n_biomarkers - len(shared)} of the fit's biomarkers, and "
            f"has others, such as {unknown!r}, that are left out. Check their spelling."
        )
    if history.steps != fitted.steps:
        warn(
            f"The fitted study was prepared by {list(fitted.steps)} and the history by "
            f"{list(history.steps)}; its values are used as they are. If they are raw, pass "
            "history.prepare_like(fit.study)."
        )
    study = history._reindexed(fitted.biomarkers, fitted)
    for name in draws.measurement.adjustment.names:
        if name not in study.covariates_by_visit:
            raise Dfa4silError(
                f"The fit adjusted for {quote(name)}, and the history has no such covariate. "
                "Read it as the fitted study was read."
            )
    warn_of_new_levels(draws, study.covariates_by_visit, "the history")
    return Cohort(study, model_times(draws.plugin("time_grid"), study))


def warn_of_new_levels(draws: Draws, covariates: pd.DataFrame, where: str) -> None:
    for name, levels in draws.measurement.adjustment.new_levels(covariates).items():
        warn(
            f"The fit has no effect for {listing(levels)} of {quote(name)} in {where}, so the "
            "average of its other levels stands in. Check the spelling, or refit with these visits."
        )


def _chunks(cohort: Cohort, subjects: Integers, k: int, per_query: float) -> list[Integers]:
    """The queries in order of subject, cut so that no piece needs much memory."""
    return _pieces(np.diff(cohort.study.offsets), subjects, cohort.study.n_biomarkers, k, per_query)


def _pieces(
    sizes: Integers, subjects: Integers, p: int, k: int, per_query: float
) -> list[Integers]:
    order = np.argsort(subjects, kind="stable")
    q = sizes[subjects[order]]
    first = np.diff(subjects[order], prepend=-1) > 0
    cost = np.cumsum(per_query + q * (6 * k * k + p) + first * q * q * (4 * k * k + p))
    pieces = np.split(order, np.flatnonzero(np.diff(cost // _CHUNK_NUMBERS)) + 1)
    return [piece for piece in pieces if len(piece)]


def _components(draws: Draws, most: int) -> Integers:
    return draws.spaced(min(most, _LONG_SERIES_DRAWS) if draws.approximate else most)


def conditioners(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    per_query: float,
    smooth: bool = False,
    given: pd.DataFrame | None = None,
) -> Iterator[tuple[Integers, Conditioner]]:
    """Some queries' positions, and their conditioner, for what is asked of each query alone.

    `per_query` is how many numbers the caller will hold for each.
    """
    study, k = cohort.study, draws.covariance.k
    if draws.approximate and len(times):
        segments, owners = neighbourhoods(study, subjects, times)
    else:
        segments, owners = Segments.whole(study.offsets, np.arange(study.n_subjects)), subjects
    for piece in _pieces(segments.sizes, owners, study.n_biomarkers, k, per_query):
        used, owner = np.unique(owners[piece], return_inverse=True)
        known = None if given is None else given.iloc[piece]
        asked = subjects[piece], times[piece], smooth, known
        yield piece, Conditioner(draws, cohort, *asked, (segments.take(used), owner))


def own_visits(
    draws: Draws, cohort: Cohort, width: Width | None
) -> Iterator[tuple[Integers, slice, OwnVisits]]:
    """Some subjects, the rows of their visits, and what conditions on those."""
    study, k = cohort.study, draws.covariance.k
    sizes = np.diff(study.offsets)
    # As long as a whole series with as many pairs of visits.
    lengths = sizes if width is None else np.sqrt(width.powers(sizes, 2)).astype(np.int64)
    for piece in _pieces(lengths, np.arange(len(sizes)), study.n_biomarkers, k, 0):
        rows = slice(study.offsets[piece[0]], study.offsets[piece[-1] + 1])
        yield piece, rows, OwnVisits(draws, cohort, Segments.whole(study.offsets, piece), width)


def mixtures(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    quantity: Quantity,
    smooth: bool = False,
    most: int = MIXTURE_DRAWS,
    given: pd.DataFrame | None = None,
) -> Iterator[tuple[Integers, Array, Array]]:
    """Some queries' positions, and their components' means and variances, (draws, queries, width).

    Biomarkers are standardised latent values. `given` has covariates, one row a query.
    """
    chosen, k = _components(draws, most), draws.covariance.k
    width = k if quantity == "factors" else cohort.study.n_biomarkers
    held = 2 * len(chosen) * width
    for piece, conditioner in conditioners(draws, cohort, subjects, times, held, smooth, given):
        means, variances = np.empty((2, len(chosen), len(piece), width))
        with one_blas_thread():
            for s, index in enumerate(chosen):
                conditioner.condition(draws.draw(index))
                means[s], variances[s] = getattr(conditioner, quantity)()
        yield piece, means, variances


def forecasts(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    known: pd.DataFrame | tuple[Study, Integers] | None = None,
    most: int = MIXTURE_DRAWS,
) -> Iterator[tuple[Integers, Forecast]]:
    """Some queries' positions, and the predictive distribution of their measurements.

    `known` has covariates, one row a query, or is a study and the rows of it that were hidden,
    whose covariates and depths the queries then have.
    """
    given = known[0].visit_covariates.iloc[known[1]] if isinstance(known, tuple) else known
    for piece, *moments in mixtures(
        draws, cohort, subjects, times, "biomarkers", False, most, given
    ):
        if isinstance(known, tuple):
            at = Queries.of(known[0], known[0].visit_subjects[known[1][piece]], times[piece], None)
        else:
            own = None if known is None else known.iloc[piece]
            at = Queries.of(cohort.study, subjects[piece], times[piece], own)
        yield piece, Forecast.of(draws, _components(draws, most), moments[0], moments[1], at)


def predict(
    draws: Draws,
    cohort: Cohort,
    subjects: Integers,
    times: Array,
    quantity: Quantity,
    probabilities: Array,
    smooth: bool = False,
    given: pd.DataFrame | None = None,
) -> Array:
    """Quantiles at each query, (probabilities, queries, width), in the study's units."""
    width = draws.order.shape[1] if quantity == "factors" else cohort.study.n_biomarkers
    out = np.empty((len(probabilities), len(subjects), width))
    if quantity == "biomarkers":
        for piece, forecast in forecasts(draws, cohort, subjects, times, given):
            out[:, piece] = forecast.quantiles(probabilities)
        return out
    for piece, means, variances in mixtures(draws, cohort, subjects, times, quantity, smooth):
        out[:, piece] = quantiles(means, variances, probabilities)
    return out


def log_likelihoods(draws: Draws, cohort: Cohort, chosen: Integers) -> Array:
    """Each subject's log density of all its values, under each chosen draw, (draws, n)."""
    out = np.empty((len(chosen), cohort.study.n_subjects))
    for piece, _, conditioner in own_visits(draws, cohort, _WIDTH if draws.approximate else None):
        with one_blas_thread():
            for s, index in enumerate(chosen):
                conditioner.condition(draws.draw(index))
                out[s, piece] = conditioner.log_likelihood()
    return out


def log_predictive_density(draws: Draws, cohort: Cohort, most: int = MIXTURE_DRAWS) -> Array:
    """That density, averaged over the posterior, (n,)."""
    chosen = _components(draws, most)
    return logsumexp(log_likelihoods(draws, cohort, chosen), axis=0) - np.log(len(chosen))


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
