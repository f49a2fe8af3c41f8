import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning, analysis
from dfa4sil.simulation import RandomVisits
from events import (
    DESIGN,
    cohort_fit,
    cohort_model,
    quietly,
    raw_table,
    read,
    robust_fit,
    with_covariates,
)

COURSE = DESIGN.replace(
    events=None,
    visits=RandomVisits(span=30),
    factor_mean=lambda times, _: np.outer(times - 15, [0.3, 0]),
)


def test_a_binary_outcome_is_cross_validated_beside_its_baseline():
    model = analysis.predictor(cohort_fit(), "ward", until=0)
    found = model.validate(folds=3, workers=1)
    assert model.outcome == "ward = icu"
    assert sorted(found.predictions["subject"]) == sorted(cohort_fit().study.subjects)
    assert (found.predictions.groupby("fold")["outcome"].mean().std()) < 0.02
    auc = found.measures.loc["auc"]
    assert 0.7 < auc["lower"] < auc["estimate"] < auc["upper"] < 1
    assert auc["difference"] == pytest.approx(auc["estimate"] - auc["baseline"])
    assert found.verdict in repr(found)


def test_the_verdict_says_who_is_better_or_that_neither_is():
    study = cohort_fit().study
    with pytest.warns(Dfa4silWarning, match="160 subjects of this study have the identifier"):
        poor = analysis.predictor(cohort_fit(), "score", until=0, use="gaps").validate(study)
    assert poor.verdict.startswith("The baseline is better than the model in mean absolute error.")
    table = raw_table(5, 100)
    coin = np.random.default_rng(0).integers(2, size=160)
    model = analysis.predictor(with_covariates(cohort_fit(), coin=coin), "coin", until=0)
    # Each subject has a twin with the other outcome, so that nothing can predict it.
    twins = [table.assign(subject=table["subject"] + c, coin=int(c)) for c in "01"]
    found = model.validate(read(pd.concat(twins)))
    assert found.measures.loc["auc", ["estimate", "baseline"]].tolist() == [0.5, 0.5]
    assert found.verdict.endswith("no better than chance.")
    assert found.verdict.startswith("The baseline is as good")


def test_a_number_s_interval_covers_new_subjects_and_survives_a_file(tmp_path):
    model, table = analysis.predictor(cohort_fit(), "score", until=0), raw_table(5, 600)
    first = np.log(table.groupby("subject")["g005"].first())
    truth = 50 + 10 * first + 5 * np.random.default_rng(1).normal(size=600)
    found = model.predict(read(table))
    assert 0.88 < ((found["lower"] < truth.values) & (truth.values < found["upper"])).mean() < 1
    assert np.std(found["estimate"].values - truth) < 0.7 * truth.std()
    model.save(tmp_path / "model.nc")
    loaded = dfa4sil.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.predict(read(table)), found, atol=1e-9)
    assert repr(loaded) == repr(model)


def test_time_is_predicted_without_being_seen():
    table, new = (dfa4sil.simulate(COURSE, 60, seed=seed)[0].to_dataframe() for seed in (1, 2))
    fit = robust_fit(read(table.assign(left=30 - table["time"]), visit_covariates=["left"]))
    model = analysis.predictor(fit, "time")
    found = model.predict(read(new), each_visit=True)
    assert np.abs(found["estimate"] - new["time"]).mean() < 0.6 * new["time"].std()
    assert (
        table["time"].min()
        <= found["estimate"].min()
        < found["estimate"].max()
        <= table["time"].max()
    )
    moved = model.predict(read(new.assign(time=new["time"] ** 2 - 500)), each_visit=True)
    xr.testing.assert_identical(moved, found)
    apart = new.assign(subject=[f"v{i:04}" for i in new.index], time=0.0)
    np.testing.assert_allclose(model.predict(read(apart))["estimate"], found["estimate"])
    last = found["estimate"].to_series().groupby(new["subject"]).last()
    np.testing.assert_allclose(model.predict(read(new))["estimate"], last)
    left = analysis.predictor(fit, "left").predict(read(apart))
    np.testing.assert_allclose(left["estimate"], 30 - found["estimate"], atol=1e-6)
    assert model.validate(read(new)).measures.loc["mae", "estimate"] == pytest.approx(
        np.abs(found["estimate"] - new["time"]).mean()
    )
    with pytest.raises(Dfa4silError, match="until= would give away"):
        analysis.predictor(fit, "time", until=10)
    with pytest.raises(Dfa4silError, match=r"'left' restates the time .* adjust= names it"):
        analysis.predictor(fit, "time", adjust="left")


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("ward", {}, "Say up to which time visits may predict 'ward', as in until=0"),
        ("ward", {"until": -1}, "No subject has a visit by until=-1"),
        ("ward", {"until": 0, "case": "ICU"}, "case='ICU' is not in 'ward'"),
        ("wart", {"until": 0}, "Did you mean 'ward'"),
        ("score", {"until": "score"}, "'score' is the outcome, so until="),
        ("site", {"until": 0}, "holds 'a', 'b', 'c'. Say which to predict"),
        ("rare", {"until": 0}, "too few subjects on one side of 'rare = 1': 3"),
        ("rare", {"until": 0, "case": "False"}, "one side of 'rare = 0': 3"),
        ("one", {"until": 0}, "'one' is the same for every subject"),
    ],
)
def test_faults_are_named(outcome, options, message):
    more = {"site": np.resize(list("abc"), 160), "rare": np.arange(160) < 3, "one": 1}
    with pytest.raises(Dfa4silError, match=message):
        analysis.predictor(with_covariates(cohort_fit(), **more), outcome, **options)


def test_another_cohort_s_new_labels_and_few_cases_are_noted():
    table = raw_table(5, 20)
    table["ward"] = np.select([table["age"] > 5, table["age"] > 0], ["ICU", "icu"], "general")
    with pytest.warns(Dfa4silWarning):
        notes = analysis.predictor(cohort_fit(), "ward", until=0).validate(read(table)).notes
    assert "never saw 'ICU' in 'ward'" in notes[0]
    assert "One side of 'ward = icu' has only" in notes[1]


def test_subjects_with_no_outcome_are_left_out_and_named():
    ward = cohort_fit().study.covariates["ward"].mask(np.arange(160) == 6)
    with pytest.warns(Dfa4silWarning, match=r"Left out 1 subject \('s007'\) with no 'ward'"):
        analysis.predictor(with_covariates(cohort_fit(), ward=ward), "ward", until=0)


def test_risks_are_validated_with_no_arguments_and_a_question_that_cannot_be_scored_is_refused():
    study = read(raw_table(5, 200))
    found = cohort_model().validate(study)
    assert found.horizon == cohort_model().usual_horizon
    by_landmark = found.by_landmark.xs("auc", level="measure")["estimate"]
    assert len(by_landmark) > 1
    assert by_landmark.mean() == pytest.approx(found.measures.loc["auc", "estimate"])
    assert (found.predictions["time"] > found.predictions["at"]).all()
    with pytest.raises(Dfa4silError, match="Risks at 6 cannot be scored"):
        cohort_model().validate(study, at=6, horizon=1e-6)


@pytest.mark.slow
@pytest.mark.processes
def test_folds_give_the_same_anywhere():
    from concurrent.futures import ThreadPoolExecutor

    with quietly(), ThreadPoolExecutor(2) as pool:
        here, there = (
            cohort_model().validate(folds=2, **o) for o in ({"workers": 1}, {"executor": pool})
        )
    pd.testing.assert_frame_equal(here.measures, there.measures)


def test_the_transformer_works_in_a_pipeline_and_sees_no_later_visit():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    study = cohort_fit().study
    x, y = pd.DataFrame({"id": study.subjects}), study.covariates["ward"]
    scores = analysis.FactorScores(study, 2, at=0, options={"workers": 1, "chains": 1, "draws": 20})
    with quietly():
        found = cross_val_score(
            make_pipeline(scores, LogisticRegression()),
            x,
            y,
            cv=2,
            scoring="roc_auc",
            error_score="raise",
        )
        scores.set_output(transform="pandas").fit(x[:100])
    assert found.mean() > 0.75
    assert scores.fit_.study.subjects == study.subjects[:100]
    assert scores.fit_.study.preparation != study.preparation
    expected = scores.transform(x[100:])
    assert list(expected) == ["factor1", "factor2"]
    table = raw_table(1)
    table.loc[table["time"] > 0, "g001"] *= 50
    scores.set_params(study=read(table).transform("normal_scores"))
    pd.testing.assert_frame_equal(scores.transform(x[100:][::-1])[::-1], expected)
    with pytest.raises(Dfa4silError, match="one column of the subjects' identifiers"):
        scores.transform(np.ones((4, 2)))
