"""Blocks of results amid annotation, and tables with one row a subject."""

import io

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, read_study
from dfa4sil.analysis import over_representation

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
K = ["K1", "K2", "K3", "K4", "K5", "K6"]
A, B = [1.5, 1.9, 2.5, 2.2, 3.1, 3.6], [20.1, 22.4, 18.3, 19.6, 25.2, 24.7]
SHEET = "sample,subject,time,arm\n" + "".join(
    f"{name},P{i // 2},{i % 2 * 7},{'xxyyxx'[i]}\n" for i, name in enumerate(K)
)


def lines(*rows):
    """Text with tabs. A list within a row is spread over cells."""
    flat = ([c for part in row for c in (part if type(part) is list else [part])] for row in rows)
    return "".join("\t".join(map(str, row)) + "\n" for row in flat)


def read(text, sheet=SHEET, **options):
    return read_study(io.StringIO(text), samples=sheet and io.StringIO(sheet), **options)


def assert_usual(study):
    assert (study.biomarkers, study.times.tolist()) == (("a", "b"), [0, 7] * 3)
    assert study.values.T.tolist() == [A, B]


ACROSS = lines(["name", K], ["a", A], ["b", B])
DOWN = lines(*zip(K, A, B, strict=True))
BLOCKS = {
    "markers": lines(["!Series_title", '"x, y"'], [], ["!Sample_geo_accession", K], ["!age", A])
    + f"!series_matrix_table_begin\n{ACROSS}!series_matrix_table_end\n",
    "rows about the samples": lines(
        ["#1.3"], [2, 6], ["id", K], ["batch", [1, 1, 1, 2, 2, 2]], ["tissue", ["serum"] * 6]
    )
    + lines(["a", A], ["b", B]),
    "stacked header": lines(
        ["", "", "Class", ["s"] * 6, "QC"],
        ["", "", "Injection order", list(range(7))],
        ["Alignment ID", "Metabolite name", "Spectrum", K, "QC1"],
        [0, "a", "1:2", A, 2.2],
        [1, "b", "", B, 20],
    ),
    "file names": lines(["gene", "Length", [f"/x/{k}.bam" for k in K]], ["a", 9, A], ["b", 7, B]),
    "remarks below": ACROSS + lines([], ["Values in µM"], ["Samples run:", 6]),
    "summaries beside": lines(["name", K, "Mean"], ["a", A, 2.4], ["b", B, 21.7]),
    "summaries below": lines(["id", "a", "b"]) + DOWN + lines(["Mean", 2, 3], ["%CV", 1, 2]),
    "units": lines(["id", "a", "b"], ["", "mg/L", "g/L"]) + DOWN,
    "row names": lines(["a", "b"]) + DOWN,
    "names last": lines(["a", "b", "id"], *zip(A, B, K, strict=True)),
}


@pytest.mark.parametrize("layout", BLOCKS)
def test_the_block_is_found_by_the_names_of_the_samples(layout):
    assert_usual(read(BLOCKS[layout]))


def test_samples_and_biomarkers_that_are_both_numbered():
    sheet, values = SHEET.replace("K", ""), np.arange(48).reshape(6, 8) + 0.5
    frame = pd.DataFrame(values, range(1, 7), range(1, 9))
    for text in (frame.to_csv(index_label="SampleID"), frame.T.to_csv()):
        np.testing.assert_array_equal(read(text, sheet).values, values)
    np.testing.assert_array_equal(read(frame.T.iloc[:, :2].to_csv(), sheet).values, values[:2])
    with pytest.warns(Dfa4silWarning, match="The columns were taken for the samples"):
        read(frame.iloc[:, :6].to_csv(), sheet)


def test_layer_chooses_among_sets_of_values():
    header = ["id", [f"{kind} {k}" for kind in ("Intensity", "LFQ intensity") for k in K]]
    columns = lines(header, ["a", B, A], ["b", A, B])
    blocks = "".join(
        lines(["DataType:", title], ["Sample", "a", "b"], *zip(K, x, B, strict=True), [])
        for title, x in [("Median", B), ("Result", A), ("Count", B)]
    )
    for text, layer in [(columns, "LFQ intensity"), (blocks, "Result")]:
        with pytest.raises(Dfa4silError, match="layer="):
            read(text)
        assert_usual(read(text, layer=layer))


def test_rows_that_the_sheet_drops_are_not_called_absent_from_it():
    for text in (ACROSS, lines(["id", "a", "b"]) + DOWN):
        study = read(text, where={"arm": "y"})
        assert study.values.T.tolist() == [A[2:4], B[2:4]]
        assert "not in the sample sheet" not in study.describe()
    assert_usual(read(ACROSS, SHEET.replace("\n", "\n#q2:types,categorical,numeric,x\n", 1)))


def test_a_long_table_is_recognised():
    rows = [(k, name, x[i]) for name, x in [("a", A), ("b", B)] for i, k in enumerate(K)]
    text = lines(["SampleID", "Assay", "NPX"], *rows)
    with pytest.raises(Dfa4silError, match="biomarker_column='Assay', value_column='NPX'"):
        read(text)
    assert_usual(read(text, biomarker_column="Assay", value_column="NPX"))


def test_annotation_renames_chooses_and_serves_as_pathways():
    text = lines(["id", "class", K], ["o1", "assay", A], ["o2", "assay", B], ["o3", "spike", A])
    about = pd.DataFrame({"code": ["o2", "o1"], "gene": ["b", "a"], "set": ["p; q, r", "p"]})
    options = {"biomarker_table": about, "biomarker_names": "gene", "where": {"class": "assay"}}
    assert_usual(study := read(text, **options))
    assert study.annotation["original_name"].tolist() == ["o1", "o2"]
    table = over_representation("b", study.biomarkers, study.annotation["set"]).table
    assert table[["pathway", "size", "p"]].to_numpy().tolist() == [["q, r", 1, 0.5], ["p", 2, 1]]
    with pytest.raises(Dfa4silError, match=r"no column 'symbol'.*'class'"):
        read(text, biomarker_names="symbol")


PLATES = ["p1"] * 3 + ["p2"] * 3
LIMITS = {
    "a row": lines(["id", "a", "b"]) + DOWN + lines([], ["LOD", 1.9, ""], ["ULOQ", "", 25]),
    "a column": lines(["name", "LOD", "ULOQ", K], ["a", 1.9, "", A], ["b", "", 25, B]),
    "a row a plate": lines(["id", "a", "b", "plate"], *zip(K, A, B, PLATES, strict=True))
    + lines(["LOD", 1.9, 1, "p1"], ["LOD", 2.1, 1, "p2"], ["ULOQ", "", 25, ""]),
    "rows labelled beside the block": lines(
        ["Sample", "Type", "a", "b"], ["", "LOD (calc.)", 1.9, ""], ["", "ULOQ", 9, 25]
    )
    + lines(*zip(K, ["plasma"] * 6, A, B, strict=True)),
    "cells": lines(["name", K], ["a", "<1.9", "< 1.9", A[2:]], ["b", B[:4], ">25", B[5]]),
    "words": lines(
        ["name", "LOD", K], ["a", 1.9, "<LOD", "ND", A[2:]], ["b", 1, B[:4], ">25", B[5]]
    ),
}


@pytest.mark.parametrize("layout", LIMITS)
def test_limits_reach_the_study(layout):
    study = read(LIMITS[layout], detection_limit="censor")
    assert study.values.T.tolist() == [[1.9, 1.9, *A[2:]], [*B[:4], 25, B[5]]]
    assert study.censored.T.tolist() == [[-1, -1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]]


def test_limits_are_applied_only_when_asked():
    assert_usual(study := read(LIMITS["a row"]))
    assert not study.censored.any()
    assert "detection_limit='censor'" in study.describe()


def test_a_cell_with_no_limit_is_below_all_that_was_measured():
    with pytest.warns(Dfa4silWarning, match="No limit is given for 1 censored cell of 'a'"):
        study = read(ACROSS.replace("2.5", "<LOD"), detection_limit="censor")
    assert (study.values[2, 0], study.censored[2, 0]) == (1.5, -1)


BY_SUBJECT = [[f"P{i}", *A[2 * i : 2 * i + 2], *B[2 * i : 2 * i + 2]] for i in range(3)]


@pytest.mark.parametrize(
    "header",
    [
        [["subject", "a_0", "a_7", "b_0", "b_7"]],
        [["subject", "a.0", "a.7", "b.0", "b.7"]],
        [["subject", "a (Baseline)", "a (Day 7)", "b (Baseline)", "b (Day 7)"]],
        [["subject", "d0_a", "d7_a", "d0_b", "d7_b"]],
        [["subject", "a", "", "b", ""], ["", 0, 7, 0, 7]],
        [["", "Day 0", "Day 7", "Day 0", "Day 7"], ["subject", "a", "a", "b", "b"]],
        [["", "a", "a", "b", "b"], ["time", 0, 7, 0, 7], ["subject", "", "", "", ""]],
    ],
)
def test_one_row_a_subject(header):
    assert_usual(read(lines(*header, *BY_SUBJECT), None))


def test_other_tables_with_a_column_a_visit():
    rows = [[row[0], name, row[j : j + 2]] for row in BY_SUBJECT for name, j in zip("ab", (1, 3))]  # noqa: B905
    assert_usual(read(lines(["subject", "test", 0, 7], *rows), None, biomarker_column="test"))
    frame = read(ACROSS).to_dataframe()
    assert_usual(read_study(frame.pivot(index="subject", columns="time")))
    assert_usual(read(frame.T.to_csv(header=False), None))


def test_visits_that_are_numbered_take_their_times_from_a_series_or_an_option():
    header = ["subject", "a_v1", "a_v2", "b_v1", "b_v2"]
    with pytest.raises(Dfa4silError, match=r"(?s)name of column 2.*'v1': \.\.\., 'v2'"):
        read(lines(header, *BY_SUBJECT), None)
    assert_usual(read(lines(header, *BY_SUBJECT), None, visit_times={"v1": 0, "v2": 7}))
    dated = [[*row, "2020-02-27", "2020-03-05"] for row in BY_SUBJECT]
    assert_usual(read(lines([*header, "date_v1", "date_v2"], *dated), None, time="date"))


def test_names_that_only_look_like_visits():
    with pytest.raises(Dfa4silError, match=r"no column 'time'.*biomarkers="):
        read("subject,OTU_1,OTU_2\na,1,2\nb,3,4\n", None)
    with pytest.warns(Dfa4silWarning, match="Took 'IL_6' for biomarkers seen at one visit"):
        study = read("subject,a_0,a_6,IL_6\np,1,2,3\nq,3,4,5\n", None)
    np.testing.assert_array_equal(study.values[:, 1], [np.nan, 3, np.nan, 5])
