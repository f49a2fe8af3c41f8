"""The NetCDF file of a fit."""

from pathlib import Path

import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.files import PathLike, atomic_write

FORMAT_VERSION = 1
_GROUPS = (
    "posterior",
    "sample_stats",
    "estimate",
    "engine_trace",
    "constant_data",
    "diagnostics",
    "observed_data",
)
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def write_tree(tree: xr.DataTree, path: PathLike) -> None:
    # Checksums make damage an error and not a wrong number.
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, variable in node.data_vars.items()
            if variable.dtype.kind in "fi" and variable.ndim and variable.size
        }
        for node in tree.subtree
    }
    with atomic_write(path) as scratch:
        try:
            tree.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # how netCDF4 reports a full disk
            raise OSError(str(error)) from error


def read_tree(path: PathLike) -> xr.DataTree:
    # A resolved local path, so that the NetCDF library never takes it for a URL.
    file = Path(path).expanduser().resolve()
    try:
        with file.open("rb") as opened:
            mark = opened.read(len(_HDF5_MARK))
    except OSError as error:
        raise Dfa4silError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    foreign = Dfa4silError(f"{path} is not a dfa4sil fit. Give a file that Fit.save wrote.")
    if mark != _HDF5_MARK:
        raise foreign
    try:
        with xr.open_dataset(file, engine="netcdf4", decode_cf=False) as root:
            kind, version = str(root.attrs.get("format")), int(root.attrs.get("format_version", 0))
        if kind != "dfa4sil fit":
            raise foreign
        if version > FORMAT_VERSION:
            raise Dfa4silError(
                f"{path} has format version {version}, and this dfa4sil reads up to "
                f"{FORMAT_VERSION}. Upgrade dfa4sil to open it."
            )
        with xr.open_datatree(file, engine="netcdf4", decode_timedelta=False) as lazy:
            tree = lazy.load()
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise damaged(path, error) from None
    if missing := [name for name in _GROUPS if name not in tree.children]:
        raise damaged(path, f"it has no group {missing[0]!r}")
    for node in tree.subtree:
        for variable in node.variables.values():
            variable.encoding = {}
    return tree


def damaged(path: PathLike, cause: object) -> Dfa4silError:
    return Dfa4silError(
        f"{path} is truncated or damaged ({cause}). Copy it again from its source, or refit."
    )
