"""How the inner loops are compiled, and the notice that they are being compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    # The C wrapper is only for calling by pointer, and takes time to build.
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """The same for a function that allocates nothing, and so needs no reference counts."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": False}
    return cast(Function, numba.njit(**options)(function))


class _Notice(event.Listener):
    """Numba fires this event only when its cache has no answer."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("dfa4sil"):
            self.given = True
            print(
                "dfa4sil: compiling for this machine. This happens once and takes under a minute.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
