"""The README's `dfa4sil fit` with an empty cache, beside the same at the release."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE = "b348a7b"


@pytest.fixture
def released(tmp_path):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history does not reach {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "released", filter="data")
    return tmp_path / "released"


def fit_with(source, folder):
    """Seconds on the clock, and of processor time in all processes, and what it printed."""
    folder.mkdir(exist_ok=True)
    shutil.copy(ROOT / "dfa4sil/datasets/pbcseq.csv", folder / "visits.csv")
    command = (
        "fit visits.csv --subject patient --time day --covariates age,sex,status,futime --factors 3"
    )
    path = os.pathsep.join([str(source), str(source / "plugins")])
    before, began = os.times(), time.perf_counter()
    ended = subprocess.run(
        [
            sys.executable,
            "-m",
            "dfa4sil",
            *command.split(),
            *["--seed", "1", "-o", "fit.nc", "--overwrite"],
        ],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(folder / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    seconds, after = time.perf_counter() - began, os.times()
    return seconds, sum(after[2:4]) - sum(before[2:4]), ended.stderr


def test_first_run(benchmark, figures, released, tmp_path):
    old, old_cpu, _ = fit_with(released, tmp_path / "old")
    new, new_cpu, cold = benchmark.pedantic(fit_with, (ROOT, tmp_path / "new"), rounds=1)
    again, again_cpu, warm = fit_with(ROOT, tmp_path / "new")
    figures(ratio=new / old, seconds=new, released_seconds=old, second_run_seconds=again)
    figures(cpu_ratio=new_cpu / old_cpu, cpu=new_cpu, released_cpu=old_cpu, second_cpu=again_cpu)
    assert cold.count("compiling") == 1
    assert "compiling" not in warm
