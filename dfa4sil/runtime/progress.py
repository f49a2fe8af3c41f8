"""Progress bars on a terminal and in a notebook, and nothing in a pipe."""

import sys
import time
from contextvars import ContextVar
from html import escape
from typing import Any, Self

_SECONDS_BETWEEN_UPDATES = 0.1
_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


def show_aside(label: str, done: int, total: int | None) -> None:
    """Borrow the bar that this thread has open, if any, until its owner next shows something."""
    if (bar := _current.get()) is not None:
        bar.show(label, done if total else 0, total)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    """One bar, whose label and length change from stage to stage."""

    def __init__(self, wanted: bool) -> None:
        self._bar: Any = None
        self._cell: Any = None
        self._label, self._shown = "", 0.0
        self._wanted = wanted

    def __enter__(self) -> Self:
        if self._wanted and _in_notebook():
            # Plain HTML, as rich's live display needs ipywidgets there.
            from IPython.display import display

            self._cell = display({"text/plain": ""}, raw=True, display_id=True)
        elif self._wanted and sys.stderr is not None and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._bar.start()
        self._outer = _current.get()
        if self._wanted:
            _current.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _current.set(self._outer)
        if self._bar is not None:
            self._bar.stop()
        if self._cell is not None:
            self._cell.update({"text/plain": ""}, raw=True)

    def show(self, label: str, done: int = 0, total: int | None = None) -> None:
        """Without a `total`, the bar only shows that work goes on."""
        now, new = time.monotonic(), label != self._label
        if not new and now - self._shown < _SECONDS_BETWEEN_UPDATES:
            return
        self._label, self._shown = label, now
        text = f"{label} {done}" if done and not total else label
        if self._bar is not None:
            if new:
                for task in self._bar.task_ids:
                    self._bar.remove_task(task)
                self._bar.add_task(text, total=total)
            self._bar.update(self._bar.task_ids[0], description=text, completed=done, total=total)
        if self._cell is not None:
            size = f' value="{done}" max="{total}"' if total else ""
            html = f"<progress{size}></progress> {escape(text)}"
            self._cell.update({"text/html": html, "text/plain": text}, raw=True)
