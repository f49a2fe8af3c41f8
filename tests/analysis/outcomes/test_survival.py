import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning, analysis
from dfa4sil.analysis.outcomes.courses import Views, factors
from dfa4sil.analysis.outcomes.measures import auc, known_at
from dfa4sil_plugins.means import Trend
from events import (
    DESIGN,
    cohort_fit,
    cohort_model,
    quietly,
    raw_table,
    read,
    robust_fit,
    true_risks,
    with_covariates,
)
from support import quick_fit


def survival(fit, **options):
    usual = {"time": "event_time", "event": "event", "cause": 1, "competing": 2}
    return analysis.survival(fit, **usual | options)


@pytest.fixture(scope="module")
def large():
    study, truth = dfa4sil.simulate(DESIGN, 1500, seed=2)
    return robust_fit(study).align_to(truth)


def test_hazard_ratios_recover_the_truth_for_either_cause(large):
    with quietly():
        found = [
            survival(large, adjust="age", cause=c, competing=3 - c).coefficients for c in (1, 2)
        ]
    for table, truth in zip(found, ([1, 0, 0.03], [0, 0.7, 0]), strict=True):
        assert list(table.index) == ["factor1", "factor2", "age"]
        assert list(table.columns) == ["estimate", "se", "lower", "upper", "p"]
        assert (abs(table["estimate"] - truth) < 4 * table["se"]).all()
        assert (table["se"] < [0.1, 0.1, 0.01]).all()


@pytest.mark.slow
def test_risks_under_competing_events_are_calibrated(large):
    with quietly():
        study = dfa4sil.simulate(DESIGN, 3000, seed=3)[0]
        found = survival(large, adjust="age").validate(study, at=[0, 9], horizon=20)
        # To take the competing event as censoring must show as risks that are too high.
        naive = survival(large, adjust="age", competing=None).risk(study, 0, 20)["estimate"]
    measures = found.measures["estimate"]
    assert measures["observed_to_expected"] == pytest.approx(1, abs=0.1)
    assert measures["calibration_slope"] == pytest.approx(1, abs=0.2)
    for at, rows in found.predictions.groupby("at"):
        # No risk from these visits can do better than the true one, on average.
        truth = true_risks(study, at, 20)[rows["subject"]].to_numpy()
        assert np.abs(rows["estimate"] - truth).mean() < 0.3 * np.abs(truth - truth.mean()).mean()
        ends = rows["time"].to_numpy(), rows["status"].to_numpy(), at + 20
        cases, weights = known_at(np.ones((1, len(rows))), *ends)
        assert found.by_landmark.loc[(at, "auc"), "estimate"] > auc(weights, cases, truth) - 0.015
    assert naive.mean() > 1.05 * found.predictions.query("at == 0")["estimate"].mean()


@pytest.mark.slow
def test_a_hazard_ratio_that_changes_is_found(large):
    table = large.study.covariates
    turned = np.where(table["event_time"] > 12, -1, 1) * table["age"]
    with pytest.warns(Dfa4silWarning, match="not proportional .* 'turned'"):
        model = survival(with_covariates(large, turned=turned), adjust="turned")
    assert model.proportional_hazards.loc["turned", "p"] < 1e-3


def test_nobody_is_at_risk_before_entry():
    fit = cohort_fit()
    table = fit.study.covariates
    late = (np.arange(len(table)) % 2 == 0) & (table["event_time"] > 15)
    fit = with_covariates(fit, entry=15.0 * late, late=1.0 * late)
    with quietly():
        right, immortal = (
            survival(fit, adjust="late", entry=e).coefficients for e in ("entry", None)
        )
    assert abs(right.loc["late", "estimate"]) < 3.5 * right.loc["late", "se"]
    assert immortal.loc["late", "estimate"] < right.loc["late", "estimate"] - 0.5


@pytest.mark.slow
def test_clusters_widen_the_intervals_of_copied_subjects():
    table = raw_table(1, 80).assign(family=lambda t: t["subject"])
    study = read(pd.concat([table.assign(subject=table["subject"] + c) for c in "abcd"]))
    with quietly():
        alone, together = (
            survival(robust_fit(study.transform("log"), cluster=name)).coefficients["se"]
            for name in (None, "family")
        )
    assert 1.5 < (together / alone).mean() < 2.6


def test_a_view_is_the_fit_s_trajectory_from_the_visits_so_far():
    fit = cohort_fit()
    subjects, times = np.repeat(np.arange(fit.study.n_subjects), 3), [3.0, 13.0, 14.0]
    views = Views.at(fit.study, subjects, np.tile(times, fit.study.n_subjects))
    mean, covariance = factors(fit, views)
    for j, time in enumerate(times):
        expected = fit.trajectories([time], history=fit.study.until(time), smooth=True).isel(time=0)
        np.testing.assert_allclose(mean[j::3], expected["estimate"], atol=0.15)
        spread = np.sqrt(np.einsum("naa->na", covariance[j::3]))
        np.testing.assert_allclose(spread, (expected["upper"] - expected["lower"]) / 3.92, rtol=0.3)


def test_risks_rise_with_the_horizon_and_lie_within_their_intervals():
    model, history = cohort_model(), read(raw_table(5, 40))
    risks = xr.concat([model.risk(history, 6, h) for h in (0.5, 3, 7, 7.6, 15, 24)], "horizon")
    assert list(risks["subject"]) == list(history.subjects)
    assert (risks["estimate"].diff("horizon") >= 0).all()
    assert ((risks["lower"] <= risks["estimate"]) & (risks["estimate"] <= risks["upper"])).all()
    assert 0 < risks["lower"].min() < risks["upper"].max() <= 1
    assert (risks["upper"] - risks["lower"])[-1].mean() > 0.05


def test_a_risk_depends_on_no_other_subject_or_earlier_question():
    history = read(raw_table(5, 10).assign(now=lambda t: 6.0 + 6 * (t["sex"] == "m")))
    with quietly():
        fresh = survival(cohort_fit(), adjust=["age", "sex"])
    cohort_model().risk(history, 0, 29)
    together = cohort_model().risk(history, "now", 4)["estimate"].to_series()
    for subject, now in history.covariates["now"].items():
        alone = fresh.risk(history.select([subject]), now, 4)["estimate"].item()
        assert alone == pytest.approx(together[subject], rel=1e-8)


@pytest.mark.slow
def test_importance_names_a_biomarker_that_no_factor_carries():
    table = raw_table(1, 300)
    ends = table["event_time"].where(table["event"] == 1, 45)
    table["g009"] = np.exp(np.random.default_rng(0).normal(size=len(table)) - ends / 10)
    with quietly():
        found = survival(robust_fit(read(table).transform("log"))).importance(10)
    assert (found.index[0], found["weight"].iloc[0] > 0) == ("g009", True)
    assert found["share"].sum() == pytest.approx(1)


def test_a_model_saves_and_loads(tmp_path):
    model, history = cohort_model(), read(raw_table(5, 10))
    model.save(tmp_path / "risk.nc")
    loaded = dfa4sil.load(tmp_path / "risk.nc")
    pd.testing.assert_frame_equal(loaded.coefficients, model.coefficients)
    pd.testing.assert_frame_equal(loaded.proportional_hazards, model.proportional_hazards)
    pd.testing.assert_frame_equal(loaded.importance(), model.importance())
    xr.testing.assert_allclose(loaded.risk(history, 6, 12), model.risk(history, 6, 12), atol=1e-12)
    assert repr(loaded) == repr(model)
    loaded.fit.save(tmp_path / "fit.nc")
    assert isinstance(dfa4sil.load(tmp_path / "fit.nc"), dfa4sil.Fit)


@pytest.mark.slow
def test_it_works_on_the_paper_s_model_with_covariates_by_visit_and_on_refits():
    table = raw_table(1, 120)
    table = table.assign(plate=np.resize(list("abc"), len(table)), dose=np.sin(table.index))
    study = read(table, visit_covariates=["plate", "dose"]).transform("log")
    for fit in (quick_fit(study, adjust="plate"), robust_fit(study, resamples=4)):
        with quietly():
            model = survival(fit, adjust="dose")
        assert model.coefficients["p"].iloc[:2].min() < 0.01
        assert np.isfinite(model.risk(study, 6, 10).to_dataarray()).all()


def changed(name, subject, value):
    column = cohort_fit().study.covariates[name].astype(object)
    column[subject] = value
    return column.infer_objects()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"cause": None}, "'event' holds '0', '1', '2', and not only 0 and 1"),
        ({}, {"cause": "died"}, "cause='died' is not a value of 'event'"),
        ({}, {"competing": 1}, "'1' is given as the cause and as competing"),
        (
            {"event": ("s007", None)},
            {},
            r"missing for 1 subject \('s007'\), so the cause is unknown",
        ),
        ({"event_time": ("s007", None)}, {}, "'event_time' is missing for 1 subject: 's007'"),
        ({"event_time": ("s007", np.inf)}, {}, "infinite for subject 's007'"),
        ({"age": ("s007", None)}, {"adjust": "age"}, "'age' is missing for 1 subject: 's007'"),
        ({"event": ("s007", 3)}, {"cause": 3}, "too few events of 'event = 3' after a visit: 1"),
        ({}, {"entry": "score"}, r"'event_time' comes before 'score' for .* \('s001'"),
        ({}, {"adjust": "event_time"}, "'event_time' is the outcome, but adjust= names it"),
        ({}, {"adjust": "agee"}, "no covariate 'agee'. Did you mean 'age'"),
        ({}, {"entry": np.int64(3)}, "'event_time' comes before '3"),
        ({}, {"time": 30}, "time= names the covariate that says when"),
        ({}, {"time": "event"}, "not 'event' and 'event'"),
        ({}, {"use": "level"}, "use='level' is not known"),
    ],
)
def test_faults_are_named(columns, options, message):
    fit = with_covariates(cohort_fit(), **{k: changed(k, *v) for k, v in columns.items()})
    with pytest.raises(Dfa4silError, match=message):
        survival(fit, **options)


def test_terms_with_no_estimate_are_named():
    table = cohort_fit().study.covariates
    fit = with_covariates(
        cohort_fit(), months=12 * table["age"], safe=table["event"] == 0, one=1.0, site="a"
    )
    fit = with_covariates(fit, factor1=table["age"])
    for adjust, message in [
        ("factor1", "a row 'factor1' already"),
        (["age", "months"], "'age', 'months' are collinear"),
        ("safe", r"'safe\[True\]' has no finite estimate"),
        ("one", "'one' does not vary"),
        ("site", "'site' is the same for everyone"),
    ]:
        with pytest.raises(Dfa4silError, match=message):
            survival(fit, adjust=adjust)


def test_notes_name_the_subject_or_the_cause():
    table = cohort_fit().study.covariates
    first, second, third = table.index[table["event_time"] > 24][:3]
    times, event = table["event_time"].copy(), table["event"].copy()
    times[[first, second]] = 13.0, 0.0
    event[event.index[event == 1][15:]], event[third] = 0, 9
    with pytest.warns(Dfa4silWarning) as caught:
        model = survival(with_covariates(cohort_fit(), event_time=times, event=event))
    assert [str(warning.message) for warning in caught] == model.notes
    for words in (
        f"6 visits of 2 subjects ('{first}', '{second}') came after 'event_time'",
        f"Left out 1 subject ('{second}')",
        f"Taken as censored, as '0' is: '9', in 1 subject ('{third}')",
        "few events of 'event': 15",
    ):
        assert words in repr(model)


def test_times_in_another_unit_are_noted_and_a_small_ratio_is_legible():
    table = cohort_fit().study.covariates
    with pytest.warns(Dfa4silWarning, match="Check that 'event_time' is in their unit"):
        survival(with_covariates(cohort_fit(), event_time=24 * table["event_time"]))
    with quietly():
        model = survival(with_covariates(cohort_fit(), days=365 * table["age"]), adjust="days")
    shown = next(line for line in repr(model).splitlines() if line.startswith("days")).split()
    assert float(shown[2]) < float(shown[1]) < float(shown[3])


def test_a_history_in_other_units_or_labels_is_noted():
    model, table = cohort_model(), raw_table(5, 40)
    with warnings.catch_warnings(action="error", category=Dfa4silWarning):
        model.risk(read(table), 6, 5)
    other = read(table.assign(g002=1000 * table["g002"], age=365 * table["age"]))
    with pytest.warns(Dfa4silWarning, match="values of 'g002', 'age' are beyond the range"):
        model.risk(other, 6, 5)
    with pytest.warns(Dfa4silWarning):
        notes = model.validate(other, at=6, horizon=4).notes
    assert "'g002', 'age' are beyond" in notes[-1]
    assert "events within the horizon, so its measures are rough" in notes[0]
    with pytest.raises(Dfa4silError, match="event is '1' in 'event', which here holds 'a', 'b'"):
        model.validate(read(table.assign(event=np.where(table["event"] == 1, "a", "b"))))


def test_what_a_risk_cannot_answer_is_said():
    model, table = cohort_model(), raw_table(5, 10)
    with pytest.raises(Dfa4silError, match="'event_time' is the outcome, so at="):
        model.risk(read(table), "event_time", 1)
    with pytest.warns(Dfa4silWarning, match="at=-95 is long before"):
        model.risk(read(table.assign(time=table["time"] - 100)), -95, 5)
    with pytest.raises(Dfa4silError, match=r"beyond follow-up: at=12 with horizon=20 ends at 32"):
        model.risk(read(table), 12, 20)
    with pytest.raises(Dfa4silError, match="horizon"):
        model.risk(read(table), 12, 0)
    with pytest.raises(Dfa4silError, match="No subject has a visit by at=-1"):
        model.risk(read(table), -1, 5)
    with pytest.raises(Dfa4silError, match="no covariate 'age'"):
        model.risk(read(table.drop(columns="age")), 6, 5)
    with pytest.warns(Dfa4silWarning, match="lacks 'g001'"):
        model.risk(read(table.drop(columns="g001")), 6, 5)
    with pytest.warns(Dfa4silWarning, match="no effect for 'x' of 'sex'"):
        assert np.isfinite(model.risk(read(table.assign(sex="x")), 6, 5)["estimate"]).all()
    late = table.assign(time=table["time"] + 3 * (table["subject"] == "s002"))
    with pytest.warns(Dfa4silWarning, match=r"no visit by at=0 for 1 subject \('s002'\)"):
        found = model.risk(read(late), 0, 5)["estimate"].to_series()
    assert list(found.index[found.isna()]) == ["s002"]


@pytest.mark.parametrize("options", [{"mean": Trend(by="event")}, {"adjust": "event"}])
def test_a_fit_that_saw_the_outcome_is_refused(options):
    fit = quick_fit(read(raw_table(1, 30)).transform("log"), **options)
    with pytest.raises(Dfa4silError, match="'event' is the outcome, but the fit"):
        survival(fit)
