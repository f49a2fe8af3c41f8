"""Keeping Ctrl-C out of code that cannot survive it.

numba and LLVM call Python from C to unpack a Generator, return an array and load cached code. A
KeyboardInterrupt raised there is lost, becomes a SystemError, or crashes the interpreter.
"""

# `signal` wraps these functions in conversions that would add a sixth to a small fit's time.
import _signal
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")

# A launcher may pass on the Ctrl-C that the terminal sent too, so a quick repeat counts as one.
_PATIENCE_SECONDS = 1.0


def uninterrupted(
    function: Callable[..., Result], arguments: tuple[Any, ...], named: dict[str, Any]
) -> Result:
    """Make a call, and only then handle any Ctrl-C. One that is pressed again does not wait."""
    handler = _signal.getsignal(_signal.SIGINT)
    if not callable(handler):
        return function(*arguments, **named)
    held: list[tuple[float, FrameType | None]] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if not held:
            held.append((time.monotonic(), frame))
        elif time.monotonic() - held[0][0] > _PATIENCE_SECONDS:
            held.clear()
            _signal.signal(number, handler)
            handler(number, frame)

    try:
        _signal.signal(_signal.SIGINT, hold)
    except ValueError:  # not the main thread, which alone handles signals
        handler = None
    try:
        return function(*arguments, **named)
    finally:
        if handler is not None:
            _signal.signal(_signal.SIGINT, handler)
            if held:
                handler(_signal.SIGINT, held.pop()[1])
