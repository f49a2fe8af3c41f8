"""Each limit at its real size, in a process with too little memory and time to load the table."""

import gzip
import os
import re
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest

from dfa4sil import Dfa4silError
from dfa4sil.study.reading import size_limits

READ = """
import resource, sys
import dfa4sil.study, psutil, python_calamine
room = psutil.Process().memory_info().vms + int(sys.argv[2]) * 10**6
resource.setrlimit(resource.RLIMIT_AS, (room, room))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
long = {"biomarker_column": "test", "value_column": "x"} if "long" in sys.argv[1] else {}
try:
    dfa4sil.read_study(sys.argv[1], **long)
except dfa4sil.Dfa4silError as error:
    print(error)
"""


def many_cells(path):
    path.write_text("subject,time,x\n" + ("," * 999 + "\n") * 50_001)


def many_columns(path):
    path.write_text("subject,time" + ",x" * 200_001)


def many_bytes(path):
    with path.open("wb") as file:
        file.truncate(size_limits.MAX_BYTES + 1)


def packed_text(path):
    path.write_bytes(gzip.compress(b"1" * 10**6) * 501)


def long_and_sparse(path):
    path.write_text("subject,time,test,x\n" + "".join(f"a,{i},t{i},1\n" for i in range(7100)))


def packed_workbook(path):
    openpyxl.Workbook().save(path)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet2.xml", "w") as part,
    ):
        for _ in range(501):
            part.write(b" " * 10**6)


def far_cell(path):
    book = openpyxl.Workbook()
    book.active.append(["subject", "time", "x"])
    book.active["XFD1048576"] = 1
    book.save(path)


def stray_cell(path):
    """Within the limit of cells, but calamine would abort on allocating its rectangle."""
    book = openpyxl.Workbook()
    book.active.append(["subject", "time", "x"])
    book.active["AS1048576"] = 1
    book.save(path)


def within_limits(path):
    path.write_text("subject,time" + ",x" * 998 + "\n" + ("10," * 999 + "10\n") * 3000)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced RLIMIT_AS")
@pytest.mark.parametrize(
    ("write", "megabytes", "words"),
    [
        pytest.param(many_cells, 500, "cells; the limit is 50,000,000", marks=pytest.mark.slow),
        (many_columns, 100, "the limit is 200,000"),
        pytest.param(many_bytes, 100, "limit of 500 MB", marks=pytest.mark.slow),
        pytest.param(
            packed_text, 700, "unpacked, is larger than the limit of 500 MB", marks=pytest.mark.slow
        ),
        (long_and_sparse, 100, "7,100 visits by 7,100 biomarkers"),
        (packed_workbook, 100, "unpacked, is larger than the limit of 500 MB"),
        (far_cell, 100, "row 1,048,576 and column 16,384"),
        pytest.param(
            stray_cell,
            1000,
            "row 1,048,576 and column 45.*Delete stray cells",
            marks=pytest.mark.slow,
        ),
        (within_limits, 100, "memory"),
    ],
)
def test_refused_under_a_cap(tmp_path, write, megabytes, words):
    path = tmp_path / write.__name__
    write(path)
    run = subprocess.run(
        [sys.executable, "-c", READ, path.name, str(megabytes)],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
    )
    path.unlink()
    assert re.search(words, run.stdout), run.stderr


def test_the_need_is_weighed_against_the_free_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    size_limits.check_cells(5_000_000, "It", size_limits.FILE_CELL_BYTES)
    with pytest.raises(Dfa4silError, match=r"2\.4 GB to read, and 1\.0 GB"):
        size_limits.check_cells(20_000_000, "It", size_limits.FILE_CELL_BYTES)


PEAK = """
import re, sys
import dfa4sil.study, pyarrow.parquet, pyreadstat, rdata
from dfa4sil.study.reading import size_limits
def used(key):
    return 1024 * int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
needs, before = [], used("VmRSS")
size_limits.check_memory = lambda need, *_: needs.append(need)
dfa4sil.read_study(sys.argv[1])
print((used("VmHWM") - before) / max(needs))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("shape", [(2000, 500), (100_000, 3)])
@pytest.mark.parametrize("kind", ["zip", "parquet", "xpt", "rds"])
def test_the_estimate_is_above_the_peak(tmp_path, kind, shape):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape)).add_prefix("b")
    frame = frame.assign(subject=frame.index // 5 * 1.0, time=frame.index % 5 * 1.0)
    path = str(tmp_path / f"table.{kind}")
    {
        "zip": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "xpt": lambda: pytest.importorskip("pyreadstat").write_xport(frame, path),
        "rds": lambda: pytest.importorskip("rdata").write_rds(path, frame, compression=None),
    }[kind]()
    run = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, text=True)
    assert 0.2 < float(run.stdout) < 1, run.stderr
