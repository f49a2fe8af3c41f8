"""How the inner loops are compiled. numba itself loads with the first of them."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    # The C wrapper is only for calling by pointer, and takes time to build.
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a function with numba on first use, keep it on disk, and release the GIL.

    Unlike `numba.njit(cache=True)`, it notices a change in a function that this one calls, and
    works where no folder can be written. Sums may be reordered, and 1/0 is infinite.
    """
    return _dispatcher(function, _OPTIONS)


def leaf(function: Function) -> Function:
    """The same for a function that allocates nothing, and so needs no reference counts."""
    return _dispatcher(function, _OPTIONS | {"_nrt": False})


def _dispatcher(function: Function, options: dict[str, Any]) -> Function:
    import numba

    from dfa4sil.runtime.compile_cache import CompileCache

    dispatcher: Any = numba.njit(**options)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher._cache = CompileCache(dispatcher)
        dispatcher.compile = partial(_compile, dispatcher)
    return cast(Function, dispatcher)


def _compile(dispatcher: Any, signature: Any) -> Any:
    from numba.core.compiler_lock import global_compiler_lock

    # numba's lock comes first, or two threads could each wait for the other's.
    with global_compiler_lock:
        if signature in dispatcher.overloads or dispatcher._cache.holds(signature):
            return type(dispatcher).compile(dispatcher, signature)
        _announce()
        with dispatcher._cache.claim(signature):
            return type(dispatcher).compile(dispatcher, signature)


@cache
def _announce() -> None:
    from dfa4sil.runtime.compile_cache import cache_folder

    news = "This happens once."
    if cache_folder() is None:
        news = "No cache folder can be written, so every run will. Set NUMBA_CACHE_DIR to one."
    print(f"dfa4sil: compiling for this machine. {news}", file=sys.stderr, flush=True)
