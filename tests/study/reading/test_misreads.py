"""What a reader can get wrong in silence: each kind on its case, and on others like it."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, read_study

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
CASES = Path(__file__).parents[2] / "data" / "cases"
nan = np.nan


@pytest.fixture
def case(monkeypatch):
    return lambda name: monkeypatch.chdir(CASES / name)


def read(frame, **options):
    """The study from a frame and from its text, which must agree, and what was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = read_study(io.StringIO(frame.to_csv(index=False)), **options)
        assert read_study(frame, **options) == study
    return study, "\n".join(str(warning.message) for warning in caught)


def visits(times, **columns):
    n = max(map(len, [times, *columns.values()]))
    subjects = np.arange(n) // len(times)
    keys = {
        "subject": subjects,
        "time": times * (n // len(times)),
        "x": np.sin(np.arange(n)).round(3),
    }
    return pd.DataFrame(keys | columns)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 3, 2, 1], [0, 2, 3], [2, 3], [3, 1, 2]])
@pytest.mark.parametrize("name", ["mice.csv", "rats.csv"])
def test_label_rows_in_any_order(case, name, order):
    case("label-rows-under-sample-names")
    lines = Path(name).read_text().splitlines()
    text = "\n".join([*(lines[i] for i in order), *lines[4:]])
    study = read_study(io.StringIO(text), "Subject", "Time", ["Diet"] * (1 in order))
    assert (study.n_subjects, study.times.tolist()) == (4, [0, 3, 10] * 4)
    assert study.biomarkers == ("alanine", "citrate", "lactate", "urea", "valine")
    np.testing.assert_array_equal(study.values.T, pd.read_csv(name, skiprows=3, index_col=0))


def test_two_header_rows_over_numbered_subjects_are_no_label_rows():
    with pytest.warns(Dfa4silWarning, match="Took 'P1', 'P2' for the subjects"):
        study = read_study(io.StringIO("time,0,7,0,7\nsubject,a,a,b,b\nP1,1,2,3,4\nP2,5,6,7,9\n"))
    assert (study.subjects, study.biomarkers) == (("P1", "P2"), ("a", "b"))
    study = read_study(io.StringIO("time,0,7,0,7\nsubject,a,a,b,b\nOTU1,1,2,3,4\nOTU2,5,6,7,9\n"))
    assert study.subjects == ("a", "b")


def test_a_code_of_zero_spares_the_baseline_and_the_untreated(case):
    case("missing-code-hits-times")
    study = read_study("wide.csv", "patient", "day", "treated", missing=[0])
    assert (study.times.tolist(), np.isnan(study.values).sum()) == ([0, 7, 21] * 3, 3)
    assert study.covariates["treated"].tolist() == [0, 1, 0]
    study = read_study("matrix.csv", samples="sheet.csv", missing=0)
    assert (study.times.tolist(), np.isnan(study.values).sum()) == ([0, 7, 21] * 3, 2)
    study = read_study("matrix.csv", samples="sheet.csv", missing={"PB": 0})
    assert np.isnan(study.values).sum(axis=0).tolist() == [0, 1, 0, 0]
    with pytest.raises(Dfa4silError, match="codes for 'pq'"):
        read_study("matrix.csv", samples="sheet.csv", missing={"pq": 0})


@pytest.mark.parametrize(
    ("code", "others", "as_time", "as_covariate"),
    [
        (0, [1], True, True),
        (0, [50, 100], True, True),
        (0, [43, 46, 52], True, False),
        (0, [20200105, 20200131], False, False),
        (-1, [0, 7, 21], True, False),
        (-1, [1], True, True),
        (9, [1, 2], False, False),
        (99, [30, 365], True, True),
        (99, [20, 50, 85], False, False),
        (-99, [0, 365, 730], False, False),
        (999, [0, 365, 730], False, False),
    ],
)
def test_a_code_is_kept_where_it_is_ordinary(code, others, as_time, as_covariate):
    cells = [code, *others]
    frame = visits(cells, y=[code] + [0.5, 1.5] * (len(cells) - 1) + [2.5])
    study, _ = read(frame, missing=code)
    assert study.n_visits == 2 * (len(others) + as_time)
    assert not (study.values == code).any()
    assert read(frame, missing={"time": code})[0].n_visits == 2 * len(others)
    frame = visits([1, 2], dose=np.repeat(cells, 2))
    assert (
        read(frame, covariates="dose", missing=code)[0].covariates["dose"].notna().iloc[0]
        == as_covariate
    )
    assert (
        read(frame, covariates="dose", missing=["ND", {"dose": code}])[0]
        .covariates["dose"]
        .isna()
        .iloc[0]
    )


def test_codes_by_test_and_an_origin_of_zero():
    frame = visits([0, 1, 2, 3], test=list("abab"), x=[9, 9, 1, 2], start=[0] * 4)
    options = {"biomarker_column": "test", "value_column": "x", "biomarkers": ["a", "b"]}
    study, _ = read(frame, missing=[0, {"b": 9}], origin="start", **options)
    np.testing.assert_array_equal(study.values.T, [[9, nan, 1, nan], [nan, nan, nan, 2]])


@pytest.mark.parametrize(
    ("name", "keys", "columns", "marking"),
    [
        ("plate.csv", (), ("Assay", "Calc. Concentration"), "Detection Range"),
        ("labs.csv", ("subject_id", "charttime"), ("itemid", "valuenum"), "value"),
        (
            "omop.csv",
            ("person_id", "day"),
            ("measurement_concept_id", "value_as_number"),
            "operator",
        ),
    ],
)
def test_non_detects_that_are_marked_beside(case, name, keys, columns, marking):
    case("non-detects-marked-beside")
    options = dict(zip(("biomarker_column", "value_column"), columns, strict=True))
    options |= {} if keys else {"samples": "sheet.csv"}
    frame = pd.read_csv(name).drop(columns="value_source_value", errors="ignore")
    for source in (name, frame):
        with pytest.warns(Dfa4silWarning, match=f"3 results.*marked in '{marking}"):
            assert not read_study(source, *keys, **options).is_censored
        study = read_study(source, *keys, detection_limit="censor", **options)
        assert study.censored.T.tolist() == [[0, 0, -1] * 3, [0] * 9, [0] * 9]
        assert study.values[2::3, 0].tolist() == [0.3] * 3


@pytest.mark.parametrize(
    ("value", "beside", "bound", "side"),
    [
        (nan, {"ORRES": ["<0.02", ".2", ".3", ".4"], "STRESC": ["<0.2", "2", "3", "4"]}, 0.2, -1),
        (nan, {"STRESC": ["<0.2", "2", "3", "4"], "ORRES": ["<0.02", ".2", ".3", ".4"]}, 0.2, -1),
        (nan, {"ORRES": ["<0.02", ".2", ".3", ".4"]}, 2, -1),
        (0.1, {"text": ["<0.2", "", "", ""]}, 0.2, -1),
        (9, {"comparator": [">=", "=", "=", "="]}, 9, 1),
        (nan, {"note": ["Above Fit Curve Range", "", "", ""]}, 4, 1),
        (0, {"BLQ": [1, 0, 0, 0], "LLOQ": [0.5] * 4}, 0.5, -1),
        (nan, {"text": ["LESS THAN 0,2", "", "", ""]}, 0.2, -1),
        (9, {"agegroup": ["<65", "65+", "65+", "65+"]}, 9, 0),
        (nan, {"Bereich": ["<5"] * 4}, nan, 0),
        (5, {"ref_range": ["<5", "", "", ""]}, 5, 0),
        (1, {"flag": ["below normal limit", "LOW", "", ""]}, 1, 0),
    ],
)
def test_other_marks_and_what_only_looks_like_one(value, beside, bound, side):
    frame = visits([0, 1, 2, 3], x=[value, 2, 3, 4], **beside)
    wide = frame.rename(columns={name: f"x_{name}" for name in beside})
    for table, options in [
        (frame.assign(test="x"), {"biomarker_column": "test", "value_column": "x"}),
        (wide, {"biomarkers": "x"}),
    ]:
        study, _ = read(table, detection_limit="censor", **options)
        np.testing.assert_array_equal(study.values[:, 0], [bound, 2, 3, 4])
        assert study.censored[:, 0].tolist() == [side, 0, 0, 0]
        assert ("beyond a limit" in read(table, **options)[1]) == bool(side)


def test_covariates_on_a_row_with_no_date(case):
    case("covariates-on-undated-row")
    for more in ({}, {"where": {"redcap_repeat_instrument": "bloods"}}):
        study = read_study(
            "export.csv", "record_id", "drawn", ["age", "sex"], origin="enrolled", **more
        )
        assert study.covariates.T.to_numpy().tolist() == [[43, 46, 49, 52], [2, 1, 2, 1]]
        assert study.times[:3].tolist() == [7, 14, 21]


def test_covariates_on_other_rows_that_are_no_visits():
    frame = visits(["Enrolment", "Day 1", "Day 8"], age=[50, nan, nan, 61, 60, nan])
    study, _ = read(frame, covariates="age", visit_times={"Enrolment": None})
    assert study.covariates["age"].tolist() == [50, 60]
    frame = visits([nan, 1, 2], test=["", "a", "a"] * 2, arm=["p", "", "", "q", "", ""])
    study, _ = read(frame, covariates="arm", biomarker_column="test", value_column="x")
    assert study.covariates["arm"].tolist() == ["p", "q"]


def test_several_columns_name_a_series(case):
    case("crossover-periods-averaged")
    with pytest.raises(Dfa4silError, match="'period' tells them apart") as refusal:
        read_study("crossover.csv")
    assert "repeats=" not in str(refusal.value)
    frame, subject = pd.read_csv("crossover.csv"), ["subject", "period"]
    people = pd.DataFrame({"subject": ["T3", "T2", "T1"], "age": [30, 20, 10]})
    study = read_study("crossover.csv", subject, covariate_table=people)
    assert study.subjects[:3] == ("T1 1", "T1 2", "T2 1")
    assert study.covariates.iloc[2].to_dict() == {"subject": "T2", "period": "1", "age": 20}
    np.testing.assert_array_equal(study.values, frame.iloc[:, 3:])
    given = frame[subject].drop_duplicates().assign(drug=list("abbaab"))[::-1]
    assert [*read_study(frame, subject, covariate_table=given).covariates["drug"]] == [*"abbaab"]
    wide = frame.pivot(index=subject, columns="time")
    assert read_study(wide, subject) == read_study(frame, subject)


def test_decoys_and_contaminants(case):
    case("decoys-as-biomarkers")
    options = {"samples": "sheet.csv", "layer": "LFQ intensity"}
    with pytest.warns(Dfa4silWarning, match="(?s)from 'Protein IDs'.*'REV__Z00009'.*'CON__Z00008'"):
        study = read_study("proteinGroups.txt", **options)
    assert study.biomarkers == ("Z00001", "Z00002", "Z00003", "Z00004")
    with pytest.raises(Dfa4silError, match="pseudocount") as refusal:
        study.transform("log")
    assert "counts" not in str(refusal.value)
    unmarked = pd.read_csv("proteinGroups.txt", sep="\t").iloc[:, :-3]
    with pytest.warns(
        Dfa4silWarning, match="'REV__Z00009', 'CON__Z00008' .each is named like a decoy"
    ):
        assert read_study(unmarked, **options).n_biomarkers == 6
    frame = visits([0, 0, 1, 1], protein=["REV1", "b"] * 2, Decoy=[False, True] * 2)
    assert read(frame, biomarker_column="protein", value_column="x")[0].biomarkers == ("REV1",)


def test_blocks_are_listed_and_chosen(case):
    case("blocks-ragged-advice")
    with pytest.raises(Dfa4silError, match=r"'Median', 'Net MFI', 'Count', 'Avg Net MFI'.*layer="):
        read_study("plate.csv", samples="sheet.csv", ragged=True)
    text = Path("plate.csv").read_text()
    for source, layer in [
        (text, "Median"),
        (text.replace("\n\n", "\n"), "Median"),
        (text.partition('"DataType:","Net')[0], None),
    ]:
        study = read_study(
            io.StringIO(source), samples="sheet.csv", layer=layer, ignore="Total Events"
        )
        assert (study.biomarkers, [*study.values[0]]) == (
            ("IgG_a", "IgG_b", "IgG_c"),
            [649, 552, 2349],
        )


@pytest.mark.parametrize("delimiter", [None, "\t"])
def test_sample_names_within_longer_headers(case, delimiter):
    case("delimiter-misjudged")
    options = {"samples": "groups_sheet.csv", "layer": "LFQ intensity", "delimiter": delimiter}
    table = pd.read_csv("proteinGroups.txt", sep="\t").filter(like="LFQ")
    np.testing.assert_array_equal(read_study("proteinGroups.txt", **options).values.T, table)
    study = read_study("merged.txt", samples="sheet.csv", delimiter=delimiter)
    np.testing.assert_array_equal(
        study.values.T, pd.read_csv("merged.txt", sep="\t", header=1).iloc[:, 2:]
    )


@pytest.mark.parametrize(("title", "gap"), [("# count K1 K2 K3 now\n", "\t"), ("", " ")])
def test_spaces_part_the_cells_only_where_they_make_the_table(title, gap):
    text = title + "id K1.bam K2.bam K3.bam\nk|a 1 2 3\nk|b 4 6 5\n".replace(" ", gap)
    sheet = pd.DataFrame({"sample": ["K1", "K2", "K3"], "subject": "P", "time": [0, 1, 2]})
    assert read_study(io.StringIO(text), samples=sheet).values.T.tolist() == [[1, 2, 3], [4, 6, 5]]


def test_a_protein_that_is_repeated_for_each_precursor(case):
    case("protein-value-repeated-by-precursor")
    options = {
        "samples": "sheet.csv",
        "biomarker_column": "Protein.Group",
        "value_column": "PG.MaxLFQ",
    }
    study = read_study("paths.tsv", **options)
    np.testing.assert_array_equal(
        study.values.ravel(), pd.read_csv("paths.tsv", sep="\t")["PG.MaxLFQ"]
    )
    assert read_study("report.tsv", repeats="first", **options) == study


def test_counts_are_added(case):
    case("technical-replicates-of-counts")
    study = read_study(
        "counts.csv", "ID", biomarker_column="variable", value_column="value", repeats="sum"
    )
    assert (study.values.shape, study.values[0].tolist()) == ((9, 4), [46, 92, 136, 195])
    frame = visits([0, 0, 1, 1], x=[1, 2, nan, nan], depth=[10, 20, 5, 5])
    study, _ = read(frame, repeats="sum", visit_covariates="depth")
    np.testing.assert_array_equal(study.to_dataframe().iloc[:, 2:], [[15, 3], [5, nan]])


def test_starred_and_per_cent_numbers(case):
    case("marked-numbers")
    with pytest.warns(Dfa4silWarning, match="2 starred numbers"):
        study = read_study("beads.csv", "patient", "day", detection_limit="censor")
    assert study.values[:5, 0].tolist() == [4.55, 0.61, 4.07, 4.83, 0.48]
    assert read_study("gates.csv", samples="sheet.csv").values[0].tolist() == [20.5, 10.6, 21.7]
    frame = visits([0, 0, 1, 1], test=list("abab"), x=["1,5%", "0,2", "12 %", "0,3*"])
    study, _ = read(frame, biomarker_column="test", value_column="x")
    assert study.values.tolist() == [[1.5, 0.2], [12, 0.3]]
    with pytest.raises(Dfa4silError, match=r"0\.2 in column 'x', line 3.*no per cent sign"):
        read(frame.assign(time=range(4)))
    assert read(visits([0, 1], allele=["*1", "*17"]))[0].biomarkers == ("x",)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mudata_is_joined_by_name():
    anndata, mudata = map(pytest.importorskip, ["anndata", "mudata"])
    frame = visits([0, 7], y=np.arange(6.0) ** 2).set_axis(list("abcdef"))
    data = mudata.MuData({name: anndata.AnnData(frame[[name]]) for name in "xy"})
    data.obs[["subject", "time"]] = frame[["subject", "time"]]
    data.obs = data.obs.sort_values("time")
    data.mod["x"] = data.mod["x"][::-1].copy()
    data.mod["y"] = data.mod["y"][1:].copy()
    np.testing.assert_array_equal(
        read_study(data).values, frame[["x", "y"]].assign(y=[nan, 1, 4, 9, 16, 25])
    )
    data.mod["y"].obs_names = list("bcdez")
    with pytest.raises(Dfa4silError, match="'z' of the modality 'y'"):
        read_study(data)


def test_the_mask_of_an_anndata():
    frame = visits([0, 7], y=[1, 2, 3, 4]).set_axis(list("abcd"))
    matrix = np.ma.masked_equal(frame[["y"]].to_numpy(), 2)
    data = pytest.importorskip("anndata").AnnData(matrix, frame[["subject", "time"]])
    for source in (data, data[::-1]):
        np.testing.assert_array_equal(read_study(source).values.ravel(), [1, nan, 3, 4])


def test_the_hour_that_comes_twice():
    hours = pd.date_range("2023-10-29 00:30", periods=3, freq="h", tz="UTC").tz_convert(
        "Europe/Paris"
    )
    frame = visits(list(hours))
    polars = pytest.importorskip("polars").from_pandas(frame)
    plain = frame.assign(time=pd.Series(hours.to_pydatetime(), dtype=object))
    for source in (frame, polars, polars.to_arrow(), plain):
        assert (read_study(source).times * 24).tolist() == [0, 1, 2]


def plate(widen):
    """Two blocks of results, with the samples' names in different columns."""
    names = [f"run{i}" for i in "abcd"]
    rows = [["DataType:", "Median"], ["Well", "Sample", "a", "b"]]
    rows += [[f"A{i}", name, 10 + i, 20 - i] for i, name in enumerate(names)]
    rows += [[], ["DataType:", "Count"], ["Well", "Sample", "a", "b"]]
    rows += [[f"A{i}", name, 70 + i, 80 - i] for i, name in enumerate(names)]
    rows += [[], ["DataType:", "Net"], ["Sample", "a", "b"]]
    rows += [[name, 5 + i, 15 - i] for i, name in enumerate(names)]
    text = "\n".join(",".join(map(str, row and widen([*row, "", "", ""][:4]))) for row in rows)
    sheet = pd.DataFrame({"sample": names, "subject": [1, 1, 2, 2], "time": [0, 7] * 2})
    return lambda **options: read_study(io.StringIO(text), samples=sheet, **options)


@pytest.mark.parametrize("extra", [["checked"], ["", "checked", "twice"]])
def test_a_column_added_beside_blocks_leaves_the_choice_to_the_user(extra):
    reader = plate(lambda row: row + extra)
    for options in ({}, {"layer": "Mean"}):
        with pytest.raises(Dfa4silError, match=r"(?s)'Median', 'Count', 'Net'.*layer=\.\.\.\)"):
            reader(**options)
    for layer, first in [("Median", [10, 20]), ("Count", [70, 80]), ("Net", [5, 15])]:
        assert reader(layer=layer).values.tolist() == [
            [first[0] + i, first[1] - i] for i in range(4)
        ]


def test_no_block_is_picked_where_the_titles_cannot_be_told():
    reader = plate(lambda row: ["checked", *row])
    for options in ({}, {"layer": "Median"}):
        with pytest.raises(Dfa4silError, match=r"(?s)blocks.*lines 3 and 17.*layer=\.\.\.\)"):
            reader(**options)


def test_dates_shifted_far_ahead_and_saved_as_day_numbers():
    # 1 January 2140, as MIMIC might have it.
    frame = visits([87660.25, 87662.75], y=[1.5, 2.5, 4.5, 3.5])
    assert "spreadsheet's dates. If they are, give origin='first_visit'" in read(frame)[1]
    study, warned = read(frame, origin="first_visit")
    assert study.times.tolist() == [0, 2.5] * 2
    assert "spreadsheet" not in warned


@pytest.mark.parametrize("mark", ".,")
def test_covariates_in_per_cent(mark):
    frame = visits([0, 7], fat=[f"20{mark}5 %"] * 2 + ["31%", "NA"], ef=["55%", "", "-6%", "0%"])
    roles = {"covariates": "fat", "visit_covariates": "ef"}
    frame["x"] = [1, 5, 3, 4]
    study = read_study(frame, **roles)
    assert study.covariates["fat"].tolist() == [20.5, 31]
    np.testing.assert_array_equal(study.visit_covariates["ef"], [55, nan, -6, 0])
    # A fraction beside per cent could be either.
    with pytest.raises(Dfa4silError, match="'55%' in column 'ef'"):
        read_study(frame.assign(ef=["55%", "1", "6%", "7%"]), **roles)
