"""Time and memory by size, and the cost of starting up. Each run has a process of its own."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SPARSE = "2,3,4,5"


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(HERE.parent)} | variables
    began = time.perf_counter()
    ended = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - began, ended


def one_fit(*size):
    return json.loads(python(HERE / "one_fit.py", *size)[1].stdout)


@pytest.mark.parametrize("larger", [(2000, 100), (200, 1000)], ids=["subjects", "biomarkers"])
def test_ten_times_the(benchmark, figures, larger):
    small = one_fit(200, 100, 4, SPARSE)
    large = benchmark.pedantic(one_fit, (*larger, 4, SPARSE), rounds=1)
    figures(small_seconds=small["seconds"], time_ratio=large["seconds"] / small["seconds"])
    figures(memory_ratio=large["added_gb"] / small["added_gb"], **large)
    assert large["mad"] < 0.06


@pytest.mark.large
@pytest.mark.parametrize(
    "size",
    [(10_000, 100, 4, SPARSE), (50, 20_000, 10, "8"), (100_000, 100, 4, SPARSE, "variational")],
    ids=["biobank", "transcriptome", "population"],
)
def test_large(benchmark, figures, size):
    found = benchmark.pedantic(one_fit, size, rounds=1)
    figures(**found)
    assert found["mad"] < 0.08
    assert found["added_gb"] < found["estimated_gb"]


def test_import(benchmark, figures):
    def cost(statement):
        return min(python("-c", statement)[0] for _ in range(5))

    ours, xarray = benchmark.pedantic(cost, ("import dfa4sil",), rounds=1), cost("import xarray")
    figures(ratio_to_xarray=ours / xarray, with_fit_loaded=cost("from dfa4sil import fit") / xarray)
