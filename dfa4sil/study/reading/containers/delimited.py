"""CSV and its kin: finding the delimiter, and splitting the lines into cells."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.decoding import decode
from dfa4sil.study.reading.grid import (
    END_MARKER,
    HEADER_SEARCH_ROWS,
    START_MARKER,
    Grid,
    find_header,
    searched,
)
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import match_key

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MOST_SECTIONS = 10
# Tuples, which the garbage collector stops tracking: lists would slow a long file.
Record = tuple[int, tuple[str, ...]]


def read_delimited(data: bytes | str, name: str, wanted: Collection[str], options: Options) -> Grid:
    """The cells of a text, split by the delimiter that shows the `wanted` names."""
    size_limits.check_shape(0, 0, name, len(data))
    text, encoding, doubt = decode(data, name, options.encoding, [*wanted, *options.named])
    if not text or text.isspace():
        raise Dfa4silError(f"{name} is empty. Give a table with a header and a row for each visit.")
    n_lines = text.count("\n")
    size_limits.check_cells(n_lines, name, size_limits.FILE_CELL_BYTES)
    lines = text.rstrip("\n").split("\n")
    # Each marked section is tried, and wins a tie with the head of the file.
    tries = [
        (*_find_dialect(text, lines, first, name, wanted, options.delimiter), first)
        for first in [*islice(_marked(lines, START_MARKER, 0), _MOST_SECTIONS), 0]
    ]
    _, delimiter, start, marker = max(tries, key=lambda found: found[0])
    end = next(_marked(lines, END_MARKER, start), len(lines)) if marker else len(lines)
    records = [
        *_prose(lines, 0, start, delimiter, name),
        *_records(lines[start:end], delimiter, start, name),
        *_prose(lines, end, len(lines), delimiter, name),
    ]
    lengths = np.array([len(cells) for _, cells in records], dtype=int)
    width = max(int(lengths.max()), 1)
    size_limits.check_shape(len(records), width, name, sys.getsizeof(text))
    padded = [cells + ("",) * (width - len(cells)) for _, cells in records]
    separator = _DELIMITERS.get(delimiter, repr(delimiter))
    return Grid(
        name,
        f"File: {name}: {encoding} text, separated by {separator}",
        np.array(padded, dtype=object),
        np.array([line for line, _ in records], dtype=int),
        row_word="line",
        delimiter=delimiter,
        lengths=lengths,
        doubt=doubt,
    )


def _marked(lines: list[str], marker: re.Pattern[str], first: int) -> Iterator[int]:
    """The position after each line that holds only such a marker."""
    for i in range(first, len(lines) - 1):
        if marker.fullmatch(lines[i][:80].strip(' \t,;|"')):
            yield i + 1


def _find_dialect(
    text: str, lines: list[str], first: int, name: str, wanted: Collection[str], given: str | None
) -> tuple[tuple[int, int, int], str, int]:
    """How well the best delimiter shows the wanted names from line `first` on, itself, and where.

    The names may stand on one line, as a header, or on many, as samples do that run downwards.
    """
    head, keys = lines[first : first + HEADER_SEARCH_ROWS], set(map(match_key, wanted))
    # A delimiter that is given holds for all of a call's tables, and may be only another's.
    given = given if given and given in text else None
    best, tabular = ((-1, -1, -1), given or ",", first), set[int]()
    for delimiter in given or _DELIMITERS:
        # Spaces stand inside names and titles too, so they are the last resort.
        if delimiter == " " and best[0][0] > 0:
            break
        size_limits.check_cells(
            text.count(delimiter) + len(lines), name, size_limits.FILE_CELL_BYTES
        )
        size_limits.check_columns(max(line.count(delimiter) for line in head), name)
        held, filled, start = find_header(_loose_records(head, delimiter), wanted)
        widths = [len(row) for row in _loose_records(head, delimiter)]
        usual = max(((n, w) for w, n in Counter(widths).items() if w > 1), default=(0, 0))
        # R's header lacks the cell above the row names.
        alike = {i for i, w in enumerate(widths) if min(w, usual[0]) > 1 and usual[1] - w in (0, 1)}
        rival = delimiter == " " and bool(tabular)
        if held and filled > 1 and not (rival and start not in alike - tabular):
            if held == len(keys):
                return (held, held, len(text)), delimiter, first + start
            seen = keys & set().union(*searched(_loose_records(head, delimiter)))
            rank = (len(seen), held, filled)
        elif rival and not (usual[0] > best[0][1] and usual[1] > best[0][2]):
            break
        else:
            # With no name to go by: the most lines of one length, and then the longest.
            rank, start = (0, *usual), widths.index(usual[1]) if usual[0] else 0
        if rank > best[0]:
            best = rank, delimiter, first + start
        tabular |= alike
    return best


def _prose(lines: list[str], start: int, end: int, delimiter: str, name: str) -> list[Record]:
    """Lines outside the table, where a stray quotation mark is no fault."""
    try:
        return _records(lines[start:end], delimiter, start, name)
    except Dfa4silError:
        rows = (next(_loose_records([line], delimiter)) for line in lines[start:end])
        return [(i, tuple(map(str.strip, row))) for i, row in enumerate(rows, start + 1)]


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
