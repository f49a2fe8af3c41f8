"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dfa4sil.errors import Dfa4silError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work. Links are followed."""
    try:
        target = Path(path).expanduser().resolve()
        if (fault := _fault(target)) is None:
            # Only trying tells: permissions say nothing of quotas, mounts or forbidden letters.
            probe = _scratch_for(target)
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


def _scratch_for(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it once the block succeeds."""
    target = check_writable(path)
    scratch = _scratch_for(target)
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise Dfa4silError(
            f"Cannot write {path}: {error.strerror or error}. Check the free space and the "
            "permissions; any earlier file there is unchanged."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)
