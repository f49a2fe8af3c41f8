"""What the libraries of the binary formats leave undone, or do wrongly."""

import datetime as dt
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dfa4sil import Dfa4silError, Dfa4silWarning, read_study

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
DATA = Path(__file__).parents[2] / "data"
CASES, CLASSES = DATA / "cases" / "library-formats", DATA / "r" / "classes.RData"
FRAME = pd.DataFrame({"subject": [1, 1, 2, 2], "time": [0, 7] * 2, "x": [1.5, 0.3, 2.5, 0.1]})
nan = np.nan


@pytest.fixture
def readstat():
    return pytest.importorskip("pyreadstat")


def test_every_labelled_code_is_named():
    with pytest.warns(Dfa4silWarning, match=r"missing=\[-9, -8\]"):
        read_study(CASES / "two.sav")
    with pytest.warns(Dfa4silWarning, match=r"missing=\[-8\]"):
        read_study(CASES / "two.sav", missing=-9)
    assert read_study(CASES / "two.sav", missing=[-9, -8]).notes == ()


def test_single_precision_meets_codes_and_limits():
    assert np.isnan(read_study(CASES / "f.dta", missing=[-99.9]).values).sum() == 1
    single = FRAME.astype({"x": "f4"})
    for frame in (single, single.astype({"x": float})):
        assert np.isnan(read_study(frame, missing={"x": 0.3}).values[1, 0])
        for study in (
            read_study(frame).censor(lower=0.3),
            read_study(frame.assign(x_lod=0.3), detection_limit="censor"),
        ):
            assert study.censored.ravel().tolist() == [0, -1, 0, -1]


def test_the_dates_of_stata():
    assert read_study(CASES / "tc.dta", origin="start").times.tolist() == [0, 7, 14, 21] * 8
    assert read_study(CASES / "dob.dta").biomarkers == ("crp", "alb")
    born = read_study(CASES / "dob.dta", covariates="dob").covariates["dob"].iloc[0]
    assert born == pd.Timestamp(1960, 1, 1) + dt.timedelta(571)


@pytest.mark.parametrize(
    ("kind", "shown", "day", "first"),
    [
        ("dta", "%-tdMonth_dd,_CCYY", 1, "1960-01-01"),
        ("dta", "%dD_m_Y", 1, "1960-01-01"),
        ("dta", "%tCCCYY-NN-DD_HH:MM", 86_400_000, "1960-01-01"),
        ("xport", "MMDDYYS10", 1, "1960-01-01"),
        ("xport", "WORDDATE18", 1, "1960-01-01"),
        ("xport", "E8601DT19", 86_400, "1960-01-01"),
        ("xport", "TIME8", 86_400, None),
        ("sav", "TIME10", 86_400, None),
        ("sav", "DTIME12", 86_400, None),
    ],
)
def test_each_family_of_formats(tmp_path, readstat, kind, shown, day, first):
    frame = FRAME.assign(time=FRAME["time"] * float(day), other=[0, day / 2, 3.0 * day, nan])
    formats = dict.fromkeys(["time", "other"], shown)
    getattr(readstat, f"write_{kind}")(frame, path := str(tmp_path / "a"), variable_format=formats)
    study = read_study(path)
    assert (study.times.tolist(), study.biomarkers) == ([0, 7] * 2, ("x",))
    assert study.origins is None if first is None else study.origins[0] == np.datetime64(first)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut(tmp_path, readstat, version):
    with pytest.raises(Dfa4silError, match="cut short"):
        read_study(CASES / "cut.xpt")
    frame = pd.DataFrame({"subject": "Zoé", "time": range(40), "x": np.arange(40) ** 0.5})
    readstat.write_xport(frame, str(path := tmp_path / "a.xpt"), file_format_version=version)
    data = path.read_bytes().replace("é".encode(), b"\xe9 ")
    assert read_study(io.BytesIO(data), encoding="latin-1").subjects == ("Zoé",)
    # Version 5 does not count its rows, so a cut where both a row and a record end leaves no trace.
    for lost in [20, 21, 130] + [80] * (version == 8):
        with pytest.raises(Dfa4silError, match="cut short"):
            read_study(io.BytesIO(data[:-lost]))


def test_cells_of_netcdf_that_were_never_written():
    with xr.open_dataset(CASES / "fill.nc") as opened:
        studies = [read_study(CASES / "fill.nc"), read_study(opened)]
    assert studies[0] == studies[1]
    assert (studies[0].n_visits, studies[0].values.min() > 0, studies[0].values.max() < 99) == (
        31,
        True,
        True,
    )
    saturated = FRAME.assign(x=np.array([1, 2, 3, 65535], "u2")).to_xarray()
    assert read_study(saturated).values.max() == 65535


def test_the_columns_of_r():
    assert np.isnan(read_study(CASES / "spss88.rds").values[1, 0])
    assert read_study(CASES / "ts.rds").values[-4:, 0].tolist() == [5.36, 5.23, 6.19, 4.97]
    arm = read_study(CASES / "armna.rds", covariates="arm").covariates["arm"]
    assert arm.isna().tolist()[:4] == [False, False, True, False]
    death = read_study(CASES / "inf.rds", covariates="death").covariates["death"]
    assert death.isna().tolist()[:2] == [True, False]
    with pytest.warns(Dfa4silWarning, match=r"'coded'.*'refused'.*missing=\[77\]"):
        study = read_study(CLASSES, sheet="columns", covariates=["id", "ok", "far"], ignore="odd")
    assert study.covariates["id"].tolist()[0] == 100000
    assert study.covariates.isna().to_numpy().tolist() == [[False] * 3, [True, True, False]]
    expected = {"ranged": [1, nan, nan, 4], "coded": [1, 2, 77, 4], "scaled": [-3, -1, 1, 3]}
    assert study.biomarkers == tuple(expected)
    np.testing.assert_array_equal(study.values.T, [*expected.values()])


@pytest.mark.parametrize(
    ("path", "sheet", "column", "kind"),
    [
        (CASES / "period2.rds", None, "pt", "Period"),
        (CASES / "matcol.rds", None, "m", "matrix"),
        (CLASSES, "columns", "odd", "tenths"),
    ],
)
def test_an_unknown_class_of_r_is_refused_by_name_where_it_is_used(path, sheet, column, kind):
    for options in ({}, {"covariates": column}, {"time": column}):
        with pytest.raises(Dfa4silError, match=f"'{column}'.*class '{kind}'"):
            read_study(path, sheet=sheet, **options)
    assert column not in read_study(path, sheet=sheet, ignore=column).biomarkers


def test_a_summarized_experiment():
    path, keys = DATA / "cases" / "bioconductor-coldata" / "experiment.rds", ("patient", "day")
    study = read_study(path, *keys)
    assert (study.values.shape, study.values[0].tolist()) == ((9, 4), [72, 100, 77, 78])
    for samples in (path, (path, "colData"), (path, "experiment$colData")):
        assert read_study(path, *keys, samples=samples) == study
    with pytest.warns(Dfa4silWarning, match="Read the assay 'counts', of 'counts', 'sparse'"):
        study = read_study(CLASSES, sheet="ranged", covariates="arm")
    assert (study.biomarkers, [*study.annotation["symbol"]]) == (("g1", "g2"), ["A", "B"])
    np.testing.assert_array_equal(study.values.T, [[1, 0, nan, 7], [2, 4, 0, 8]])
    sparse = read_study(CLASSES, sheet="ranged", layer="sparse")
    assert sparse.values.T.tolist() == [[1, 0, 5, 7], [2, 4, 0, 8]]
