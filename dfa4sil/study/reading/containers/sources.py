"""Whatever the user hands over, as pages of cells."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.containers.arrays import from_anndata, from_dataset
from dfa4sil.study.reading.containers.book import Book, require
from dfa4sil.study.reading.containers.columnar import from_other_frame
from dfa4sil.study.reading.containers.decoding import name_of, read_bytes
from dfa4sil.study.reading.containers.formats import open_file
from dfa4sil.study.reading.grid import Page, header_rank, with_header
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Table, from_frame


def open_source(
    source: Any,
    wanted: Collection[str],
    options: Options,
    report: Report,
    sheet: str | int | None = None,
) -> tuple[Book, str | int | None]:
    """The pages of `source`, and the one that was named, by `sheet` or in a pair (file, sheet).

    The `wanted` names show how a text file is to be split.
    """
    if isinstance(source, tuple) and len(source) == 2:
        source, sheet = source
    is_path = isinstance(source, str | os.PathLike)
    table: Table | None
    if is_path and Path(source).suffix.lower() in (".nc", ".h5ad"):
        table = _from_array_file(Path(source).expanduser(), options, report)
    elif is_path or hasattr(type(source), "read"):
        return open_file(read_bytes(source), name_of(source), wanted, options), sheet
    elif isinstance(source, pd.DataFrame):
        table = from_frame(source)
    elif hasattr(source, "obs") and hasattr(source, "var_names"):
        table = from_anndata(source, options, report)
    elif type(source).__name__ in ("Dataset", "DataArray") and hasattr(source, "coords"):
        table = from_dataset(source, options, report)
    else:
        table = from_other_frame(source)
    if table is None:
        raise Dfa4silError(
            f"Cannot read a table from a {type(source).__name__}. Give a path, an open file, a "
            "frame of pandas, polars or Arrow, an xarray Dataset, an AnnData or a MuData."
        )
    return Book(table.source, {table.source: lambda: table}), None


def load_table(
    source: Any,
    wanted: Collection[str],
    options: Options,
    report: Report,
    sheet: str | int | None = None,
    option: str | None = None,
) -> Table:
    """The table in `source` under the one row of names, which is known by the `wanted` ones."""
    book, sheet = open_source(source, wanted, options, report, sheet)
    page = book.choose(sheet, lambda page: header_rank(page, wanted), report, option)
    return as_table(*with_header(page, wanted), options, report)


def as_table(page: Page, top: int, options: Options, report: Report) -> Table:
    """The table under row `top`, or the page itself if its columns came with names."""
    if not isinstance(page, Table):
        return page.table(top, options, report)
    report.facts.extend([page.about] if page.about else [])
    return page


def _from_array_file(path: Path, options: Options, report: Report) -> Table:
    """Both formats are opened lazily, so that their size is checked before they are loaded."""
    try:
        if path.suffix.lower() == ".nc":
            from dfa4sil.runtime.netcdf import open_netcdf

            with open_netcdf(path) as dataset:
                return from_dataset(dataset, options, report)
        anndata = require("anndata", "anndata", path.name, "an AnnData file")
        data = anndata.read_h5ad(path, backed="r")
        try:
            return from_anndata(data, options, report)
        finally:
            data.file.close()
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise Dfa4silError(f"Cannot read {path}: {error}. Check that the file is whole.") from error
