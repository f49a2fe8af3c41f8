"""Compiled code on disk: one checksummed file for each function, signature and machine.

It stands in for numba's cache, which refuses to compile without a writable folder, trusts a
damaged file, and can lose entries when two processes write its index. Files here are named by
their content's fingerprint, so any number of installations and processes may share a folder.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import compiler, serialize, sigutils

from dfa4sil.runtime.files import remove_abandoned, scratch_for
from dfa4sil.runtime.fingerprint import fingerprint

_CONFIG: Any = numba.config  # its names are made at run time
_VERSIONS_KEPT = 32
# After this long, whoever holds an entry is taken to be suspended.
_PATIENCE_SECONDS = 120.0


@cache
def _folders() -> tuple[tuple[Path, ...], Path | None]:
    """Where to read, and where to write. A read-only image may hold a cache made earlier."""
    choices = [Path(__file__).parents[1] / "__pycache__" / "compiled"]
    with contextlib.suppress(Exception):  # a user may have no home
        choices.append(platformdirs.user_cache_path("dfa4sil", appauthor=False) / "compiled")
    if _CONFIG.CACHE_DIR:
        choices.insert(0, Path(_CONFIG.CACHE_DIR).absolute() / "dfa4sil")
    for place, folder in enumerate(choices):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return tuple(choices[: place + 1]), folder
    return tuple(choices), None


def cache_folder() -> Path | None:
    """Where compiled code is kept, or None if no folder can be written."""
    return _folders()[1]


def _spell(kind: Any) -> str:
    """A numba type's name leaves out the fields of a named tuple."""
    return f"{kind}{getattr(kind, 'fields', '')}{[_spell(t) for t in getattr(kind, 'types', ())]}"


class CompileCache:
    """One function's entries, with the methods that a numba dispatcher calls."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        function = dispatcher.py_func
        self._stem = f"{str(function.__module__).rpartition('.')[2]}.{function.__name__}".strip(
            "<>"
        )

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    @cached_property
    def _origin(self) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        machine = self._dispatcher.targetctx.codegen().magic_tuple()
        return repr((fingerprint(self._dispatcher), versions, machine, _CONFIG.BOUNDSCHECK))

    def _name(self, signature: Any) -> str:
        arguments = [_spell(kind) for kind in sigutils.normalize_signature(signature)[0]]
        digest = hashlib.sha256(f"{self._origin}{arguments}".encode()).hexdigest()
        return f"{self._stem}-{digest[:24]}.nbc"

    def _read(self, signature: Any) -> bytes | None:
        name = self._name(signature)
        for folder in _folders()[0]:
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                    return content[32:]
        return None

    def holds(self, signature: Any) -> bool:
        return self._read(signature) is not None

    @contextlib.contextmanager
    def claim(self, signature: Any, wait: bool = True) -> Iterator[bool]:
        """Keep other processes from compiling the same. Yield False if one of them is at it."""
        with contextlib.ExitStack() as stack:
            mine = True
            if (folder := cache_folder()) is not None:
                path = (folder / self._name(signature)).with_suffix(".lock")
                try:
                    lock = filelock.FileLock(path, is_singleton=True)
                    stack.enter_context(lock.acquire(_PATIENCE_SECONDS if wait else 0))
                except filelock.Timeout:
                    mine = False
                except (OSError, NotImplementedError):  # without locks, work is only repeated
                    pass
            yield mine

    def taken(self, signature: Any) -> bool:
        with self.claim(signature, wait=False) as mine:
            return not mine

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (content := self._read(signature)) is None:
            return None
        try:
            return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:  # it is compiled again, and the entry replaced
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder, name = cache_folder(), self._name(signature)
        # Code that holds addresses is good for this process only.
        if folder is None or result.lifted or result.library.has_dynamic_globals:
            return
        content = serialize.dumps(result._reduce())
        remove_abandoned(folder)
        scratch = scratch_for(folder / name)
        with contextlib.suppress(OSError):  # a full disk must not stop a fit
            try:
                scratch.write_bytes(hashlib.sha256(name.encode() + content).digest() + content)
                scratch.replace(folder / name)
            finally:
                scratch.unlink(missing_ok=True)
            entries = sorted(folder.glob(f"{self._stem}-*.nbc"), key=os.path.getmtime)
            for old in entries[:-_VERSIONS_KEPT]:
                old.unlink()
                old.with_suffix(".lock").unlink(missing_ok=True)

    def flush(self) -> None:
        """`recompile` calls this, as the globals may have changed."""
        self.__dict__.pop("_origin", None)
