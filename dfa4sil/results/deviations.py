"""How far each visit's factors lie from their mean, by scores that owe nothing to the kernel."""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction.conditioning import Cohort
from dfa4sil.prediction.scores import Scorer
from dfa4sil.results.draws import Draws


def deviations(draws: Draws, cohort: Cohort) -> tuple[Array, Array]:
    """Bartlett's scores less the mean, aligned, and their errors' variances, each (visits, k).

    A score is NaN where the visit's biomarkers do not show its factor.
    """
    draw, residual, study = draws.typical(), draws.plugin("residual"), cohort.study
    times, covariates = draws.units.times(cohort.model_times), study.covariates_by_visit
    values = draws.units.values(draws.measurement.tamed(study))
    if draw.effects is not None:
        design = np.nan_to_num(draws.measurement.adjustment.design(covariates))
        values = values - draw.effects[0] - design @ draw.effects[1:]
    if (lines := residual.trend(draw.residual, times)) is not None:
        values = values - lines
    serial = residual.serial(draw.residual, np.zeros(1))
    variance = sum(residual.variances(draw.residual)) + (0.0 if serial is None else serial)
    scorer = Scorer.of(draw.loadings, ~np.isnan(values) / variance)
    means = design_matrix(draws.plugin("mean"), times, covariates) @ draw.mean
    errors = scorer.covariance[:, draw.order, draw.order]
    return (scorer.scores(values) - means)[:, draw.order] * draw.sign, errors
