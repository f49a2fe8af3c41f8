"""`check_likelihood`."""

import attrs
import numpy as np
from scipy.special import logsumexp

from dfa4sil.interfaces import Array, Likelihood, ScaleMixture
from dfa4sil.model.observation.hidden_cells import Linked, log_normal
from dfa4sil.testing import _recovery
from dfa4sil.testing._examination import Examination, call, finite_array, require, require_mean

_DRAWS = 20_000
_STEP = 1e-3


def check_likelihood(
    likelihood: str | Likelihood | type[Likelihood], *, seed: int = 0, centre: float = 0.0
) -> list[str]:
    """Check that `simulate`, `log_density` and any shortcuts describe one distribution.

    It then fits simulated data by sampling and without, and saves and loads the fit. Those data
    have no offsets, and the fits leave out the likelihood's own.

    Args:
        likelihood: A name, a class or an instance.
        seed: Fixes the checks.
        centre: A latent value at which measurements say a fair amount.
    """
    exam = Examination(Likelihood, likelihood, seed)
    plugin, rng = exam.plugin, exam.rng
    latent = centre + rng.standard_normal(_DRAWS)
    with exam.stage("simulated values"):
        values = finite_array(call(plugin.simulate, latent, rng), latent.shape, "`simulate`")
        finite_array(call(plugin.log_density, values, latent), latent.shape, "`log_density`")
        table = np.where(rng.random(_DRAWS) < 0.1, np.nan, values).reshape(-1, 4)
        guesses = call(plugin.guess, table)
        require(
            np.shape(guesses) == table.shape and (np.isfinite(guesses) == ~np.isnan(table)).all(),
            "`guess` must give a finite number for each value, and NaN for NaN.",
        )
    with exam.stage("the density against the simulation"):
        _check_density(plugin, values, latent)
    if isinstance(plugin, ScaleMixture):
        with exam.stage("the mixture"):
            _check_mixture(plugin, values - latent, rng)
    else:
        with exam.stage("the peak"):
            _check_peak(plugin, values[:60], latent[:60] + rng.standard_normal(60))
        with exam.stage("the quantiles"):
            _check_quantiles(plugin, values, centre)
    # Shares of a total would hide what the simulated biomarkers have in common.
    exam.plugin = _without_offsets(plugin)
    changes = {"likelihood": plugin, "biomarker_means": centre, "n_subjects": 400}
    study, truth = _recovery.small_study(rng, **changes | {"loadings": 1.2 * _recovery.LOADINGS})
    with exam.stage("a variational fit"):
        _recovery.recovered(exam, study, truth, "variational", 0.6)
    with exam.stage("recovery"):
        result = _recovery.recovered(exam, study, truth, None, 0.6)
    return _recovery.check_file(exam, result)


def _without_offsets(plugin: Likelihood) -> Likelihood:
    if type(plugin).offsets is Likelihood.offsets:
        return plugin
    inherited = {name: getattr(Likelihood, name) for name in ("offsets", "covariates", "prepare")}
    fields = [field for field in attrs.fields(type(plugin)) if field.init]
    settings = {field.alias: getattr(plugin, field.name) for field in fields}
    return type(type(plugin).__name__, (type(plugin),), inherited)(**settings)


def _check_density(plugin: Likelihood, values: Array, latent: Array) -> None:
    """Under the density that made the values, the score has mean 0, and its variance is the
    curvature. Whole numbers' probabilities must also add up to 1."""
    down, here, up = plugin.log_density(values, latent + _STEP * np.array([[-1], [0], [1]]))
    score, curvature = (up - down) / (2 * _STEP), (2 * here - up - down) / _STEP**2
    advice = " (`simulate` and `log_density` disagree)"
    require_mean(score, 0.0, "the mean slope of `log_density`" + advice)
    require_mean(score * (latent - latent.mean()), 0.0, "that slope's trend in z" + advice)
    require_mean(score**2 - curvature, 0.0, "the slope's square less the curvature" + advice)
    if (values == values.round()).all() and np.ptp(values) < 1e5:
        support = np.arange(values.min(), values.max() + 1)
        total = np.exp(logsumexp(plugin.log_density(support, np.median(latent, keepdims=True))))
        require(abs(total - 1) < 0.01, f"the probabilities add up to {total:.3g}, and not to 1.")


def _check_mixture(plugin: ScaleMixture, noise: Array, rng: np.random.Generator) -> None:
    scales, logs = call(plugin.mixture)
    require(
        np.shape(scales) == np.shape(logs) and scales[0] > 0 and (np.diff(scales) > 0).all(),
        "`mixture` must give positive scales that rise, and a log probability for each.",
    )
    total = np.exp(logsumexp(logs))
    require(abs(total - 1) < 1e-3, f"the probabilities of `mixture` add up to {total:.4g}.")
    terms = logs + log_normal(noise[:, None], scales)
    gap = np.abs(logsumexp(terms, axis=1) - plugin.log_density(noise, np.zeros(1))).max()
    require(gap < 0.03, f"`mixture` and `log_density` differ by {gap:.2g} in the log.")
    drawn = finite_array(call(plugin.draw_scales, noise**2, rng), noise.shape, "`draw_scales`")
    require_mean(noise**2 / drawn, 1.0, "the mean of the noise's square over its drawn λ")
    require_mean(np.log(drawn), np.exp(logs) @ np.log(scales), "the mean drawn log λ", 0.002)


def _check_peak(plugin: Likelihood, values: Array, mean: Array) -> None:
    """The core's quadrature, which rests on `peak`, against a fine grid."""
    places, ones = np.arange(len(values)), np.ones(len(values))
    for variance in (0.05, 1.0, 4.0):
        cells = Linked(places, places, values, np.zeros(len(values)), ones, plugin)
        _, found, spread = cells.moments(mean, variance * ones)
        grid = found + np.sqrt(variance) * np.linspace(-8, 8, 4001)[:, None]
        heights = plugin.log_density(values, grid) + log_normal(grid - mean, variance * ones)
        exact = (grid * np.exp(heights - logsumexp(heights, axis=0))).sum(axis=0)
        worst = np.argmax(errors := np.abs(found - exact) / np.sqrt(spread))
        require(
            errors[worst] < 0.05,
            f"for the value {values[worst]:g} and z ~ N({mean[worst]:.3g}, {variance:g}), the mean "
            f"of z came out as {found[worst]:.3g}, and is {exact[worst]:.3g}. Mend or define "
            "`peak`; if `log_density` has several peaks in z, it cannot serve.",
        )


def _check_quantiles(plugin: Likelihood, values: Array, centre: float) -> None:
    levels = np.array([0.05, 0.5, 0.95])
    found = call(plugin.quantiles, levels, np.array([centre]), np.ones(1))
    for level, value in zip(levels, finite_array(found, (3, 1), "`quantiles`")[:, 0], strict=True):
        below, at_most = np.mean(values < value), np.mean(values <= value)
        require(
            below - 0.04 < level < at_most + 0.04,
            f"`quantiles` gives {value:g} for {level:g}, where {below:.3f} of the simulated values "
            f"are below it, and {at_most:.3f} are not above.",
        )
