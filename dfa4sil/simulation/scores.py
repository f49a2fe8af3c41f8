"""How near a fit comes to the truth."""

from itertools import permutations, product

import numpy as np
from scipy.special import ndtri

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.factors.labels import match
from dfa4sil.results import Fit, prediction
from dfa4sil.results.contents import contents
from dfa4sil.simulation.estimate import Estimate
from dfa4sil.simulation.truth import Truth

SCORES = {
    "mad": "mean absolute error of the lag-0 cross-correlations, with factors matched by loadings",
    "mad_smallest": "the smallest MAD over all signed permutations, as in the paper; for k <= 6",
    "mad_oracle": "MAD of the sample correlation of the true factors at the visits",
    "loading_error": "root mean squared error of the loadings",
    "selection_accuracy": "share of loadings rightly called present (inclusion > 0.5) or absent",
    "sensitivity": "share of the present loadings that are called present",
    "false_discovery": "share of the loadings called present that are absent",
    "coverage": "share of the present loadings within their 95% intervals",
    "trajectory_error": "root mean squared error of the factors, each less its mean error",
    "trajectory_coverage": "share of those factor values within their 95% intervals",
}
_LEVEL = 0.95
_BOUNDS = ("estimate", "lower", "upper")
_DRAWS = 40
_MOST_LISTED_FACTORS = 6


def score(fit: Fit | Estimate, truth: Truth) -> dict[str, float]:
    """The accuracy of a fit to a simulated study: what `compare` records of each run.

    Factors are matched to the truth's by their standardised loadings. A factor that the fit lacks
    counts as all zeros; one too many counts in the loading and selection scores only.
    Trajectories are scored at the design's `truth_times`, or else at the visits, by their
    posterior mean and normal intervals. For an `Estimate`, a score whose input is absent is NaN.
    """
    fit = _paired(fit, truth)
    k, width = truth.loadings.shape[1], max(truth.loadings.shape[1], fit.n_factors)

    def widened(values: Array) -> Array:
        extra = np.zeros((*values.shape[:-1], width - values.shape[-1]))
        return np.concatenate([values, extra], axis=-1)

    summary, true = fit.loadings(), widened(truth.loadings.to_numpy())
    loadings = widened(np.array([summary[name] for name in _BOUNDS if name in summary]))
    order, sign = _match(fit, truth, loadings[0], true)

    def aligned(values: Array) -> Array:
        return widened(values)[..., order] * sign

    loadings, present = aligned(loadings), true != 0
    called = widened(summary["inclusion"].to_numpy())[:, order] > 0.5
    correlation = aligned(aligned(fit.cross_correlation()["estimate"].to_numpy()).T)[:k, :k]
    target = truth.cross_correlation.to_numpy()
    factors, true_factors = _trajectories(fit, truth)
    factors = aligned(factors)[..., :k]
    # A factor's level trades off exactly against the biomarkers' means.
    factors -= (factors[0] - true_factors).mean(axis=0)
    return {
        "mad": _mad(correlation, target),
        "mad_smallest": _smallest_mad(correlation, target),
        "mad_oracle": _mad(np.atleast_2d(np.corrcoef(truth.factors.to_numpy().T)), target),
        "loading_error": _mean((loadings[0] - true) ** 2) ** 0.5,
        "selection_accuracy": _mean(called == present),
        "sensitivity": _mean(called[present]),
        "false_discovery": _mean(~present[called]) if called.any() else 0.0,
        "coverage": _mean(_covered(loadings[:, present], true[present])),
        "trajectory_error": _mean((factors[0] - true_factors) ** 2) ** 0.5,
        "trajectory_coverage": _mean(_covered(factors, true_factors)),
    }


def aligned_to(fit: Fit | Estimate, truth: Truth) -> Fit | Estimate:
    """With the truth's order and signs, if it has as many factors."""
    fit = _paired(fit, truth)
    if fit.n_factors != truth.loadings.shape[1]:
        return fit
    if isinstance(fit, Fit):
        return fit.align_to(truth)
    loadings = fit.loadings()["estimate"].to_numpy()
    return fit._relabelled(*_match(fit, truth, loadings, truth.loadings.to_numpy()))


def _match(fit: Fit | Estimate, truth: Truth, found: Array, true: Array) -> tuple[Integers, Array]:
    spread = contents(fit).draws.units.spread if isinstance(fit, Fit) else truth._spread
    assert spread is not None
    return match(found / spread[:, None], true / spread[:, None])


def _paired(fit: Fit | Estimate, truth: Truth) -> Fit | Estimate:
    """The fit, with its biomarkers in the truth's order, if the two belong together."""
    if not (isinstance(fit, Fit | Estimate) and isinstance(truth, Truth)):
        raise Dfa4silError(
            "score takes a Fit or an Estimate, and then the truth that `simulate` returned."
        )
    if isinstance(fit, Estimate):
        return fit._named(truth.loadings["biomarker"].to_numpy())
    study = fit.study
    if not (
        np.array_equal(study.times, truth.factors["time"])
        and study.subjects == tuple(truth.intercepts["subject"].to_numpy())
        and study.biomarkers == tuple(truth.loadings["biomarker"].to_numpy())
    ):
        raise Dfa4silError(
            "The fit and the truth differ in their subjects, visits or biomarkers. Score a fit of "
            "the whole study that came with this truth."
        )
    return fit


def _given_trajectories(estimate: Estimate, truth: Truth) -> tuple[Array, Array]:
    """Those of the estimate, (1, m, k), or none if it lacks the times that the design scores."""
    given, k = estimate.factors, estimate.n_factors
    wanted = truth.factors if truth._trajectories is None else truth.trajectories
    true = wanted.to_numpy().reshape(-1, wanted.shape[-1])
    if given is not None and given.shape[:-1] == wanted.shape[:-1]:
        return given.reshape(1, -1, k), true
    if given is not None and given.shape[:-1] != truth.factors.shape[:-1]:
        raise Dfa4silError(
            f"Estimate(factors=) must have shape {(*wanted.shape[:-1], k)}, over "
            f"{', '.join(map(str, wanted.dims))}, not {given.shape}."
        )
    return np.full((1, len(true), k), np.nan), true


def _trajectories(fit: Fit | Estimate, truth: Truth) -> tuple[Array, Array]:
    """The estimate and any bounds, (3 or 1, m, k), and the truth, (m, k)."""
    if isinstance(fit, Estimate):
        return _given_trajectories(fit, truth)
    rows, times, true = fit.study.visit_subjects, fit.study.times, truth.factors.to_numpy()
    if truth._trajectories is not None:
        n, q, k = truth.trajectories.shape
        rows, times = np.repeat(np.arange(n), q), np.tile(truth.trajectories["time"], n)
        true = truth.trajectories.to_numpy().reshape(-1, k)
    # From moments, as the exact quantiles of `Fit.trajectories` would cost more than the fit.
    bounds, z = np.empty((3, len(rows), fit.n_factors)), ndtri((1 + _LEVEL) / 2)
    held = contents(fit)
    parts = prediction.mixtures(held.draws, held.cohort, rows, times, "factors", most=_DRAWS)
    for piece, means, variances in parts:
        mean, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
        bounds[:, piece] = mean, mean - z * sd, mean + z * sd
    return bounds, true


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _covered(bounds: Array, true: Array) -> np.ndarray:
    """A change of sign may have swapped the bounds. Without them or a truth, nothing."""
    if len(bounds) == 1 or np.isnan(true).any():
        return np.empty(0)
    return (bounds[1:].min(axis=0) <= true) & (true <= bounds[1:].max(axis=0))


def _mad(estimate: Array, target: Array) -> float:
    return _mean(np.abs(estimate - target)[np.triu_indices(len(target), 1)])


def _smallest_mad(estimate: Array, target: Array) -> float:
    if not 2 <= (k := len(target)) <= _MOST_LISTED_FACTORS:
        return np.nan
    a, b = np.triu_indices(k, 1)
    orders, signs = np.array(list(permutations(range(k)))), np.array([*product((1, -1), repeat=k)])
    candidates = estimate[orders[:, a], orders[:, b]][:, None] * (signs[:, a] * signs[:, b])
    return float(np.abs(candidates - target[a, b]).mean(axis=2).min())
