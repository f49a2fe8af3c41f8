"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import platform
import re
import secrets
import shutil
import stat
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.interrupts import uninterrupted

PathLike = str | os.PathLike[str]

_SCRATCH = re.compile(r"\..*\.dfa4sil-(\w{8})-(\d{1,9})-\w{8}\.part", re.DOTALL)
# Another machine's process cannot be asked after, but no write pauses for so long.
_DAY_SECONDS = 86_400


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work. Links are followed."""
    try:
        target = Path(path).expanduser().resolve()
        if (fault := _fault(target)) is None:
            # Only trying tells: permissions say nothing of quotas, mounts or forbidden letters.
            probe = scratch_for(target)
            probe.touch()
            probe.unlink()
            return target
    except (OSError, ValueError, RuntimeError) as error:
        fault = f"{getattr(error, 'strerror', None) or error}. Give another name or folder"
    raise Dfa4silError(f"Cannot write {path}: {fault}.")


def _fault(target: Path) -> str | None:
    if target.is_dir():
        return "it is a folder. Give a file name"
    if not target.parent.is_dir():
        return f"the folder {target.parent} does not exist. Create it first"
    if not os.access(target.parent, os.W_OK):
        return f"no permission in {target.parent}"
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        return "it is not a regular file. Give a file name"
    # Replacing a file asks only its folder, and `access` lets root write anything.
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        return "it is read-only. Give another name, or make it writable"
    return None


@cache
def _machine() -> str:
    """Tells apart the hosts and containers that share a folder, as each numbers its processes."""
    name = platform.node()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def scratch_for(target: Path) -> Path:
    """A new name beside `target`, which tells `remove_abandoned` who writes there."""
    writer = f"dfa4sil-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    return target.with_name(f".{target.name[:40]}.{writer}.part")


def remove_abandoned(folder: Path) -> None:
    """Delete the scratch files of processes that were killed."""
    import psutil

    with suppress(OSError):
        for name in os.listdir(folder):
            if writer := _SCRATCH.fullmatch(name):
                with suppress(OSError):  # another's file, or another process was first
                    dead = writer[1] == _machine() and not psutil.pid_exists(int(writer[2]))
                    if dead or time.time() - (folder / name).stat().st_mtime > _DAY_SECONDS:
                        (folder / name).unlink()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it once the block succeeds."""
    with atomic_writes([path]) as (scratch,):
        yield scratch


@contextmanager
def atomic_writes(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    """The same for files that belong together: none is replaced until all are on the disk."""
    targets = [check_writable(path) for path in paths]
    for folder in {target.parent for target in targets}:
        remove_abandoned(folder)
    scratches = [scratch_for(target) for target in targets]
    try:
        yield scratches
        for scratch, target in zip(scratches, targets, strict=True):
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
        uninterrupted(_replace, (scratches, targets), {})
    except OSError as error:
        others = " and the files that go with it" * (len(paths) > 1)
        raise Dfa4silError(
            f"Cannot write {paths[0]}{others}: {error.strerror or error}. Check the free space and "
            "the permissions; any earlier file there is unchanged."
        ) from error
    finally:
        for scratch in scratches:
            scratch.unlink(missing_ok=True)


def _replace(scratches: list[Path], targets: list[Path]) -> None:
    """All or none: on Windows, a file that a spreadsheet holds open cannot be replaced."""
    *others, last = zip(scratches, targets, strict=True)
    moved: list[tuple[Path, Path | None]] = []
    try:
        for scratch, target in others:
            moved.append((target, target.replace(scratch_for(target)) if target.exists() else None))
            scratch.replace(target)
        last[0].replace(last[1])
    except OSError:
        for target, old in moved:
            old.replace(target) if old else target.unlink(missing_ok=True)
        raise
    for _, old in moved:
        if old:
            old.unlink(missing_ok=True)
