"""Predictions against dense Gaussian conditioning, and the calls that are built on them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.results import prediction
from dfa4sil_plugins.means import Trend
from support import (
    as_study,
    factor_covariance,
    quick_fit,
    residual_covariance,
    residual_trend,
    small_table,
)

MODELS = {
    "paper": {},
    "white": {"residual": "white", "mean": "zero"},
    "drift": {"residual": "drift", "mean": Trend(by="arm"), "kernel": "cp_delay"},
    "bayes": {"engine": "bayes"},
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request, small_study):
    """With swapped factors and one sign turned, so that relabelling is on trial too."""
    fit = quick_fit(small_study, draws=8, **MODELS[request.param])
    return fit.align_to(fit.loadings()["estimate"].to_numpy()[:, ::-1] * [1, -1])


def dense(fit, index, subject, times):
    """One draw's (mean, variance) of the factors and of the biomarkers, and the log density."""
    study, draws = fit.study, fit._draws
    draw, units, k, p = draws.draw(index), draws.units, fit.n_factors, study.n_biomarkers
    own = study.visit_subjects == subject
    both = units.times(np.r_[study.times[own], times])
    n, q = len(both), own.sum()
    factors = factor_covariance(draws.covariance, draw.kernel, both, visits=both)
    mean = draws.plugin("mean").design(both, study.covariates.iloc[[subject] * n]) @ draw.mean
    residual = residual_covariance(draws.plugin("residual"), draw.residual, both)
    spread = np.kron(np.eye(n), draw.loadings)
    total = spread @ factors @ spread.T
    total += np.einsum("gjm,gh->jgmh", residual, np.eye(p)).reshape(n * p, -1)
    values = units.values(study.values[own]).ravel()
    seen = np.flatnonzero(~np.isnan(values))
    level = mean @ draw.loadings.T + residual_trend(draws.plugin("residual"), draw.residual, both)
    level += draw.effects[0]
    centred, known = values[seen] - level.ravel()[seen], total[np.ix_(seen, seen)]

    def given_data(prior_mean, prior, cross, width):
        gain = np.linalg.solve(known, cross[:, seen].T).T
        variance = np.diag(prior - gain @ cross[:, seen].T)
        return np.array([prior_mean + gain @ centred, variance]).reshape(2, n, width)[:, q:]

    y = given_data(mean.ravel(), factors, factors @ spread.T, k)[:, :, draw.order]
    y[0] *= draw.sign
    x = given_data(level.ravel(), total, total, p)
    x[0], x[1] = x[0] * units.spread + units.centre, x[1] * units.spread**2
    density = multivariate_normal.logpdf(centred, cov=known) - np.log(units.spread[seen % p]).sum()
    return y, x, density


def quantile(means, variances, probability):
    def below(x):
        return norm.cdf(x, means, np.sqrt(variances)).mean() - probability

    return brentq(below, -1e3, 1e3)


def assert_mixture(result, components, level):
    for cell in np.ndindex(components.shape[2:]):
        means, variances = components[(slice(None), slice(None), *cell)].T
        sd = np.sqrt(means.var() + variances.mean())
        for name, at in {
            "estimate": 0.5,
            "lower": 0.5 - level / 2,
            "upper": 0.5 + level / 2,
        }.items():
            expected = quantile(means, variances, at)
            assert result[name].to_numpy()[cell] == pytest.approx(expected, abs=0.01 * sd)


@pytest.mark.parametrize("subject", [0, 7])
def test_against_dense_conditioning(fit, subject):
    name, visit = fit.study.subjects[subject], fit.study.times[fit.study.offsets[subject]]
    times = np.array([130.0, visit, 41.5])
    y, x, density = zip(
        *(dense(fit, s, subject, times) for s in range(fit._draws.count)), strict=True
    )
    assert_mixture(fit.trajectories(times, level=0.8).sel(subject=name), np.array(y), 0.8)
    assert_mixture(fit.predict(pd.DataFrame({"subject": name, "time": times})), np.array(x), 0.95)
    pointwise = fit.to_datatree(log_likelihood=True)["log_likelihood"]["value"]
    assert_allclose(pointwise.sel(subject=name), np.reshape(density, (2, -1)), rtol=1e-5)
    joint = prediction.log_predictive_density(fit._draws, fit._cohort)[subject]
    assert joint == pytest.approx(logsumexp(density) - np.log(len(density)))


def test_quantiles_of_awkward_mixtures():
    rng = np.random.default_rng(0)
    means = rng.standard_normal((30, 4)) * [0.1, 5, 0, 1] + np.outer(
        np.arange(30) < 4, [0, 0, 0, 30]
    )
    variances = np.exp(rng.standard_normal((30, 4)) * [0.05, 0.1, 3, 1])
    bounds = prediction.quantiles(means, variances, np.array([0.5, 0.025, 0.975]))
    result = dict(zip(("estimate", "lower", "upper"), map(xr.DataArray, bounds), strict=True))
    assert_mixture(result, np.stack([means, variances], axis=1), 0.95)


def test_joint_draws_have_the_summarised_margins(small_fit):
    times, subjects = [10, 11, 90], ["s3", "s1"]
    draws = small_fit.sample_trajectories(times, draws=1200, subjects=subjects)
    summary = small_fit.trajectories(times, subjects=subjects, smooth=True, level=0.5)
    inside = (summary["lower"] < draws) & (draws < summary["upper"])
    assert_allclose(inside.mean("draw"), 0.5, atol=0.06)
    assert (xr.corr(draws.sel(time=10), draws.sel(time=11), "draw") > 0.9).all()


def test_history_is_treated_as_a_fitted_subject_is(small_fit):
    table = small_table()
    renamed = table.assign(subject="new " + table["subject"])[table.columns[::-1]]
    at = table.sample(12, random_state=0).assign(time=np.linspace(0, 120, 12))
    mixed = at.assign(subject=np.where(np.arange(12) % 2, "new ", "") + at["subject"])
    assert_allclose(
        small_fit.predict(mixed, history=as_study(renamed)).to_dataarray(),
        small_fit.predict(at).to_dataarray(),
    )


def test_order_and_chunks_do_not_matter(small_fit, monkeypatch):
    at = small_table().sample(15, replace=True, random_state=1)
    whole = small_fit.predict(at)
    assert list(whole["subject"]) == list(at["subject"])
    monkeypatch.setattr(prediction, "_CHUNK_NUMBERS", 1500)
    assert_allclose(small_fit.predict(at[::-1]).to_dataarray()[:, ::-1], whole.to_dataarray())


def test_a_history_prepared_differently_is_pointed_out(small_fit, small_study):
    with pytest.warns(Dfa4silWarning, match="prepare_like"):
        small_fit.predict(small_table()[:1], history=small_study.transform("log"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda f: f.predict(pd.DataFrame({"subject": ["s1", "who"], "time": 1})),
            "'who', in row 2",
        ),
        (lambda f: f.predict(pd.DataFrame({"subject": ["s1"]})), "time"),
        (lambda f: f.predict(small_table(), history=small_table()), "takes a Study"),
        (lambda f: f.trajectories([1, np.nan]), "finite numbers"),
        (lambda f: f.trajectories(pd.to_datetime(["2020-01-01"])), "time unit"),
        (lambda f: f.trajectories([1], subjects=["who"]), "who"),
        (lambda f: f.loadings(level=95), "between 0 and 1"),
        (lambda f: f.cross_correlation("soon"), "lag must be"),
        (lambda f: f.align_to(np.ones((3, 3))), "shape"),
    ],
)
def test_bad_requests(small_fit, call, message):
    with pytest.raises(Dfa4silError, match=message):
        call(small_fit)
