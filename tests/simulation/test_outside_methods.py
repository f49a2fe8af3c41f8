"""Functions as settings, scores of the user's own, and designs that change what is observed."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.simulation import Design, Estimate, comparison_table, score
from dfa4sil_plugins.engines import StEM
from support import QUICK, quick_fit

LOADINGS = np.kron(np.eye(3), np.ones((4, 1))) * np.linspace(0.8, 1.3, 12)[:, None]
CORRELATION = [[1, 0.5, -0.3], [0.5, 1, -0.2], [-0.3, -0.2, 1]]
DESIGN = Design(name="small", n_subjects=25, loadings=LOADINGS, correlation=CORRELATION, nugget=0.1)
ORDER, SIGN = [2, 0, 1], np.array([-1, 1, -1])


def compare(settings, design=DESIGN, **options):
    return dfa4sil.compare(design, settings, **{"replicates": 2, "seed": 1, "workers": 1} | options)


def oracle(study, n_factors, seed, error=0.0):
    """The truth, with its factors and its rows shuffled."""
    truth = dfa4sil.simulate(DESIGN, study.n_subjects, seed=seed)[1]
    loadings = (truth.loadings.to_pandas() + error).iloc[::-1, ORDER] * SIGN
    return Estimate(
        loadings=loadings,
        cross_correlation=truth.cross_correlation[ORDER, ORDER] * np.outer(SIGN, SIGN),
        lower=loadings.to_numpy() - 0.1,
        upper=loadings + 0.1,
        factors=truth.factors[:, ORDER] * SIGN + 3,
        details=n_factors,
    )


def components(study, n_factors, seed):
    sizes, vectors = np.linalg.eigh(np.cov(study.values.T))
    return Estimate(loadings=(vectors * np.sqrt(sizes))[:, -n_factors:])


def worst_loading(fit, truth):
    return abs(fit.loadings()["estimate"] - truth.loadings).max()


def first_correlation(fit, truth):
    return fit.cross_correlation()["estimate"].sel(factor=1, other_factor=2)


def test_functions_and_fits_meet_the_same_data_and_scores():
    settings = {"fit": {}, "oracle": oracle, "off": partial(oracle, error=0.2), "pca": components}
    settings["own fit"] = lambda study, k, seed: quick_fit(study, k, seed=seed)
    scores = {"worst": worst_loading, "first": first_correlation}
    scores["visits"] = lambda fit, truth: fit.study.n_visits
    result = compare(settings, scores=scores, **QUICK)
    assert (result["status"] == "ok").all()
    fit, exact, off, pca, own = (result.squeeze().sel(setting=name) for name in settings)

    for name in ("mad", "loading_error", "trajectory_error", "false_discovery", "worst"):
        np.testing.assert_allclose(exact[name], 0, atol=1e-12)
    np.testing.assert_allclose(exact["first"], 0.5, atol=0.01)
    np.testing.assert_allclose([off["loading_error"], off["worst"]], 0.2)
    assert [*exact["coverage"], *off["coverage"]] == [1, 1, 0, 0]
    assert (off["selection_accuracy"] == 1 / 3).all()

    absent = ["mad", "mad_smallest", "coverage", "trajectory_error", "trajectory_coverage", "first"]
    assert pca[[*absent, "iterations"]].to_dataarray().isnull().all()
    assert (pca["loading_error"] > fit["loading_error"]).all()
    assert (pca["cpu_seconds"] >= 0).all()
    assert (result["visits"].std("setting") == 0).all()
    for name in ("mad", "worst", "iterations"):
        np.testing.assert_array_equal(own[name], fit[name])
    assert (fit["worst"] < 0.6).all()
    row = comparison_table(result, "worst", baseline="oracle").loc["small", 25, "off", "worst"]
    assert row["mean"] == pytest.approx(0.2)


def test_an_estimate_is_scored_as_the_fit_that_it_copies():
    study, truth = dfa4sil.simulate(DESIGN, seed=1)
    for k in (2, 4):
        fit = quick_fit(study, k)
        found = fit.loadings()
        estimate = Estimate(
            found["estimate"].T,
            fit.cross_correlation()["estimate"],
            **{name: found[name] for name in ("inclusion", "lower", "upper")},
        )
        copied, wanted = (pd.Series(score(each, truth)) for each in (estimate, fit))
        assert list(copied[copied.isna()].index) == ["trajectory_error", "trajectory_coverage"]
        np.testing.assert_allclose(copied.dropna(), wanted[copied.notna()])


def test_trajectories_count_only_at_the_times_that_the_design_scores():
    truth = dfa4sil.simulate(DESIGN.replace(truth_times=[0, 0.5]), seed=1)[1]
    errors = [
        score(Estimate(LOADINGS, factors=factors), truth)["trajectory_error"]
        for factors in (truth.trajectories, truth.factors)
    ]
    np.testing.assert_equal(errors, [0, np.nan])
    with pytest.raises(Dfa4silError, match=r"\(25, 2, 3\), over subject, time, factor"):
        score(Estimate(LOADINGS, factors=truth.factors[1:]), truth)


def test_a_file_gains_scores_and_repeats_only_what_it_lacks(tmp_path):
    path, log, mended = tmp_path / "study.nc", tmp_path / "log", tmp_path / "mended"

    def logged(study, n_factors, seed):
        with log.open("a") as file:
            file.write("x")
        return oracle(study, n_factors, seed)

    def calls(**options):
        log.write_text("")
        result = compare({"mine": logged}, path=path, **options)
        return result.squeeze(), len(log.read_text())

    def fragile(fit, truth):
        return fit.details if mended.exists() else fit.no_such_thing

    assert calls()[1] == 2
    assert [calls(scores={"worst": worst_loading})[1] for _ in range(2)] == [2, 0]
    for repeated in (2, 0):
        with pytest.warns(Dfa4silWarning, match="'k 2' failed in 2 runs.*'mine': AttributeError"):
            result, made = calls(scores={"k 2": fragile})
        assert (made, int(result["finished"]), bool(result["k 2"].isnull().all())) == (
            repeated,
            2,
            True,
        )
    mended.touch()
    result, made = calls(scores={"k 2": fragile}, retry=True)
    assert (made, float(result["k 2_mean"]), float(result["worst_mean"])) == (2, 3, 0)
    xr.testing.assert_equal(xr.load_dataset(path).squeeze(), result)
    with pytest.raises(Dfa4silError, match="already has 'worst_se'"):
        calls(scores={"worst_se": fragile})
    with pytest.raises(Dfa4silError, match="another function"):
        compare({"mine": components}, path=path)

    log.unlink()
    log.mkdir()  # the function now fails
    with pytest.warns(Dfa4silWarning, match="'first' failed in 2 runs"):
        result = compare({"mine": logged}, path=path, scores={"first": first_correlation})
    assert (result["finished"].item(), result["k 2_mean"].item()) == (2, 3)


def test_functions_and_lambdas_reach_other_processes_and_keep_the_time_limit():
    def chatty(study, n_factors, seed):
        print("fitting")
        return components(study, n_factors, seed)

    settings = {"chatty": chatty, "slow": lambda *given: time.sleep(1.1) or components(*given)}
    options = {"scores": {"k": lambda fit, truth: fit.n_factors}, "n_factors": 2, "replicates": 1}
    with pytest.warns(Dfa4silWarning, match="1 timeout in 'slow'"):
        result = compare(settings, time_limit=1, **options).squeeze()
    np.testing.assert_equal(result["k"].to_numpy(), [2, np.nan])


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (lambda: LOADINGS, "Estimate or a Fit, not ndarray"),
        (lambda: Estimate(None), "needs loadings"),
        (lambda: Estimate(LOADINGS.T), r"\(3, 12\), but the study has 12 biomarkers"),
        (lambda: Estimate(LOADINGS[:, 0]), r"must be \(biomarkers, factors\)"),
        (lambda: Estimate(LOADINGS * np.nan), "must be finite"),
        (lambda: Estimate(pd.DataFrame(LOADINGS, list("abcdefghijkl"))), "no row named 'g001'"),
        (lambda: Estimate(LOADINGS, np.eye(2)), r"must have shape \(3, 3\)"),
        (lambda: Estimate(LOADINGS, 2 * np.eye(3)), "1 on its diagonal"),
        (lambda: Estimate(LOADINGS, inclusion=LOADINGS), "from 0 to 1"),
        (lambda: Estimate(LOADINGS, lower=LOADINGS), "both"),
        (lambda: Estimate(LOADINGS, lower=LOADINGS[1:], upper=LOADINGS), "has shape"),
        (lambda: Estimate(LOADINGS, factors=np.ones(3)), "3 columns"),
    ],
)
def test_a_wrong_result_is_named(returned, words):
    with pytest.warns(Dfa4silWarning, match=words):
        result = compare({"mine": lambda *_: returned()}, replicates=1)
    assert result["status"].item() == "failed"


@pytest.mark.parametrize("value", [[1, 2], "0.5", {}])
def test_a_score_must_be_one_number(value):
    with pytest.warns(Dfa4silWarning, match="must return one number"):
        compare({"pca": components}, scores={"mine": lambda fit, truth: value}, replicates=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"settings": {"a": lambda study: 0}}, r"a function of \(study, n_factors, seed\)"),
        ({"settings": {"a": StEM}}, r'\{"engine": StEM\(\)\}'),
        ({"settings": {"a": {"n_factors": 0}}}, "'a', n_factors"),
        ({"draw": 10}, "Did you mean 'draws'"),
        ({"scores": [worst_loading]}, "scores takes a dict"),
        ({"scores": {"a": 1}}, r"a function of \(fit, truth\)"),
        ({"scores": {"a/b": worst_loading}}, "cannot name a score"),
        ({"scores": {"mad": worst_loading}}, "already has 'mad'"),
        ({"scores": {"setting": worst_loading}}, "already has 'setting'"),
        ({"scores": {"a_se": worst_loading, "a": worst_loading}}, "already has 'a_se'"),
    ],
)
def test_bad_input_stops_before_any_run(options, words):
    with pytest.raises(Dfa4silError, match=words):
        compare(**{"settings": {"pca": components}} | options)


def test_presets_likelihoods_and_adjustments_are_settings(tmp_path):
    def covariates(rng, n):
        return pd.DataFrame({"age": rng.normal(size=n), "weight": rng.normal(size=n)})

    design = DESIGN.replace(covariates=covariates, effects={"age": 1.0, "weight": 0.5})
    settings = {
        "robust": {"preset": "robust", "resamples": 4, "n_factors": None},
        "adjusted": {"engine": "variational", "adjust": ["age"], "likelihood": "student_t"},
    }
    scores = {
        "drift": lambda fit, truth: fit.settings["residual"]["name"] == "drift",
        "resamples": lambda fit, truth: fit.settings["resamples"],
        "regressed": lambda fit, truth: len(fit.study.preparation[0].settings["terms"]),
    }
    for _ in range(2):
        result = compare(settings, design, scores=scores, replicates=1, path=tmp_path / "runs.nc")
    found = result[list(scores)].squeeze().to_dataarray().to_numpy()
    assert found.tolist() == [[1, 0], [4, 0], [2, 1]]
    assert (result["loading_error"] < 0.3).all()
    assert (result["engine_cpu_seconds"] < result["cpu_seconds"]).all()


def leaves_when_ill(rng, study, truth):
    """Visits at which factor 1 is high are missed, so that some subjects never come."""
    return np.where(truth.factors.to_numpy()[:, :1] > 0.3, np.nan, study.values)


def test_the_truth_is_cut_to_what_is_observed():
    design = DESIGN.replace(n_subjects=60, truth_times=[0, 1])
    whole, all_of_it = dfa4sil.simulate(design, seed=1)
    study, truth = dfa4sil.simulate(design.replace(observe=leaves_when_ill), seed=1)
    kept = all_of_it.factors.to_numpy()[:, 0] <= 0.3
    assert study.n_subjects < whole.n_subjects
    np.testing.assert_array_equal(study.values, whole.values[kept])
    np.testing.assert_array_equal(truth.factors, all_of_it.factors[kept])
    assert truth.trajectories.equals(all_of_it.trajectories.sel(subject=list(study.subjects)))

    def panel(rng, study, truth):
        return study.select(subjects=study.subjects[:0:-1], biomarkers=study.biomarkers[:0:-1])

    fewer = design.replace(name="panel", observe=panel)
    study, truth = dfa4sil.simulate(fewer, seed=1)
    assert truth.loadings.equals(all_of_it.loadings.sel(biomarker=list(study.biomarkers)))
    designs = [design.replace(observe=leaves_when_ill), fewer]
    result = compare({"fit": {}}, designs, replicates=1, **QUICK)
    assert (result["loading_error"] < 0.35).all()
    assert (result["trajectory_error"] < 1).all()


def test_observing_has_its_own_random_stream_and_may_censor():
    def heavy(rng, study, truth):
        return study.values + rng.standard_t(2, study.values.shape) * (np.arange(12) == 0)

    plain, once, again = (
        dfa4sil.simulate(DESIGN.replace(observe=observe), seed=1)[0].values
        for observe in (None, heavy, heavy)
    )
    np.testing.assert_array_equal(once, again)
    assert (once != plain).all(axis=0).tolist() == [True] + 11 * [False]
    limited = DESIGN.replace(observe=lambda rng, study, truth: study.censor(lower={"g001": 0.0}))
    study = dfa4sil.simulate(limited, seed=1)[0]
    np.testing.assert_array_equal(study.censored[:, 0] != 0, plain[:, 0] <= 0)


@pytest.mark.parametrize(
    ("observe", "words"),
    [
        (lambda rng, study, truth: None, "must return a Study, or numbers"),
        (lambda rng, study, truth: study.values[1:], "must return a Study, or numbers"),
        (lambda rng, study, truth: study.values * np.nan, "left nothing"),
        (lambda rng, study, truth: dfa4sil.simulate(DESIGN, seed=2)[0], "was not simulated"),
        (lambda study: study, r"a function of \(rng, study, truth\)"),
        ("heavy tails", "takes a function"),
    ],
)
def test_a_wrong_observation_is_named(observe, words):
    with pytest.raises(Dfa4silError, match=words):
        dfa4sil.simulate(DESIGN.replace(observe=observe), seed=1)
