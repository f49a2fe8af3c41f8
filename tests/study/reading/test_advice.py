"""Following the printed call gives the right Study or another refusal, and never a wrong Study."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, read_study
from dfa4sil.cli import main
from dfa4sil.study.reading.calls import spell_call
from dfa4sil.study.reading.suggestion import suggest_call

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
CASES = Path(__file__).parents[2] / "data" / "cases"
SHEET = {"samples": "sheet.csv"}
PROTEINS = SHEET | {"biomarker_column": "Protein.Group", "value_column": "PG.MaxLFQ"}


def followed(call):
    """The Study at the end of the printed calls, or None if they end in a refusal."""
    for _ in range(6):
        try:
            return eval(call)
        except Dfa4silError as error:
            before, call = call, str(error).partition("The call would be: ")[2]
            if call in ("", before):
                return None
    raise AssertionError(f"The advice goes round in circles: {call}")


def after_check(path):
    return followed(spell_call(path, suggest_call(path).arguments))


def long(test, value, *keys, **more):
    named = dict(zip(("subject", "time"), keys, strict=False))
    return named | {"biomarker_column": test, "value_column": value} | more


# Each file, the options that its user starts from, and those that read it rightly. With None to
# start from, the user runs `check`. With None at the end, the choice must stay the user's.
ADVISED = [
    ("blocks-ragged-advice/plate.csv", SHEET, None),
    ("blocks-ragged-advice/plate.csv", SHEET | {"ragged": True}, None),
    ("blocks-ragged-advice/plate.csv", SHEET | {"ragged": True, "repeats": "mean"}, None),
    (
        "check-misses-long-layout/measurement.csv",
        None,
        long("measurement_concept_id", "value_as_number", "person_id", "measurement_date"),
    ),
    ("check-misses-long-layout/npq.csv", None, long("Target", "NPQ", "patientID", "day")),
    ("check-misses-long-layout/npq_only.csv", SHEET, long("Target", "NPQ", **SHEET)),
    (
        "check-picks-fixed-time/joint.csv",
        None,
        {"subject": "id", "time": "year", "covariates": ["years", "status"]},
    ),
    ("check-picks-fixed-time/joint.csv", {"subject": "id", "time": "years"}, None),
    (
        "check-picks-fixed-time/births.csv",
        None,
        {"subject": "record_id", "time": "d_sample", "covariates": "d_birth"},
    ),
    (
        "covariates-on-undated-row/export.csv",
        None,
        {"subject": "record_id", "time": "drawn", "covariates": ["age", "sex", "enrolled"]},
    ),
    ("crossover-periods-averaged/crossover.csv", None, {"subject": ["subject", "period"]}),
    ("crossover-periods-averaged/crossover.csv", {}, {"subject": ["subject", "period"]}),
    ("decoys-as-biomarkers/proteinGroups.txt", SHEET, None),
    ("delimiter-misjudged/proteinGroups.txt", {"samples": "groups_sheet.csv"}, None),
    ("label-rows-under-sample-names/mice.csv", None, {"subject": "Subject", "time": "Time"}),
    ("bioconductor-coldata/experiment.rds", None, {"subject": "patient", "time": "day"}),
    (
        "marked-numbers/beads.csv",
        None,
        {"subject": "patient", "time": "day", "detection_limit": "censor"},
    ),
    (
        "missing-code-hits-times/wide.csv",
        None,
        {"subject": "patient", "time": "day", "covariates": "treated"},
    ),
    (
        "non-detects-marked-beside/labs.csv",
        None,
        long("itemid", "value", "subject_id", "charttime", detection_limit="censor"),
    ),
    (
        "non-detects-marked-beside/omop.csv",
        None,
        long(
            "measurement_concept_id",
            "value_source_value",
            "person_id",
            "day",
            detection_limit="censor",
        ),
    ),
    ("protein-value-repeated-by-precursor/report.tsv", PROTEINS, PROTEINS | {"repeats": "median"}),
    ("protein-value-repeated-by-precursor/report.tsv", SHEET, None),
    (
        "technical-replicates-of-counts/counts.csv",
        None,
        long("variable", "value", "ID", repeats="sum"),
    ),
]


@pytest.mark.parametrize(("file", "start", "right"), ADVISED)
def test_the_advice_on_each_case(monkeypatch, file, start, right):
    monkeypatch.chdir((path := CASES / file).parent)
    study = after_check(path) if start is None else followed(spell_call(path, start))
    assert study == (right and read_study(path, **right))


def test_the_printed_command_says_what_the_printed_call_does(capsys, monkeypatch):
    studies = []

    def noted(*arguments, **options):
        studies.append(read_study(*arguments, **options))
        return studies[-1]

    monkeypatch.setattr(dfa4sil, "read_study", noted)
    for name in ("crossover-periods-averaged/crossover.csv", "non-detects-marked-beside/labs.csv"):
        main(["check", str(CASES / name)])
        lines = capsys.readouterr().out.splitlines()
        assert main(shlex.split(next(x for x in lines if "dfa4sil check " in x))[1:]) == 0
        assert studies[-1] == after_check(CASES / name)
        capsys.readouterr()
    options = ["--subject", "patient", "--time", "day", "--missing", "ND,pb=0"]
    assert main(["check", str(CASES / "missing-code-hits-times/wide.csv"), *options]) == 0
    assert np.isnan(studies[-1].values).sum(axis=0).tolist() == [0, 0, 2, 0]


# A further column, its levels, and whether its rows are replicates.
DESIGNS = [
    (None, [0], False),
    ("period", [1, 2], False),
    ("Periode", [1, 2, 3], False),
    ("dose", [0, 50], False),
    ("Behandlung", ["drug", "placebo"], False),
    ("hour", [8, 20], False),
    ("replicate", [1, 2], True),
    ("Messung", ["rep1", "rep2"], True),
]
COLUMNS = [None, ("test", "result"), ("Analyt", "Wert"), ("concept_id", "value_as_number")]


@pytest.mark.parametrize(("design", "columns"), list(itertools.product(DESIGNS, COLUMNS)))
def test_no_advice_merges_copies_or_loses_values(tmp_path, design, columns):
    """Whatever the design and the layout, each measurement ends in a cell of its own."""
    (name, levels, replicates), rng = design, np.random.default_rng(1)
    rows = list(itertools.product(range(1, 6), levels, [0, 7, 30]))
    frame = pd.DataFrame(rows, columns=["patient", name or "study", "day"])
    frame.insert(0, "years", rng.uniform(2, 9, 6).round(1)[frame["patient"]])
    frame.insert(0, "birth_date", [f"195{i}-01-20" for i in frame["patient"]])
    keys, tests = (
        list(frame),
        [3001, 3002, 3003] if "concept_id" in (columns or ()) else list("xyz"),
    )
    frame[tests] = rng.gamma(9, 1, (len(frame), 3)).round(5)
    right = frame.groupby(["patient", "day"])[tests].mean() if replicates else frame[tests]
    if columns:
        frame = frame.melt(keys, var_name=columns[0], value_name=columns[1])
        frame.insert(0, "row_id", range(len(frame)))
    frame.sample(frac=1, random_state=1).to_csv(path := tmp_path / "a.csv", index=False)
    named = {"subject": "patient", "time": "day", "covariates": ["years"]}
    for study in (after_check(path), followed(spell_call(path, named))):
        # Two clocks are the user's to add up.
        assert (study is None) == (name == "hour")
        if study is not None:
            np.testing.assert_allclose(np.sort(study.values, None), np.sort(right, None))
            assert set(study.times) == {0, 7, 30}


def test_a_time_that_cannot_be_told_is_left_open(tmp_path):
    """The only column that is named like a time is the follow-up, and an age is a weak guess."""
    rows = "".join(f"{i},{30 * i},{50 + i + t},{i * t % 4}\n" for i in (1, 2, 3) for t in (0, 1, 2))
    (path := tmp_path / "a.csv").write_text(f"id,days,age,x\n{rows}")
    assert suggest_call(path).arguments == {"subject": "id", "time": ...}
