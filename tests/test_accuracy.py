"""Default fits against known truths and real hold-outs."""

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil_plugins.engines import StEM
from reference import DGP4LCF, hold_out, recovery, two_factor_estimate
from support import quick_fit, quiet_fit


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
)
def test_the_example_of_dgp4lcf(reference_data, seed):
    fit, error, coverage = hold_out(reference_data, DGP4LCF, 4, seed=seed)
    mad, rmse = recovery(reference_data, fit)
    assert mad <= 0.029
    assert rmse <= 0.040
    assert error <= 0.55
    assert 0.93 <= coverage <= 0.97
    found = fit.diagnostics()
    assert found["converged"]
    assert found["r_hat"].max() <= 1.05
    assert found["ess_bulk"].where(fit.loadings()["inclusion"] > 0.5).quantile(0.05) >= 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "k", "options", "most"),
    [
        ("tongji/train.csv", 8, {}, 0.505),
        ("pbcseq/train.csv", 3, {}, 0.445),
        ("tongji/train.csv", 8, {"residual": "drift", "mean": "trend"}, 0.455),
    ],
)
def test_real_hold_outs(reference_data, table, k, options, most):
    _, error, coverage = hold_out(reference_data, table, k, **options)
    assert error <= most
    assert 0.92 <= coverage <= 0.97


def test_a_short_fit_predicts_a_real_hold_out(reference_data):
    short = {"chains": 1, "draws": 100, "max_sweeps": 100, "engine": StEM(iterations=30)}
    _, error, coverage = hold_out(reference_data, "pbcseq/train.csv", 3, **short)
    assert error <= 0.445
    assert 0.92 <= coverage <= 0.97


@pytest.mark.slow
def test_drift_and_a_trend_on_pbcseq(reference_data):
    # One seed in three is just above the bound.
    options = {"residual": "drift", "mean": "trend"}
    runs = [hold_out(reference_data, "pbcseq/train.csv", 3, seed=s, **options) for s in range(6)]
    error, coverage = np.mean([run[1:] for run in runs], axis=0)
    assert error <= 0.415
    assert 0.92 <= coverage <= 0.97


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
@pytest.mark.slow
def test_the_published_workbook_fits(reference_data):
    study = dfa4sil.read_study(
        reference_data / "tongji" / "raw.xlsx",
        subject="PATIENT_ID",
        time="RE_DATE",
        origin="Admission time",
        covariates=["age", "gender", "outcome"],
    )
    for version in (study, study.bin_times(1)):
        fit = quick_fit(version, draws=8)
        assert np.isfinite(fit.predict(version.to_dataframe()[:3]).to_dataarray()).all()
        assert (fit.diagnostics()["n_biomarkers"] >= 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_extreme_correlations(correlation):
    # One data set alone has a standard error of about 0.03 at a correlation of 0.
    gaps = [two_factor_estimate(correlation, seed) - correlation for seed in range(5)]
    assert np.abs(gaps).mean() <= 0.05


def error_with_three_biomarkers(seed):
    study, truth = dfa4sil.simulate("paper", n_subjects=50, seed=seed)
    loadings = np.array(truth.loadings)
    new = loadings.copy()
    new[:, 3], new[:3] = 0, [[0.75, 0, 0, 0.62], [0.76, 0, 0, 0.7], [0, 0, 0, 0.65]]
    table = study.to_dataframe()
    table[list(study.biomarkers)] += truth.factors.to_numpy() @ (new - loadings).T
    fit = quiet_fit(
        dfa4sil.read_study(table, subject="subject", time="time"), 4, draws=100, max_sweeps=100
    )
    estimate = fit.align_to(pd.DataFrame(new, study.biomarkers)).cross_correlation()["estimate"]
    return np.abs(estimate.values - truth.cross_correlation.values)[np.triu_indices(4, 1)].mean()


@pytest.mark.slow
def test_a_factor_with_three_biomarkers_of_which_one_is_pure():
    """The sparsest rotation is the wrong one here; only the kernel can tell."""
    assert sum(error_with_three_biomarkers(seed) < 0.08 for seed in range(4)) >= 3
