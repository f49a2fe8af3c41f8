import re
import runpy
import sys
from pathlib import Path

import pytest
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--workers", "1", *arguments])
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_simulation_figure(run, tmp_path):
    printed = run("paper_simulation.py", "--sizes", "10", "--replicates", "2")
    result = xr.load_dataset(tmp_path / "paper_simulation.nc").squeeze()
    assert result["finished"].to_numpy().tolist() == [2, 2, 2]
    assert f"| n = 10 | {float(result['mad_median'][0]):.4f}" in printed
    assert (tmp_path / "paper_simulation.png").read_bytes().startswith(b"\x89PNG")


def test_the_loading_tables(run):
    printed = run("exact_against_grid.py")
    assert printed.count("| Taurine |") == 2
    assert [float(r) >= 0.98 for r in re.findall(r"correlate at (\d\.\d+)", printed)] == [True] * 2


def test_mefisto_enters_as_a_function(run):
    pytest.importorskip("mofapy2", reason="MEFISTO comes with the extra `benchmark`")
    printed = run("compare_mefisto.py", "--replicates", "1")
    spans = re.findall(r"span +1 +(\d\.\d+)", printed)
    assert [0.8 < float(span) <= 1 for span in spans] == [True] * 4
