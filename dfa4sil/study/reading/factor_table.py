"""Tables with a row for each biomarker and a column for each factor."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.numbers import NumberReader, find_decimal
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Table, blanks
from dfa4sil.study.wording import count, fold, listing, quote, warn

_OPTIONS = Options(subject="biomarker", time="factor")
_LAYOUT = "Give a header, the biomarkers' names in the first column, and a column for each factor."


def read_factor_table(source: Any) -> pd.DataFrame:
    """Numbers by biomarker and factor, such as loadings or probabilities of inclusion.

    Args:
        source: A text file, workbook, DataFrame or DataArray. The names are in the column
            `biomarker`, or else in the index or the first column, and every other column is a
            factor. Also taken: `fit.loadings()`, and the exported `loadings.csv`.

    Returns:
        One row a biomarker and one column a factor, with NaN for a blank cell.
    """
    report = Report()
    table = _load(source, report)
    key = table.find("biomarker", "the table") if table.has("biomarker") else _row_names(table)
    names = _names(table, key)
    tidy_layout = table.has("factor") and table.has("estimate")
    if tidy_layout:
        columns = [table.find("estimate", "the table")]
    else:
        # A column with no name holds row numbers or nothing.
        columns = [j for j, name in enumerate(table.names) if name and j != key]
    if not columns or not names:
        raise Dfa4silError(f"There are no numbers in {table.source}. {_LAYOUT}")
    if table.names[key] and all(re.fullmatch(r"-?\d+[.,]\d+|0", table.names[j]) for j in columns):
        raise Dfa4silError(
            f"The row of {quote(table.names[key])} was taken for the header of {table.source}, and "
            f"holds numbers. {_LAYOUT} Under other lines, a header must begin with 'biomarker'."
        )
    reader = NumberReader(table, _OPTIONS, find_decimal(table, columns, _OPTIONS))
    try:
        values = np.transpose([reader.read(j, limits=False) for j in columns])
    except Dfa4silError as error:
        # What follows is advice on options that only a study's reader has.
        raise Dfa4silError(f"{str(error).partition(' Correct it or')[0]} {_LAYOUT}") from None
    factors = _names(table, table.find("factor", "the table")) if tidy_layout else None
    keys = pd.Index(names) if factors is None else pd.MultiIndex.from_arrays([names, factors])
    if keys.has_duplicates:
        row = int(keys.duplicated().argmax())
        raise Dfa4silError(
            f"{quote(names[row])} comes a second time in {table.place(row)}. Keep one of its rows."
        )
    reader.summarise(report)
    report.announce()
    frame = pd.DataFrame(values, keys, [table.names[j] for j in columns])
    if factors is not None:
        frame = frame.iloc[:, 0].unstack().loc[[*dict.fromkeys(names)], [*dict.fromkeys(factors)]]
    return frame.rename_axis(index="biomarker", columns="factor")


def _load(source: Any, report: Report) -> Table:
    if isinstance(source, xr.Dataset) and "estimate" in source:
        source = source["estimate"]
    if isinstance(source, xr.DataArray) and source.ndim == 2:
        source = source.transpose(*sorted(source.dims, key=lambda dim: dim != "biomarker"))
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        if not any(fold(name) == "biomarker" for name in source.columns):
            named = not isinstance(source.index, pd.RangeIndex) and source.index.nlevels == 1
            source = source.rename_axis("biomarker").reset_index() if named else source
        return load_table(source, (), _OPTIONS, report)
    if not isinstance(source, str | os.PathLike):
        raise Dfa4silError(
            f"Cannot read a table by biomarker and factor from this {type(source).__name__}. Give "
            "a file, a DataFrame or a DataArray with two dimensions."
        )
    # Only a header that says "biomarker" can be found beneath a title. Any other comes first.
    with suppress(Dfa4silError):
        if load_table(source, ["biomarker"], _OPTIONS, Report()).has("biomarker"):
            return load_table(source, ["biomarker"], _OPTIONS, report)
    try:
        return load_table(source, (), _OPTIONS, report)
    except Dfa4silError as error:
        raise Dfa4silError(str(error).replace("each visit", "each biomarker")) from None


def _row_names(table: Table) -> int:
    """The first column that has cells but no name, or else the first."""
    nameless = (j for j, name in enumerate(table.names) if not name)
    return next((j for j in nameless if not blanks(table.columns[j]).all()), 0)


def _names(table: Table, column: int) -> list[str]:
    names = spelt(table.columns[column])
    if "" in names:
        raise Dfa4silError(f"There is no name in {table.place(names.index(''), column)}. {_LAYOUT}")
    return names


def read_loadings(source: Any, biomarkers: Sequence[str], k: int) -> NDArray[np.float64]:
    """The (p, k) loadings of `start=`. Rows are matched by name where they have names."""
    values = _unlabelled(source)
    if values is None:
        table = read_factor_table(source)
        values = _by_name(table, biomarkers)
    if values.shape != (len(biomarkers), k):
        raise Dfa4silError(
            f"start= takes loadings of {count(len(biomarkers), 'biomarker')} by "
            f"{count(k, 'factor')}, not of shape {values.shape}."
        )
    if not np.isfinite(values).all():
        g, a = np.argwhere(~np.isfinite(values))[0]
        raise Dfa4silError(
            f"start= has no finite loading of {quote(biomarkers[g])} on factor {a + 1}. Write 0 "
            "where there is none."
        )
    if not values.any():
        raise Dfa4silError("Every loading in start= is 0. Leave it out for the automatic start.")
    return values


def _unlabelled(source: Any) -> NDArray[np.float64] | None:
    """The numbers, if they come without the biomarkers' names."""
    if isinstance(source, str) and not os.path.exists(os.path.expanduser(source)):
        raise Dfa4silError(f"start= takes a Fit or loadings, and there is no file {source!r}.")
    if isinstance(source, str | os.PathLike | xr.Dataset):
        return None
    if isinstance(source, xr.DataArray):
        if any(source[dim].dtype.kind in "OU" or dim == "biomarker" for dim in source.indexes):
            return None
        source = source.transpose(*sorted(source.dims, key=lambda dim: dim != "biomarker"))
    if isinstance(source, pd.DataFrame) and (
        not isinstance(source.index, pd.RangeIndex)
        or "biomarker" in source
        or not all(map(pd.api.types.is_numeric_dtype, source.dtypes))
    ):
        return None
    try:
        return np.array(source, dtype=np.float64)
    except (TypeError, ValueError):
        raise Dfa4silError(
            "start= takes a Fit, or loadings by biomarker and factor as a DataFrame, DataArray, "
            f"array or file; it cannot read this {type(source).__name__}."
        ) from None


def _by_name(table: pd.DataFrame, biomarkers: Sequence[str]) -> NDArray[np.float64]:
    own = set(biomarkers)
    rows = {fold(name): row for row, name in enumerate(table.index) if name not in own}
    exact = {name: row for row, name in enumerate(table.index)}
    places = np.array([exact.get(name, rows.get(fold(name), -1)) for name in biomarkers])
    absent = [name for name, place in zip(biomarkers, places, strict=True) if place < 0]
    if len(absent) == len(biomarkers):
        raise Dfa4silError(
            f"start= names none of the study's biomarkers: it has {listing(table.index, 3)}, and "
            f"the study {listing(biomarkers, 3)}. {_LAYOUT}"
        )
    if absent:
        warn(
            f"start= lacks {count(len(absent), 'biomarker')}, which start at 0: {listing(absent)}."
        )
    return np.where(places[:, None] < 0, 0.0, table.to_numpy()[places])
