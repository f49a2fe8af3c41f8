"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dfa4sil.errors import Dfa4silError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work. Links are followed."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise Dfa4silError(f"Cannot write {path}: it is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        raise Dfa4silError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise Dfa4silError(
            f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
        )
    if not os.access(target.parent, os.W_OK):
        raise Dfa4silError(f"Cannot write {path}: no permission in {target.parent}.")
    return target


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it once the block succeeds."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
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
