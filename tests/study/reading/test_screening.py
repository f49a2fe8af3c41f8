"""What can be read but is not meant, and advice that must be safe to follow."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, datasets, read_study

RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {
        "subject": np.repeat([f"P{i}" for i in range(12)], 4),
        "time": np.tile([0, 30, 90, 180], 12) + RNG.integers(0, 5, 48),
        "crp": RNG.gamma(3, 1, 48),
        "alb": RNG.normal(40, 3, 48),
    }
)
VISIT, FEW, UNIQUE = np.tile([1, 2, 3, 4], 12), RNG.integers(1, 4, 48), RNG.permutation(9000)[:48]


def read(table, *names, **options):
    """The study, and all that was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        source = io.StringIO(table) if isinstance(table, str) else table
        study = read_study(source, *names, **options)
    return study, "\n".join(str(warning.message) for warning in caught)


def followed(table, **options):
    """The study from the call that a refusal prints."""
    with pytest.raises(Dfa4silError) as refusal:
        read_study(table, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        return eval(str(refusal.value).partition("The call would be: ")[2])


@pytest.mark.parametrize(
    ("name", "values", "kept"),
    [
        ("VISITNUM", VISIT, False),
        ("redcap_repeat_instance", VISIT, False),
        ("AgeYrs", 50 + BASE["time"] / 365, False),
        ("days_to_death", 400 - BASE["time"], False),
        ("SampleNo", UNIQUE, False),
        ("Batch", FEW, False),
        ("form_complete", FEW, False),
        ("Total", BASE["crp"] + BASE["alb"], False),
        ("Besuch", VISIT, True),
        ("Zeile", np.arange(48), True),
        ("Gesamt", BASE["crp"] + BASE["alb"], True),
        ("Det Ctrl", RNG.normal(size=48), True),
    ],
)
def test_bookkeeping_is_named_and_left_out_only_if_name_and_values_agree(name, values, kept):
    frame = BASE.assign(**{name: values})
    study, warned = read(frame)
    assert (name in study.biomarkers) == kept
    assert repr(name) in warned
    assert read(frame, ignore=name) == (read(BASE)[0], "")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Platelet number", UNIQUE),
        ("Ki67 index", UNIQUE),
        ("Total protein", RNG.normal(70, 5, 48)),
        ("Prothrombin time", RNG.normal(12, 1, 48)),
        ("upper arm", RNG.integers(25, 33, 48)),
        ("NO", UNIQUE),
    ],
)
def test_measurements_with_such_words_pass(name, values):
    study, warned = read(BASE.assign(**{name: values}))
    assert (study.biomarkers[-1], warned) == (name, "")


def test_bookkeeping_added_to_real_patients():
    study = datasets.pbcseq()
    frame = study.to_dataframe()
    more = {"visit": frame.groupby("patient").cumcount(), "month": frame["day"] // 30}
    frame = frame.assign(**more, age_at_visit=frame["age"] + frame["day"] / 365)
    assert read(frame, "patient", "day", list(study.covariates))[0] == study


def test_mixed_units_beside_a_column():
    _, warned = read(BASE.assign(crp_unit=["mg/L"] * 47 + ["mg/dL"], alb_unit=["g/L", "g/l"] * 24))
    assert "'crp' comes in several units" in warned
    assert "'alb' comes" not in warned


@pytest.mark.parametrize(("name", "day"), [("ADT", 1), ("LBDTM", 86400), ("date", 86_400_000)])
def test_dates_stored_as_numbers(name, day):
    counts = (BASE["time"] + np.repeat(np.arange(21000, 22200, 100), 4)) * day
    expected = (BASE["time"] - BASE.groupby("subject")["time"].transform("min")).tolist()
    study, warned = read(BASE.drop(columns="time").assign(**{name: counts}), time=name)
    assert (study.times.tolist(), "dates" in warned) == (expected, True)
    study, warned = read(BASE.assign(time=counts))
    assert (study.times.tolist(), "origin='first_visit'" in warned) == (counts.tolist(), True)
    assert (
        read(BASE.assign(time=counts), origin="first_visit")[0].times / day
    ).tolist() == expected


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["Day -1", "Day 1", "day8", "D15"], [-1, 1, 8, 15]),
        (["BL", "M3", "M6", "M12"], [0, 3, 6, 12]),
        (["Day-0", "Day-3", "Day-7", "Day-9"], [0, 3, 7, 9]),
        (["0", "0.5 wk", "6 weeks", "Week 12"], [0, 0.5, 6, 12]),
    ],
)
def test_labels_in_one_unit(labels, times):
    assert read(BASE.assign(time=labels * 12))[0].times.tolist() == times * 12


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["0h", "30m", "2h", "24h"], [0, 30, 120, 1440]),
        (["Baseline", "Day 3", "Week 1", "Week 2"], [0, 3, 7, 14]),
        (["V1 (Day 0)", "V2 (Day 7)", "V3 (Day 9)", "V4 (Day 28)"], [0, 7, 9, 28]),
    ],
)
def test_the_times_offered_for_other_labels(labels, times):
    assert followed(BASE.assign(time=labels * 12)).times.tolist() == times * 12


def test_no_times_are_offered_that_would_merge_visits():
    with pytest.raises(Dfa4silError, match=r"'W1T1': \.\.\., 'W1T2': \.\.\."):
        read(BASE.assign(time=["W1T1", "W1T2", "W2T1", "W2T2"] * 12))


def test_mistyped_dates_are_listed_together_and_labels_are_never_offered_as_missing():
    dates = (pd.Timestamp(2020, 1, 20) + pd.to_timedelta(BASE["time"], "D")).dt.strftime("%d-%m-%Y")
    slips = dates.mask(dates.index == 1, "30-02-2020").mask(dates.index == 6, "01-040-2020")
    assert followed(BASE.assign(time=slips)).n_visits == 46
    with pytest.raises(Dfa4silError, match="'Baseline'") as refusal:
        read(BASE.assign(time=dates.mask(VISIT == 1, "Baseline")))
    assert "missing=" not in str(refusal.value)


def test_two_specimens_in_one_row_a_visit_are_not_averaged():
    both = pd.concat([BASE.assign(matrix="serum"), BASE.assign(matrix="urine", crp=99)])
    assert followed(both) == read(BASE)[0]
    assert followed(pd.concat([BASE.assign(rep="a"), BASE.assign(rep="b")])) == read(BASE)[0]


def test_controls_among_the_subjects():
    text = BASE.to_csv(index=False)
    assert "drop_blank_subjects=True" in read(text + "NA,5,1,2\n")[1]
    assert read(text + "NA,5,1,2\n", drop_blank_subjects=True)[0] == read(text)[0]
    assert "'QC_1', 'Site mean' for subjects" in read(text + "Site mean,1,1,1\nQC_1,5,1,2\n")[1]
    typed = BASE.assign(SampleType=["Sample"] * 47 + ["Calibrator"])
    assert "where={'SampleType': ['Sample']}" in read(typed)[1]


def test_accents_are_the_same_however_they_are_spelt():
    frame = pd.DataFrame({"subject": ["Jose\u0301", "José"], "time": [0, 1], "cre\u0301at": [1, 2]})
    for source in (frame, frame.to_csv()):
        study = read(source, biomarkers="créat")[0]
        assert (study.subjects, study.n_visits) == (("José",), 2)
