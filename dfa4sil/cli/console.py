"""What the commands print: plain text, with Python's option names turned into flags."""

import _thread
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from dfa4sil.errors import Dfa4silWarning

# A name from a table must not be able to drive the terminal.
_CONTROLS = {code: f"\\x{code:02x}" for code in [*range(32), *range(127, 160)] if code != 10}


def say(text: object = "") -> None:
    """A result, on standard output."""
    print(str(text).translate(_CONTROLS), flush=True)


def complain(kind: str, message: str) -> None:
    """An error or a warning, on standard error."""
    from dfa4sil.cli.flags import as_flags  # the parser loads only once Ctrl-C is watched

    print(f"{kind}: {as_flags(message)}".translate(_CONTROLS), file=sys.stderr, flush=True)


@contextmanager
def plain_output() -> Iterator[None]:
    """Warnings without file and line, and no failure on a terminal that lacks a character."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown = set()

    def show(message: object, *where: Any, **more: Any) -> None:
        for line in str(message).splitlines():
            if line not in shown:
                shown.add(line)
                complain("Warning", line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Dfa4silWarning)
        warnings.showwarning = show
        yield


class Interruption:
    """Remembers Ctrl-C, and repeats one that arrived where Python had to ignore it."""

    seen = False

    def __enter__(self) -> Self:
        self._hook = sys.unraisablehook
        self._watching = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._watching:
            signal.signal(signal.SIGINT, self._interrupt)
            sys.unraisablehook = self._ignored
        return self

    def __exit__(self, *exception: object) -> None:
        if self._watching:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.unraisablehook = self._hook

    def _interrupt(self, *where: object) -> None:
        self.seen = True
        raise KeyboardInterrupt

    def _ignored(self, unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            again = threading.Timer(0.05, _thread.interrupt_main)
            again.daemon = True
            again.start()
        elif not self.seen:
            self._hook(unraisable)
