"""`dfa4sil fit` with an empty cache, beside the same at the release."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest

import dfa4sil

ROOT = Path(__file__).parents[2]
RELEASE = "b348a7b"
# The first fit is short, so its time is mostly compiling. The second takes as long as compiling.
CASES = {
    "paper": (lambda: dfa4sil.simulate("paper", seed=1)[0], "--factors 4"),
    "pbcseq": (
        dfa4sil.datasets.pbcseq,
        "--subject patient --time day --covariates age,sex,status,futime --factors 3",
    ),
}


@pytest.fixture
def released(tmp_path):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history does not reach {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "released", filter="data")
    compileall.compile_dir(tmp_path / "released", quiet=1)
    return tmp_path / "released"


def fit_with(source, folder, case):
    """Seconds on the clock, and of processor time in all processes, and what it printed."""
    folder.mkdir(exist_ok=True)
    study, options = CASES[case]
    study().to_dataframe().to_csv(folder / "visits.csv", index=False)
    command = f"fit visits.csv {options}"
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


@pytest.mark.parametrize("case", CASES)
def test_first_run(benchmark, figures, released, tmp_path, case):
    old, old_cpu, _ = fit_with(released, tmp_path / "old", case)
    new, new_cpu, cold = benchmark.pedantic(fit_with, (ROOT, tmp_path / "new", case), rounds=1)
    again, again_cpu, warm = fit_with(ROOT, tmp_path / "new", case)
    figures(ratio=new / old, seconds=new, released_seconds=old, second_run_seconds=again)
    figures(cpu_ratio=new_cpu / old_cpu, cpu=new_cpu, released_cpu=old_cpu, second_cpu=again_cpu)
    assert cold.count("compiling") == 1
    assert "compiling" not in warm
