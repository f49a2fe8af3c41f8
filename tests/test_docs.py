"""Runs the Python in the tutorials, and checks what their prose says of the results.

`python tests/test_docs.py [PAGE ...]` redraws their figures in docs/figures.
"""

import contextlib
import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import dfa4sil
from dfa4sil.cli import main
from dfa4sil.cli.commands import app

matplotlib.use("agg")

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ["quickstart", "two-hospitals", "risk", "tutorial", "application", "model-checks"]
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL | re.MULTILINE
)


def execute(page, on_figure=lambda figure, path: None):
    """The names that the page's blocks define. A picture after a block is that block's figure."""
    from matplotlib import pyplot

    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        for code, picture in BLOCK.findall((DOCS / f"{page}.md").read_text("utf-8")):
            exec(compile(code, f"{page}.md", "exec"), names)
            if picture:
                assert pyplot.get_fignums(), f"Nothing was drawn for {picture}."
                on_figure(pyplot.gcf(), DOCS / picture)
                assert (DOCS / picture).is_file()
            pyplot.close("all")
    return names


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def doubts_beyond_the_rotation(fit):
    """The tutorial tells its reader that this cohort's rotation is weakly settled."""
    return [doubt.kind for doubt in fit.doubts if doubt.kind != "rival_rotation"]


def test_the_quick_start():
    found = execute("quickstart")
    assert not found["fit"].warnings
    assert found["stability"]["stable"].any()
    assert Path("loadings.png").is_file()


def fetch_zoodsma(reference_data):
    shutil.copy(Path(reference_data) / "published" / "zoodsma.RData", ".")


@pytest.mark.slow
def test_two_hospitals(reference_data):
    pytest.importorskip("rdata")
    fetch_zoodsma(reference_data)
    check_two_hospitals(execute("two-hospitals"))


def check_two_hospitals(found):
    fit, again, factor = found["fit"], found["again"], found["factor"]
    assert (fit.study.n_subjects, fit.study.n_biomarkers) == (252, 63)
    assert (again.fit.study.n_subjects, again.fit.study.n_biomarkers) == (143, 62)
    assert not fit.warnings
    loadings = fit.loadings(standardized=True)["estimate"].sel(factor=factor).to_series()
    sign = np.sign(loadings["OSM"])
    assert (sign * loadings[["TRAIL", "TRANCE", "CCL23", "OSM"]] * [-1, -1, 1, 1] > 0.4).all()
    assert again["replicated"][factor]
    assert not again["replicated"][again["stable"]].all()
    first, second = (sign * found[name].loc[factor] for name in ("in_breda", "in_radboud"))
    assert 0.8 < first["difference"] < min(1.3, second["difference"])
    assert (first > 0).all()
    assert (second > 0).all()


@pytest.mark.slow
def test_the_tutorial():
    found = execute("tutorial")
    assert doubts_beyond_the_rotation(found["fit"]) == ["time_pattern"]
    loadings = found["fit"].loadings(standardized=True)["estimate"].to_pandas()
    assert (loadings.loc[["alk.phos", "ast", "chol", "bili"], 1] > 0.3).all()
    assert (loadings.loc[["protime", "bili"], 2] > 0.3).all()
    assert (loadings.loc[["albumin", "platelet"], 2] < -0.3).all()
    assert (found["died"]["difference_lower"].sel(time=0) > 0).all()
    assert found["subjects"].query("status == 'died'")["factor2_slope"].mean() > 0
    assert Path("pbcseq.html").is_file()


@pytest.mark.slow
def test_a_patient_s_risk():
    found = execute("risk")
    assert found["carriers"].query("kind == 'biomarker'").index[0] == "bili"
    assert found["found"].measures.loc["auc", "estimate"] > 0.82
    assert dfa4sil.load("risk.nc").coefficients.equals(found["model"].coefficients)
    assert "Observed over expected" in Path("risk.html").read_text("utf-8")


@pytest.mark.slow
def test_the_application():
    found = execute("application")
    fit, mae, agreement = found["fit"], found["scores"]["mae"].squeeze(), found["agreement"]
    assert fit.diagnostics()["converged"]
    assert found["tracks"]["persists"].any()
    explained = found["tracks"].groupby("n_factors")["share"].sum()
    assert explained[3] - explained[2] < 0.03
    assert mae.sel(penalty=3, method="nearest") > mae.min() + 0.01
    assert abs(fit.cross_correlation()["estimate"][0, 1]) < 0.15
    groups = dfa4sil.analysis.group_trajectories(fit, "severity", 21, follow_up=None)
    assert groups["difference_lower"].sel(group="4", factor=2) > 0
    best = found["enriched"].table.iloc[0]
    assert (best["pathway"], best["fdr"] < 0.05) == ("Tryptophan", True)
    assert agreement["proposed"] == pytest.approx(agreement["comparator"], abs=0.05)


@pytest.mark.slow
def test_the_model_checks():
    found = execute("model-checks")
    worst = found["worst"].iloc[0]
    assert (worst["subject"], worst["time"], worst["biomarker"]) == ("93", 695, "protime")
    assert worst["residual"] == pytest.approx(14, abs=0.5)
    assert np.exp(worst["expected"]) == pytest.approx(11, abs=0.6)
    assert found["power"][15] < found["power"][45] > 0.8


@pytest.mark.slow
def test_the_ibd_tutorial(reference_data):
    shutil.copy(reference_data / "omics" / "ibd" / "visits.csv.gz", "ibd.csv.gz")
    found = execute("ibd")
    assert 0.3 < 1 - found["factors"].n_visits / found["study"].n_visits < 0.4
    assert found["slopes"]["q"].min() < 0.05
    assert len(found["found"]) >= 24
    p = found["course"].tests.set_index(["response", "term"])["p"][f"factor{found['factor']}"]
    assert p["diagnosis"] < 0.05 < p["diagnosis:time"]


def fetch_infants(folder):
    shutil.copy(Path(folder) / "omics" / "infant" / "visits.csv.gz", "infant.csv.gz")


@pytest.mark.slow
def test_two_assays_in_python_and_in_the_shell(reference_data):
    fetch_infants(reference_data)
    found = execute("two-assays")
    assert not found["fit"].warnings
    assert found["fit"].stability()["stable"].any()
    assert (found["shares"]["estimate"] > 0.02).all("view").any()
    assert "Poisson log-normal" in Path("infant.html").read_text("utf-8")
    text = (DOCS / "two-assays.md").read_text("utf-8").replace("\\\n", "")
    words = shlex.split(re.search(r"^dfa4sil (fit .*)", text, re.MULTILINE)[1])
    assert main([*words, "--overwrite"]) == 0
    assert dfa4sil.load("infant.nc").loadings().equals(found["fit"].loadings())


@pytest.mark.parametrize(
    "page", ["two-assays", "ibd", "risk", "quickstart", "command-line", "model-checks", "relations"]
)
def test_the_shell_commands_parse(page):
    text = (DOCS / f"{page}.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^dfa4sil (.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        app.parse_args(shlex.split(command), exit_on_error=False)


def save_small(figure, path):
    from PIL import Image

    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fetch_zoodsma(os.environ["DFA4SIL_REFERENCE_DATA"])
        for name in sys.argv[1:] or PAGES:
            execute(name, save_small)
