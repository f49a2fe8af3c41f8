"""Sharing one compiled loop among threads. The result never depends on their number."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (so that its BLAS is loaded before the thread pools are listed)
from threadpoolctl import ThreadpoolController

from dfa4sil.runtime.cgroups import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many matrix entries, waking a thread costs more than it saves.
_WORTH_A_THREAD = 40_000


def available_cores() -> int:
    """Those that this process may run on, within any quota on its container or job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def _in_control() -> Iterator[None]:
    """threadpoolctl 3.8 heeds only the thread that last set OpenBLAS, and ignores the others.

    Fits begin and end in any order, so each takes that right for one change and hands it back.
    """

    def release() -> None:
        for library in _controller().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    with _lock:
        release()
        try:
            yield
        finally:
            release()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would fight ours, and their number would change the rounding.

    The limit is the whole process's, so it is lifted only when the last of several fits ends.
    """
    with _in_control():
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _in_control():
            _limits.pop().restore_original_limits()


def _join_the_limit() -> None:
    """Where BLAS runs on OpenMP, a limit holds for one thread, and a new one must set its own."""
    with _in_control():
        if _limits:
            _controller().limit(limits=1, user_api="blas")


class Threads:
    """A pool of `count` threads. No more than that work at once, the caller's included."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(count, "", _join_the_limit) if count > 1 else None

    def share(self, loop: Callable[..., None], work: np.ndarray, *arguments: Any) -> None:
        """Call `loop(first, last, *arguments)` on ranges of equal work, a running total."""
        parts = min(self.count, int(work[-1]) // _WORTH_A_THREAD)
        if self.pool is None or parts < 2:
            loop(0, len(work) - 1, *arguments)
            return
        cuts = np.searchsorted(work, np.linspace(0, work[-1], parts + 1)).tolist()
        own, *others = pairwise(cuts)
        jobs = [self.pool.submit(loop, *part, *arguments) for part in others]
        loop(*own, *arguments)
        for job in jobs:
            job.result()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """`function` of each item, in their order. Only a few results wait at any time."""
        if self.pool is None or len(items) < 2:
            yield from map(function, items)
            return
        waiting = deque(self.pool.submit(function, item) for item in items[: 2 * self.count])
        try:
            for index in range(2 * self.count, len(items) + 2 * self.count):
                result = waiting.popleft().result()
                if index < len(items):
                    waiting.append(self.pool.submit(function, items[index]))
                yield result
                if not waiting:
                    return
        finally:
            for job in waiting:
                job.cancel()

    def close(self) -> None:
        """From here on, the caller's thread does all."""
        if self.pool is not None:
            self.pool.shutdown()
            self.pool = None
