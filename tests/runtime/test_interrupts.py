"""Ctrl-C at chosen moments of a compiled call. A fault here is a crash, so it takes processes."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dfa4sil.runtime import interrupts
from dfa4sil.runtime.interrupts import uninterrupted

SCRIPT = """
import collections, itertools, signal, sys
import numpy as np
from dfa4sil.interfaces import compiled

Pair = collections.namedtuple("Pair", "first second")

@compiled
def draw(rng):
    return rng.random()

@compiled
def arrays(n):
    return np.zeros(n), np.ones(n)

@compiled
def named(n):
    return Pair(n, n + 1)

def stopped(call, when):
    '''Whether Ctrl-C came through, if sent as a Python function that `when` picks begins.'''
    sent = []

    def send(frame, event, _):
        if event == "call" and not sent and when(frame):
            sent.append(True)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(send)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not sent, "Ctrl-C was lost"
    return False

signal.signal(signal.SIGINT, signal.default_int_handler)
"""
AT_EVERY_MOMENT = """
for call in (lambda: draw(np.random.default_rng(0)), lambda: arrays(3), lambda: named(3)):
    call()
    for moment in itertools.count():
        calls = itertools.count()
        if not stopped(call, lambda frame: next(calls) == moment):
            break
    print(moment)
"""
WHILE_LLVM_ASKS_FOR_THE_CODE = """
def asks(frame):
    return getattr(frame.f_locals.get("ll_module"), "name", "") == "draw"

print(stopped(lambda: draw(np.random.default_rng(0)), asks))
print(draw(np.random.default_rng(0)) == np.random.default_rng(0).random())
"""


@pytest.fixture
def run(tmp_path):
    def run_script(ending):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", SCRIPT + ending]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr
        assert "Traceback" not in ended.stderr
        return ended.stdout.split(), "compiling" in ended.stderr

    return run_script


@pytest.fixture
def heard():
    """The calls of a handler of the user's own, which raises nothing."""
    calls = []
    before = signal.signal(signal.SIGINT, lambda number, frame: calls.append(number))
    yield calls
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_at_any_moment_of_a_call_is_a_keyboard_interrupt(run):
    assert [int(moments) > 2 for moments in run(AT_EVERY_MOMENT)[0]] == [True] * 3


def test_ctrl_c_while_code_is_compiled_or_loaded_leaves_it_usable(run):
    assert run(WHILE_LLVM_ASKS_FOR_THE_CODE) == (["True", "True"], True)
    assert run(WHILE_LLVM_ASKS_FOR_THE_CODE) == (["True", "True"], False)


@pytest.mark.parametrize(("patience", "early"), [(60.0, 0), (-1.0, 1)])
def test_only_a_second_ctrl_c_that_comes_later_goes_through(heard, monkeypatch, patience, early):
    monkeypatch.setattr(interrupts, "_PATIENCE_SECONDS", patience)

    def twice():
        signal.raise_signal(signal.SIGINT)
        assert not heard
        signal.raise_signal(signal.SIGINT)
        return len(heard)

    assert uninterrupted(twice, (), {}) == early
    assert heard == [signal.SIGINT]


def test_an_error_does_not_lose_ctrl_c(heard):
    def fail():
        signal.raise_signal(signal.SIGINT)
        raise ValueError("its own")

    with pytest.raises(ValueError, match="its own"):
        uninterrupted(fail, (), {})
    assert heard == [signal.SIGINT]


def test_other_threads_and_deaf_processes_are_left_alone(heard):
    own, ask = signal.getsignal(signal.SIGINT), (signal.getsignal, (signal.SIGINT,), {})
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(uninterrupted, *ask).result() is own
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert uninterrupted(*ask) is signal.SIG_IGN
