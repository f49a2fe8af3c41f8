import _thread
import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest

from dfa4sil import Dfa4silError
from dfa4sil.runtime.executors import Failure, run_tasks


class Awkward(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def behave(how, marker=None):
    if how == "raise":
        raise Dfa4silError("mend this")
    if how == "awkward":
        raise Awkward(1, 2)
    if how == "hang":
        if marker:
            marker.write_text(str(os.getpid()))
        time.sleep(1e4)
    if how == "crash" or (how == "crash once" and not marker.exists()):
        if marker:
            marker.touch()
        os._exit(7)
    print("this must not reach the pipe")
    return os.getpid()


def test_each_kind_of_failure_costs_only_its_own_task(tmp_path):
    tasks = [("raise",), ("awkward",), ("hang",), ("crash",), ("crash once", tmp_path / "m"), ("",)]
    found = dict(run_tasks(behave, tasks, workers=2, timeout=3))
    assert [found[i].status for i in range(4)] == ["failed", "failed", "timeout", "crashed"]
    with pytest.raises(Dfa4silError, match="mend this"):
        found[0].throw()
    assert found[1].message == "Awkward: 1 and 2"
    assert "exit code 7" in found[3].message
    assert "memory" not in found[3].message
    assert os.getpid() not in (found[4], found[5])
    assert not any(psutil.pid_exists(found[i]) for i in (4, 5))


def test_one_worker_runs_in_this_process():
    found = dict(run_tasks(behave, [("raise",), ("",)], workers=1))
    assert isinstance(found[0], Failure)
    assert found[1] == os.getpid()


def test_a_crash_leaves_the_users_pool_whole():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = dict(run_tasks(behave, [("crash",), ("",), ("",)], executor=pool))
        assert pool.submit(abs, -1).result() == 1
    assert found[0].status == "crashed"
    assert found[1] == found[2] != os.getpid()


def test_stopping_early_ends_the_children():
    results = run_tasks(behave, [("",)] + [("hang",)] * 5, workers=1, timeout=1e5)
    pid = next(results)[1]
    results.close()
    assert not psutil.pid_exists(pid)


def test_a_closed_executor_loses_tasks_without_raising():
    with ThreadPoolExecutor(1) as pool:
        pass
    assert dict(run_tasks(abs, [(1,)], executor=pool))[0].status == "lost"


def meet(folder, how):
    """Wait until two processes have a task, so that neither can take them all."""
    (folder / str(os.getpid())).touch()
    assert eventually(lambda: len(list(folder.iterdir())) == 2)
    return behave(how)


def test_this_process_may_take_part(tmp_path):
    tasks = [(tmp_path, how) for how in ("", "", "raise", "")]
    found = dict(run_tasks(meet, tasks, workers=2, take_part=True))
    assert sorted(found) == [0, 1, 2, 3]
    assert "mend this" in found.pop(2).message
    (other,) = set(found.values()) - {os.getpid()}
    assert os.getpid() in found.values()
    assert not psutil.pid_exists(other)


def local_cluster(**more):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(**options, **more)


def test_a_dask_client_that_closes_midway_loses_the_rest():
    with local_cluster(n_workers=0) as cluster:
        client = cluster.get_client()
        closer = threading.Timer(0.5, client.close)
        closer.start()
        found = dict(run_tasks(abs, [(1,), (2,)], executor=client))
        closer.join()
    assert [found[i].status for i in range(2)] == ["lost", "lost"]


def eventually(condition):
    return any(condition() or time.sleep(0.05) for _ in range(6000))


@pytest.mark.parametrize("kind", ["dask", "processes"])
def test_ctrl_c_stops_a_running_task_and_frees_its_worker(kind, tmp_path, monkeypatch):
    marker = tmp_path / "pid"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def interrupt():
        eventually(lambda: marker.exists() and marker.read_text())
        _thread.interrupt_main()

    with contextlib.ExitStack() as stack:
        # A shell's background job inherits a SIGINT that is ignored.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGINT, before)
        if kind == "dask":
            cluster = stack.enter_context(local_cluster(n_workers=1, threads_per_worker=1))
            executor = stack.enter_context(cluster.get_client())
        else:
            spawn = multiprocessing.get_context("spawn")
            executor = stack.enter_context(ProcessPoolExecutor(1, spawn))
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            list(run_tasks(behave, [("hang", marker)] * 2, executor=executor))
        pid = int(marker.read_text())
        if not eventually(lambda: not psutil.pid_exists(pid)):
            psutil.Process(pid).kill()
            pytest.fail("The task is still running.")
        assert executor.submit(abs, -1).result(60) == 1
    assert not list(tmp_path.glob("dfa4sil-*"))


def test_workers_import_no_stray_module_from_the_working_folder(tmp_path, monkeypatch):
    for name in ("signal", "random", "queue"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")  # as in a notebook
    assert list(run_tasks(abs, [(-1,)], workers=2)) == [(0, 1)]


def test_a_script_needs_no_main_guard_and_its_plugins_travel(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import attrs, dfa4sil
from dfa4sil.runtime.executors import run_tasks
from dfa4sil.interfaces import TimeGrid

@dfa4sil.register
@attrs.frozen
class Doubled(TimeGrid):
    name = "doubled"
    def assign(self, times, offsets):
        return 2 * times

def use(x):
    from dfa4sil.interfaces.registry import resolve
    return resolve(TimeGrid, "doubled").assign(x, None)

print(list(run_tasks(use, [(21,)])))
"""
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[(0, 42)]\n", "")


@pytest.mark.parametrize(
    ("task", "options", "words"),
    [
        (1, {"executor": 4}, "use workers="),
        (1, {"executor": ThreadPoolExecutor}, "Executor or a Dask Client"),
        (1, {"executor": ThreadPoolExecutor(), "workers": 2}, "not both"),
        (1, {"workers": 0}, "whole number"),
        (threading.Lock(), {}, "cannot be sent"),
    ],
)
def test_bad_input(task, options, words):
    with pytest.raises(Dfa4silError, match=words):
        list(run_tasks(abs, [(task,)], **options))


def test_ctrl_c_breaks_the_wait_for_a_helper(tmp_path):
    """`interrupt_main` wakes no waiting thread, which is how Ctrl-C acts on Windows."""
    parent, marker, ended = os.getpid(), tmp_path / "started", tmp_path / "ended"

    def task():
        if os.getpid() == parent:
            assert eventually(marker.exists)
            threading.Timer(0.3, _thread.interrupt_main).start()
        else:
            marker.touch()
            time.sleep(20)
            ended.touch()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(run_tasks(task, [(), ()], workers=2, take_part=True))
    finally:
        signal.signal(signal.SIGINT, before)
    assert not ended.exists()
