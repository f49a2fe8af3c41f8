"""No prediction may change with a later visit or with a held-out outcome."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning, analysis
from dfa4sil.analysis.outcomes.validation import in_a_fold
from dfa4sil.refits.folds import Folds
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.study.storage import study_from_dataset, study_to_dataset
from events import cohort_fit, cohort_model, quietly, raw_table, read, robust_fit


def tampered(table, landmark):
    """Other later visits, at other times, and other outcomes."""
    table, later = table.copy(), table["time"] > landmark
    table.loc[later, table.filter(like="g00").columns] *= 50
    table.loc[later, "time"] += 0.25
    return table.assign(event=(table["event"] + 1) % 3, event_time=table["event_time"] + 40)


@pytest.fixture(scope="module")
def predictions():
    binary = analysis.predictor(cohort_fit(), "ward", until=8, adjust="age")
    return lambda history: [cohort_model().risk(history, 8, 10), binary.predict(history)]


def test_later_visits_and_outcomes_change_nothing(predictions):
    table = raw_table(5, 30)
    expected = predictions(read(table))
    bare = read(table.drop(columns=["event", "event_time"])).until(8)
    for history in (read(tampered(table, 8)), bare, bare.prepare_like(cohort_fit().study)):
        for found, right in zip(predictions(history), expected, strict=True):
            xr.testing.assert_identical(found, right)
    with pytest.warns(Dfa4silWarning, match="beyond the range"):
        seen = predictions(read(tampered(table, 5)))
    for found, right in zip(seen, expected, strict=True):
        assert not np.allclose(found["estimate"], right["estimate"], atol=0.01)


def test_a_history_s_own_normal_scores_are_undone(predictions):
    table = raw_table(5, 30)
    with pytest.warns(Dfa4silWarning, match="'normal_scores' had learnt from its other visits"):
        found = predictions(read(tampered(table, 8)).transform("normal_scores"))
    for one, right in zip(found, predictions(read(table)), strict=True):
        xr.testing.assert_allclose(one, right)
    with pytest.raises(Dfa4silError, match="prepared on its own"):
        predictions(read(table).bin_times(3))


def test_a_bin_that_spans_the_landmark_is_not_seen():
    table = raw_table(5, 30)
    with quietly():
        fit = robust_fit(read(raw_table(1)).transform("log").bin_times(10))
        model = analysis.survival(fit, "event_time", "event", cause=1, competing=2)
        for prepare in (lambda s: s, lambda s: s.prepare_like(fit.study)):
            risks = [model.risk(prepare(read(t)), 13, 9) for t in (table, tampered(table, 13))]
            xr.testing.assert_identical(*risks)


def test_a_fold_learns_nothing_from_its_test_subjects():
    model, asked = cohort_model(), {"at": [8.0], "horizon": 10.0}
    settings = same_settings(model.fit, workers=1)
    fold = Folds.of(model.fit.study, 3, [settings]).parts[0]
    assert fold.train.preparation != model.fit.study.preparation
    test, table = fold.test, fold.test.covariates
    ends = table["event_time"].where(table["event_time"] <= 8, 38 - table["event_time"] + 1e-6)
    other = attrs.evolve(
        test,
        values=test.values + 5 * (test.times > 8)[:, None],
        covariates=table.assign(event=(table["event"] + 1) % 3, event_time=ends),
    )
    first, second = (
        in_a_fold(type(model), model.settings, attrs.evolve(fold, test=s), settings, asked)
        for s in (test, other)
    )
    assert first["status"] != second["status"]
    assert (first["estimate"], first["baseline"]) == (second["estimate"], second["baseline"])


def test_no_hazard_uses_a_visit_after_the_event():
    fit = cohort_fit()
    ends = fit.study.covariates["event_time"] / 2
    late = fit.study.times >= ends.to_numpy()[fit.study.visit_subjects]
    found = []
    for shift in (0, 5):
        study = attrs.evolve(
            fit.study,
            values=fit.study.values + shift * late[:, None],
            covariates=fit.study.covariates.assign(event_time=ends),
        )
        with quietly():
            same = dfa4sil.Fit(fit.to_datatree().drop_nodes("observed_data"), study)
            model = analysis.survival(same, "event_time", "event", cause=1)
        found.append((model.coefficients, model.importance(5)))
    for pair in zip(*found, strict=True):
        pd.testing.assert_frame_equal(*pair)


def test_until_keeps_what_was_known():
    table = pd.DataFrame(
        {"subject": list("aaabb"), "time": [0, 4, 9, 5, 7], "end": [4] * 3 + [6] * 2}
    )
    study = read(table.assign(g001=np.arange(5.0), g002=np.arange(5.0) ** 2))
    assert study.until(5).times.tolist() == study.until("end").times.tolist() == [0, 4, 5]
    with pytest.warns(Dfa4silWarning, match="Dropped 1 subject with no visit by 4: 'b'"):
        assert study.until(4).subjects == ("a",)
    for time, message in [(-1, "first is known at 0"), (np.nan, "finite"), ("x", "no covariate")]:
        with pytest.raises(Dfa4silError, match=message):
            study.until(time)
    binned = study_from_dataset(study_to_dataset(study.bin_times(5)))
    with quietly():
        assert binned.until(8).times.tolist() == [0]
    assert binned.until(9).n_visits == 3
    assert study.until(7).bin_times(5).until(7).n_visits == 2
    assert study.bin_times(1).until(5).n_visits == 3
