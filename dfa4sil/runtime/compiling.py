"""How the inner loops are compiled. numba itself loads when the first of them is called."""

import contextlib
import gc
import itertools
import os
import secrets
import threading
import traceback
import typing
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from dfa4sil.runtime.interrupts import uninterrupted
from dfa4sil.runtime.notices import notify
from dfa4sil.runtime.progress import show_aside

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    # The C wrapper is only for calling by pointer, and takes time to build.
    "no_cfunc_wrapper": True,
}
# Those of them that numba documents, and that decide the result.
_PUBLIC_OPTIONS = ("nogil", "error_model", "fastmath")
_SCALARS = {int: "int64", float: "float64", bool: "bool"}

# Loops that the run is about to call, and that were not in the cache; see `compile_ahead`.
expected: list["Loop"] = []
# The cache and the twins lean on numba's private API. Set once that has failed.
_plainly = threading.Event()


def compiled(function: Function) -> Function:
    """Compile a function with numba on first use, keep it on disk, and release the GIL.

    Unlike `numba.njit(cache=True)`, it notices a change in a function that this one calls, and
    works where no folder can be written. Sums may be reordered, and 1/0 is infinite. Ctrl-C takes
    effect when the call ends.
    """
    return _loop(function, _OPTIONS)


def leaf(function: Function) -> Function:
    """The same for a function that makes and returns no array, and needs no reference counts.

    It compiles faster. It may call other leaves, and no other compiled function.
    """
    return _loop(function, _OPTIONS | {"_nrt": False})


def _loop(function: Function, options: dict[str, Any]) -> Function:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return function
    return cast(Function, Loop(function, options))


class Loop:
    """A compiled function, which Python and other compiled functions may call.

    The latter get a twin without the code that unpacks Python's objects, which often takes
    longer to compile than the function does.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.py_func, self.targetoptions = function, options
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if _plainly.is_set():
            return uninterrupted(self._plain, arguments, named)
        dispatcher = None
        try:
            dispatcher = self.dispatcher
            return uninterrupted(dispatcher, arguments, named)
        except Exception as error:
            if dispatcher is not None and not _while_compiling(error):
                raise
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
        return self._fall_back(cause, arguments, named)

    def _fall_back(self, cause: str, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """If plain compilation fails too, the fault is the function's, and nothing changes."""
        import numba

        _plainly.set()
        try:
            return uninterrupted(self._plain, arguments, named)
        except Exception as error:
            if _while_compiling(error):
                _plainly.clear()
            raise
        finally:
            if _plainly.is_set():
                notify(
                    f"the compile cache does not work with numba {numba.__version__} ({cause}), so "
                    "every run compiles anew. Upgrade dfa4sil, or install an earlier numba."
                )

    def __reduce__(self) -> tuple[Any, ...]:
        return Loop, (self.py_func, self.targetoptions)

    @cached_property
    def dispatcher(self) -> Any:
        return _dispatcher(self.py_func, self.targetoptions, from_python=True)

    @cached_property
    def _twin(self) -> Any:
        return _dispatcher(self.py_func, self.targetoptions, from_python=False)

    @cached_property
    def _plain(self) -> Any:
        import numba.extending

        numba.extending.typeof_impl.register(Loop, lambda loop, _: loop._numba_type_)
        return numba.njit(**{name: _OPTIONS[name] for name in _PUBLIC_OPTIONS})(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        import numba

        return numba.typeof(self._plain if _plainly.is_set() else self._twin)

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        """The types that its annotations declare; see `shapes`."""
        hints = typing.get_type_hints(self.py_func, include_extras=True)
        return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")

    @property
    def ready(self) -> bool:
        """Whether a call with the declared types would compile nothing."""
        signature = self.signature
        try:
            return _plainly.is_set() or _is_ready(self.dispatcher, signature)
        except Exception:  # there is no cache to compile into, as its first call will find
            return True

    def compile_unless_taken(self) -> None:
        """Compile for the declared types, unless that is done or another process is at it."""
        from numba.core.compiler_lock import global_compiler_lock

        with global_compiler_lock:
            if not self.ready:
                with self.dispatcher._cache.claim(self.signature, wait=False) as mine:
                    if mine and not self.ready:
                        _build(self.dispatcher, self.signature)


def _while_compiling(error: Exception) -> bool:
    """Whether it came from numba's own Python, and so before the compiled code changed anything."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("numba.") for frame, _ in frames)


def _numba_type(hint: Any) -> Any:
    import numba

    if hint is np.random.Generator:
        return numba.typeof(np.random.default_rng(0))
    if hint in _SCALARS:
        return numba.from_dtype(np.dtype(_SCALARS[hint]))
    if not hasattr(hint, "__metadata__"):
        raise TypeError(f"{hint} does not tell an array's rank. Use one from runtime.shapes.")
    dtype, rank = hint.__metadata__
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), rank, "C")


def _dispatcher(function: Callable[..., Any], options: dict[str, Any], from_python: bool) -> Any:
    import numba

    from dfa4sil.runtime.compile_cache import CompileCache

    options = options | {"no_cpython_wrapper": not from_python}
    dispatcher: Any = numba.njit(**options)(function)
    _replace(dispatcher, "_cache", CompileCache(dispatcher))
    _replace(dispatcher, "compile", partial(_compile, dispatcher, from_python))
    return dispatcher


def _replace(owner: Any, name: str, value: Any) -> None:
    """Setting a name that numba no longer has would do nothing, in silence."""
    getattr(owner, name)
    setattr(owner, name, value)


def _is_ready(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    return signature in dispatcher.overloads or dispatcher._cache.holds(signature)


def _compile(dispatcher: Any, from_python: bool, signature: Any) -> Any:
    """What numba calls for types that this process has not met."""
    from numba.core import sigutils, types
    from numba.core.compiler_lock import global_compiler_lock

    # Else f(x, 0) and f(x, n) would be compiled apart.
    signature = tuple(
        kind.literal_type if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral) else kind
        for kind in sigutils.normalize_signature(signature)[0]
    )
    # numba's lock comes first, or two threads could each wait for the other's.
    with global_compiler_lock:
        # While another process has this one, take others. A callee must not: its caller holds a
        # claim, and two processes could each wait for the other's.
        for other in expected[::-1] if from_python else ():
            if _is_ready(dispatcher, signature) or not dispatcher._cache.taken(signature):
                break
            other.compile_unless_taken()
        if _is_ready(dispatcher, signature):
            return type(dispatcher).compile(dispatcher, signature)
        _announce()
        with dispatcher._cache.claim(signature):
            return _build(dispatcher, signature)


def _build(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    _announce()
    _separate_symbols()
    with _collector_paused():
        return type(dispatcher).compile(dispatcher, signature)


def _announce() -> None:
    from dfa4sil.runtime.compile_cache import cache_folder

    news = "Later runs reuse the result."
    if cache_folder() is None:
        news = "No cache folder can be written, so every run will. Set NUMBA_CACHE_DIR to one."
    notify(f"compiling for this machine. {news}")
    done = sum(loop.ready for loop in expected)
    show_aside("Compiling", done, len(expected) if done < len(expected) else None)


@cache
def _separate_symbols() -> None:
    """numba numbers its symbols from 1 in every process, and their code is linked together here."""
    from numba.core.bytecode import FunctionIdentity

    _replace(FunctionIdentity, "_unique_ids", itertools.count(secrets.randbits(40)))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and searching them for cycles is a tenth of its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
