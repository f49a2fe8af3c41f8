import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, simulate
from dfa4sil.simulation import Design, RandomVisits, SparseLoadings, get_design
from dfa4sil_plugins.kernels import Independent


def delayed(s, t):
    """Factor 2 is three times factor 1, two days later."""
    delay = np.array([0.0, 2.0])
    lags = (s - t)[:, None, None] - delay[:, None] + delay
    return np.exp(-np.abs(lags) / 4) * np.outer([1, 3], [1, 3])


def test_the_paper_kernel_is_that_of_the_reference_data(reference_data):
    table = pd.read_csv(reference_data / "dgp4lcf" / "true_correlation.csv", index_col=0)
    times = np.array([float(label.split("@")[1]) for label in table.index[:10]])
    root = get_design("paper")._process._roots(times[None])[0]
    ours = (root @ root.T).reshape(10, 4, 10, 4).transpose(1, 0, 3, 2).reshape(40, 40)
    np.testing.assert_allclose(ours, table, atol=1e-4)
    np.testing.assert_allclose(
        simulate("paper", seed=0)[1].cross_correlation, table.iloc[::10, ::10], atol=1e-4
    )


def test_the_paper_design_has_the_papers_scales():
    study, truth = simulate("paper", 400, seed=1)
    assert (study.n_visits, truth.loadings.shape) == (3200, (100, 4))
    intercepts = truth.intercepts.to_numpy()
    noise = study.values - intercepts[study.visit_subjects]
    noise -= truth.factors.to_numpy() @ truth.loadings.to_numpy().T
    assert noise.std() == pytest.approx(0.5, abs=0.005)
    assert intercepts.std(axis=0).mean() == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(intercepts.mean(axis=0)[[0, -1]], [4, 16], atol=0.1)
    np.testing.assert_allclose(np.cov(truth.factors.T), truth.cross_correlation, atol=0.1)

    rng, draw = np.random.default_rng(0), get_design("paper").loadings
    loadings = np.array([draw(rng, 100, 4) for _ in range(500)]) / [0.213, 0.234, 0.212, 0.170]
    counts, present = (loadings != 0).sum(axis=1), loadings[loadings != 0]
    # Beta-binomial(100, 10, 90); a fixed π would give a standard deviation of 3.
    assert (counts.mean(), counts.std()) == pytest.approx((10, 4.22), abs=0.3)
    assert (present.mean(), present.std()) == pytest.approx((4, 1), abs=0.03)


def test_a_built_in_design_can_be_varied():
    design = get_design("paper").replace(n_biomarkers=300, visits=[0, 5])
    study, truth = simulate(design, 3000, seed=1)
    first, second = truth.factors.to_numpy()[:, 0].reshape(-1, 2).T
    assert study.n_biomarkers == 300
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.523, abs=0.05)


def test_the_covid_design_has_the_cohorts_shape():
    study, truth = simulate("covid", seed=3)
    visits = np.diff(study.offsets)
    assert (len(visits), set(visits), (visits == 2).sum()) == (101, {2, 3, 4, 5}, 51)
    assert set(study.times) <= set(range(50))
    assert study.covariates["severity"].value_counts().sort_index().tolist() == [31, 12, 19, 39]
    assert truth.loadings.sel(biomarker="quinolinic acid").to_numpy().tolist() == [0, 1.22]
    assert truth.biomarkers.sizes == {"subject": 101, "time": 50, "biomarker": 35}
    visited = {dim: truth.factors[dim].reset_coords(drop=True) for dim in ("subject", "time")}
    np.testing.assert_array_equal(truth.trajectories.sel(visited), truth.factors)
    assert (study.values - truth.biomarkers.sel(visited)).std() == pytest.approx(0.3, abs=0.01)


def test_the_covid_loadings_are_the_papers(reference_data):
    table = pd.read_csv(reference_data / "paper" / "covid_loadings.csv", index_col="metabolite")
    study, truth = simulate("covid", seed=0)
    assert study.biomarkers == tuple(table.index)
    np.testing.assert_array_equal(truth.loadings, table[["factor_1", "factor_2"]])


def test_severity_acts_on_factor_2_and_age_on_the_biomarkers():
    study, truth = simulate("covid", 1500, seed=1)
    paths = truth.trajectories.to_numpy()
    np.testing.assert_allclose(paths.std(axis=(0, 1)), 1, atol=0.04)
    groups = pd.DataFrame(paths.mean(axis=1)).groupby(study.covariates["severity"].to_numpy())
    assert np.ptp(groups.mean()[0]) < 0.2
    assert (np.diff(groups.mean()[1]) > 0.3).all()
    slope = np.polyfit(study.covariates["age"], truth.intercepts.sel(biomarker="Taurine"), 1)[0]
    assert slope == pytest.approx(-0.015, abs=0.002)


def test_a_plain_function_gives_its_covariance_at_continuous_times():
    design = Design(kernel=delayed, visits=RandomVisits(2, span=8), n_biomarkers=3, nugget=0.2)
    study, truth = simulate(design, 10_000, seed=1)
    first, second = study.times.reshape(-1, 2).T
    factors = truth.factors.to_numpy().reshape(-1, 2, 2)
    np.testing.assert_allclose(factors.var(axis=(0, 1)), 1, atol=0.04)
    assert truth.cross_correlation[0, 1] == pytest.approx(0.8 * np.exp(-0.5))
    errors = factors[:, 0, :, None] * factors[:, 1, None, :]
    errors -= 0.8 * delayed(first, second) / np.outer([1, 3], [1, 3])
    for part in (second - first < 2, second - first >= 2):
        assert np.abs(errors[part].mean(axis=0)).max() < 0.06


def test_a_plugin_sees_times_divided_by_the_span():
    design = Design(kernel=Independent(), parameters={"own": np.log([4, 16])}, visits=[10, 15, 20])
    factors = simulate(design, 5000, seed=1)[1].factors.to_numpy().reshape(-1, 3, 2)
    found = (factors[:, 0] * factors[:, 1]).mean(axis=0)
    np.testing.assert_allclose(found, np.exp([-0.25, -1]), atol=0.06)


def test_many_biomarkers_and_factors():
    design = Design(n_biomarkers=20_000, n_factors=10, correlation=0.3, missing=0.25)
    study, truth = simulate(design, 8, seed=1)
    assert np.isnan(study.values).mean() == pytest.approx(0.25, abs=0.005)
    assert (truth.loadings != 0).mean() == pytest.approx(0.2, abs=0.005)
    assert truth.cross_correlation[2, 7] == pytest.approx(0.3, abs=0.01)


def test_the_correlation_asked_for_is_met_or_warned_of():
    for aim in (0, -0.2, 0.95):
        truth = simulate(Design(correlation=aim, nugget=0.03), 2, seed=1)[1]
        assert truth.cross_correlation[0, 1] == pytest.approx(aim, abs=1e-3)
    with pytest.warns(dfa4sil.Dfa4silWarning, match="misses"):
        Design(n_factors=3, correlation=-0.4)


def test_the_seed_fixes_the_study_and_parts_are_independent():
    study, truth = simulate("covid")
    assert simulate("covid", seed=truth.seed)[0] == study
    assert simulate("covid", seed=truth.seed + 1)[0] != study
    holed = simulate(get_design("covid").replace(missing=0.2), seed=truth.seed)[0].values
    np.testing.assert_array_equal(holed[~np.isnan(holed)], study.values[~np.isnan(holed)])


def test_visits_in_steps_and_loadings_with_a_floor():
    rng = np.random.default_rng(0)
    visits = RandomVisits([1, 3], span=14, step=7, weights=[0, 1])(rng, 5)
    assert [sorted(times) for times in visits] == [[0, 7, 14]] * 5
    loadings = SparseLoadings(share=1e-6, least=4, negative=1, sd=0)(rng, 20, 3)
    assert loadings.sum(axis=0).tolist() == [-4] * 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kernel": "cq"}, "No kernel is named"),
        ({"parameters": {"rate": 1}}, "no parameter 'rate'"),
        ({"parameters": {"own": [1, 2, 3]}}, r"shape \(2,\)"),
        ({"kernel": lambda s, t: s - t}, "must return finite numbers of shape"),
        ({"kernel": delayed, "correlation": 0.5}, "no effect"),
        ({"kernel": lambda s, t: (1 + (s - t) ** 2)[:, None, None] * np.eye(2)}, "not positive"),
        ({"kernel": lambda s, t: np.exp(s - t)[:, None, None] * np.eye(2)}, "not symmetric"),
        ({"n_factors": 3, "correlation": -0.9}, "positive definite"),
        ({"visits": [1, 1]}, "distinct times"),
        ({"visits": lambda rng, n: [[0, 1]] * n, "parameters": {"rate": 1}}, "no parameter"),
        ({"visits": lambda rng, n: [[0, 1]], "time_span": 1}, "each of 50 subjects"),
        ({"loadings": np.ones((5, 2)), "n_factors": 3}, "has shape"),
        ({"missing": 10}, "from 0 to 0.99"),
        ({"noise_sd": -1}, "0 or more"),
        ({"effects": {"age": 1}}, "no such column"),
        ({"factor_mean": lambda times, covariates: times}, "factor_mean"),
    ],
)
def test_a_faulty_design_is_refused(arguments, words):
    with pytest.raises(Dfa4silError, match=words):
        simulate(Design(**arguments), seed=1)


def test_bad_calls_are_refused():
    with pytest.raises(Dfa4silError, match="Did you mean 'covid'"):
        dfa4sil.simulate("covid19")
    with pytest.raises(Dfa4silError, match="n_subjects"):
        simulate("paper", 0)
    with pytest.raises(Dfa4silError, match="truth_times"):
        _ = simulate("paper", seed=1)[1].trajectories
    with pytest.raises(Dfa4silError, match="no attribute 'noise'"):
        get_design("paper").replace(noise=1)
    with pytest.raises(Dfa4silError, match="do not fit"):
        RandomVisits(5, span=3, step=1)
