"""Small invented files, each laid out as some laboratory or program publishes its own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, read_study

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
CASES = Path(__file__).parents[2] / "data" / "cases"
KEYS = ("patient", "day")
TIMES = [0, 9, 0, 12, 0, 7]
VALUES = [[1.5, 20.1], [1.9, 22.4], [2.5, 18.3], [2.2, 19.6], [3.1, 25.2], [3.6, 24.7]]


@pytest.fixture
def case(monkeypatch):
    return lambda name: monkeypatch.chdir(CASES / name)


def assert_usual(study, *biomarkers, values=VALUES):
    assert (study.subjects, study.biomarkers) == (("P1", "P2", "P3"), biomarkers)
    assert study.times.tolist() == TIMES
    np.testing.assert_array_equal(study.values, values)


def advised(*arguments, **options):
    """The refusal, and the study from the call that it prints."""
    with pytest.raises(Dfa4silError) as refusal:
        read_study(*arguments, **options)
    message, _, call = str(refusal.value).partition("The call would be: ")
    return message, eval(call)


@pytest.mark.parametrize("name", sorted(p.name for p in (CASES / "binary-formats").iterdir()))
def test_binary_formats(name):
    assert_usual(read_study(CASES / "binary-formats" / name, *KEYS), "crp", "alb")


def test_bookkeeping_columns(case):
    case("bookkeeping-columns-as-biomarkers")
    with pytest.warns(Dfa4silWarning, match="ignore=") as caught:
        assert read_study("visits.csv", *KEYS).biomarkers == ("crp", "alb")
    for name in ["X", "sample_id", "visitnum", "month", "age_at_visit", "plate", "labs_complete"]:
        assert repr(name) in str(caught[0].message)
    assert read_study("visits.csv", *KEYS, biomarkers=["month"]).biomarkers == ("month",)


def test_one_row_a_measurement_with_a_sample_sheet(case):
    case("long-plus-sample-sheet")
    options = {"samples": "sheet.csv", "biomarker_column": "Assay", "value_column": "NPX"}
    with pytest.warns(Dfa4silWarning, match="CTRL_1"):
        study = read_study("npx.csv", *KEYS, sample_column="SampleID", **options)
    assert_usual(study, "PROTA", "PROTB")
    assert study.annotation.to_dict("list") == {
        "OlinkID": ["OID90001", "OID90002"],
        "LOD": [0.4, 0.7],
    }


@pytest.mark.parametrize("column", [None, "metabolite_identification"])
def test_blank_and_repeated_names(case, column):
    case("maf-blank-and-repeated-names")
    options = {"samples": "sheet.csv", "biomarker_column": column}
    with pytest.warns(Dfa4silWarning, match="distinct"):
        study = read_study("maf.tsv", *KEYS, **options)
    values = np.column_stack([VALUES, [4.1, 4.4, 5.0, 5.2, 3.9, 3.3]])
    assert_usual(study, "alanine", "unknown (131.2)", "unknown (244.9)", values=values)
    assert read_study("maf.tsv", *KEYS, ignore="unknown", **options).biomarkers == ("alanine",)
    assert read_study("maf.tsv", *KEYS, ignore="unknown (131.2)", **options).n_biomarkers == 2


@pytest.mark.parametrize("name", ["LBORRESU", "LBSTRESU", "valueuom", "unit_source_value", "u"])
def test_mixed_units(case, name):
    case("mixed-units-lborresu")
    frame = pd.read_csv("lb.csv").rename(columns={"LBORRESU": name})
    with pytest.warns(Dfa4silWarning, match="^'GLUC' comes in several units .'mg/dL', 'mmol/L'"):
        read_study(frame, "USUBJID", "LBDY", biomarker_column="LBTESTCD", value_column="LBORRES")


def test_mwtab(case):
    case("mwtab")
    study = read_study("mwtab.txt", *KEYS, samples="sheet.csv")
    assert_usual(study, "alanine", "glycine")
    assert study.annotation["kegg_id"].tolist() == ["C1", "C2"]


def test_numeric_feature_identifiers(case):
    case("numeric-feature-ids")
    study = read_study("otu.tsv", *KEYS, samples="sheet.csv")
    assert_usual(study, "880011", "880012")
    assert list(study.annotation) == ["taxonomy"]


def test_polars_and_arrow_frames(case):
    case("polars-frame")
    frame = pytest.importorskip("polars").read_csv("visits.csv")
    for source in (frame, frame.to_arrow()):
        assert_usual(read_study(source, *KEYS), "crp", "alb")
    with pytest.raises(Dfa4silError, match="collect"):
        read_study(frame.lazy(), *KEYS)


def test_quality_controls_with_no_subject(case):
    case("qc-rows-without-subject")
    message, study = advised("run.csv", "patient", "measured")
    assert "drop_blank_subjects=True" in message
    assert "fill_subjects" not in message
    assert (study.times.tolist(), study.values.tolist()) == (TIMES[:4], VALUES[:4])
    assert read_study("run.csv", "patient", "measured", where={"sample_type": "Sample"}) == study


def test_one_name_in_two_assays(case):
    case("same-name-two-assays")
    options = {"biomarker_column": "test", "value_column": "result"}
    message, study = advised("lb.csv", *KEYS, **options)
    assert "'specimen' tells them apart" in message
    assert "repeats=" not in message
    assert study.biomarkers == ("SERUM CREAT", "URINE CREAT")
    np.testing.assert_array_equal(study.values.T, [[80, 84, 70, 76], [9000, np.nan, 12000, 11000]])
    with pytest.warns(Dfa4silWarning, match="Merged rows that differ in 'specimen'"):
        read_study("lb.csv", *KEYS, repeats="mean", **options)


@pytest.mark.parametrize(
    "options", [{}, {"sample_column": "sample"}, {"biomarker_column": "sample"}]
)
def test_samples_in_rows(case, options):
    case("samples-in-rows")
    for source in ("values.csv", pd.read_csv("values.csv", index_col=0)):
        study = read_study(source, *KEYS, samples="sheet.csv", **options)
        assert_usual(study, "alanine", "glycine")


def test_sas_dates(case):
    case("sas-dates-as-numbers")
    with pytest.warns(Dfa4silWarning, match="dates stored as numbers"):
        study = read_study(pd.read_sas("adlb.xpt", encoding="latin1"), "patient", "ADT")
    assert_usual(study, "crp", "alb")
    assert_usual(read_study("adlb.xpt", "patient", "ADT"), "crp", "alb")


def test_adat(case):
    case("somascan-adat")
    for study in (
        read_study("run.adat", "SubjectID", "TimePoint"),
        read_study("run.adat", *KEYS, samples="sheet.csv"),
    ):
        assert_usual(study, "90001-1", "90002-4")
        assert study.annotation.to_dict("list") == {"Target": ["PROTA", "PROTB"]}
    study = read_study("run.adat", "SubjectID", "TimePoint", biomarker_column="Target")
    assert_usual(study, "PROTA", "PROTB")


def test_two_assay_tables(case):
    case("two-assay-tables")
    study = read_study(["proteins.csv", "metabolites.csv"], *KEYS)
    assert_usual(study, "crp", "alb", values=[[1.5, np.nan], *VALUES[1:]])
    with pytest.raises(Dfa4silError, match="'crp' stand in more than one"):
        read_study(["proteins.csv", "proteins.csv"], *KEYS)


def test_vendors_workbooks(case):
    case("vendor-workbooks")
    for column in (None, "BIOCHEMICAL"):
        options = {"biomarker_column": column, "visit_covariates": "run day"}
        study = read_study("metabolon.xlsx", *KEYS, samples="sheet.csv", **options)
        assert_usual(study, "alanine", "glycine")
        assert study.annotation["HMDB"].tolist() == ["H1", "H2"]
        assert study.visit_covariates["run day"].tolist() == ["d1"] * 3 + ["d2"] * 3
    study = read_study("olink_wide.xlsx", *KEYS, samples="sheet.csv")
    assert_usual(study, "PROTA", "PROTB")
    assert study.annotation["LOD"].tolist() == [0.4, 0.7]


@pytest.mark.parametrize(
    ("name", "times"), [("days", [0, 7, 28]), ("hours", [0, 6, 24]), ("weeks", [0, 6, 12])]
)
def test_visit_labels_in_one_unit(case, name, times):
    case("visit-labels")
    study = read_study(f"{name}.csv", "patient", "visit")
    assert (study.times.tolist(), study.values.tolist()) == (times * 2, VALUES)


def test_other_visit_labels(case):
    case("visit-labels")
    with pytest.raises(Dfa4silError, match=r"visit_times=\{'V1': \.\.\., 'V2': ") as refusal:
        read_study("codes.csv", "patient", "visit")
    assert "missing=" not in str(refusal.value)
    study = read_study("codes.csv", "patient", "visit", visit_times={"V1": 0, "v2": 14, "V3": 90})
    assert study.times.tolist() == [0, 14, 90] * 2
    assert advised("redcap.csv", "patient", "visit")[1].times.tolist() == [0, 3, 12] * 2


@pytest.mark.parametrize("option", ["covariates", "visit_covariates"])
def test_a_covariate_by_visit(case, option):
    case("visit-level-covariate")
    study = read_study("visits.csv", *KEYS, **{option: ["plate"]}).regress_out("plate")
    expected = [[-1, 0, -1, 0, 1, 1], [1, 0, -3, -1, 0, 3]]
    np.testing.assert_allclose(study.values.T, expected, atol=1e-12)


@pytest.mark.parametrize("time", ["time", "month"])
def test_one_row_a_subject(case, time):
    case("wide-one-row-a-subject")
    study = read_study("wide.csv", "patient", time, ["age"])
    assert (study.biomarkers, study.time_column) == (("bili", "alb"), time)
    assert study.times.tolist() == [0, 6, 12, 0, 6, 0, 6, 12]
    assert study.values[:3].tolist() == [[1.1, 3.9], [1.4, 3.7], [1.9, 3.4]]
    assert study.covariates["age"].tolist() == [51, 63, 47]


def test_zeros_and_log(case):
    case("zeros-and-log")
    study = read_study("visits.csv", *KEYS)
    with pytest.raises(Dfa4silError, match="pseudocount") as refusal:
        study.transform("log")
    assert "log1p" not in str(refusal.value)
    logs = study.transform("log", pseudocount="auto").values[:, 0]
    np.testing.assert_allclose(logs, [-9.903, -9.210, -6.908, -4.605], atol=1e-3)
