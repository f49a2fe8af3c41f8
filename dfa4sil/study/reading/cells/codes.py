"""Where the user's codes for a missing value hold."""

import re
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.numbers import missing_cells, missing_codes, parse_number
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Cells, Table, match_key
from dfa4sil.study.wording import count, quote


def words_only(options: Options) -> Options:
    """With no number in `missing`, for cells that are no measurements."""
    words = [word for word in options.missing if parse_number(word, ".") is None]
    return attrs.evolve(options, missing=words)


def without_own_codes(
    table: Table, columns: Iterable[int], options: Options, report: Report, rows: Sequence[str] = ()
) -> Table:
    """With the codes blank that were given for one column, or for one of the `rows` by name."""
    keys = np.array([match_key(name) for name in rows] if options.missing_in else [], dtype=object)
    for j in columns if options.missing_in else ():
        for name, codes in options.missing_in.items():
            whole = match_key(table.names[j]) == name
            if whole or name in keys:
                report.coded.add(name)
                hits = _coded(table.columns[j], attrs.evolve(options, missing=codes))
                table = _blanked(table, j, hits if whole else hits & (keys == name))
    return table


def without_codes(table: Table, j: int, options: Options, report: Report, timed: bool) -> Table:
    """With the codes blank in a column of times or of a covariate, but for its ordinary values."""
    table = without_own_codes(table, [j], options, report)
    if not (codes := missing_codes(options)):
        return table
    cells, name = table.columns[j], table.names[j]
    others = _numbers(cells[~_coded(cells, options)])
    others = np.unique(others[~np.isnan(others)])
    dated = any(map(is_date, cells[:: len(cells) // 50 + 1].tolist()))
    for code in map(as_identifier, codes):
        if not (hits := _coded(cells, attrs.evolve(options, missing=[code]))).any():
            continue
        where = f"{code} in {count(int(hits.sum()), 'cell')} of {quote(name)}"
        if dated or not _is_ordinary(code, others, timed):
            (report.warn if code == "0" else report.notes.append)(f"Took {where} for missing.")
            table = _blanked(table, j, hits)
        else:
            (report.notes.append if code == "0" else report.warn)(
                f"Kept {where}, where it is an ordinary value. Only a code that is given for that "
                "column, in a dictionary in missing=, removes it."
            )
    return table


def _is_ordinary(code: str, others: Cells, timed: bool) -> bool:
    """Whether a number lies among the sorted `others`, or continues their series."""
    number = float(code)
    if not len(others):
        return number == 0
    if others[0] < number < others[-1]:
        return True
    # Time 0 is the baseline, unless the times are years or dates. One level needs another.
    if number == 0 and (others[0] < 1900 if timed else len(others) == 1):
        return True
    signed = number < 0 <= others[0] and len(others) > 1 and not timed
    if signed or re.fullmatch(r"-9|-?(\d)\1+(?:\.\d+|\d)?", code):
        return False
    return bool(np.abs(others - number).min() <= 2 * np.diff(others).max(initial=1))


def _numbers(cells: Cells) -> Cells:
    if cells.dtype != object:
        return cells.astype(float)
    read = {cell: parse_number(str(cell).replace(",", "."), ".") for cell in set(cells.tolist())}
    return np.array([read.get(cell) for cell in cells.tolist()], dtype=float)


def _coded(cells: Cells, options: Options) -> Cells:
    """True where a cell spells one of `missing`, in whatever way."""
    numbers = _numbers(cells)
    spelt = missing_cells(cells, options, ()) if cells.dtype == object else False
    return spelt | (missing_cells(numbers, options) & ~np.isnan(numbers))


def _blanked(table: Table, j: int, hits: Cells) -> Table:
    cells = table.columns[j]
    cells = (
        np.where(hits, np.nan, cells)
        if cells.dtype.kind == "f"
        else np.where(hits, "", cells.astype(object))
    )
    return table.with_column(j, cells) if hits.any() else table
