"""Files in odd folders, files that must not be replaced, and files used from many threads."""

import os
import subprocess
import sys

import attrs
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.cli import main
from dfa4sil.runtime.files import atomic_write
from dfa4sil.simulation.ledger import Ledger
from dfa4sil.simulation.records import Key
from saved_fit import SAVED
from support import quick_fit, small_table

ODD_FOLDERS = ["données 数据", "a#mode=nczarr,file"]
if sys.platform == "linux":
    ODD_FOLDERS += [os.fsdecode("données".encode("latin-1")), "back\\slash"]
ARRAYS = xr.Dataset(
    {
        "a": (("subject", "time"), [[1.0, 2], [3, 4]]),
        "b": (("subject", "time"), [[5.0, 6], [7, 9]]),
    },
    {"subject": ["x", "y"], "time": [0.0, 7.0]},
)
KEY, RECORD = Key("small", 15, "mine", 0), {"status": "failed", "message": "in 4.5 s"}


@pytest.mark.parametrize("name", ODD_FOLDERS, ids=ascii)
def test_any_folder_holds_a_fit_and_a_comparison(small_fit, tmp_path, name):
    (folder := tmp_path / name).mkdir()
    small_fit.save(folder / f"{name}.nc")
    assert dfa4sil.load(folder / f"{name}.nc").to_datatree().identical(small_fit.to_datatree())
    (folder / f"{name}.nc").rename(tmp_path / "moved.nc")
    assert dfa4sil.load(tmp_path / "moved.nc").study == small_fit.study

    ledger = Ledger(folder / "runs.nc", 1)
    ledger.add(KEY, RECORD)
    ledger.save([])
    assert Ledger(folder / "runs.nc", 1).records[KEY]["message"] == RECORD["message"]


@pytest.mark.parametrize("name", ODD_FOLDERS, ids=ascii)
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_study_is_read_from_any_folder(tmp_path, name, kind):
    ARRAYS.to_netcdf(tmp_path / "study.nc", format=kind, engine="netcdf4")
    (tmp_path / name).mkdir()
    study = dfa4sil.read_study((tmp_path / "study.nc").rename(tmp_path / name / "study.nc"))
    assert study.values.tolist() == [[1, 5], [2, 6], [3, 7], [4, 9]]


@pytest.mark.parametrize("name", ["a\0b", "caf\udce9"], ids=ascii)
def test_a_name_that_no_file_can_hold_is_refused_before_the_fit(small_study, name):
    with pytest.raises(Dfa4silError, match="holds a null, or a byte"):
        attrs.evolve(small_study, biomarkers=[name, *small_study.biomarkers[1:]])


def test_the_command_line_works_in_an_odd_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "".join(ODD_FOLDERS)).mkdir()
    small_table().drop(columns="arm").to_csv(table := folder / f"{folder.name}.csv", index=False)
    monkeypatch.chdir(folder)
    short = "-k 1 --chains 2 --draws 10 --warmup 5 --max-sweeps 10 --engine stem:iterations=4"
    files = "-o fit.nc --checkpoint state --no-figure"
    assert main(["fit", str(table), *short.split(), *files.split()]) == 0
    assert dfa4sil.load("fit.nc").study.n_subjects == 30


def test_a_read_only_file_is_kept(small_fit, small_study, tmp_path):
    (path := tmp_path / "kept").write_text("mine")
    path.chmod(0o444)
    for write in (small_fit.save, small_fit.report, lambda p: quick_fit(small_study, checkpoint=p)):
        with pytest.raises(Dfa4silError, match="it is read-only"):
            write(path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("name", ["x" * 300, "a\0b"], ids=["too long", "a null"])
def test_an_impossible_name_is_refused_before_the_fit(small_study, tmp_path, name):
    with pytest.raises(Dfa4silError, match="Cannot write"):
        quick_fit(small_study, checkpoint=tmp_path / name)


def test_the_longest_name_can_be_written(small_fit, tmp_path):
    small_fit.save(path := tmp_path / f"a.{'x' * 250}")
    assert list(tmp_path.iterdir()) == [path]


def test_damage_to_a_comparison_is_never_taken_for_a_run(tmp_path):
    ledger = Ledger(path := tmp_path / "runs.nc", 1)
    ledger.add(KEY, RECORD)
    ledger.save([])
    for replicate in (1, 2):
        ledger.add(KEY._replace(replicate=replicate), RECORD)
    journal = tmp_path / "runs.nc.journal"
    journal.write_text(journal.read_text().replace("4.5", "6.5", 1))
    assert [key.replicate for key in Ledger(path, 1).records] == [0, 2]
    path.write_bytes(path.read_bytes().replace(b"in 4.5 s", b"in 6.5 s"))
    with pytest.raises(Dfa4silError, match="damaged"):
        Ledger(path, 1)


THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
import dfa4sil
from dfa4sil.simulation.ledger import Ledger
from dfa4sil.simulation.records import Key

fit = dfa4sil.load("fit.nc")
sys.setswitchinterval(1e-5)

def work(i):
    fit.save(f"{i}.nc")
    assert dfa4sil.load(f"{i}.nc").study == dfa4sil.load("fit.nc").study
    assert dfa4sil.read_study("study.nc").n_visits == 4
    ledger = Ledger(f"runs{i}.nc", 1)
    ledger.add(Key("small", 15, "mine", 0), {"status": "failed", "message": ""})
    ledger.save([])
    assert Ledger(f"runs{i}.nc", 1).records

with ThreadPoolExecutor(4) as pool:
    list(pool.map(work, range(4)))
"""


def test_threads_may_save_and_load_at_once(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    ARRAYS.to_netcdf(tmp_path / "study.nc")
    ended = subprocess.run([sys.executable, "-c", THREADS], cwd=tmp_path, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")


HELD_OPEN = """
import sys, dfa4sil, xarray

held = xarray.open_datatree(sys.argv[1]), xarray.open_dataset("study.nc")
for _ in range(3):
    assert dfa4sil.load(sys.argv[1]).study.n_subjects == 20
    assert dfa4sil.read_study("study.nc").n_visits == 4
assert held[0]["observed_data"].to_dataset().load().sizes["subject"] == 20
"""


def test_a_file_that_xarray_holds_open_can_be_read(tmp_path):
    ARRAYS.to_netcdf(tmp_path / "study.nc")
    command = [sys.executable, "-c", HELD_OPEN, SAVED / "held-open.nc"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert ended.returncode == 0, ended.stderr


KILLED = """
import os, sys
from dfa4sil.runtime.files import atomic_write

with atomic_write(sys.argv[1]) as scratch:
    scratch.write_text("half")
    os._exit(1)
"""


def test_the_next_write_clears_what_a_kill_left_and_nothing_else(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "killed"])
    (left,) = tmp_path.iterdir()
    far, old = (tmp_path / f".{name}.dfa4sil-00000000-999999999-00000000.part" for name in "ab")
    for path in (far, old, mine := tmp_path / ".download.0123abcd.part"):
        path.touch()
    for path in (old, mine):
        os.utime(path, (0, 0))
    with atomic_write(tmp_path / "slow") as running:
        running.write_text("under way")
        with atomic_write(tmp_path / "quick") as scratch:
            scratch.touch()
    assert not left.exists()
    assert set(tmp_path.iterdir()) == {far, mine, tmp_path / "slow", tmp_path / "quick"}
