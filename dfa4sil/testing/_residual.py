"""The checks of a residual."""

import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.residuals.residual_precision import CurrentResiduals, ResidualPrecision
from dfa4sil.runtime.arguments import check_count
from dfa4sil.testing import _exact_residual, _recovery
from dfa4sil.testing._examination import (
    Examination,
    call,
    finite_array,
    finite_parameters,
    require,
    same_layout,
)

_TIMES = np.array([0.0, 0.04, 0.25, 0.55, 1.0])
_SUBJECTS, _FEW_SUBJECTS, _BIOMARKERS = 60, 4, 200


def check_residual(
    residual: str | Residual | type[Residual], *, steps: int = 150, seed: int = 0
) -> list[str]:
    """Check that a residual is a covariance, and that `draw` finds its posterior.

    Many biomarkers are simulated from the residual itself, and `draw` starts far from the truth.
    With ample data a posterior draw is, on average, exactly as likely as the truth. A maximiser
    is more likely, and a biased or stuck sampler less.

    If it has `log_prior`, that must be the prior that `draw` samples under.

    Args:
        residual: The plugin.
        steps: Calls of `draw`, of which the last third are judged.
        seed: Of the simulations.
    """
    exam, steps = Examination(Residual, residual, seed), check_count("steps", steps, 30)
    plugin, p = exam.plugin, _BIOMARKERS
    with exam.stage("shapes"):
        truth = call(plugin.initial, np.full(p, 0.4), np.full(p, 0.6))
        finite_parameters(truth, "the result of `initial`", [(p,)])
    with exam.stage("positive definiteness"):
        root = np.linalg.cholesky(_covariance(plugin, truth, _TIMES))
    with exam.stage("the stationary distribution"):
        _check_posterior(plugin, truth, root, steps, exam.rng)
    if _recovery.serves_exact_engines(exam):
        with exam.stage("the prior density"):
            _exact_residual.check_signs(plugin, truth, _TIMES)
            # With few subjects the prior has a say.
            data = _simulated(plugin, truth, root, _FEW_SUBJECTS, exam.rng)
            _exact_residual.check_log_prior(plugin, truth, data, steps, exam.rng)
        _recovery.check_without_sampling(exam, *_recovery.small_study(exam.rng))
    return _recovery.check_in_a_fit(exam)


def _covariance(residual: Residual, parameters: Parameters, times: Array) -> Array:
    """Each biomarker's covariance at these times, (p, q, q), once it is known to be one."""
    p, grid = _BIOMARKERS, np.r_[times, np.linspace(0, 1, 16)]
    intercept, noise = finite_array(call(residual.variances, parameters), (2, p), "`variances`")
    require(
        (intercept >= 0).all() and (noise > 0).all(),
        "`variances` must give an intercept variance of 0 or more, and a positive noise variance.",
    )
    lags, q = np.abs(grid[:, None] - grid).ravel(), len(times)
    serial = call(residual.serial, parameters, lags)
    serial = np.zeros((len(lags), p)) if serial is None else serial
    matrices = finite_array(serial, (len(lags), p), "`serial`").T.reshape(p, len(grid), -1)
    least = np.linalg.eigvalsh(matrices).min()
    require(least > -1e-8, f"`serial` gives a covariance matrix with the eigenvalue {least:.2g}.")
    return matrices[:, :q, :q] + intercept[:, None, None] + noise[:, None, None] * np.eye(q)


def _simulated(
    residual: Residual, truth: Parameters, root: np.ndarray, n: int, rng: np.random.Generator
) -> CurrentResiduals:
    q, p = len(_TIMES), _BIOMARKERS
    values = (root @ rng.standard_normal((p, q, n))).T.reshape(n * q, p)
    if (trend := call(residual.trend, truth, _TIMES)) is not None:
        values += np.tile(finite_array(trend, (q, p), "`trend`"), (n, 1))
    values[rng.random(values.shape) < 0.1] = np.nan
    weighting = ResidualPrecision(
        Ragged(values, np.tile(_TIMES, n), q * np.arange(n + 1)), residual, 1
    )
    weighting.update(truth)
    return CurrentResiduals(weighting, np.zeros((n * q, 1)), np.zeros((p, 1)))


def _check_posterior(
    residual: Residual, truth: Parameters, root: np.ndarray, steps: int, rng: np.random.Generator
) -> None:
    p, residuals = _BIOMARKERS, _simulated(residual, truth, root, _SUBJECTS, rng)
    parameters = residual.initial(np.full(p, 1.0), np.full(p, 0.25))
    twins = [
        residual.draw({k: v.copy() for k, v in parameters.items()}, residuals, generator)
        for generator in (np.random.default_rng(1), np.random.default_rng(1))
    ]
    same_layout(twins[0], truth, "the result of `draw`")
    require(
        all(np.array_equal(twins[0][name], twins[1][name]) for name in truth),
        "`draw` must take its random numbers from `rng` alone.",
    )
    heights = []
    for step in range(steps):
        parameters = residual.draw(parameters, residuals, rng)
        if 3 * step >= 2 * steps:
            heights.append(residuals.log_likelihood(parameters))
    _covariance(residual, parameters, _TIMES)
    gains = np.mean(heights, axis=0) - residuals.log_likelihood(truth)
    # The allowance is for the prior, which 270 values do not wholly swamp.
    allowed = 4 * gains.std() / np.sqrt(p) + 0.1 * len(truth)
    cause = "too narrow" if gains.mean() > 0 else "biased, too wide, or in need of more `steps`"
    require(
        abs(gains.mean()) < allowed,
        f"the log-likelihood of a draw less that of the truth averages {gains.mean():.2f}, and "
        f"should be within {allowed:.2f} of 0. The draws are {cause}.",
    )
