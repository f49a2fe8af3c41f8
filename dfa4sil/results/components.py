"""The model's variance of each standardised biomarker over the fitted visits, term by term."""

from collections.abc import Iterator
from functools import cache

import attrs
import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction.own_visits import Cohort, Draw
from dfa4sil.results.draws import Draws

COMPONENTS = ("trend", "covariates", "factors", "subject", "drift", "noise")
_MOST_DRAWS, _TIMES = 400, 50


@attrs.frozen(eq=False)
class Terms:
    """Under one draw. Whatever is by factor is in that draw's own labels.

    Attributes:
        covariance: Of the factors about their mean, (k, k).
        means: The factors' mean at each visit, (visits, k).
        lines: Each biomarker's own mean at typical times, (times, p).
        residual: The variances of the random intercept, the drift and the noise, (3, p).
    """

    draw: Draw
    covariance: Array
    means: Array
    lines: Array
    residual: Array


def terms(draws: Draws, cohort: Cohort, most: int = _MOST_DRAWS) -> Iterator[Terms]:
    """For some draws, or for each refit."""
    study, times = cohort.study, draws.units.times(cohort.model_times)
    design = design_matrix(draws.plugin("mean"), times, study.covariates_by_visit)
    typical, residual = _typical(times), draws.plugin("residual")
    # The factors' covariance is averaged over the visits, in case it changes with time.
    pairs = typical, typical, np.ones(len(typical), dtype=bool)
    covariance = cache(lambda j: draws.covariance.table(draws.kernels[j], *pairs).mean(axis=0))
    tails, nothing = draws.measurement.noise_factors(study.n_biomarkers), np.zeros((1, 1))
    for s in draws.spaced(most):
        draw = draws.draw(s)
        means = design @ draw.mean
        means = means[draws.members[s][study.visit_subjects]] if draws.members.size else means
        lines = residual.trend(draw.residual, typical)
        serial = residual.serial(draw.residual, np.zeros(1))
        intercept, noise = residual.variances(draw.residual)
        own = np.broadcast_arrays(intercept, 0.0 if serial is None else serial[0], noise * tails)
        lines = nothing if lines is None else lines
        yield Terms(draw, covariance(s % len(draws.kernels)), means, lines, np.array(own))


def _typical(times: Array) -> Array:
    return np.quantile(times, (np.arange(_TIMES) + 0.5) / _TIMES)


def variance_components(draws: Draws, cohort: Cohort) -> Array:
    """The posterior mean share of each of COMPONENTS, (p, components)."""
    adjustment, shares = draws.measurement.adjustment, []
    # A biomarker's own line and the factors' mean can cancel, so they are taken together.
    nearest = np.argsort(np.argsort(cohort.model_times, kind="stable")) * _TIMES
    nearest //= len(nearest)
    for one in terms(draws, cohort, _MOST_DRAWS // 4):
        loadings, means = one.draw.loadings, one.means - one.means.mean(axis=0)
        trend = np.sum(loadings * (loadings @ (means.T @ means)), axis=1) / len(means)
        if len(one.lines) > 1:
            by_time = np.array([np.bincount(nearest, column, _TIMES) for column in means.T])
            both = np.einsum("ga,at,tg->g", loadings, by_time, one.lines) / len(means)
            trend = np.maximum(trend + 2 * both + one.lines.var(axis=0), 0.0)
        effects = np.zeros((0, len(loadings))) if one.draw.effects is None else one.draw.effects[1:]
        covariates = np.sum(effects * (adjustment.covariance @ effects), axis=0)
        factors = np.sum(loadings * (loadings @ one.covariance), axis=1)
        parts = np.vstack([trend, covariates, factors, one.residual]).T
        shares.append(parts / parts.sum(axis=1, keepdims=True))
    return np.mean(shares, axis=0)
