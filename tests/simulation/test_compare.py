import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Engine, Stop, registry
from dfa4sil.simulation import Design, comparison, comparison_table, score
from dfa4sil_plugins.engines import MCEM, StEM

DESIGN = Design(name="small", n_subjects=15, n_biomarkers=10, correlation=0.5)
QUICK = {"chains": 2, "draws": 10, "warmup": 5, "max_sweeps": 10}
SETTINGS = {"stem": {"engine": StEM(iterations=4)}, "mcem": {"engine": MCEM(max_iterations=2)}}


@attrs.frozen
class Outsider(Engine):
    """A third-party engine that logs each run, and does as the file `orders` says."""

    name = "outsider"
    folder: str = ""
    fault: str = ""

    def step(self, run):
        with Path(self.folder, "log").open("a") as log:
            log.write(f"{os.getppid()}\n")
        orders = Path(self.folder, "orders")
        if orders.exists() and orders.read_text() == f"interrupt {len(logged(self.folder))}":
            raise KeyboardInterrupt
        while orders.exists() and orders.read_text() == f"wait {len(logged(self.folder))}":
            time.sleep(0.02)
        if self.fault == "raise" and not orders.exists():
            raise ValueError("my own slip")
        if self.fault == "crash":
            os._exit(3)
        if self.fault == "hang":
            time.sleep(1e4)
        while self.fault == "slow":
            run.draw_factors()
        run.adopt(run.maximise(run.moments(run.draw_factors(3))))
        return Stop(True, "Done.")


def logged(folder):
    log = Path(folder, "log")
    return log.read_text().split() if log.exists() else []


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("It never happened.")


def compare(settings=SETTINGS, designs=DESIGN, **options):
    here = {} if "executor" in options else {"workers": 1}
    return dfa4sil.compare(
        designs, settings, **{"replicates": 2, "seed": 1} | here | QUICK | options
    )


def untimed(result):
    return result.drop_vars([name for name in result if "seconds" in name])


def test_the_dataset_its_file_and_its_table(tmp_path):
    result = compare(n_subjects=[20, 12], replicates=3, path=tmp_path / "study.nc")
    assert result["mad"].sizes == {"design": 1, "n_subjects": 2, "setting": 2, "replicate": 3}
    assert (result["finished"] == 3).all()
    assert all(np.isfinite(result[name]).all() for name in comparison_metrics(result))
    np.testing.assert_allclose(result["mad_se"], result["mad"].std("replicate", ddof=1) / 3**0.5)
    assert (result["mad_oracle"].std("setting") == 0).all()
    assert len(np.unique(result["seed"])) == 6
    assert [file.name for file in tmp_path.iterdir()] == ["study.nc"]
    saved = xr.load_dataset(tmp_path / "study.nc")
    del saved.attrs["checksum"]
    xr.testing.assert_identical(saved, result)

    cell = result.sel(design="small", n_subjects=20)
    gaps = cell["mad"].sel(setting="mcem") - cell["mad"].sel(setting="stem")
    row = comparison_table(result, "mad", baseline="stem").loc["small", 20, "mcem", "mad"]
    assert (row["runs"], row["mean"]) == pytest.approx((3, float(gaps.mean())))

    one = cell.sel(setting="mcem", replicate=2)
    study, truth = dfa4sil.simulate(DESIGN, 20, seed=int(one["seed"]))
    with pytest.warns(Dfa4silWarning):
        again = dfa4sil.fit(study, 2, seed=truth.seed, **SETTINGS["mcem"], **QUICK)
    assert score(again, truth)["mad"] == one["mad"]


def comparison_metrics(result):
    return [name for name in result if "description" in result[name].attrs]


def test_an_interrupted_study_resumes_and_grows_and_repeats_nothing(tmp_path):
    settings, path = {"mine": {"engine": Outsider(str(tmp_path))}}, tmp_path / "study.nc"
    (tmp_path / "orders").write_text("interrupt 3")
    with pytest.raises(KeyboardInterrupt):
        compare(settings, replicates=4, path=path)
    assert xr.load_dataset(path)["status"].to_numpy().ravel().tolist() == 2 * ["ok"] + 2 * [
        "not run"
    ]
    compare(settings, replicates=4, path=path, seed=None)
    assert len(logged(tmp_path)) == 5
    compare(settings, replicates=1, n_subjects=10, path=path)
    assert xr.load_dataset(path)["finished"].to_numpy().ravel().tolist() == [1, 4]
    resumed = compare(settings, replicates=5, path=path)
    assert len(logged(tmp_path)) == 7
    xr.testing.assert_equal(untimed(resumed), untimed(compare(settings, replicates=5)))


@pytest.mark.slow
def test_a_killed_script_resumes_and_leaves_no_process(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import runpy\ntests = runpy.run_path({__file__!r})\n"
        "settings = {'mine': {'engine': tests['Outsider']('.')}}\n"
        "tests['compare'](settings, replicates=4, path='study.nc', time_limit=1e4)\n"
    )
    (tmp_path / "orders").write_text("wait 3")
    journal, command = tmp_path / "study.nc.journal", [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path) as script:
        try:
            wait_for(lambda: script.poll() is not None or len(logged(tmp_path)) == 3)
            wait_for(lambda: journal.read_text().count("\n") == 2)
            (child,) = psutil.Process(script.pid).children()
        finally:
            script.kill()
    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    with journal.open("a") as torn:
        torn.write('[["small", 15, "mi')
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len(logged(tmp_path)) == 5
    assert xr.load_dataset(tmp_path / "study.nc")["finished"].item() == 4


def test_a_file_is_never_mixed_or_overwritten(tmp_path):
    path = tmp_path / "study.nc"
    compare(replicates=1, path=path)
    before = path.read_bytes()
    for change, words in [
        ({"seed": 2}, "the seed 1, not 2"),
        ({"settings": {"stem": {"engine": StEM(iterations=5)}}}, "another engine"),
        ({"penalty": 2}, "another penalty"),
        ({"designs": DESIGN.replace(noise_sd=0.6)}, "another design named 'small'"),
    ]:
        with pytest.raises(Dfa4silError, match=words):
            compare(path=path, **change)
    assert path.read_bytes() == before
    path.write_text("my thesis")
    with pytest.raises(Dfa4silError, match="left as it is"):
        compare(path=path)
    assert path.read_text() == "my thesis"


def test_a_failure_is_kept_until_a_retry(tmp_path):
    settings, path = {"mine": {"engine": Outsider(str(tmp_path), "raise")}}, tmp_path / "study.nc"
    for _ in range(2):
        with pytest.warns(Dfa4silWarning, match="2 failed in 'mine'.*ValueError: my own slip"):
            result = compare(settings, path=path)
        (tmp_path / "orders").touch()
    assert np.isnan(result["mad_mean"]).all()
    assert compare(settings, path=path, retry=True)["finished"].item() == 2


@pytest.mark.slow
def test_slow_hung_and_crashed_runs_are_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "_GRACE_SECONDS", 1)
    faults = ("slow", "hang", "crash", "none")
    settings = {fault: {"engine": Outsider(str(tmp_path), fault)} for fault in faults}
    with pytest.warns(Dfa4silWarning, match="3 of 4 runs did not finish"):
        result = compare(settings, replicates=1, time_limit=3).squeeze()
    assert result["status"].to_numpy().tolist() == ["timeout", "timeout", "crashed", "ok"]
    assert "hung" in result["message"].sel(setting="hang").item()


@pytest.mark.slow
def test_serial_processes_and_dask_agree_though_a_worker_is_killed(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(registry, "_entries", registry.entries())
    dfa4sil.register(Outsider(str(tmp_path)))
    settings = SETTINGS | {"mine": {"engine": "outsider"}}
    serial = untimed(compare(settings, replicates=3))
    assert (serial["status"] == "ok").all()
    xr.testing.assert_identical(untimed(compare(settings, replicates=3, workers=2)), serial)

    (tmp_path / "log").unlink()
    (tmp_path / "orders").write_text("wait 1")
    victims = []

    def kill_the_first_worker_to_run_the_plugin():
        try:
            wait_for(lambda: logged(tmp_path))
            (victim,) = {int(logged(tmp_path)[0])} & workers
            psutil.Process(victim).kill()
            victims.append(victim)
        finally:
            (tmp_path / "orders").write_text("")

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        for pid in (os.getpid(), *workers):
            sockets = psutil.Process(pid).net_connections()
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        killer = threading.Thread(target=kill_the_first_worker_to_run_the_plugin)
        killer.start()
        on_dask = compare(settings, replicates=3, executor=client)
        killer.join()
    assert len(victims) == 1
    xr.testing.assert_identical(untimed(on_dask), serial)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"settings": ["stem"]}, "settings takes a dict"),
        ({"settings": {"a": {"engin": "stem"}}}, "Did you mean 'engine'"),
        ({"settings": {"a": {"engine": "stam"}}}, "Did you mean 'stem'"),
        ({"settings": {"a": {"seed": 1}}}, "cannot have 'seed'"),
        ({"settings": None, "engine": "mcem"}, "Name the engine in a setting"),
        ({"penalty": [1, 2]}, "a setting of its own"),
        ({"designs": [DESIGN, DESIGN]}, "2 designs are named"),
        ({"designs": []}, "at least one design"),
        ({"n_subjects": [10, 2.5]}, "n_subjects"),
        ({"replicates": 0}, "replicates"),
        ({"time_limit": -1}, "time_limit"),
        ({"path": "no/such/folder.nc"}, "does not exist"),
    ],
)
def test_bad_input_stops_before_any_run(options, words):
    with pytest.raises(Dfa4silError, match=words):
        compare(**options)
