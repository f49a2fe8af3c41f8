import contextlib
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest

from support import quick_fit

SCRIPT = "from support import *; quick_fit(as_study(small_table()), progress=True)"


@pytest.mark.usefixtures("small_fit")
def test_silent_in_a_pipe(small_study, capfd):
    capfd.readouterr()
    quick_fit(small_study, progress=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(sys.platform == "win32", reason="uses a pseudo-terminal")
def test_a_bar_on_a_terminal():
    reader, writer = os.openpty()
    child = subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        stderr=writer,
        cwd=Path(__file__).parents[1],
        env=os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"},
    )
    os.close(writer)
    shown = b""
    with contextlib.suppress(OSError):  # how Linux reports the end of a terminal
        while piece := os.read(reader, 4096):
            shown += piece
    os.close(reader)
    assert child.wait() == 0
    assert b"Finding a start" in shown
    assert b"Sampling 2 chains" in shown


def test_a_bar_in_a_notebook(small_study, monkeypatch):
    shown = []
    cell = types.SimpleNamespace(update=lambda bundle, raw: shown.append(bundle))
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    display = types.SimpleNamespace(display=lambda *_, **__: cell)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    quick_fit(small_study, progress=True)
    assert {
        "text/html": '<progress value="30" max="30"></progress> Sampling 2 chains',
        "text/plain": "Sampling 2 chains",
    } in shown
    assert shown[-1] == {"text/plain": ""}
