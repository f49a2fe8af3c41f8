"""Whatever the user hands over, as a Table. Files are told apart by content, not by name."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.containers.arrays import from_anndata, from_dataset
from dfa4sil.study.reading.containers.decoding import name_of, read_bytes
from dfa4sil.study.reading.containers.delimited import read_delimited
from dfa4sil.study.reading.containers.workbook import read_workbook
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Table, from_frame

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    b"\x89HDF": "an HDF5 or NetCDF file, whose name must end in .nc or .h5ad to be read",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
}


def load_table(
    source: Any,
    wanted: Collection[str],
    options: Options,
    report: Report,
    sheet: str | int | None = None,
) -> Table:
    """The table in `source`, whose header is recognised by the `wanted` names.

    `source` may be a pair of a workbook and its sheet.
    """
    if isinstance(source, tuple) and len(source) == 2:
        source, sheet = source
    is_path = isinstance(source, str | os.PathLike)
    if is_path and Path(source).suffix.lower() in (".nc", ".h5ad"):
        return _from_array_file(Path(source).expanduser(), options, report)
    if is_path or hasattr(type(source), "read"):
        return _from_file(read_bytes(source), name_of(source), sheet, wanted, options, report)
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if hasattr(source, "obs") and hasattr(source, "var_names"):
        return from_anndata(source, options, report)
    if type(source).__name__ in ("Dataset", "DataArray") and hasattr(source, "coords"):
        return from_dataset(source, options, report)
    raise Dfa4silError(
        f"Cannot read a table from a {type(source).__name__}. Give a path, an open file, a pandas "
        "DataFrame, an xarray Dataset or an AnnData."
    )


def _from_file(
    data: bytes | str,
    name: str,
    sheet: str | int | None,
    wanted: Collection[str],
    options: Options,
    report: Report,
) -> Table:
    if isinstance(data, bytes):
        if data.startswith(b"PK\x03\x04"):
            return read_workbook(data, name, sheet, wanted, report)
        for magic, kind in _FOREIGN.items():
            if data.startswith(magic):
                raise Dfa4silError(
                    f"{name} is {kind}. Save it as xlsx or CSV, or load it with pandas and give "
                    "the DataFrame."
                )
    if sheet is not None:
        raise Dfa4silError(f"{name} is not an xlsx workbook, so it has no sheets. Remove sheet=.")
    return read_delimited(data, name, wanted, options, report)


def _from_array_file(path: Path, options: Options, report: Report) -> Table:
    """Both formats are opened lazily, so that their size is checked before they are loaded."""
    try:
        if path.suffix.lower() == ".nc":
            import xarray as xr

            with xr.open_dataset(path.resolve(), engine="netcdf4") as dataset:
                return from_dataset(dataset, options, report)
        import anndata

        data = anndata.read_h5ad(path, backed="r")
        try:
            return from_anndata(data, options, report)
        finally:
            data.file.close()
    except ImportError as error:
        raise Dfa4silError(
            f"Reading {path.name} needs {error.name}: pip install anndata."
        ) from error
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise Dfa4silError(f"Cannot read {path}: {error}. Check that the file is whole.") from error
