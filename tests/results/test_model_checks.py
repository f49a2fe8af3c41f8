import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import dfa4sil
from dfa4sil import Dfa4silError, analysis, plots
from dfa4sil.cli import main
from dfa4sil.simulation import Design, score
from dfa4sil_plugins.engines import Variational
from dfa4sil_plugins.likelihoods import Counts
from measured import lowest_censored, two_factors
from support import quiet_fit

FAST = {"engine": Variational(max_iterations=15), "draws": 10, "workers": 1}


@pytest.fixture(scope="module")
def fit():
    """Shares: 1 of factor, 0.25 each of intercept and noise, and 0.5 of age on the first."""
    design = Design(
        n_subjects=120,
        loadings=np.eye(2)[np.arange(8) % 2],
        correlation=0.4,
        missing=0.1,
        covariates=lambda rng, n: pd.DataFrame({"age": rng.normal(size=n)}),
        effects={"age": np.sqrt(0.5) * np.eye(8)[0]},
    )
    study, truth = dfa4sil.simulate(design, seed=1)
    study = attrs.evolve(study, values=10 + 3 * study.values)
    options = FAST | {"preset": "robust", "resamples": 4, "adjust": "age"}
    return quiet_fit(study, **options).align_to(truth.loadings[:, ::-1] * [1, -1])


def test_a_residual_is_that_of_predict_without_its_visit(fit):
    study, found = fit.study, fit.residuals()
    assert found.dims == ("visit", "biomarker")
    np.testing.assert_array_equal(np.isnan(found), np.isnan(study.values))
    rows = np.arange(*study.offsets[3:5])
    at = study.to_dataframe().iloc[rows[1:2]]
    band = fit.predict(at, study._take(np.delete(rows, 1))).isel(visit=0)
    sd = (band["upper"] - band["lower"]) / (2 * ndtri(0.975))
    expected = (study.values[rows[1]] - band["estimate"]) / sd
    np.testing.assert_allclose(found[rows[1]], expected, atol=0.02)
    assert (found["subject"][rows[1]], found["time"][rows[1]]) == (
        at["subject"].item(),
        at["time"].item(),
    )


def test_a_wild_value_is_named_in_the_table_and_the_figure(fit):
    values = fit.study.values.copy()
    row = np.flatnonzero(~np.isnan(values[:, 2]))[7]
    values[row, 2] += 200
    wild = dfa4sil.Fit(fit._tree, attrs.evolve(fit.study, values=values))
    worst = analysis.worst_cells(wild, 3).iloc[0]
    subject = fit.study.subjects[fit.study.visit_subjects[row]]
    assert (worst["subject"], worst["biomarker"]) == (subject, "g003")
    assert 40 < worst["residual"] < 150
    assert worst["value"] - worst["expected"] == pytest.approx(200, abs=15)
    assert f"g003: subject {subject}" in plots.residuals(wild).axes[0].texts[0].get_text()


def test_a_long_series_is_given_its_nearest_visits():
    design = Design(n_subjects=2, visits=np.linspace(0, 10, 30), loadings=np.eye(2)[[0, 1] * 3])
    long = quiet_fit(dfa4sil.simulate(design, seed=1)[0], **FAST)
    assert float(long.residuals().std()) == pytest.approx(1, abs=0.2)


def test_the_components_are_the_true_shares(fit):
    shares = fit.variance_components().to_pandas()
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    others = shares[1:].mean()
    assert others["factors"] == pytest.approx(1 / 1.5, abs=0.08)
    assert others["noise"] + others["drift"] + others["subject"] == pytest.approx(1 / 3, abs=0.08)
    assert others["trend"] + others["covariates"] < 0.05
    assert shares["covariates"].iloc[0] == pytest.approx(0.25, abs=0.12)


def test_the_refits_give_the_kernel_intervals_within_its_ranges(fit):
    found = fit.kernel()
    for name in ("length_scale_1", "fraction_1", "nugget"):
        lower, estimate, upper = (found[name + end] for end in ("_lower", "", "_upper"))
        assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (lower < upper)).all()
    assert found["length_scale_1_lower"] > 0
    assert (found["fraction_1_upper"] <= 1).all()


def test_a_simulated_study_has_the_fits_model_and_labels(fit):
    study, truth = dfa4sil.simulate(fit, n_subjects=1200, seed=1)
    assert (study.n_subjects, study.n_visits) == (1200, 10 * fit.study.n_visits)
    assert np.isnan(study.values).sum() == 10 * np.isnan(fit.study.values).sum()
    assert study == dfa4sil.simulate(fit, 1200, seed=1)[0] != dfa4sil.simulate(fit, 1200, seed=2)[0]
    np.testing.assert_allclose(truth.loadings, fit.loadings()["estimate"], atol=0.6)
    correlation = fit.cross_correlation()["estimate"]
    np.testing.assert_allclose(truth.cross_correlation, correlation, atol=1e-6)
    assert np.corrcoef(truth.factors.T)[0, 1] == pytest.approx(correlation[0, 1].item(), abs=0.1)
    real, made = (pd.DataFrame(one.values) for one in (fit.study, study))
    np.testing.assert_allclose(made.mean(), real.mean(), atol=0.8)
    np.testing.assert_allclose(made.std(), real.std(), rtol=0.15)
    np.testing.assert_allclose(made.corr(), real.corr(), atol=0.2)
    signal = truth.factors @ truth.loadings + truth.intercepts.to_numpy()[study.visit_subjects]
    assert np.nanstd((study.values - signal)[:, 1:]) == pytest.approx(1.6, abs=0.3)
    again, truth = dfa4sil.simulate(fit, 60, seed=3)
    assert score(quiet_fit(again, **FAST), truth)["loading_error"] < 0.7


@pytest.mark.parametrize("kind", ["drift", "student_t", "counts", "censored"])
def test_residuals_of_a_study_simulated_from_the_fit_are_standard_normal(fit, kind):
    if kind != "drift":
        likelihood = {"likelihood": kind} if kind != "censored" else {}
        counts = {"depth": 3} if kind == "counts" else {}
        study = dfa4sil.simulate(two_factors(8, n_subjects=60, **likelihood, **counts), seed=1)[0]
        if counts:
            likelihood = {"likelihood": Counts("depth")}
        study = lowest_censored(study) if kind == "censored" else study
        fit = quiet_fit(study, **FAST | {"engine": Variational(max_iterations=4)}, **likelihood)
    found = []
    for seed in range(3):
        made = dfa4sil.simulate(fit, seed=seed)[0]
        found.append(dfa4sil.Fit(fit._tree, made).residuals().to_numpy())
        assert made.censored.any(axis=0).tolist() == fit.study.censored.any(axis=0).tolist()
    shares = [0.025, 0.16, 0.5, 0.84, 0.975]
    np.testing.assert_allclose(np.nanquantile(found, shares), ndtri(shares), atol=0.2)


def test_the_predictive_figure_shows_what_the_model_misses_first(fit):
    values = fit.study.values.copy()
    values[:, 5] = np.maximum(values[:, 5], 11)
    skewed = dfa4sil.Fit(fit._tree, attrs.evolve(fit.study, values=values))
    assert plots.posterior_predictive(skewed, replicates=3).axes[0].get_xlabel() == "g006"
    assert len(plots.posterior_predictive(fit, "g002", replicates=2).axes) == 2
    with pytest.raises(Dfa4silError, match="g009"):
        plots.posterior_predictive(fit, "g009")


def test_the_command_line(fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")

    def run(command):
        assert main(command.split()) == 0
        return capsys.readouterr().out

    assert analysis.worst_cells(fit)["subject"][0] in run("diagnose fit.nc --top 1 -o checks")
    assert len(pd.read_csv("checks/residuals.csv")) == np.isfinite(fit.study.values).sum()
    assert len(list((tmp_path / "checks").glob("*.png"))) == 3
    shown = run("correlations fit.nc --lag 0,2 --cross-loadings 0.2 -o r.csv")
    assert "`dfa4sil lead-lag` tests that" in shown
    lower = fit.cross_correlation(cross_loadings=0.2)["lower"][0, 1].item()
    assert pd.read_csv("r.csv").query("lag == 0")["lower"].item() == pytest.approx(lower)
    assert "no proof of a cause" in run("lead-lag fit.nc -o leads.csv")
    assert pd.read_csv("leads.csv")["p"].item() == analysis.lead_lag(fit)["p"].item()
    run("simulate fit.nc -n 7 --seed 1 -o made.csv")
    made = dfa4sil.read_study("made.csv", subject="subject", time="time", covariates=["age"])
    np.testing.assert_array_equal(made.values, dfa4sil.simulate(fit, 7, seed=1)[0].values)
