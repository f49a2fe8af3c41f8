import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import export_metaboanalyst, export_tables, top_biomarkers, write_csv


def cells(path, delimiter=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_no_name_can_run_as_a_formula(tmp_path):
    names = ["=SUM(A1)", "+x", "-1+1", "@a", " =1", "\t=1", "a;=1", "-3", "a=b", None]
    frame = pd.DataFrame(
        {"=head": pd.Categorical(names), "text": pd.array(names, "string"), "number": -0.1 - 0.2},
        pd.Index(names, dtype=object, name="@index"),
    )
    before, path = frame.copy(), write_csv(frame, tmp_path / "table.csv")
    header, *rows = cells(path)
    assert header == ["'@index", "'=head", "text", "number"]
    assert rows[0] == ["'=SUM(A1)"] * 3 + [repr(-0.1 - 0.2)]
    assert all(cell[0] == "'" for row in rows[:6] for cell in row[:3])
    assert [row[1] for row in rows[7:]] == ["-3", "a=b", ""]
    assert not any(cell.startswith("=") for row in cells(path, ";") for cell in row)
    pd.testing.assert_frame_equal(frame, before)


def test_exported_tables_hold_the_fits_numbers(fit, tmp_path):
    paths = export_tables(fit, tmp_path / "new" / "folder", times=[1, 2], by="arm")
    tables = {path.stem: pd.read_csv(path, float_precision="round_trip") for path in paths}
    sizes = {"loadings": 24, "cross_correlation": 4, "variance_explained": 2, "trajectories": 320}
    sizes |= {"subjects": 80, "diagnostics": 24, "groups": 8}
    assert {name: len(table) for name, table in tables.items()} == sizes
    loadings = tables["loadings"]
    np.testing.assert_array_equal(loadings["estimate"], fit.loadings()["estimate"].values.ravel())
    assert loadings["biomarker"][:8:2].tolist() == ["'=SUM(A1)", "<script>", "$x_1$", "β-alanine"]
    with pytest.raises(Dfa4silError, match="Cannot make the folder"):
        export_tables(fit, paths[0])


def test_metaboanalyst_lists(fit, tmp_path):
    factor = int(abs(fit.loadings()["estimate"].sel(biomarker="=SUM(A1)")).idxmax())
    selected, background = export_metaboanalyst(fit, factor, tmp_path, top=2)
    leading = top_biomarkers(fit, factor, 2)["biomarker"].replace("=SUM(A1)", "'=SUM(A1)")
    assert selected.read_text(encoding="utf-8").splitlines() == leading.tolist()
    assert background.read_text(encoding="utf-8").startswith("'=SUM(A1)\n")
    assert background.read_text(encoding="utf-8").splitlines()[1:] == list(fit.study.biomarkers[1:])
    selected, _ = export_metaboanalyst(fit, factor, tmp_path / "all", top=fit.study.n_biomarkers)
    assert "'=SUM(A1)" in selected.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("step", ["write_bytes", "replace"], ids=["full disk", "held open"])
def test_an_export_that_fails_leaves_the_earlier_one_whole(fit, tmp_path, monkeypatch, step):
    export_tables(fit, tmp_path, times=[1], level=0.5)
    (tmp_path / "cross_correlation.csv").unlink()
    before, real = {path: path.read_bytes() for path in tmp_path.iterdir()}, getattr(Path, step)

    def failing(path, *arguments):
        if "trajectories.csv" in path.name:
            raise OSError(28, "No space left on device")
        return real(path, *arguments)

    monkeypatch.setattr(Path, step, failing)
    with pytest.raises(Dfa4silError, match="No space left"):
        export_tables(fit, tmp_path, times=[1])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_table_that_an_earlier_export_left_is_named_and_kept(fit, tmp_path):
    for name in ("loadings", "stability"):
        (tmp_path / f"{name}.csv").write_text("of another fit")
    with pytest.warns(Dfa4silWarning, match=r"also holds 'stability\.csv'"):
        export_tables(fit, tmp_path, times=[1])
    assert (tmp_path / "stability.csv").read_text() == "of another fit"
