"""How a task that runs in another process learns that nobody waits for it any more.

Neither `concurrent.futures` nor Dask can stop a running task, so the task has to ask.
"""

import contextlib
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

_SECONDS_BETWEEN_LOOKS = 0.25


def new_flag() -> str:
    """The name of a file that will exist only while cancelled tasks are still running."""
    try:
        return str(Path(tempfile.gettempdir(), f"dfa4sil-stop-{secrets.token_hex(16)}"))
    except OSError:  # no folder can be written
        return ""


def cancel(futures: Sequence[Any], flag: str) -> None:
    """Drop the tasks that wait, and raise the flag for those that run on this machine."""
    running = []
    for future in futures:
        with contextlib.suppress(Exception):  # a client that has closed
            if future.cancel() is False:  # Dask answers None, and tells its workers itself
                running.append(future)

    def lower(_: Any) -> None:
        if all(future.done() for future in running):
            Path(flag).unlink(missing_ok=True)

    if running and flag:
        with contextlib.suppress(OSError):
            Path(flag).touch()
            for future in running:
                future.add_done_callback(lower)


def _dask_task() -> Any:
    """The worker's record of the Dask task that this thread is running, if any."""
    with contextlib.suppress(KeyError, ValueError, AttributeError):
        worker = sys.modules["distributed"].get_worker()
        return worker.state.tasks[worker.get_current_task()]
    return None


@contextlib.contextmanager
def on_cancel(flag: str, stop: Callable[[], None]) -> Iterator[threading.Event]:
    """Call `stop` if this thread's task is cancelled within the block. The event says if it was."""
    task, over, cancelled = _dask_task(), threading.Event(), threading.Event()

    def watch() -> None:
        while not over.wait(_SECONDS_BETWEEN_LOOKS):
            if (task is not None and task.state == "cancelled") or os.path.exists(flag):
                cancelled.set()
                stop()
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield cancelled
    finally:
        over.set()
        watcher.join()
