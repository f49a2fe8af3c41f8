"""A digest of all that a compiled function is made from.

numba looks at a function's own file alone, so it misses a change in a function called from
another. This follows the calls. It reads the code in memory, not the files, which an upgrade may
have replaced since they were imported; so paths, dates and comments do not count.
"""

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Their versions stand for their code.
_LIBRARIES = {"builtins", "math", "cmath", "operator", "numba", "numpy", "scipy"}


def fingerprint(function: Any) -> str:
    """It changes with the function's code, and with any function or constant that it uses."""
    return hashlib.sha256("\0".join(_describe(function, set())).encode()).hexdigest()


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if hasattr(value, "py_func"):
        yield from _describe(value.targetoptions, seen)
        yield from _describe(value.py_func, seen)
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if id(value) not in seen and not _in_library(value.__module__):
            seen.add(id(value))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = dict(_used(value.__globals__, set(_names(value.__code__)), set()))
            yield from _describe((value.__code__, value.__defaults__, cells, used), seen)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        yield from _describe((*parts, value.co_argcount, value.co_consts), seen)
    elif isinstance(value, dict):
        yield from _describe(sorted(value.items(), key=lambda item: str(item[0])), seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield f"{value!r} {getattr(value, '_fields', '')}"


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _used(scope: dict[str, Any], names: set[str], opened: set[str]) -> Iterator[tuple[str, Any]]:
    """What these names may mean, as globals or as attributes of a module that is one."""
    for name in sorted(names & scope.keys()):
        value = scope[name]
        yield f"{scope.get('__name__')}.{name}", value
        module = value.__name__ if isinstance(value, ModuleType) else None
        if module and module not in opened and not _in_library(module):
            yield from _used(vars(value), names, opened | {module})
