"""The three ways a table can hold its values: by visit, by measurement, or as a matrix."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier, natural_key
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.numbers import (
    NumberReader,
    find_decimal,
    looks_numeric,
    missing_cells,
)
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.subjects import check_lookalikes
from dfa4sil.study.reading.table import Cells, Table, blanks
from dfa4sil.study.wording import count, fold, listing, quote, tidy


@attrs.frozen(eq=False)
class Measurements:
    """The values that belong to the rows of a table.

    Attributes:
        biomarkers: The p names.
        values: Shape (rows, p); or (rows, 1) where each row is one measurement.
        decimal: The decimal mark of the rows' table, if its values have shown one.
        which: Where each row is one measurement, its position in `biomarkers`.
    """

    biomarkers: list[str]
    values: Cells
    decimal: str | None = None
    which: Cells | None = None


def read_wide(
    table: Table, taken: Collection[int], timing: int, options: Options, report: Report
) -> Measurements:
    """One row a visit: the named biomarkers, or every numeric column that is not `taken`."""
    if options.biomarkers is None:
        columns = _numeric_columns(table, taken, options, report)
        names = [table.names[j] for j in columns]
        for name in names:
            table.find(name, "biomarkers")
        mend = " If the column is no biomarker, name it in covariates= or ignore=."
    else:
        names = [name for name in options.biomarkers if name not in options.ignore]
        columns, mend = [table.find(name, "biomarkers") for name in names], ""
    if not columns:
        raise Dfa4silError(
            f"No column of {table.source} is left to be a biomarker: a biomarker needs a column of "
            f"numbers. The columns are {listing(table.names, 12)}."
        )
    merged = sorted({table.names[j] for j, _, _ in table.merged if j in columns})
    if merged:
        report.warn(f"A value in merged cells of {listing(merged)} counts for its first row only.")
    values, decimal = _read_block(table, columns, [timing], options, report, mend)
    return Measurements(names, values, decimal)


def _read_block(
    table: Table, columns: list[int], also: list[int], options: Options, report: Report, mend: str
) -> tuple[Cells, str | None]:
    """Columns as floats, shape (rows, columns), and their decimal mark if any cell shows it."""
    witnesses = [j for j, name in enumerate(table.names) if fold(name) != fold(options.subject)]
    reader = NumberReader(table, options, find_decimal(table, columns + also, options, witnesses))
    values = np.empty((len(table), len(columns)))
    for g, j in enumerate(columns):
        values[:, g] = reader.read(j, mend=mend)
    reader.summarise(report)
    shown = table.delimiter is not None and bool((np.nan_to_num(values) % 1).any())
    return values, reader.decimal if shown else None


def _numeric_columns(
    table: Table, taken: Collection[int], options: Options, report: Report
) -> list[int]:
    skipped = {*taken, *(table.find(name, "ignore") for name in options.ignore)}
    numeric, other = [], []
    first = True
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if not name and blanks(cells).all():
            continue
        leading, first = first, False
        if j in skipped:
            continue
        is_numeric = j not in table.categories and _is_numeric(cells, options)
        if not name and leading:
            report.notes.append("Left out the unnamed first column, as row names.")
        elif not name and is_numeric:
            raise Dfa4silError(
                f"Column {j + 1} of {table.source} holds numbers but has no name. Name it in the "
                "header, or list the columns that you want in biomarkers=."
            )
        elif is_numeric:
            numeric.append(j)
        else:
            other.append(name or f"column {j + 1}")
    if other:
        report.warn(
            f"Left out {count(len(other), 'column')} of text or dates: {listing(other)}. "
            "To keep one, name it in covariates=."
        )
    return numeric


def _is_numeric(column: Cells, options: Options) -> bool:
    """False only for a column that is plainly text, so that a slip never drops a biomarker."""
    if column.dtype != object:
        return True
    filled = column[~missing_cells(column, options)]
    if len(filled) > 5 and all(looks_numeric(c) and not is_date(c) for c in filled[:5]):
        return True
    cells = Counter((type(cell), cell) for cell in filled.tolist())
    numbers = [n for (_, cell), n in cells.items() if looks_numeric(cell) and not is_date(cell)]
    if not numbers:
        return not cells or (len(filled) == 1 and _is_slip(filled[0]))
    return 3 * len(numbers) >= len(cells) or 5 * sum(numbers) >= len(filled)


def _is_slip(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"[-\d.,]*\d\S?[\d.,]*", cell))


def _biomarker_names(table: Table, j: int) -> list[str]:
    cells = table.columns[j]
    for row, cell in enumerate(cells):
        if isinstance(cell, dt.date):
            raise Dfa4silError(
                f"The biomarker in {table.place(row, j)} is a date, as happens when a spreadsheet "
                "meets a gene such as SEPT2. Restore the name."
            )
    if blanks(cells).any():
        raise Dfa4silError(
            f"No biomarker is named at {table.places(np.flatnonzero(blanks(cells)))}. Fill in the "
            "name, or delete the row."
        )
    spelt = {cell: tidy(as_identifier(cell)) for cell in set(cells.tolist())}
    return [spelt[cell] for cell in cells.tolist()]


def _choose(known: list[str], source: str, options: Options) -> dict[str, str]:
    """The wanted biomarkers: from the table's spelling to the user's, in the order to keep."""
    index = Table(source, known, [], np.empty(0))

    def find(name: str, option: str) -> str:
        if not index.has(name):
            raise Dfa4silError(
                f"There is no biomarker {quote(name)} in {source}, which has {listing(known)}. "
                f"Correct {option}=."
            )
        return known[index.find(name, option)]

    ignored = {find(name, "ignore") for name in options.ignore}
    chosen = {find(name, "biomarkers"): name for name in options.biomarkers or known}
    if ignored.issuperset(chosen):
        raise Dfa4silError("ignore= leaves no biomarker. Keep at least one.")
    return {spelling: name for spelling, name in chosen.items() if spelling not in ignored}


def read_long(
    table: Table, timing: int, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """One row a measurement: the rows of the wanted biomarkers, and their values."""
    j = table.find(options.biomarker_column or "", "biomarker_column")
    value = table.find(options.value_column or "", "value_column")
    table = table.take(~(blanks(table.columns[j]) & blanks(table.columns[value])))
    if not len(table):
        raise Dfa4silError(f"No row of {table.source} has a biomarker and a value. Add some.")
    names = _biomarker_names(table, j)
    known = sorted(set(names), key=natural_key)
    size_limits.check_columns(len(known), f"Column {quote(table.names[j])} of {table.source}")
    chosen = _choose(known, table.source, options)
    check_lookalikes(list(chosen), "biomarkers", report)
    which = pd.Index(list(chosen), dtype=object).get_indexer(names)
    table, which = table.take(which >= 0), which[which >= 0]
    _check_units(table, which, list(chosen), report)
    mend = " To leave a whole test out, name it in ignore=."
    values, decimal = _read_block(table, [value], [timing], options, report, mend)
    report.facts.append(
        f"Layout: one row a measurement, named in {quote(table.names[j])} with its value in "
        f"{quote(table.names[value])}"
    )
    return table, Measurements(list(chosen.values()), values, decimal, which)


def _check_units(table: Table, which: Cells, names: list[str], report: Report) -> None:
    for name, cells in zip(table.names, table.columns, strict=True):
        if fold(name) in ("unit", "units"):
            given = ~blanks(cells)
            units = pd.Series(cells[given]).map(fold).groupby(which[given]).unique()
            for g, found in units[units.map(len) > 1].items():
                report.warn(
                    f"{quote(names[g])} comes in several units ({listing(found)}), and its values "
                    "were not converted. Convert them to one unit first."
                )


def read_matrix(
    source: Any, sheet: str | int | None, samples: Table, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """A biomarker-by-sample matrix: the rows of the sample sheet that it has, and their values."""
    ids = _sample_ids(samples, options)
    matrix = load_table(source, ids, options, report, sheet)
    present = np.array([matrix.has(name) for name in ids])
    if not present.any():
        raise Dfa4silError(
            f"No sample of {samples.source} ({listing(ids, 3)}) is a column of {matrix.source} "
            f"({listing(matrix.names, 3)}). The matrix needs one row a biomarker and one column a "
            "sample; check sample_column= too."
        )
    if not present.all():
        absent = [name for name, there in zip(ids, present, strict=True) if not there]
        report.warn(f"Dropped {count(len(absent), 'sample')} not in the matrix: {listing(absent)}.")
    columns = [matrix.find(name, "sample_column") for name in ids if matrix.has(name)]
    if len(set(columns)) < len(columns):
        raise Dfa4silError(
            f"Two samples of {samples.source} differ only in letter case, and {matrix.source} has "
            "one column for both. Give each its own name."
        )
    matrix, label = _with_row_names(matrix, set(columns), options)
    used = {label, *columns}
    unknown = [name for j, name in enumerate(matrix.names) if name and j not in used]
    if unknown:
        report.warn(
            f"Left out {count(len(unknown), 'column')} not in the sample sheet: {listing(unknown)}."
        )
    names = _biomarker_names(matrix, label)
    size_limits.check_columns(len(names), matrix.source)
    chosen = _choose(list(dict.fromkeys(names)), matrix.source, options)
    row_of: dict[str, int] = {}
    for row, name in enumerate(names):
        if name in chosen and row_of.setdefault(name, row) != row:
            raise Dfa4silError(
                f"The biomarker {quote(name)} stands twice, at "
                f"{matrix.places([row_of[name], row])}. Rename or remove one."
            )
    matrix = matrix.take(np.array([row_of[name] for name in chosen], dtype=int))
    values, _ = _read_block(matrix, columns, [], options, report, "")
    report.facts.append(f"Layout: biomarkers by samples, described in {samples.source}")
    return samples.take(present), Measurements(list(chosen.values()), values.T)


def _sample_ids(samples: Table, options: Options) -> list[str]:
    """From the named column; else from "sample", a DataFrame's index or the first column."""
    if options.sample_column is not None:
        cells = samples.columns[samples.find(options.sample_column, "sample_column")]
    elif samples.has("sample"):
        cells = samples.columns[samples.find("sample", "sample_column")]
    else:
        indexed = samples.in_memory and samples.rows.dtype == object
        cells = samples.rows if indexed else samples.columns[0]
    ids = [tidy(as_identifier(cell)) for cell in cells.tolist()]
    seen: dict[str, int] = {}
    for row, (name, blank) in enumerate(zip(ids, blanks(cells), strict=True)):
        if blank or seen.setdefault(name, row) != row:
            fault = "is blank" if blank else f"{quote(name)} is repeated"
            raise Dfa4silError(
                f"The sample name {fault} at {samples.place(row)}. Give each sample one row, and "
                "name the column of sample names with sample_column=."
            )
    return ids


def _with_row_names(matrix: Table, samples: set[int], options: Options) -> tuple[Table, int]:
    """The matrix with a column of biomarker names, and that column's position."""
    if not len(matrix):
        raise Dfa4silError(f"{matrix.source} has no rows. Give one row for each biomarker.")
    if options.biomarker_column is not None:
        return matrix, matrix.find(options.biomarker_column, "biomarker_column")
    if matrix.in_memory and matrix.rows.dtype == object:
        named = attrs.evolve(
            matrix, names=[*matrix.names, ""], columns=[*matrix.columns, matrix.rows]
        )
        return named, len(matrix.names)
    spare = [j for j, c in enumerate(matrix.columns) if j not in samples and not blanks(c).all()]
    texts = [j for j in spare if not all(map(looks_numeric, matrix.columns[j]))]
    if not texts and (not spare or spare[0] > min(samples)):
        raise Dfa4silError(
            f"{matrix.source} has no column of biomarker names. Add one before the samples, or "
            "name it with biomarker_column=."
        )
    return matrix, (texts or spare)[0]
