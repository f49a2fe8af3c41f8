import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.study.reading.factor_table import read_loadings
from support import quick_fit

NAMES = ("IL6", "β 2", "7")
VALUES = np.array([[1.5, 0], [0, -0.25], [2, 3]])
TABLE = pd.DataFrame(VALUES, NAMES, ["a", "b"])
ARRAY = xr.DataArray(VALUES, {"biomarker": list(NAMES), "factor": [1, 2]})


def test_a_table_in_the_studys_units_sets_the_order_and_signs(small_study, small_fit):
    units = 10.0 ** np.linspace(-4, 4, small_study.n_biomarkers)
    study = attrs.evolve(small_study, values=small_study.values * units)
    wanted = small_fit.loadings()["estimate"].to_pandas().iloc[:, ::-1] * [1, -1]
    fit = quick_fit(study, start=wanted.mul(units, axis=0)[::-1])
    np.testing.assert_allclose(fit.loadings()["estimate"] / units[:, None], wanted, atol=0.25)
    assert fit.settings["start"] != "automatic"


def test_a_pattern_of_any_size_will_do(small_study, small_fit):
    found = quick_fit(small_study, start=np.tile(1e4 * np.eye(2), (4, 1))).loadings()
    wanted = small_fit.align_to(found).loadings()
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], atol=0.25)
    assert (found["estimate"][0] > 0.5).values.tolist() == [True, False]


@pytest.mark.parametrize(
    "source",
    [
        VALUES.tolist(),
        pd.DataFrame(VALUES),
        xr.DataArray(VALUES.T, dims=("factor", "biomarker")),
        TABLE[::-1],
        TABLE.rename(index=str.lower).reset_index(),
        pd.concat([TABLE, pd.DataFrame({"a": [np.nan], "b": [1]}, ["unmeasured"])]),
        ARRAY.T[:, ::-1],
        ARRAY.to_dataset(name="estimate"),
        ARRAY.to_dataframe("estimate").reset_index(),
    ],
)
def test_every_form_of_table_gives_the_same_loadings(source):
    np.testing.assert_array_equal(read_loadings(source, NAMES, 2), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        ",1,2\nIL6,1.5,0\nβ 2,0,-0.25\n7,2,3\n",
        ",a,b\nIL6,1.5,0\nβ 2,0,-0.25\n7,2,3\n",
        "a,b,\n1.5,0,IL6\n0,-0.25,β 2\n2,3,7\n",
        "\ufeffname;F1;F2\r\n7;2;3\r\nIL6;1,5;0\r\nβ 2;0;-0,25\r\n",
        "Table S2\n\nBiomarker\ta\tb\nIL6\t1.5\t0\nβ 2\t0\t-0.25\n7\t2\t3",
        'V1 V2\n"IL6" 1.5 0\n"β 2" 0 -0.25\n"7" 2 3\n',
        ",biomarker,a,b\n0,IL6,1.5,0\n1,β 2,0,-0.25\n2,7,2,3\n",
    ],
)
def test_files_as_people_save_them(tmp_path, text):
    (tmp_path / "start.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(read_loadings(tmp_path / "start.csv", NAMES, 2), VALUES)


def test_a_row_of_numbers_is_not_taken_for_the_header(tmp_path):
    (tmp_path / "start.csv").write_text("IL6,1.5,0\nx,0,-0.25\n7,2,3\n")
    with pytest.raises(Dfa4silError, match="'IL6' was taken for the header"):
        read_loadings(tmp_path / "start.csv", NAMES, 2)


def test_exported_loadings_are_taken(tmp_path, small_fit):
    dfa4sil.analysis.write_csv(
        dfa4sil.analysis.tidy_tables(small_fit, times=[0])["loadings"], tmp_path / "loadings.csv"
    )
    found = read_loadings(tmp_path / "loadings.csv", small_fit.study.biomarkers, 2)
    np.testing.assert_allclose(found, small_fit.loadings()["estimate"], rtol=1e-5)


def test_absent_biomarkers_start_at_zero_and_are_named():
    with pytest.warns(Dfa4silWarning, match="lacks 1 biomarker.*'IL6'"):
        assert not read_loadings(TABLE[1:], NAMES, 2)[0].any()


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (VALUES.T, r"3 biomarkers by 2 factors, not of shape \(2, 3\)"),
        (TABLE.assign(c=1), r"not of shape \(3, 3\)"),
        (TABLE.T, "names none of the study's biomarkers"),
        (TABLE.replace(-0.25, np.nan), "no finite loading of 'β 2' on factor 2"),
        (TABLE.assign(b=[0, 1, "high"]), "'high' in column 'b'.* is not a number"),
        (pd.concat([TABLE, TABLE[:1]]), "'IL6' comes a second time"),
        (0 * VALUES, "Every loading"),
        ({"IL6": 1}, "cannot read this dict"),
        ("nowhere.csv", "no file 'nowhere.csv'"),
    ],
)
def test_a_bad_table_is_refused(source, words):
    with pytest.raises(Dfa4silError, match=words):
        read_loadings(source, NAMES, 2)
