"""The side tables of a Study, by subject, visit or biomarker, in a few plain column types."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import listing


def plain_column(column: pd.Series) -> pd.Series:
    """A column as int64, float64, bool, boolean with gaps, dates, text or categories of those."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = plain_column(pd.Series(column.cat.categories))
        if levels.duplicated().any():
            return plain_column(column.astype(object))
        kind = pd.CategoricalDtype(pd.Index(levels, dtype=levels.dtype), column.cat.ordered)
        return pd.Series(pd.Categorical.from_codes(column.cat.codes.to_numpy(), dtype=kind))
    column = column.reset_index(drop=True)
    gaps = column.isna()
    held = types.infer_dtype(column, skipna=True)
    if held == "boolean":
        return column.astype("boolean" if gaps.any() else bool)
    if held == "integer" and not gaps.any() and all(abs(int(v)) < 2**63 for v in column):
        return column.astype("int64")
    if gaps.all() or held in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.Series(column.astype(object).where(~gaps, np.nan), dtype="float64")
    if held in ("datetime", "datetime64", "date"):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).astype("datetime64[us]")
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    return pd.Series(
        [np.nan if gap else str(v) for v, gap in zip(column, gaps, strict=True)], dtype=object
    )


def plain_covariates(table: Any, subjects: tuple[str, ...], subject_column: str) -> pd.DataFrame:
    """`table` with plain columns and its rows in the order of `subjects`.

    Rows are matched by the index. A default index 0, 1, ... that does not name the subjects
    is taken to be in their order.
    """
    index = pd.Index(subjects, dtype=object, name=subject_column)
    table = pd.DataFrame(table)
    names = [str(name) for name in table.columns]
    if len(set(names)) < len(names):
        raise Dfa4silError(f"Covariate names repeat: {listing(names)}. Rename one of each pair.")
    if names:
        rows = {as_identifier(label): row for row, label in enumerate(table.index)}
        absent = [subject for subject in subjects if subject not in rows]
        if not absent and len(rows) == len(table):
            table = table.iloc[[rows[subject] for subject in subjects]]
        elif not table.index.equals(pd.RangeIndex(len(subjects))):
            fault = f"has no row for {listing(absent)}" if absent else "repeats a subject"
            raise Dfa4silError(f"covariates {fault}. Give one row a subject, indexed by subject.")
    return plain_table(table, len(subjects), "covariates", "subject").set_axis(index)


def plain_table(table: Any, rows: int, what: str, unit: str) -> pd.DataFrame:
    """`table` with plain columns and no index. Its rows are taken in order."""
    table = pd.DataFrame(table)
    names = [str(name) for name in table.columns]
    if len(set(names)) < len(names):
        raise Dfa4silError(f"Names repeat in {what}: {listing(names)}. Rename one of each pair.")
    if names and len(table) != rows:
        raise Dfa4silError(f"{what} needs one row for each {unit}: {rows:,}, not {len(table):,}.")
    columns = {name: plain_column(table.iloc[:, j]) for j, name in enumerate(names)}
    plain = pd.DataFrame(columns, index=pd.RangeIndex(rows))
    plain.columns = pd.Index(names, dtype=object)
    return plain


def plain_annotation(table: Any, biomarkers: tuple[str, ...]) -> pd.DataFrame:
    """One row a biomarker, matched by the index unless that is 0, 1, ... Absent rows are blank."""
    table, index = pd.DataFrame(table), pd.Index(biomarkers, dtype=object, name="biomarker")
    if len(table.columns) and not isinstance(table.index, pd.RangeIndex):
        table = table.set_axis([as_identifier(label) for label in table.index])
        if table.index.has_duplicates:
            twice = table.index[table.index.duplicated()]
            raise Dfa4silError(f"annotation has several rows for {listing(twice)}. Keep one.")
        table = table.reindex(index)
    return plain_table(table, len(index), "annotation", "biomarker").set_axis(index)


def same_covariates(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Equal names and cells, whatever type holds them: 1 is 1.0, and a category is its label."""

    def cells(table: pd.DataFrame) -> list[list[Any]]:
        return [[None if pd.isna(v) else v for v in table[name]] for name in table.columns]

    return list(one.columns) == list(other.columns) and cells(one) == cells(other)


def covariate_kind(column: pd.Series) -> str:
    """'number', 'boolean', 'date', 'category' or 'text', for a plain column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    return {"b": "boolean", "i": "number", "f": "number", "M": "date"}.get(
        column.dtype.kind, "text"
    )
