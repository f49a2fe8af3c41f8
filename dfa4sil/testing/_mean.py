"""The checks of a mean."""

import numpy as np
import pandas as pd

from dfa4sil.interfaces import Array, Mean
from dfa4sil.results.contents import contents
from dfa4sil.results.summaries import mean_draws
from dfa4sil.testing import _recovery
from dfa4sil.testing._examination import Examination, call, finite_array, reopened, require


def check_mean(
    mean: str | Mean | type[Mean], *, covariates: pd.DataFrame | None = None, seed: int = 0
) -> list[str]:
    """Check that a mean's design predicts as it was fitted, and that a fit recovers it.

    Args:
        mean: The plugin.
        covariates: Example subjects, one a row. The default has `group` ("a" or "b") and `age`.
        seed: Of the simulation.
    """
    exam = Examination(Mean, mean, seed)
    rng = exam.rng
    if covariates is None:
        covariates = pd.DataFrame({"group": ["a", "b"] * 50, "age": rng.normal(50, 10, 100)})
    examples = pd.DataFrame(covariates)

    def subjects(_: np.random.Generator, n: int) -> pd.DataFrame:
        return examples.iloc[np.arange(n) % len(examples)].reset_index(drop=True)

    times, rows = rng.permutation(np.linspace(0, 1, 400)), subjects(rng, 400)
    with exam.stage("the design"):
        prepared = call(exam.plugin.prepare, times, rows)
        require(isinstance(prepared, Mean), "`prepare` must return a copy of the mean.")
        design = call(prepared.design, times, rows)
        require(np.ndim(design) == 2, "`design` must be a matrix, with one row a visit.")
        m = np.shape(design)[1]
        design = finite_array(design, (len(times), m), "`design`")
    with exam.stage("prediction"):
        clone = reopened(prepared)
        for part in (slice(0, 1), slice(1, 2), slice(3, 12)):
            again = clone.design(times[part], rows.iloc[part])
            require(
                np.shape(again) == design[part].shape and np.allclose(again, design[part]),
                "a visit's row of `design` changes with the other visits that are passed, so "
                "predictions would be wrong. Learn knots, levels and centres in `prepare`, and "
                "keep them as settings.",
            )
        outside = prepared.design(np.array([-0.5, 2.0]), rows.iloc[:2])
        finite_array(outside, (2, m), "`design` at the times -0.5 and 2, outside the study,")
    with exam.stage("the prior precision"):
        precision = finite_array(call(prepared.precision, m), (m, m), "`precision`")
        require(np.allclose(precision, precision.T), "`precision` must be symmetric.")
        values = np.linalg.eigvalsh(precision)
        require((values > -1e-9).all(), "`precision` has a negative eigenvalue.")
        require(
            not m or np.linalg.matrix_rank(precision + design.T @ design) == m,
            "the columns of `design` are collinear, and `precision` does not settle them.",
        )

    # The mean's nearest approach to a smooth curve for each factor, at a size near the factors'.
    curves = np.column_stack([1.5 * times, np.sin(4 * times)])
    curves += (
        0.5 * design @ rng.standard_normal((m, 2)) / np.linalg.norm(design, axis=1).max(initial=1)
    )
    coefficients = np.linalg.lstsq(design, curves - curves.mean(axis=0))[0]

    def factor_mean(at: Array, table: pd.DataFrame) -> Array:
        return prepared.design(at / _recovery.SPAN, table) @ coefficients

    with exam.stage("recovery"):
        study, truth = _recovery.small_study(rng, covariates=subjects, factor_mean=factor_mean)
        result = _recovery.recovered(exam, study, truth)
        grid, some = np.linspace(0.1, 0.9, 5) * _recovery.SPAN, study.covariates.iloc[:10]
        found = mean_draws(contents(result).draws, grid, some).mean(axis=0).reshape(-1, 2)
        wanted = factor_mean(np.tile(grid, len(some)), some.iloc[np.arange(len(some)).repeat(5)])
        # The biomarkers' own means take up any constant.
        error = (found - wanted).std(axis=0).max()
        require(
            error < max(0.5 * wanted.std(axis=0).max(), 0.3),
            f"in a simulation, the fitted mean was off by {error:.2f} standard deviations of the "
            "factor. Is `precision` too large?",
        )
    return _recovery.check_file(exam, result)
