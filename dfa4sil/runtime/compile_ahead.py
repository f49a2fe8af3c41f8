"""Compiling on several cores. numba compiles one function at a time, so it takes processes."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

from dfa4sil.runtime import compiling
from dfa4sil.runtime.compiling import Loop
from dfa4sil.runtime.memory import memory_available
from dfa4sil.runtime.worker import Child, dumps

# A helper takes as long to start as a few loops take to compile.
_LOOPS_PER_PROCESS = 4
_BYTES_PER_PROCESS = 600e6


@contextlib.contextmanager
def compile_ahead(loops: Iterable[Callable[..., Any]], workers: int) -> Iterator[None]:
    """Within the block, up to `workers` − 1 other processes compile these loops into the cache.

    List only what the block is sure to call, in the order of first use: helpers work from the
    end. The arguments must be annotated from `shapes`. A loop that is left out, or whose helper
    dies, is compiled at its first call all the same.
    """
    missing = [loop for loop in loops if isinstance(loop, Loop) and not loop.ready]
    with contextlib.ExitStack() as stack:
        for loop in missing:
            compiling.expected.append(loop)
            stack.callback(compiling.expected.remove, loop)
        names = [(loop.py_func.__module__, loop.py_func.__name__) for loop in missing]
        for _ in range(_helpers_for(len(missing), workers)):
            with contextlib.suppress(OSError):
                child = Child(sys.path)
                relay = threading.Thread(target=_relay, args=(child, names), daemon=True)
                relay.start()
                stack.callback(relay.join)
                stack.callback(child.kill)
        yield


def _helpers_for(n_loops: int, workers: int) -> int:
    from dfa4sil.runtime.compile_cache import cache_folder

    processes = min(workers, n_loops // _LOOPS_PER_PROCESS)
    if processes < 2 or cache_folder() is None:
        return 0
    return min(processes, int(memory_available() // _BYTES_PER_PROCESS)) - 1


def _relay(child: Child, names: list[tuple[str, str]]) -> None:
    try:
        child.call(dumps((_compile_all, (names,))))
    finally:
        child.close()


def _compile_all(names: list[tuple[str, str]]) -> None:
    for module, name in reversed(names):
        getattr(import_module(module), name).compile_unless_taken()
