"""The one way to a NetCDF file: from any thread, in any folder, and with damage noticed.

A file is guarded twice. Its last line, which HDF5 ignores, is a digest of all the bytes before
it, so a damaged file never reaches a C library that may crash on it. A program that rewrites the
file drops that line; then the attribute `checksum`, a digest of the contents, is checked instead.
"""

import contextlib
import hashlib
import json
import mmap
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from dfa4sil.runtime.files import PathLike, atomic_write

# netcdf-c and HDF5 are not thread-safe, and xarray locks only some of its calls to them.
_LOCK = threading.RLock()

# What reading a damaged or foreign file may raise.
UNREADABLE = (OSError, RuntimeError, ValueError, LookupError, AttributeError, TypeError)

_SEAL = b"\ndfa4sil sha256 "
_SEAL_SIZE = len(_SEAL) + 65
# netcdf-c takes a backslash for a separator, and other characters in an encoding of its choice.
_PLAIN = re.compile(r"[\w .,+=@()~:/-]+", re.ASCII)
_LARGE_BYTES = 1 << 26


def write_netcdf(tree: xr.DataTree, path: PathLike) -> None:
    """Write every group, with both digests. If that fails, any earlier file is left whole."""
    tree = tree.copy()
    tree.attrs["checksum"] = checksum(tree)
    with atomic_write(path) as scratch:
        try:
            image = _write_groups(tree, scratch)
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise OSError(str(error)) from error
        with scratch.open("a+b") as file:
            file.write(image)
            file.write(_seal(file, file.tell()))


def _write_groups(tree: xr.DataTree, path: Path) -> bytes | memoryview:
    """Write to `path` if the library can open it, and otherwise return what belongs there."""
    import netCDF4

    with _LOCK:
        direct = _is_plain(path)
        root = netCDF4.Dataset(path, "w") if direct else netCDF4.Dataset("image", "w", memory=1)
        try:
            for node in tree.subtree:
                group = root if node.is_root else root.createGroup(node.path)
                dataset = node.to_dataset(inherit=False).drop_encoding()
                dataset.dump_to_store(xr.backends.NetCDF4DataStore(group, mode="w"))
        except BaseException:
            with contextlib.suppress(RuntimeError, OSError):
                root.close()
            raise
        image = root.close()
    return b"" if direct else image


def read_netcdf(path: Path, admit: Callable[[dict[str, Any]], None] | None = None) -> xr.DataTree:
    """Every group, in memory. A file that never had digests is taken as it is.

    `admit` sees the root's attributes first, and may raise to refuse the file.

    Raises:
        ValueError: If a digest does not match. Other damage raises what the library does.
    """
    with path.open("rb") as file:
        sealed = _check_seal(file)
    with _opened(path) as root:
        if admit is not None:
            admit({name: root.getncattr(name) for name in root.ncattrs()})
        groups = {group.path: _dataset(group, decode_timedelta=False) for group in _walk(root)}
        tree = xr.DataTree.from_dict({k: v.load().drop_encoding() for k, v in groups.items()})
    stored = tree.attrs.pop("checksum", None)
    if not sealed and stored is not None and stored != checksum(tree):
        raise ValueError(
            "its contents do not match its attribute 'checksum', which a program that edits it on "
            "purpose must delete"
        )
    return tree


@contextlib.contextmanager
def open_netcdf(path: PathLike) -> Iterator[xr.Dataset]:
    """The root group of anyone's file, read on demand within the block."""
    with Path(path).expanduser().open("rb") as file:
        _check_seal(file)
    with _opened(path) as root:
        yield _dataset(root)


def _is_plain(path: Path) -> bool:
    return _PLAIN.fullmatch(path.as_posix()) is not None


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    """Always from memory, and never by name.

    HDF5 shares its state among all who open one file. If xarray or ArviZ holds it too, our
    closing it leaves that state broken, and the next to read it crashes the interpreter.
    """
    import netCDF4

    with Path(path).expanduser().open("rb") as file:
        image = _image(file)
    with _LOCK, netCDF4.Dataset("image", memory=image) as root:
        yield root


def _image(file: IO[bytes]) -> mmap.mmap | bytes:
    """Mapped where it can be, so that a huge file can be refused unread."""
    classic = file.read(3) == b"CDF"
    file.seek(0)
    if not classic or os.fstat(file.fileno()).st_size > _LARGE_BYTES:
        with contextlib.suppress(OSError, ValueError):  # an empty file, or a disk that cannot map
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return file.read() + bytes(8192)  # the reader of classic headers looks beyond a small file


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _dataset(group: Any, **decoding: Any) -> xr.Dataset:
    dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(group), **decoding)
    dataset.set_close(None)  # the file is closed once, under the lock
    return dataset


def _seal(file: IO[bytes], size: int) -> bytes:
    """The last line for a file's first `size` bytes."""
    total = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 1 << 20):
        total.update(file.read(min(1 << 20, size - start)))
    return _SEAL + total.hexdigest().encode() + b"\n"


def _check_seal(file: IO[bytes]) -> bool:
    """Whether there is one."""
    size = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_SIZE, 0))
    if not (last := file.read()).startswith(_SEAL):
        return False
    if last != _seal(file, size):
        raise ValueError("its bytes do not match their checksum")
    return True


def checksum(tree: xr.DataTree) -> str:
    """Of every group's variables, coordinates, dimensions and attributes, however stored."""
    total = hashlib.sha256()

    def add(*parts: Any, attributes: dict[Any, Any]) -> None:
        listed = {str(name): np.ravel(value).tolist() for name, value in attributes.items()}
        total.update(json.dumps([parts, listed], sort_keys=True, default=str).encode())

    for node in sorted(tree.subtree, key=lambda node: node.path):
        dataset = node.to_dataset(inherit=False)
        add(node.path, attributes=dataset.attrs)
        for name in sorted(dataset.variables, key=str):
            variable = dataset.variables[name]
            add(name, variable.dims, variable.shape, attributes=variable.attrs)
            total.update(_canonical(variable.to_numpy()))
    return total.hexdigest()


def _canonical(values: np.ndarray) -> Any:
    if values.dtype.kind in "OUST" or not values.size:
        return json.dumps([str(value) for value in values.flat]).encode()
    if values.dtype.kind in "Mm":
        values = values.astype(f"{values.dtype.kind}8[ns]").view(np.int64)
    if values.dtype.kind == "f" and (missing := np.isnan(values)).any():
        values = np.where(missing, values.dtype.type("nan"), values)  # NaN has many spellings
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data
