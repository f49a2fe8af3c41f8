"""CSV and its kin: finding the delimiter and the header, and holding each line to the header."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.decoding import decode
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import HEADER_SEARCH_ROWS, Table, find_header, from_grid
from dfa4sil.study.wording import count

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# Tuples, which the garbage collector stops tracking: lists would slow a long file.
Record = tuple[int, tuple[str, ...]]


def read_delimited(
    data: bytes | str, name: str, wanted: Collection[str], options: Options, report: Report
) -> Table:
    """The table under the first line that holds the `wanted` column names."""
    text, encoding, doubt = decode(data, name, options.encoding, [*wanted, *options.named])
    if doubt:
        report.warn(doubt)
    if not text or text.isspace():
        raise Dfa4silError(f"{name} is empty. Give a table with a header and a row for each visit.")
    delimiter, skipped = _find_dialect(text, name, wanted, options.delimiter)
    lines = text.rstrip("\n").split("\n")[skipped:]
    (_, header), *records = _records(lines, delimiter, skipped, name)
    size_limits.check_columns(len(header), name)
    size_limits.check_cells(len(header) * len(records), name, size_limits.FILE_CELL_BYTES)
    header = _fit_to_header(header, records, name, options.ragged, report)
    separator = _DELIMITERS.get(delimiter, repr(delimiter))
    report.facts.append(
        f"File: {name}: {encoding} text, separated by {separator}, header on line {skipped + 1}"
    )
    grid = np.array([cells for _, cells in records], dtype=object).reshape(-1, len(header))
    rows = np.array([line for line, _ in records], dtype=int)
    return from_grid(header, grid, rows, report, source=name, row_word="line", delimiter=delimiter)


def _find_dialect(
    text: str, name: str, wanted: Collection[str], given: str | None
) -> tuple[str, int]:
    """The delimiter under which a line holds the most wanted names, and the lines above that."""
    n_lines = text.count("\n")
    head = text.split("\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]
    best, found = (-1, -1), (given or ",", 0)
    for delimiter in given or _DELIMITERS:
        # Spaces stand inside names and titles too, so they are the last resort.
        if delimiter == " " and best[1] > 1 and best[0] > 0:
            break
        size_limits.check_cells(text.count(delimiter) + n_lines, name, size_limits.FILE_CELL_BYTES)
        size_limits.check_columns(max(line.count(delimiter) for line in head), name)
        held, filled, start = find_header(_loose_records(head, delimiter), wanted)
        if held == len(set(wanted)) and filled > 1:
            return delimiter, start
        if (held, filled) > best and (held or delimiter != " "):
            best, found = (held, filled), (delimiter, start)
    return found


def _loose_records(head: list[str], delimiter: str) -> Iterator[list[str]]:
    """The record that would start at each line, so that a title's stray quote hides nothing."""
    for start in range(len(head)):
        lines = (line + "\n" for line in islice(head, start, start + 20))
        try:
            yield next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            yield []


def _records(lines: list[str], delimiter: str, skipped: int, name: str) -> list[Record]:
    """Each record's first line number, and its cells stripped."""
    padding = re.compile(rf'(?<=[^"]") +(?={re.escape(delimiter)}|$)')
    unpadded = (padding.sub("", line) if '" ' in line else line for line in lines)
    source = (line + "\n" for line in (lines if delimiter == " " else unpadded))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    records: list[Record] = []
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and records:
                _check_spanning(cells, delimiter, len(records[0][1]))
            records.append((skipped + done + 1, tuple(map(str.strip, cells))))
            done = reader.line_num
    except csv.Error as error:
        raise Dfa4silError(
            f'Line {skipped + done + 1} of {name} has a quotation mark (") that is not closed '
            f"where its cell ends, or a cell of enormous length ({error}). Correct the cell."
        ) from error
    return records


def _check_spanning(cells: list[str], delimiter: str, width: int) -> None:
    """Two stray quotes make one valid cell of all the rows between them."""
    if any("\n" in cell and cell.count(delimiter) >= max(width - 1, 2) for cell in cells):
        raise csv.Error("it swallows the next rows")


def _fit_to_header(
    header: tuple[str, ...], records: list[Record], name: str, ragged: bool, report: Report
) -> tuple[str, ...]:
    """Pad `records` in place to one width, and return the header at that width.

    A line of another length than the rest has lost or gained a delimiter, and its cells may stand
    under the wrong names. Lines with a single cell are remarks, and are left to be dropped later.
    """
    full = [record for record in records if any(record[1][1:])]
    lengths = Counter(len(cells) for _, cells in full)
    named = max((j + 1 for j, cell in enumerate(header) if cell), default=1)
    if (
        set(lengths) == {len(header) + 1}
        and any(cells[-1] for _, cells in full)
        and len({cells[0] for _, cells in full}) == len(full)
    ):
        header, named = ("", *header), named + 1
        report.notes.append(f"The header of {name} is one cell short, so rows begin with a name.")
    usual = len(header) if len(header) in lengths or not full else lengths.most_common(1)[0][0]
    odd = 0
    for line, cells in full:
        spills = any(cells[len(header) :])
        if spills or len(cells) != usual or len(cells) < named:
            odd += 1
            if spills or not ragged:
                mend = (
                    "Put quotes round any cell that holds the delimiter, such as a decimal comma."
                    if spills
                    else "If lines only differ in empty cells at their end, give ragged=True."
                )
                raise Dfa4silError(
                    f"Line {line} of {name} has {count(len(cells), 'cell')}, but the header has "
                    f"{len(header)}, so its values may stand in the wrong columns. {mend}"
                )
    if odd:
        report.notes.append(f"Evened out {count(odd, 'line')} of another length with empty cells.")
    for i, (line, cells) in enumerate(records):
        if len(cells) != len(header):
            records[i] = line, (cells + ("",) * len(header))[: len(header)]
    return header
