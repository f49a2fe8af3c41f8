import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.inference import checkpoint
from dfa4sil.inference.chain import Chain
from dfa4sil.start.pilots import Pilots
from dfa4sil_plugins.engines import MCEM, Bayes, StEM, Variational
from dfa4sil_plugins.priors import Guided
from support import as_study, quick_fit, small_table


def assert_same(fit, other):
    assert fit.posterior.identical(other.posterior)
    assert fit.trace.identical(other.trace)
    assert fit.diagnostics().identical(other.diagnostics())


@pytest.fixture
def _always_save(monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint, "WORK_PER_SAVE", 0)


@pytest.mark.usefixtures("_always_save")
@pytest.mark.parametrize(
    "options",
    [
        {"engine": StEM(max_iterations=70)},
        {"engine": MCEM(w=2, sample_size=4, thin=2), "residual": "drift", "mean": "trend"},
        pytest.param({"engine": Bayes(), "prior": "horseshoe"}, marks=pytest.mark.slow),
    ],
    ids=["stem", "mcem", "bayes"],
)
def test_ctrl_c_again_and_again_changes_nothing(small_study, tmp_path, monkeypatch, options):
    options = options | {"draws": 50, "max_sweeps": 200}
    unbroken, sweep, stops = quick_fit(small_study, **options), Chain.sweep, 0

    def interrupted(chain):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        sweep(chain)

    monkeypatch.setattr(Chain, "sweep", interrupted)
    while True:
        countdown = iter(range(70 + 25 * stops, -100_000, -1))
        try:
            resumed = quick_fit(small_study, checkpoint=tmp_path / "run", **options)
            break
        except KeyboardInterrupt:
            stops += 1
    assert 3 <= stops < 12
    assert_same(resumed, unbroken)


SCRIPT = """
import sys
from support import *
from dfa4sil.inference import checkpoint
checkpoint.SECONDS_BETWEEN_SAVES = checkpoint.WORK_PER_SAVE = 0
study = as_study(small_table())
quiet_fit(study, engine=StEM(iterations=40), draws=1000, max_sweeps=1000, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_killed_at_ten_random_moments(small_study, tmp_path):
    options = {"engine": StEM(iterations=40), "chains": 4, "draws": 1000, "warmup": 100}
    unbroken = quick_fit(small_study, max_sweeps=1000, **options)
    path, rng = tmp_path / "run", np.random.default_rng(0)
    search = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])

    def stamp():
        return path.stat().st_mtime_ns if path.exists() else 0

    for _ in range(10):
        before = stamp()
        child = subprocess.Popen(
            [sys.executable, "-c", SCRIPT, path], env=os.environ | {"PYTHONPATH": search}
        )
        # A resumed run first saves again; the kill comes at a random moment after that.
        while stamp() == before and child.poll() is None:
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.12))
        child.kill()
        assert child.wait() in (0, -signal.SIGKILL)
    assert checkpoint.Checkpoint(path).saved["source"]["counts"][0] > 0
    assert_same(quick_fit(small_study, max_sweeps=1000, checkpoint=path, **options), unbroken)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed"),
        ({"kernel": "independent"}, "kernel"),
        ({"penalty": 1}, "penalty"),
        ({}, "data"),
    ],
)
def test_other_data_or_settings_are_refused(small_study, tmp_path, change, named):
    quick_fit(small_study, checkpoint=tmp_path / "run")
    study = small_study if change else as_study(small_table(seed=1))
    with pytest.raises(Dfa4silError, match=f"differs in: {named}"):
        quick_fit(study, checkpoint=tmp_path / "run", **change)


def test_a_drawn_seed_is_taken_from_the_checkpoint(small_study, tmp_path):
    first, second = (quick_fit(small_study, seed=None, checkpoint=tmp_path / "run") for _ in "12")
    assert_same(first, second)


def test_a_foreign_or_cut_file_is_refused_and_kept(small_study, tmp_path):
    path = tmp_path / "run"
    quick_fit(small_study, checkpoint=path)
    for content in (path.read_bytes()[:2000], b"subject,time\n"):
        path.write_bytes(content)
        with pytest.raises(Dfa4silError, match="not a checkpoint"):
            quick_fit(small_study, checkpoint=path)
        assert path.read_bytes() == content


def test_time_limit(small_study):
    with pytest.raises(dfa4sil.TimeLimitError, match="time limit of 0 s"):
        quick_fit(small_study, time_limit=0)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 3, "residual": "drift"},
        {"prior": Guided(pathways={"even": ["b0", "b2", "b4"]})},
        {"start": np.tile(np.eye(2), (4, 1))},
        {"engine": Variational(max_iterations=4), "kernel": "lmc", "resamples": 4},
        {"likelihood": "student_t"},
    ],
    ids=["a weak factor", "guided", "from loadings", "variational", "student_t"],
)
def test_every_call_advances_however_short_its_limit(small_study, tmp_path, monkeypatch, options):
    options = {"engine": StEM(iterations=2), "draws": 8, "max_sweeps": 8} | options
    fitted, fit_kernel = [], Pilots._fit_kernel
    monkeypatch.setattr(Pilots, "_fit_kernel", lambda *a: fitted.append(1) or fit_kernel(*a))
    unbroken, pilots, in_start = quick_fit(small_study, **options), len(fitted), []
    for _ in range(60):
        try:
            resumed = quick_fit(small_study, checkpoint=tmp_path / "run", time_limit=0, **options)
            break
        except dfa4sil.TimeLimitError:
            in_start.append("start" in checkpoint.Checkpoint(tmp_path / "run").saved)
    else:
        pytest.fail("The fit does not advance.")
    assert_same(resumed, unbroken)
    assert any(in_start)
    assert len(fitted) == 2 * pilots, "no pilot is repeated"


def test_damage_to_an_arrays_shape_is_noticed(small_study, tmp_path):
    quick_fit(small_study, checkpoint=(path := tmp_path / "run"), draws=300, max_sweeps=300)
    whole = path.read_bytes()
    assert b"(2, 300, 8, 2)" in whole
    path.write_bytes(whole.replace(b"(2, 300, 8, 2)", b"(2, 100, 8, 2)"))
    with pytest.raises(Dfa4silError, match="damaged"):
        checkpoint.Checkpoint(path)
