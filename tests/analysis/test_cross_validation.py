import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import (
    PENALTIES,
    cross_validation_table,
    tidy_tables,
)
from dfa4sil.refits import choice, route, search
from dfa4sil.refits.folds import deal, split, unprepared
from dfa4sil.refits.scoring import Exam, pooled
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.means import Trend
from support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:At the recommended setting")
QUICK = {"engine": StEM(iterations=6), "draws": 10, "warmup": 2, "folds": 2, "seed": 3}


def validate(study, ks=2, penalty=0, **options):
    return dfa4sil.cross_validate(study, ks, penalty, **QUICK | {"workers": 1} | options)


@pytest.fixture(scope="module")
def small(design):
    study = dfa4sil.simulate(design.replace(missing=0.1), n_subjects=24, seed=2)[0]
    return attrs.evolve(study, values=np.exp(study.values / 3).round(2))


@pytest.fixture
def fits(monkeypatch):
    """Every fit that cross-validation makes, with its start."""
    made, real = [], route.run_stages

    def spy(plan, *arguments):
        made.append((real(plan, *arguments), plan.settings.start))
        return made[-1][0]

    monkeypatch.setattr(route, "run_stages", spy)
    return made


def prepared(study):
    return study.transform("log").transform("normal_scores").regress_out("age", "arm")


@pytest.mark.parametrize("beforehand", [True, False])
def test_a_test_folds_values_never_reach_its_training(small, fits, beforehand):
    def run(study):
        return validate(prepared(study)) if beforehand else validate(study, prepare=prepared)

    held_out = run(small)["fold"].to_numpy()[small.visit_subjects] == 1
    values = small.values.copy()
    values[held_out] = 5 / values[held_out]
    run(attrs.evolve(small, values=values))
    first, second, first_again, second_again = (fit.posterior["loadings"] for fit, _ in fits)
    xr.testing.assert_identical(first, first_again)
    assert fits[0][0].study == prepared(small.select(fits[0][0].study.subjects))
    assert not np.allclose(second, second_again, atol=0.01)


@pytest.mark.parametrize(
    "steps",
    [
        prepared,
        lambda s: s.regress_out("age").transform("normal_scores", s.biomarkers[:4]),
        lambda s: s.bin_times(2).transform("normal_scores", "m5").transform("log1p", "m6"),
    ],
)
def test_undoing_and_relearning_equals_preparing_the_fold(small, steps):
    held_out = np.arange(24) % 3 == 0
    raw, undone, stuck = unprepared(steps(small))
    fold, train = split(raw, held_out, undone, None), steps(small.select(~held_out))
    assert not stuck
    np.testing.assert_allclose(fold.train.values, train.values, atol=1e-9)
    test = small.select(held_out).prepare_like(train)
    np.testing.assert_allclose(fold.test.values, test.values, atol=1e-9)


def test_what_cannot_be_relearnt_is_announced(small):
    with pytest.warns(Dfa4silWarning, match="'normal_scores' came before bin_times"):
        validate(small.transform("normal_scores").bin_times(1))
    with pytest.raises(Dfa4silError, match="cannot be repeated"):
        validate(small, prepare=lambda study: attrs.evolve(study, values=study.values * 2))


def test_scores_are_those_of_predict_with_a_history(fit, design):
    test = dfa4sil.simulate(design.replace(missing=0.2), n_subjects=4, seed=9)[0]
    exam, visits = Exam.of(fit.study, test), test.to_dataframe()
    names, spread = list(test.biomarkers), fit.study.values.std(axis=0)
    totals = np.zeros(4)
    for row, visit in visits.iterrows():
        rest = visits[visits["subject"] == visit["subject"]].drop(row)
        history = dfa4sil.read_study(rest, subject="subject", time="time", biomarkers=names)
        found = fit.predict(visits.loc[[row]], history, level=0.8).isel(visit=0)
        mean, line = fit.study.values.mean(axis=0), fit.study.values.mean(axis=0)
        for g, name in enumerate(names):
            if len(seen := rest.dropna(subset=name)):
                mean[g] = seen[name].mean()
                line[g] = np.interp(visit["time"], seen["time"], seen[name])
        y = test.values[row]
        errors = np.nansum(np.abs(y - [found["estimate"], mean, line]) / spread, axis=1)
        totals += [*errors, np.sum((found["lower"].values <= y) & (y <= found["upper"].values))]
    marks = exam.mark(fit, 0.8, 200).sum(axis=1)
    np.testing.assert_allclose([marks[0], *exam.baselines().sum(axis=1)], totals[:3], 1e-6)
    # The bounds of `predict` are approximate, so a value right on one may fall either way.
    assert abs(marks[2] - totals[3]) <= 1
    assert (exam.counts().sum(axis=1) == np.isfinite(test.values).sum()).all()


def test_standard_errors_treat_subjects_as_the_sample():
    means = np.random.default_rng(0).normal(size=9)
    found = pooled(np.r_[50 * means, 0], np.r_[np.full(9, 50), 0])
    np.testing.assert_allclose(found, [means.mean(), means.std(ddof=1) / 3])


def test_scores_do_not_depend_on_units(small):
    other = attrs.evolve(small, values=small.values * 1024, times=small.times * 4)
    xr.testing.assert_allclose(validate(small), validate(other), rtol=1e-6)


@pytest.mark.slow
def test_the_true_k_is_recommended(design):
    studies = [dfa4sil.simulate(design, seed=seed)[0] for seed in range(5)]
    found = [dfa4sil.cross_validate(study, [1, 2, 3], 0, seed=1, workers=1) for study in studies]
    assert sum(result["best_n_factors"] == 2 for result in found) >= 4


@pytest.mark.filterwarnings("ignore:k = 3 is the largest")
def test_the_true_k_beats_fewer_factors_and_the_baselines(simulated):
    result = validate(simulated[0], [3, 1, 2], engine=StEM(iterations=20), draws=40, warmup=10)
    # On two folds of short runs, a surplus factor sometimes wins.
    assert (chosen := result["best_n_factors"]) >= 2
    best = result.sel(n_factors=2, penalty=0)
    assert (best["mae"] < result["baseline_mae"]).all()
    assert 0.92 < best["coverage"] < 0.97
    assert best["log_density"] > result["log_density"].sel(n_factors=1).item()
    table = cross_validation_table(result)
    assert table["predictor"].tolist() == ["model"] * 3 + ["subject mean", "interpolation"]
    assert table["recommended"].tolist() == [False, chosen == 2, chosen == 3, False, False]


def test_the_default_grid_is_warm_started_for_the_recommended_k(small, fits):
    with pytest.warns(Dfa4silWarning, match="k = 2 is the largest tried"):
        result = validate(small, [1, 2], None)
    np.testing.assert_allclose(np.log(PENALTIES), np.linspace(-4, 4, 17))
    assert result["penalty"].values.tolist() == [0, *PENALTIES]
    assert result["mae"].notnull().sum("penalty").values.tolist() == [1, 18]
    path = fits[-18:]
    assert [start for _, start in path] == [None, *(fit for fit, _ in path[:-1])]
    with pytest.warns(Dfa4silWarning, match="largest tried"):
        xr.testing.assert_equal(validate(small, [1, 2])["deficit"], result["deficit"])


@pytest.mark.parametrize(
    ("grid", "errors", "best", "words"),
    [
        ([0, 1, 2], [1.0, 0.999, 1.1], 0, "No λ predicts clearly better than 0"),
        ([0, 1, 2], [1.0, 0.9, 1.1], 1, "λ = 1 has the least"),
        ([1, 2, 3], [0.9, 1.0, 1.1], 1, "smallest tried"),
        ([1, 2, 3], [1.1, 1.0, 0.9], 3, "largest tried"),
    ],
)
def test_the_choice_of_penalty_and_its_edges(small, grid, errors, best, words):
    noise = np.random.default_rng(0).normal(0, 0.05, (1, 3, 4, 30))
    sums = np.reshape(errors, (3, 1, 1)) + noise - noise.mean(axis=-1, keepdims=True)
    result = choice.summarise([2], grid, sums, np.ones((4, 30)), np.ones((2, 30)), np.zeros((1, 3)))
    result.attrs = {"level": 0.95, "folds": 5}
    assert result["best_penalty"] == best
    assert words in " ".join(choice.findings(result) + choice.doubts(result, small))


@pytest.mark.processes
def test_an_executor_gives_the_same_result(small):
    with ThreadPoolExecutor(1) as executor:
        result = validate(small, penalty=[0, 1], executor=executor, workers=None)
    xr.testing.assert_identical(result, validate(small, penalty=[1, 0]))


def test_penalty_cv_is_stored_and_survives_the_file(small, quick_fit, tmp_path, monkeypatch):
    monkeypatch.setattr("dfa4sil.refits.search.PENALTIES", (0.1, 30.0))
    fit = quick_fit(prepared(small), penalty="cv", engine=QUICK["engine"], seed=2**70)
    assert fit.settings["penalty"] == fit.cross_validation["best_penalty"]
    fit.save(tmp_path / "fit.nc")
    again = dfa4sil.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.cross_validation, fit.cross_validation)
    table = tidy_tables(again, times=[1])["cross_validation"]
    pd.testing.assert_frame_equal(table, cross_validation_table(fit.cross_validation))


def test_folds_are_even_and_keep_every_level_in_training(small):
    site = ["alone", "pair", "pair", *["usual"] * 21]
    study = attrs.evolve(small, covariates=small.covariates.assign(site=site))
    for seed in range(5):
        fold = deal(study, 5, ["site"], np.random.default_rng(seed))
        assert fold[0] == -1
        assert fold[1] != fold[2]
        assert set(np.bincount(fold[1:])) <= {4, 5}
    for data, options in [(study.regress_out("site"), {}), (study, {"mean": Trend(by="site")})]:
        with pytest.warns(Dfa4silWarning, match="Did not score 1 subject"):
            assert np.isfinite(validate(data, **options)["mae"]).all()


def test_single_visits_and_a_biomarker_of_one_subject(small):
    visits = small.to_dataframe()
    visits = visits[~(visits["subject"].isin(small.subjects[:8]) & visits.duplicated("subject"))]
    visits = visits.assign(m5=visits["m5"].where(visits["subject"] == small.subjects[-1]))
    columns = {"subject": "subject", "time": "time", "biomarkers": small.biomarkers}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        study = dfa4sil.read_study(visits, **columns).transform("normal_scores")
        single = dfa4sil.read_study(visits.drop_duplicates("subject"), **columns)
    result = validate(study, time_grid="reference")
    assert all(np.isfinite(values).all() for values in result.values())
    with pytest.raises(Dfa4silError, match="two visits"):
        validate(single)


@pytest.mark.parametrize(
    "options", [{"residual": "drift"}, {"mean": "trend"}, {"kernel": "independent", "mean": "zero"}]
)
def test_other_models_on_dated_visits(small, options):
    visits = small.to_dataframe()
    visits["time"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(visits["time"], unit="D")
    study = dfa4sil.read_study(visits, subject="subject", time="time", covariates=["arm", "age"])
    result = validate(study, penalty=[0, 0.1], **options)
    assert (result["mae"] < result["baseline_mae"].max()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ks": []}, "n_factors is empty"),
        ({"ks": [1, 2.5]}, "whole number"),
        ({"ks": [2, 12]}, "out of range"),
        ({"penalty": [1, -1]}, "0 or more, not -1"),
        ({"penalty": "cv"}, "not 'cv'"),
        ({"folds": 25}, "the study has 24"),
        ({"kernal": "cp"}, "Did you mean 'kernel'"),
        ({"prepare": "log"}, "takes a function"),
        ({"warmup": -1}, "warmup"),
    ],
)
def test_bad_arguments_are_named(small, options, message):
    with pytest.raises(Dfa4silError, match=message):
        validate(small, **options)


def interrupt_after(monkeypatch, count):
    """Ctrl-C in place of one task; returns the tasks that were done."""
    done, path = [], search._path

    def interrupted(*arguments):
        if next(calls) == count:
            raise KeyboardInterrupt
        done.append(arguments)
        return path(*arguments)

    calls = itertools.count()
    monkeypatch.setattr(search, "_path", interrupted)
    return done


@pytest.mark.filterwarnings("ignore:k = 2 is the largest")
def test_an_interrupted_search_resumes_and_repeats_nothing(small, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "PENALTIES", (1.0,))
    done = interrupt_after(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        validate(small, [1, 2], None, seed=None, checkpoint=tmp_path / "run")
    resumed = validate(small, [1, 2], None, seed=None, checkpoint=tmp_path / "run")
    assert len(done) == 6  # two folds for each k, and two more along λ
    assert resumed.identical(validate(small, [1, 2], None, seed=int(resumed.attrs["seed"])))


def test_a_fit_resumes_its_search_for_the_penalty(small, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "PENALTIES", (1.0,))
    unbroken = quick_fit(small, penalty="cv", workers=1)
    done, options = interrupt_after(monkeypatch, 2), {"workers": 1, "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        quick_fit(small, penalty="cv", **options)
    for _ in range(2):
        resumed = quick_fit(small, penalty="cv", **options)
        assert len(done) == 5
        assert resumed.cross_validation.identical(unbroken.cross_validation)
        assert resumed.posterior.identical(unbroken.posterior)


def test_another_searchs_checkpoint_is_refused(small, tmp_path):
    validate(small, checkpoint=tmp_path / "run")
    changes = {"penalty": 1, "folds": 3, "draws": 12, "kernel": "independent", "level": 0.9}
    for name, value in changes.items():
        with pytest.raises(Dfa4silError, match=f"differs in: .*{name}"):
            validate(small, checkpoint=tmp_path / "run", **{name: value})
    with pytest.raises(Dfa4silError, match="differs in: folds or data"):
        validate(small, prepare=prepared, checkpoint=tmp_path / "run")
    with pytest.raises(Dfa4silError, match="differs in"):
        quick_fit(small, checkpoint=tmp_path / "run")
