"""How far each visit's factors lie from their mean, by scores that owe nothing to the kernel."""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.cliques import WIDTHS
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction.own_visits import Cohort, Draw
from dfa4sil.prediction.scores import Scorer
from dfa4sil.results.draws import Draws
from dfa4sil.results.prediction import own_visits


def gaussian_cells(draws: Draws, cohort: Cohort, draw: Draw) -> tuple[Array, Array]:
    """Each cell's standardised value and the variance of its noise, each (visits, p).

    A count, a censored value or one with heavy tails has those of its site approximation. A guess
    from the cell alone would be biased wherever many are zero or censored.
    """
    study = cohort.study
    cells, plain = draws.measurement.cells(study, draws.units), draws.plugin("residual")
    plain = plain.variances(draw.residual)[1]
    if cells.gaussian:
        return cells.values, np.broadcast_to(plain, cells.values.shape)
    values, noise = np.empty((2, *cells.values.shape))
    for _, rows, own in own_visits(draws, cohort, WIDTHS[-1]):
        sites = own.settle(draw)[0]
        values[rows], noise[rows] = sites.values, plain * sites.scales + sites.extra
    return np.where(np.isnan(cells.values), np.nan, values), noise


def unshrunken_scores(
    draws: Draws, cohort: Cohort, draw: Draw, values: Array, noise: Array
) -> tuple[Array, Scorer]:
    """Bartlett's, from `gaussian_cells`, aligned, (visits, k), and what made them.

    A score is NaN where the visit's biomarkers do not show its factor.
    """
    residual = draws.plugin("residual")
    if draw.effects is not None:
        design = np.nan_to_num(
            draws.measurement.adjustment.design(cohort.study.covariates_by_visit)
        )
        values = values - draw.effects[0] - design @ draw.effects[1:]
    if (lines := residual.trend(draw.residual, draws.units.times(cohort.model_times))) is not None:
        values = lines = values - lines  # so that a large study holds one table less
    serial = residual.serial(draw.residual, np.zeros(1))
    weights = noise + (residual.variances(draw.residual)[0] + (0.0 if serial is None else serial))
    np.divide(~np.isnan(values), weights, out=weights)
    scorer = Scorer.of(draw.loadings[:, draw.order] * draw.sign, weights)
    return scorer.scores(values), scorer


def deviations(draws: Draws, cohort: Cohort) -> tuple[Array, Array]:
    """Those scores less the mean, and their errors' variances, each (visits, k)."""
    draw, times = draws.typical(), draws.units.times(cohort.model_times)
    scores, scorer = unshrunken_scores(draws, cohort, draw, *gaussian_cells(draws, cohort, draw))
    means = design_matrix(draws.plugin("mean"), times, cohort.study.covariates_by_visit) @ draw.mean
    return scores - means[:, draw.order] * draw.sign, np.diagonal(scorer.covariance, 0, 1, 2)
