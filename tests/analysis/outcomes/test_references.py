"""The Cox step and the measures, against other people's. `tox -e references` has all three."""

import numpy as np
import pandas as pd
import pytest

from dfa4sil.analysis.outcomes import measures
from dfa4sil.analysis.outcomes.association import proportional_hazards
from dfa4sil.analysis.outcomes.calibration import solve
from dfa4sil.analysis.outcomes.cox import Cox

# What lifelines 0.30.3 and scikit-survival 0.28.0 give on `rows`. The first is by whether times
# are tied, and has the estimates and their standard errors.
LIFELINES = {
    False: ([0.807356, 0.105416, -0.418597], [0.105874, 0.08253, 0.096705]),
    True: ([0.704365, 0.076938, -0.370684], [0.102106, 0.084303, 0.09598]),
}
LIFELINES_SANDWICH = [0.091662, 0.077264, 0.084484]
SCIKIT_SURVIVAL = [0.72979173, 0.207827522]


def rows(tied, n=200):
    rng = np.random.RandomState(0)  # its stream is frozen, as the records need
    x, start = rng.normal(size=(n, 3)), rng.uniform(0, 2, n) * (rng.rand(n) < 0.5)
    stop = start + rng.exponential(3 * np.exp(-x @ [0.7, 0, -0.4]))
    start, stop = (np.floor(start), np.ceil(stop)) if tied else (start, stop)
    return x, start, stop, rng.rand(n) < 0.7


def fitted(x, start, stop, event):
    cox = Cox(start, stop, event)
    estimate, eta, _, covariance = solve(cox, x, np.zeros((len(x), 1, 1)), list("abc"))
    return cox, estimate, eta, covariance


@pytest.mark.parametrize("tied", [False, True])
def test_the_cox_step_is_that_of_lifelines(tied):
    lifelines = pytest.importorskip("lifelines")
    x, start, stop, event = rows(tied)
    table = pd.DataFrame(x).add_prefix("x").assign(start=start, stop=stop, event=event)
    theirs = lifelines.CoxTimeVaryingFitter().fit(table, event_col="event")
    _, estimate, _, covariance = fitted(x, start, stop, event)
    np.testing.assert_allclose(estimate, theirs.params_, atol=1e-5)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), theirs.standard_errors_, atol=1e-5)
    np.testing.assert_allclose(
        LIFELINES[tied], [theirs.params_, theirs.standard_errors_], atol=1e-5
    )


def clustered():
    """The sandwich errors, the baseline at the event times, and the table that they come from."""
    x, _, stop, event = rows(False)
    x, family = x - x.mean(axis=0), np.arange(len(x)) // 4
    cox, _, eta, covariance = fitted(x, 0 * stop, stop, event)
    totals = pd.DataFrame(cox.scores(eta, x) @ covariance).groupby(family).sum()
    table = pd.DataFrame(x).add_prefix("x").assign(stop=stop, event=event, family=family)
    return np.sqrt((totals**2).sum()), pd.Series(cox.baseline(eta), cox.times), table


def test_the_sandwich_and_the_baseline_are_those_of_lifelines():
    lifelines = pytest.importorskip("lifelines")
    errors, baseline, table = clustered()
    theirs = lifelines.CoxPHFitter().fit(table, "stop", "event", cluster_col="family")
    np.testing.assert_allclose(errors, theirs.standard_errors_, rtol=1e-3)
    np.testing.assert_allclose(LIFELINES_SANDWICH, theirs.standard_errors_, atol=1e-5)
    expected = theirs.baseline_cumulative_hazard_.loc[baseline.index].to_numpy()[:, 0]
    np.testing.assert_allclose(baseline, expected, rtol=1e-3)


def scored():
    """The AUC and the Brier score at time 3, with the outcomes and risks."""
    x, _, stop, event = rows(False)
    risk = (1 / (1 + np.exp(-x[:, 0]))).round(2)
    y = np.array(list(zip(event, stop, strict=True)), [("event", bool), ("time", float)])
    y["event"][stop.argmax()] = True
    counts = np.ones((1, len(x)))
    outcome, weights = measures.known_at(counts, stop, 1 * event, 3.0)
    ours = measures.of_risks(counts, weights, outcome, risk)
    return np.r_[ours["auc"], ours["brier"]], y, risk


def test_the_cox_step_is_as_lifelines_and_the_measures_as_scikit_survival_once_gave():
    """The tests around this one need those libraries, and check these records."""
    for tied, (estimates, errors) in LIFELINES.items():
        _, estimate, _, covariance = fitted(*rows(tied))
        np.testing.assert_allclose(estimate, estimates, atol=1e-5)
        np.testing.assert_allclose(np.sqrt(np.diag(covariance)), errors, atol=1e-5)
    np.testing.assert_allclose(clustered()[0], LIFELINES_SANDWICH, rtol=1e-3)
    np.testing.assert_allclose(scored()[0], SCIKIT_SURVIVAL, atol=1e-7)


def efron(eta, start, stop, event):
    """The log partial likelihood, written out. `eta` is a function of time."""
    total = 0.0
    for t in np.unique(stop[event]):
        rate, dead = np.exp(eta(t)), event & (stop == t)
        left = rate[(start < t) & (t <= stop)].sum() - np.arange(dead.sum()) * rate[dead].mean()
        total += eta(t)[dead].sum() - np.log(left).sum()
    return total


def test_the_cox_step_and_its_test_match_the_written_likelihood():
    x, *ends = rows(True)
    cox, estimate, eta, covariance = fitted(x, *ends)
    ranks = dict(
        zip(cox.times, (np.cumsum(cox.counts) - cox.counts / 2) / cox.counts.sum(), strict=True)
    )

    def height(w):
        return efron(lambda t: x @ (estimate + w[:3] + ranks[t] * w[3:]), *ends)

    steps = 1e-3 * np.eye(6)
    slope = np.array([height(e) - height(-e) for e in steps]) / 2e-3
    curvature = [
        [height(a - b) + height(b - a) - height(a + b) - height(-a - b) for a in steps]
        for b in steps
    ]
    curvature = np.array(curvature) / 4e-6
    np.testing.assert_allclose(slope[:3], 0, atol=1e-3)
    np.testing.assert_allclose(np.linalg.inv(curvature[:3, :3]), covariance, atol=1e-6)
    found = proportional_hazards(cox, eta, x, list("abc")).loc["all", "statistic"]
    assert found == pytest.approx(slope @ np.linalg.solve(curvature, slope), rel=1e-3)


def test_the_measures_are_those_of_scikit_survival():
    metrics = pytest.importorskip("sksurv.metrics")
    ours, y, risk = scored()
    auc = metrics.cumulative_dynamic_auc(y, y, risk, [3.0])[0]
    theirs = np.r_[auc, metrics.brier_score(y, y, 1 - risk, [3.0])[1]]
    np.testing.assert_allclose([ours, SCIKIT_SURVIVAL], [theirs, theirs], atol=1e-7)


def test_a_row_counted_twice_is_two_rows():
    x, _, stop, event = rows(True)
    risk, status = 1 / (1 + np.exp(-x[:, 0])), event * (1 + (x[:, 1] > 0))
    counts = np.random.default_rng(0).integers(0, 3, len(x))

    def scores(counts, rows):
        outcome, weights = measures.known_at(counts, stop[rows], status[rows], 3.0)
        return np.ravel(list(measures.of_risks(counts, weights, outcome, risk[rows]).values()))

    repeated = scores(np.ones((1, counts.sum())), np.repeat(np.arange(len(x)), counts))
    np.testing.assert_allclose(scores(1.0 * counts[None], slice(None)), repeated)


def test_the_weighted_share_of_cases_is_the_aalen_johansen_estimate():
    x, _, stop, event = rows(True)
    status, free, incidence = event * (1 + (x[:, 1] > 0)), 1.0, 0.0
    for t in (1, 2, 3):
        incidence += free * np.mean((status == 1)[stop >= t] & (stop == t)[stop >= t])
        free *= 1 - np.mean(event[stop >= t] & (stop == t)[stop >= t])
    outcome, weights = measures.known_at(np.ones((1, len(x))), stop, status, 3.0)
    assert measures.mean(weights, outcome) == pytest.approx(incidence)
