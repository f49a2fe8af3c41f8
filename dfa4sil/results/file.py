"""The NetCDF file of a fit."""

from pathlib import Path
from typing import Any

import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.netcdf import UNREADABLE, read_netcdf

FORMAT_VERSION = 3
# A saved outcome model is its fit, and this group.
OUTCOME_GROUP = "outcome_model"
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


def read_tree(path: PathLike) -> xr.DataTree:
    """The tree of a fit of any format so far, in today's."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as opened:
            mark = opened.read(len(_HDF5_MARK))
    except OSError as error:
        raise Dfa4silError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if mark != _HDF5_MARK:
        raise _foreign(path)
    try:
        tree = read_netcdf(file, lambda attributes: _check_format(path, attributes))
    except UNREADABLE as error:
        raise damaged(path, error) from None
    if missing := [name for name in _GROUPS if name not in tree.children]:
        raise damaged(path, f"it has no group {missing[0]!r}")
    # Each format only adds to the one before, and its readers allow for an absence.
    tree.attrs["format_version"] = FORMAT_VERSION
    return tree


def _check_format(path: PathLike, attributes: dict[str, Any]) -> None:
    if str(attributes.get("format")) != "dfa4sil fit":
        raise _foreign(path)
    if (version := int(attributes.get("format_version", 0))) > FORMAT_VERSION:
        raise Dfa4silError(
            f"{path} has format version {version}, and this dfa4sil reads up to "
            f"{FORMAT_VERSION}. Upgrade dfa4sil to open it."
        )


def _foreign(path: PathLike) -> Dfa4silError:
    return Dfa4silError(f"{path} is not a dfa4sil fit. Give a file that Fit.save wrote.")


def damaged(path: PathLike, cause: object) -> Dfa4silError:
    return Dfa4silError(
        f"{path} is truncated or damaged ({cause}). Copy it again from its source, or refit."
    )
