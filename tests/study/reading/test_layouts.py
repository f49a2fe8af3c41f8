import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from dfa4sil import Dfa4silError, Dfa4silWarning, Study, read_study

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
STUDY = Study(
    subjects=["1", "2"],
    biomarkers=["alb", "crp"],
    offsets=[0, 2, 3],
    times=[0, 2.5, 0],
    values=[[1.5, 4], [2, np.nan], [3, 6]],
    covariates=pd.DataFrame({"age": [50, 60]}),
)
WIDE = STUDY.to_dataframe()
LONG = WIDE.melt(["subject", "time", "age"], var_name="test").dropna()
BY_MEASUREMENT = {"biomarker_column": "test", "value_column": "value", "covariates": "age"}
SHEET = "id,subject,time,age\ns3,2,0,60\ns1,1,0,50\ns2,1,2.5,50\nlost,2,9,60\n"
HEADER = ["subject", "time", "age", "alb", "crp"]
ROWS = [HEADER, [1, 0, 50, 1.5, 4], [1, 2.5, 50, 2], [2, 0, 60, 3, 6]]


def workbook(merge=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cells in merge:
            page.merge_cells(cells)
    data = io.BytesIO()
    book.save(data)
    data.seek(0)
    return data


def test_a_workbook_with_a_title_merged_cells_and_dates():
    rows = [
        [None, "Results"],
        [],
        [None, " Subject", "TIME", "age", "alb ", "crp"],
        [None, 1, dt.date(2020, 1, 31), 50, "1,5", 4],
        [None, None, dt.datetime(2020, 2, 2, 12), None, 2, "#N/A"],
        [None, 2, "2020-05-05", 60, 3, 6],
    ]
    assert read_study(workbook(["B4:B5", "D4:D5", "B1:F1"], data=rows), covariates="age") == STUDY


def test_the_sheet_is_found_or_asked_for():
    assert read_study(workbook(notes=[["subject"]], data=ROWS), covariates="age") == STUDY
    with pytest.raises(Dfa4silError, match=r"'old', 'new'.*sheet="):
        read_study(workbook(old=ROWS[:2], new=ROWS))
    for sheet in ("New", 2):
        assert read_study(workbook(old=ROWS[:2], new=ROWS), covariates="age", sheet=sheet) == STUDY
    with pytest.raises(Dfa4silError, match="no sheet 'x'"):
        read_study(workbook(data=ROWS), sheet="x")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ([3, 0, 70, "#DIV/0!", 1], "'#DIV/0!' in column 'alb', row 5"),
        ([3, 0, 70, "=1+1", 1], "never computed"),
        ([3, 0, 70, dt.date(2020, 5, 1), 1], "2020-05-01.*not a number"),
        ([12345678901234567, 0, 70, 1, 1], "too long"),
    ],
)
def test_what_a_spreadsheet_spoils_is_refused(row, words):
    with pytest.raises(Dfa4silError, match=words):
        read_study(workbook(data=[*ROWS, row]))


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    rows = [HEADER, [1, dt.date(2020, 3, 2), 50, 1, 2], [1, "25/02/2020", 50, 2, 3]]
    with pytest.raises(Dfa4silError, match="swapped"):
        read_study(workbook(data=rows))


def test_one_row_a_measurement():
    assert read_study(LONG[::-1], **BY_MEASUREMENT) == STUDY
    text = LONG.to_csv(sep=";", decimal=",") + "9;1;0;50;group;AB\n"
    assert read_study(io.StringIO(text), ignore="group", **BY_MEASUREMENT) == STUDY
    with pytest.raises(Dfa4silError, match="'1' has 'alb' twice"):
        read_study(pd.concat([LONG, LONG]), **BY_MEASUREMENT)
    assert read_study(pd.concat([LONG, LONG]), repeats="mean", **BY_MEASUREMENT) == STUDY
    with pytest.warns(Dfa4silWarning, match="'crp' comes in several units"):
        read_study(LONG.assign(unit=["g/L"] * 4 + ["g/dL"]), **BY_MEASUREMENT)


@pytest.mark.parametrize(
    "matrix",
    [
        "gene,s1,s2,s3,blank\nalb,1.5,2,3,0\ncrp,4,NA,6,0\n",
        "Batch 1\ns3\ts2\ts1\nalb\t3\t2\t1,5\ncrp\t6\t\t4\n",
        pd.DataFrame(STUDY.values.T, ["alb", "crp"], ["s1", "s2", "s3"]),
    ],
)
def test_a_matrix_with_a_sample_sheet(matrix):
    source = io.StringIO(matrix) if isinstance(matrix, str) else matrix
    with pytest.warns(Dfa4silWarning, match="1 sample not in the matrix: 'lost'"):
        assert read_study(source, samples=io.StringIO(SHEET), covariates="age") == STUDY


@pytest.mark.parametrize(
    ("matrix", "words"),
    [("gene,s1,s2\na,1,2\na,3,4\n", "'a' stands twice"), ("gene,t1\na,1\n", "No sample")],
)
def test_a_faulty_matrix(matrix, words):
    with pytest.raises(Dfa4silError, match=words):
        read_study(io.StringIO(matrix), samples=io.StringIO(SHEET))


def test_covariates_from_a_second_table():
    visits = WIDE.drop(columns="age")
    people = [["Subject", "age"], [2, 60], [9, 1], [1, 50]]
    assert read_study(visits, covariate_table=(workbook(people=people), "people")) == STUDY
    with pytest.warns(Dfa4silWarning, match="no row for 1 subject"):
        study = read_study(visits, covariate_table=io.StringIO("subject,age\n2,60\n"))
    np.testing.assert_array_equal(study.covariates["age"], [np.nan, 60])
    with pytest.raises(Dfa4silError, match="varies within subject '1'"):
        read_study(visits, covariate_table=io.StringIO("subject,age\n1,60\n1,61\n"))


def test_xarray_datasets(tmp_path):
    grid = WIDE.set_index(["subject", "time"])[["alb", "crp"]].to_xarray()
    age = ("subject", [50, 60])
    cube = xr.Dataset({"value": grid.to_dataarray("biomarker"), "age": age})
    cube.to_netcdf(tmp_path / "cube.nc")
    for source in (grid.assign(age=age), cube, WIDE.to_xarray(), tmp_path / "cube.nc"):
        assert read_study(source, covariates="age") == STUDY


def test_anndata(tmp_path):
    anndata = pytest.importorskip("anndata")
    obs = WIDE[HEADER[:3]].assign(depth=[1, 2, 3]).set_axis(["s1", "s2", "s3"])
    data = anndata.AnnData(STUDY.values.copy(), obs, pd.DataFrame(index=["alb", "crp"]))
    data.layers["twice"] = sparse.csr_matrix(2 * STUDY.values)
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "data.h5ad")
    for source in (data, tmp_path / "data.h5ad"):
        assert read_study(source, covariates="age") == STUDY
        np.testing.assert_array_equal(read_study(source, layer="twice").values, 2 * STUDY.values)


def test_the_tongji_workbook_as_published(reference_data):
    path = reference_data / "tongji" / "raw.xlsx"
    with pytest.warns(Dfa4silWarning, match=r"(?s)14 empty rows.*1 constant column: '2019-nCoV"):
        study = read_study(
            path,
            subject="PATIENT_ID",
            time="RE_DATE",
            origin="Admission time",
            covariates=["age", "gender", "outcome"],
        )
    assert (study.n_subjects, study.n_visits, study.n_biomarkers) == (361, 6106, 73)
    raw = pd.read_excel(path, engine="calamine").rename(columns=str.strip)
    raw = raw.assign(PATIENT_ID=raw["PATIENT_ID"].ffill()).dropna(subset="RE_DATE")
    raw = raw.sort_values(["PATIENT_ID", "RE_DATE"])
    np.testing.assert_array_equal(study.values, raw[list(study.biomarkers)])
    days = (raw["RE_DATE"] - raw["Admission time"]) / pd.Timedelta(days=1)
    np.testing.assert_allclose(study.times, days)
    assert study.bin_times(1).n_visits == len(raw.groupby(["PATIENT_ID", np.floor(days)]))
