"""A digest of all that a compiled function is made from.

numba looks at a function's own file alone, so it misses a change in a function called from
another. This follows the calls. It reads the code in memory, not the files, which an upgrade may
have replaced since they were imported; so paths, dates and comments do not count.
"""

import hashlib
from collections.abc import Iterator
from enum import Enum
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
            names = set(_names(value.__code__))
            used = dict(_used(value.__globals__, names, set()))
            yield from _describe((value.__code__, value.__defaults__, cells, used), seen)
            # Our own loops use no extension, and one that is merely imported must not rename them.
            if not str(value.__module__).startswith("dfa4sil."):
                for extension in _extensions(names, [*used.values(), *cells]):
                    yield from _describe(extension, seen)
    elif isinstance(value, Enum):
        yield from _describe((type(value), value.name, value.value), seen)
    elif isinstance(value, type) and not _in_library(_home(value)):
        yield f"{value!r} {getattr(value, '_fields', '')}"
        if id(value) not in seen:
            seen.add(id(value))
            yield from _describe(_members(value), seen)
    elif isinstance(value, property):
        yield from _describe((value.fget, value.fset), seen)
    elif hasattr(value, "__wrapped__") and not _in_library(value.__wrapped__.__module__):
        # @vectorize, @guvectorize and @intrinsic. The first two may have declared types.
        settings = [getattr(value, name, None) for name in ("types", "signature", "targetoptions")]
        yield from _describe((value.__wrapped__, settings), seen)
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


def _home(kind: type) -> str:
    """@jitclass makes a class in numba, which inherits from the one that was written."""
    return kind.__mro__[hasattr(kind, "class_type")].__module__


def _members(kind: type) -> dict[str, Any]:
    """An Enum's values, a named tuple's defaults, or a jitclass's methods and fields."""
    if issubclass(kind, Enum):
        return {name: member.value for name, member in kind.__members__.items()}
    if (compiled := getattr(kind, "class_type", None)) is not None:
        parts = "struct", "jit_methods", "jit_props", "jit_static_methods"
        return {part: dict(getattr(compiled, part)) for part in parts}
    return getattr(kind, "_field_defaults", {})


def _extensions(names: set[str], values: list[Any]) -> Iterator[FunctionType]:
    """The code that @overload, @overload_method or @overload_attribute puts behind these."""
    from numba.core.typing.templates import builtin_registry as registry

    templates = [t for t in registry.attributes if getattr(t, "_attr", None) in names]
    for target, kind in registry.globals:
        if getattr(target, "__name__", None) in names or any(target is value for value in values):
            templates += getattr(kind, "templates", ())
    for template in templates:
        function = getattr(template, "_overload_func", None)
        if function is not None and not _in_library(function.__module__):
            yield function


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
