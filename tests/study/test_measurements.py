"""Censoring, covariates by visit, annotation, views and the transforms for amounts."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from dfa4sil import Dfa4silError, Dfa4silWarning, Study, join, read_study
from dfa4sil.study.storage import study_from_dataset, study_to_dataset

NAN = np.nan


@pytest.fixture
def study():
    return Study(
        subjects=["P1", "P2"],
        biomarkers=["crp", "alb"],
        offsets=[0, 3, 6],
        times=[0, 1, 9, 0, 7, 8],
        values=[[1, 40], [2, 39], [11, 41], [12, 43], [3, 38], [13, 47]],
        covariates=pd.DataFrame({"age": [50, 60]}),
        visit_covariates=pd.DataFrame({"plate": list("AABBAB")}),
        annotation=pd.DataFrame({"pathway": ["liver"]}, index=["alb"]),
    )


def table(subjects, times, **columns):
    return read_study(pd.DataFrame({"id": subjects, "t": times, **columns}), "id", "t")


def test_censor_puts_the_limit_in_place_and_the_limit_follows_a_transform(study):
    censored = study.censor(lower={"crp": 2}, upper={"alb": 45}).transform("log")
    assert censored.censored.tolist() == [[-1, 0], [-1, 0], [0, 0], [0, 0], [0, 0], [0, 1]]
    assert_allclose(np.exp(censored.values[[0, 5], [0, 1]]), [2, 45])
    assert censored != attrs.evolve(censored, censored=None)
    assert study.prepare_like(censored) == censored
    assert "crp: 2 below 0.693147" in censored.describe()


def test_a_limits_normal_score_is_where_its_cells_end(study):
    scores = study.censor(lower={"crp": 2}, upper={"alb": 43}).transform("normal_scores")
    assert_allclose(scores.values[[0, 5], [0, 1]], ndtri([2 / 6, 4 / 6]))


def test_zeros_are_censored_below_the_least_positive_value():
    censored = table(["a"] * 3, [0, 1, 2], x=[0, 0.2, 5]).censor(lower="zeros")
    assert censored.values[:, 0].tolist() == [0.2, 0.2, 5]
    assert censored.censored[:, 0].tolist() == [-1, 0, 0]
    assert censored.to_dataframe(mark_censored=True)["x"].tolist() == ["<0.2", 0.2, 5]


def test_limits_that_contradict_are_refused_with_the_place(study):
    with pytest.raises(Dfa4silError, match="lower limit of 'crp', 5, is not below"):
        study.censor(lower={"crp": 5}, upper={"crp": 4})
    with pytest.raises(Dfa4silError, match="'crp' of subject 'P1' at time 9 is known only to be"):
        study.censor(upper={"crp": 10}).censor(lower={"crp": 10.5})
    with pytest.warns(Dfa4silWarning, match="Every value of 'crp' is censored"):
        study.censor(lower={"crp": 100})
    flagged = attrs.evolve(study, censored=-1 * (study.values == 3))
    with pytest.warns(Dfa4silWarning, match="'crp' of subject 'P1' at time 0 is 1, though"):
        flagged.censor(upper={"alb": 46})


def test_side_tables_follow_selection_and_binning(study):
    censored = study.censor(lower={"crp": 3})
    second = censored.select(["P2"], ["alb", "crp"])
    assert second.visit_covariates["plate"].tolist() == list("BAB")
    assert second.censored[:, 1].tolist() == [0, -1, 0]
    assert second.annotation.loc["alb", "pathway"] == "liver"
    binned = censored.bin_times(5)
    assert binned.censored[:, 0].tolist() == [-1, 0, 0, 0]
    assert binned.visit_covariates["plate"].tolist() == list("ABBA")
    assert "differ in 'plate'" in binned.notes[-1]
    assert censored.bin_times(5, "first").censored[:, 0].tolist() == [-1, 0, 0, -1]


def test_a_covariate_by_visit_is_exported_and_regressed_out(study):
    assert study.to_dataframe().columns.tolist()[2:] == ["age", "plate", "crp", "alb"]
    residuals = study.regress_out("plate").values
    assert_allclose(
        residuals.T, [[-1, 0, -1, 0, 1, 1], np.array([3, 0, -8, -2, -3, 10]) / 3], atol=1e-9
    )
    gappy = attrs.evolve(study, visit_covariates=pd.DataFrame({"plate": [*"AAB", None, *"AB"]}))
    with pytest.raises(Dfa4silError, match="missing at 1 visit, first for subject 'P2' at time 0"):
        gappy.regress_out("plate")


def test_log_with_a_pseudocount():
    amounts = table(["a"] * 4, range(4), x=[0, 1e-4, 1e-3, 1e-2])
    logs = amounts.transform("log", pseudocount="auto")
    assert_allclose(logs.values[:, 0], [-9.903, -9.210, -6.908, -4.605], atol=1e-3)
    assert_allclose(amounts.transform("log", pseudocount=2).values, np.log(amounts.values + 2))
    with pytest.raises(Dfa4silError, match="pseudocount='auto'"):
        amounts.transform("log")


def test_clr_is_the_textbook_one_and_is_repeated_with_the_parts_that_were_dropped():
    counts = np.array([[0, 3, 9], [4, 1, 20], [2, 2, 7]])
    parts = table(["a"] * 3, range(3), **dict(zip("xyz", counts.T, strict=True)))
    logs = np.log(np.maximum(counts, 0.5))
    clr = parts.transform("clr")
    assert_allclose(clr.values, logs - logs.mean(axis=1, keepdims=True))
    two = clr.select(biomarkers=["z", "x"])
    assert parts.prepare_like(two) == two


def test_a_missing_part_does_not_shift_the_other_log_ratios():
    values = np.outer([1, 2, 4], [1.0, 10, 1000])
    whole = table(["a"] * 3, range(3), **dict(zip("xyz", values.T, strict=True)))
    values[1, 2] = NAN
    gappy = attrs.evolve(whole, values=values).transform("clr")
    assert_allclose(gappy.values[1, :2], whole.transform("clr").values[1, :2])


def test_join_takes_the_union_of_visits_and_renames_only_what_clashes(study):
    other = table(["P2", "P2", "P3"], [7, 30, 0], crp=[5, 6, 7], ecoli=[0, 4, 2])
    other = attrs.evolve(other, visit_covariates=pd.DataFrame({"plate": list("XYX")}))
    joined = join({"blood": study.regress_out("plate"), "gut": other})
    assert joined.views == {"blood": ("blood:crp", "alb"), "gut": ("gut:crp", "ecoli")}
    assert joined.times.tolist() == [0, 1, 9, 0, 7, 8, 30, 0]
    assert_array_equal(joined.values[:, 3], [NAN] * 4 + [0, NAN, 4, 2])
    assert list(joined.visit_covariates) == ["blood:plate", "gut:plate"]
    assert_array_equal(joined.covariates["age"], [50, 60, NAN])
    assert joined.select(biomarkers="gut").biomarkers == ("gut:crp", "ecoli")
    assert join({"blood": study, "gut": other}).prepare_like(joined) == joined
    assert joined.drop_rare_biomarkers(0.9) == joined


def test_a_view_that_was_binned_alone_is_binned_alone_again(study):
    other = table(["P1", "P1"], [1, 2], ecoli=[3, 4])
    joined = join({"blood": study.bin_times(5), "gut": other})
    again = join({"blood": study, "gut": other}).prepare_like(joined)
    assert_array_equal(again.times, joined.times)
    assert_array_equal(again.values, joined.values)


def test_join_puts_dated_views_on_one_clock():
    first = table(["a", "a"], ["2020-01-01", "2020-01-11"], x=[1, 2])
    second = table(["a", "a"], ["2020-01-11", "2020-01-15"], y=[3, 4])
    joined = join({"one": first, "two": second})
    assert joined.times.tolist() == [0, 10, 14]
    assert joined.values[1].tolist() == [2, 3]
    with pytest.raises(Dfa4silError, match="read from dates"):
        join({"one": first, "two": table(["a", "a"], [0, 1], y=[1, 2])})


def test_join_doubts_views_that_disagree_or_do_not_meet(study):
    other = table(["P1", "P2"], [0, 0], y=[1, 2])
    with pytest.raises(Dfa4silError, match="'age' of subject 'P2' is '60' in 'a' and '61' in 'b'"):
        join({"a": study, "b": attrs.evolve(other, covariates=pd.DataFrame({"age": [50, 61]}))})
    with pytest.warns(Dfa4silWarning, match="shares no subject"):
        join({"a": study, "b": table(["p1", "p2"], [0, 0], y=[1, 2])})


def test_everything_survives_a_file_and_a_pickle(study, tmp_path):
    other = table(["P1", "P3"], [1, 0], x=[0, 2], y=[3, 1]).transform("clr")
    whole = join({"a": study.censor(lower={"crp": 2}), "b": other})
    study_to_dataset(whole).to_netcdf(tmp_path / "study.nc")
    stored = study_from_dataset(xr.load_dataset(tmp_path / "study.nc"))
    for copy in (stored, pickle.loads(pickle.dumps(whole))):
        assert (copy, copy.preparation) == (whole, whole.preparation)
        pd.testing.assert_frame_equal(copy.annotation, whole.annotation)
