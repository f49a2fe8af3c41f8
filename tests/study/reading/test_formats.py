"""Each binary format, written by another library than the one that reads it where there is one."""

import datetime as dt
import gzip
import io
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, read_study
from dfa4sil.study.reading import size_limits

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
FROM_R = Path(__file__).parents[2] / "data" / "r"
DAYS = [dt.date(2020, 1, 31), dt.date(2020, 2, 9), dt.date(2021, 5, 1), dt.date(2021, 5, 13)]
FRAME = pd.DataFrame(
    {
        "subject": ["007", "007", "Zoé", "Zoé"],
        "time": DAYS,
        "arm": ["drug", "drug", "none", "none"],
        "crp": [1.5, np.nan, 2.5, 2.25],
        "alb": [40.0, 41, 39, 38],
    }
)
STUDY = read_study(FRAME, covariates="arm")


def readstat(kind):
    return lambda frame, path: getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(
        frame, str(path)
    )


def write_xls(frame, path):
    xlwt = pytest.importorskip("xlwt")
    page = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            style = xlwt.easyxf(num_format_str="YYYY-MM-DD" if isinstance(cell, dt.date) else None)
            if cell == "#DIV/0!":
                page.row(i).set_cell_error(j, cell)
            elif cell == cell:
                page.write(i, j, cell, style)
    book.save(path)


def write_rds(frame, path):
    text = frame.astype(dict.fromkeys(["subject", "time", "arm"], "string[python]"))
    pytest.importorskip("rdata").write_rds(path, text)


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("README.txt", "Exported today.\n" * (len(frame) < 10))
        archive.writestr("__MACOSX/._visits.csv", b"\x00\x05")
        archive.writestr("export/visits.csv.gz", gzip.compress(frame.to_csv().encode()))


WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xpt": readstat("xport"),
    "sav": readstat("sav"),
    "dta": lambda frame, path: frame.astype({"time": "M8[s]"}).to_stata(
        path, convert_dates={"time": "td"}, write_index=False
    ),
    "rds": write_rds,
    "xls": write_xls,
    "ods": lambda frame, path: frame.to_excel(path, engine="odf", index=False),
    "zip": write_zip,
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](FRAME, path := tmp_path / f"visits.{request.param}")
    return path


def test_each_format_is_known_by_its_content(path):
    assert read_study(path, covariates="arm") == STUDY
    assert read_study(io.BytesIO(path.read_bytes()), covariates="arm") == STUDY


def test_the_limit_holds_before_the_table_is_loaded(path, monkeypatch):
    big = pd.concat([FRAME] * 50, ignore_index=True)
    WRITERS[path.suffix[1:]](big, path)
    monkeypatch.setattr(size_limits, "MAX_CELLS", 500)
    for maker in ("table.Table", "grid.Grid"):
        monkeypatch.setattr(f"dfa4sil.study.reading.{maker}.__init__", None)
    with pytest.raises(Dfa4silError, match="the limit is 500"):
        read_study(path)


def test_a_file_cut_short_is_never_read_in_part(path):
    data = path.read_bytes()
    for share in (0.3, 0.6, 0.9):
        with pytest.raises(Dfa4silError):
            read_study(io.BytesIO(data[: int(share * len(data))]), covariates="arm")


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("parquet", "pyarrow", "arrow"), ("sav", "pyreadstat", "readstat"), ("rds", "rdata", "r")],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, kind, module, extra):
    WRITERS[kind](FRAME, tmp_path / "file")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(Dfa4silError, match=rf"dfa4sil\[{extra}\]"):
        read_study(tmp_path / "file")


@pytest.mark.parametrize("name", ["dated", "tibble", "keyed", "zoned", "parsed", "elapsed"])
def test_the_tables_and_dates_of_r(name):
    assert read_study(FROM_R / "tables.RData", covariates="arm", sheet=name) == STUDY


def test_a_matrix_within_an_r_object_and_a_sas_data_set():
    path = FROM_R / "tables.RData"
    parts = {"sheet": "experiment$assays$x", "samples": (path, "experiment$samples")}
    assert read_study(path, covariates="arm", **parts) == STUDY
    assert read_study(FROM_R / "visits.sas7bdat", covariates="arm") == STUDY


def test_value_labels(tmp_path):
    coded = FRAME.assign(arm=[1, 1, 2, 2], crp=[1.5, 99, 2.5, 2.25])
    labels = {"arm": {1: "drug", 2: "none"}, "crp": {99: "refused"}}
    pytest.importorskip("pyreadstat").write_sav(
        coded, path := str(tmp_path / "a.sav"), variable_value_labels=labels
    )
    with pytest.warns(Dfa4silWarning, match=r"'refused'.*missing=\[99\]"):
        read_study(path, covariates="arm")
    study = read_study(path, covariates="arm", missing=[99])
    np.testing.assert_array_equal(study.values, STUDY.values)
    assert study.covariates["arm"].tolist() == ["drug", "none"]
    sys.modules["pyreadstat"].write_sav(coded.assign(alb=99), path, variable_value_labels=labels)
    with pytest.warns(Dfa4silWarning, match=r"missing=\{'crp': \[99\]\}"):
        read_study(path, covariates="arm")
    study = read_study(path, biomarkers=["crp", "alb"], missing={"crp": 99})
    np.testing.assert_array_equal(study.values.T, [STUDY.values[:, 0], [99] * 4])


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'{"id": null, "format": "Biological Observation Matrix 1.0"}', "BIOM.*biom convert"),
        (b"\x89HDF\r\n\x1a\n\x00\x00http://biom-format.org", "BIOM.*biom convert"),
        (zipped({f"{'a' * 36}/metadata.yaml": ""}), "QIIME 2.*qiime tools export"),
        (zipped({"a.csv": FRAME.to_csv(), "b.csv": FRAME.to_csv()}), "'a.csv', 'b.csv'.*sheet="),
        (b"%PDF-1.7\n\x00", "PDF"),
    ],
)
def test_other_formats_are_named_with_the_way_round(data, words):
    with pytest.raises(Dfa4silError, match=words):
        read_study(io.BytesIO(data))


def gaps_as(text):
    return FRAME.astype(object).map(lambda cell: text if pd.isna(cell) else cell)


def test_an_error_cell_of_libreoffice(tmp_path):
    WRITERS["ods"](gaps_as("#DIV/0!"), tmp_path / "a.ods")
    with zipfile.ZipFile(tmp_path / "a.ods") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    cell = rb"<table:table-cell [^>]*>(?=<text:p>#DIV)"
    error = (
        b'<table:table-cell xmlns:calcext="urn:calcext" table:formula="of:=1/0" '
        b'office:value-type="string" office:string-value="" calcext:value-type="error">'
    )
    parts["content.xml"], changed = re.subn(cell, error, parts["content.xml"])
    assert changed == 1
    with pytest.raises(Dfa4silError, match="'#DIV/0!' in column 'crp', row 3"):
        read_study(io.BytesIO(zipped(parts)))


def test_an_error_cell_is_refused_where_cells_have_no_address(tmp_path):
    def without_addresses(frame):
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy().tolist()]:
            book.active.append(row)
        book.save(data := io.BytesIO())
        with zipfile.ZipFile(data) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        sheet = re.sub(rb' r="\w+"', b"", parts[name := "xl/worksheets/sheet1.xml"])
        # Power BI also gives each tag a prefix.
        sheet = re.sub(rb"<(/?)(?=\w)", rb"<\1x:", sheet).replace(b"xmlns=", b"xmlns:x=")
        return io.BytesIO(zipped(parts | {name: sheet}))

    assert read_study(without_addresses(gaps_as("NA")), covariates="arm") == STUDY
    spoilt = gaps_as("#DIV/0!")
    write_xls(spoilt, tmp_path / "a.xls")
    for source in (without_addresses(spoilt), tmp_path / "a.xls"):
        with pytest.raises(Dfa4silError, match="'#DIV/0!' in column 'crp', row 3"):
            read_study(source)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Cannot join columns")
def test_mudata_gives_views(tmp_path, monkeypatch):
    anndata, mudata = map(pytest.importorskip, ["anndata", "mudata"])
    obs = FRAME[["subject", "arm"]].assign(time=[0, 9, 0, 12]).set_axis(list("abcd"))
    about = pd.DataFrame({"pathway": ["acute", "liver"]}, ["crp", "alb"])
    depth = pd.DataFrame({"depth": [30, 10, 20]}, list("dab"))
    data = mudata.MuData(
        {
            "protein": anndata.AnnData(STUDY.values.copy(), obs[[]], about),
            "genus": anndata.AnnData(np.array([[3.0], [1], [2]]), depth, about.iloc[:1, :0]),
        }
    )
    data.obs[list(obs)] = obs.loc[data.obs_names]
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write(tmp_path / "both.h5mu")
    for source in (data, tmp_path / "both.h5mu"):
        study = read_study(source, covariates="arm", visit_covariates="depth")
        assert (tuple(study.views), study.times.tolist()) == (("protein", "genus"), [0, 9, 0, 12])
        assert study.biomarkers == ("protein:crp", "alb", "genus:crp")
        np.testing.assert_array_equal(study.values.T, [*STUDY.values.T, [1, 2, np.nan, 3]])
        assert study.visit_covariates["depth"].fillna(0).tolist() == [10, 20, 0, 30]
        assert study.annotation["pathway"].tolist()[:2] == ["acute", "liver"]
        assert read_study(source, sheet="genus").values.ravel().tolist() == [1, 2, 3]
    assert read_study(data, biomarkers="alb").biomarkers == ("alb",)
    assert read_study(data, ignore="crp").biomarkers == ("alb",)
    with pytest.raises(Dfa4silError, match=r"No modality.*'il6'"):
        read_study(data, ignore="il6")
    monkeypatch.setattr(size_limits, "MAX_CELLS", 11)
    monkeypatch.setattr(mudata, "read_h5mu", None)
    for source in (data, tmp_path / "both.h5mu"):
        with pytest.raises(Dfa4silError, match="the limit is 11"):
            read_study(source)
