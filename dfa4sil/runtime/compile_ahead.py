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
def compile_ahead(loops: Iterable[Callable[..., Any]], workers: int = 1) -> Iterator[None]:
    """Within the block, up to `workers` − 1 other processes compile these loops into the cache.

    List only what the block is sure to call, in the order of first use: helpers work from the
    end, and go on to the loops of any block around this one. The arguments must be annotated from
    `shapes`. A loop that is left out, or whose helper dies, is compiled at its first call.
    """
    missing = [loop for loop in loops if isinstance(loop, Loop) and not loop.ready]
    helpers = []
    compiling.expected.extend(missing)
    try:
        names = [(loop.py_func.__module__, loop.py_func.__name__) for loop in compiling.expected]
        for _ in range(_helpers_for(len(names), workers) if missing else 0):
            with contextlib.suppress(OSError):
                helpers.append(Child(sys.path))
                threading.Thread(target=_relay, args=(helpers[-1], names), daemon=True).start()
        yield
    except BaseException:
        for helper in helpers:
            helper.kill()
        raise
    finally:
        for loop in missing:
            compiling.expected.remove(loop)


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
