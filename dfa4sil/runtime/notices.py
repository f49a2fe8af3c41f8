"""News for the user that is worth one line, however many threads and workers have it."""

import sys
import threading
from collections.abc import Callable

_lock = threading.Lock()
_given: set[str] = set()


def _print(text: str) -> None:
    if sys.stderr is not None:
        print(f"dfa4sil: {text}", file=sys.stderr, flush=True)


_deliver: Callable[[str], None] = _print


def notify(text: str) -> None:
    """Say it, unless this process has before."""
    with _lock:
        if text not in _given:
            _given.add(text)
            _deliver(text)


def redirect(deliver: Callable[[str], None]) -> None:
    """A worker hands its notices to its parent."""
    global _deliver
    _deliver = deliver
