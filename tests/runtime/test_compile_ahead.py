"""Compiling ahead is wasted, in silence, on a loop that is not called or has other types."""

import os
import subprocess
import sys

import numba
import pytest

from dfa4sil import stages
from dfa4sil.runtime.compiling import Loop
from dfa4sil.start.loops_used import TRAJECTORY_LOOPS, loops_used
from support import quick_fit

LOOPS = "from dfa4sil.runtime.compiling import leaf\n" + "".join(
    f"@leaf\ndef add{n}(x: int) -> int:\n    return x + {n}\n" for n in range(8)
)
SCRIPT = """
import time, loops
from dfa4sil.runtime.compile_ahead import compile_ahead

every = [getattr(loops, f"add{n}") for n in range(8)]
with compile_ahead(every[:4]), compile_ahead(every[4:], workers=2):
    assert any(all(loop.ready for loop in every) or time.sleep(0.2) for _ in range(1000))
assert not any(loop.dispatcher.overloads for loop in every)
print(sum(loop(1) for loop in every))
"""


@pytest.fixture
def called(monkeypatch):
    """Each loop that Python calls, with the types of its arguments."""
    seen, call = set(), Loop.__call__

    def spy(loop, *arguments):
        seen.add((loop, tuple(map(numba.typeof, arguments))))
        return call(loop, *arguments)

    monkeypatch.setattr(Loop, "__call__", spy)
    return seen


def uncalled(loops, called):
    return [loop.__name__ for loop in loops if (loop, loop.signature) not in called]


@pytest.mark.parametrize("options", [{}, {"residual": "drift"}, {"engine": "variational"}])
def test_a_fit_calls_what_is_compiled_for_it(small_study, called, monkeypatch, options):
    listed = []
    monkeypatch.setattr(
        stages,
        "loops_used",
        lambda *given, **named: listed.extend(loops_used(*given, **named)) or [],
    )
    fit = quick_fit(small_study, **options)
    assert listed
    assert not uncalled(listed, called)
    called.clear()
    fit.trajectories([0, 50])
    assert not uncalled(TRAJECTORY_LOOPS, called)


def test_a_helper_compiles_its_own_block_and_the_one_around_it(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, tmp_path / "script.py"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.stdout.split() == ["36"], ended.stderr
