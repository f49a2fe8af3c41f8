"""What a file says of each biomarker, such as its unit or its pathway."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.codes import words_only
from dfa4sil.study.reading.cells.numbers import (
    MISSING_TEXT,
    is_number,
    missing_cells,
    parse_number,
)
from dfa4sil.study.reading.layouts.names import made_distinct, spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Cells, Table, match_key, objects
from dfa4sil.study.wording import listing, quote


def as_annotation(
    columns: Iterable[tuple[str, Cells]],
    names: Sequence[str],
    decimal: str | None,
    options: Options,
) -> pd.DataFrame:
    """A table with one row a biomarker. Columns with decimals are numbers; codes stay text."""
    kept: dict[str, pd.Series] = {}
    for label, cells in columns:
        gaps = missing_cells(cells, words_only(options), MISSING_TEXT)
        if gaps.all():
            continue
        numbers = [
            parse_number(str(cell), "." if is_number(cell) else decimal or ".")
            for cell in cells[~gaps].tolist()
        ]
        if all(x is not None for x in numbers) and any(x and x % 1 for x in numbers):
            column = pd.Series(numbers, np.flatnonzero(~gaps)).reindex(range(len(cells)))
        else:
            column = pd.Series(list(map(as_identifier, cells.tolist())), dtype=object).mask(gaps)
        repeats = sum(name.partition(" #")[0] == label for name in kept)
        kept[f"{label} #{repeats + 1}" if repeats else label] = column
    return pd.DataFrame(kept, index=range(len(names))).set_axis(pd.Index(names, dtype=object))


def from_second_table(table: Table, names: Sequence[str], options: Options) -> pd.DataFrame:
    """The rows of `table` for these biomarkers, by the column that holds the most of their names.

    A biomarker with no row is left out.
    """
    keys = [match_key(name) for name in names]
    candidates = [*table.columns, table.rows] if table.has_row_names else table.columns
    held = [[match_key(cell) for cell in cells.tolist()] for cells in candidates]
    j = max(range(len(held)), key=lambda j: len(set(keys).intersection(held[j])))
    # Exact names first, for biomarkers that differ only in letter case; and the first row of each.
    cells = candidates[j].tolist()
    exact = {as_identifier(cell): row for row, cell in reversed(list(enumerate(cells)))}
    loose = {key: row for row, key in reversed(list(enumerate(held[j])))}
    found = {n: exact.get(n, loose[k]) for n, k in zip(names, keys, strict=True) if k in loose}
    table = table.take(np.array(list(found.values()), dtype=int))
    columns = [(name, table.columns[i]) for i, name in enumerate(table.names) if name and i != j]
    return as_annotation(columns, list(found), options.decimal, options)


def renamed(annotation: pd.DataFrame, column: str | None, report: Report) -> pd.DataFrame:
    """With one of its columns for the biomarkers' names, and the table's own kept beside it."""
    if column is None:
        return annotation
    found = [name for name in annotation.columns if match_key(name) == match_key(column)]
    if not found:
        raise Dfa4silError(
            f"The biomarkers' annotation has no column {quote(column)}; it has "
            f"{listing(annotation.columns, 12) or 'none'}. Correct biomarker_names=, or give the "
            "table that has it in biomarker_table=."
        )
    own = objects(list(annotation.index))
    cells = spelt(annotation[found[0]].to_numpy(dtype=object, na_value=""))
    names = [cell or name for cell, name in zip(cells, own, strict=True)]
    mend = "biomarker_names= chooses other names."
    names = made_distinct(names, [own], lambda twins: listing(own[twins]), report, mend)
    return annotation.assign(original_name=own).set_axis(pd.Index(names, dtype=object))


def combined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Both side by side, for the biomarkers of the first. Where both have a cell, the second."""
    second = second.reindex(first.index)
    columns = {name: first[name] for name in first.columns}
    for name in second.columns:
        column = second[name].astype(object)
        columns[name] = column.where(column.notna(), first[name]) if name in first else column
    return pd.DataFrame(columns, index=first.index)
