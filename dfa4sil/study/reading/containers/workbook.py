"""Sheets of an xlsx workbook.

calamine reads the cells. It allocates a sheet's whole rectangle at once, and shows errors and
uncomputed formulas as blanks, so the sheet's XML is surveyed first.
"""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.options import Report
from dfa4sil.study.reading.table import HEADER_SEARCH_ROWS, Cells, Table, find_header, from_grid
from dfa4sil.study.wording import fold, listing, quote

_CELL = rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>"""
_FORMULA = rb"<(?:\w+:)?f\b(?:[^<>]*/>|[^<>]*>[^<]*</(?:\w+:)?f>)\s*"
_FILLED = re.compile(_CELL + rb"(?!</)")
_ERROR = re.compile(_CELL + rb"\s*(?:" + _FORMULA + rb")?<(?:\w+:)?v>(#[^<]*)<")
_UNCOMPUTED = re.compile(
    _CELL + rb"\s*" + _FORMULA + rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)


def read_workbook(
    data: bytes, name: str, sheet: str | int | None, wanted: Collection[str], report: Report
) -> Table:
    """The table on `sheet`, or on the only sheet whose header holds the `wanted` names."""
    from python_calamine import CalamineWorkbook

    with _refusing_damage(name):
        archive = zipfile.ZipFile(io.BytesIO(data))
        size_limits.check_bytes(
            sum(part.file_size for part in archive.infolist()), f"{name}, unpacked,"
        )
        parts = _sheet_parts(archive)
        # zipfile stops at the size that a part declares, and then checks its sum.
        if archive.testzip():
            raise zipfile.BadZipFile("a checksum is wrong")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        best: list[tuple[str, Cells, int, Any]] = []
        score = (-1, -1)
        for title in _candidates(list(parts), sheet, name):
            errors = _survey(archive, parts[title], f"Sheet {quote(title)} of {name}")
            page = book.get_sheet_by_name(title)
            grid = _grid(page.to_python(skip_empty_area=False), errors)
            held, filled, top = find_header(list(grid[:HEADER_SEARCH_ROWS]), wanted)
            rank = (held, 0 if held else filled)
            entry = (title, grid, top, getattr(page, "merged_cell_ranges", None) or ())
            if rank >= score:
                best, score = [*best, entry] if rank == score else [entry], rank
    if len(best) > 1 and score[0]:
        raise Dfa4silError(
            f"{name} has several sheets that could be the table: "
            f"{listing(entry[0] for entry in best)}. Choose one with sheet=, or give the pair "
            "(workbook, sheet) for the file."
        )
    if score <= (0, 0):
        raise Dfa4silError(f"{name} is empty where it was read. Its sheets are {listing(parts)}.")
    title, grid, top, ranges = best[0]
    others = f" (of {listing(parts)})" if len(parts) > 1 else ""
    report.facts.append(f"File: {name}: sheet {quote(title)}{others}, header on row {top + 1}")
    return from_grid(
        list(grid[top]),
        grid[top + 1 :],
        np.arange(top + 2, len(grid) + 1),
        report,
        source=f"sheet {quote(title)} of {name}" if others else name,
        merged=[(j, first + 1, last + 1) for (first, j), (last, _) in ranges if last > first],
    )


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (Dfa4silError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise Dfa4silError(
            f"{name} is damaged, or is not an xlsx workbook ({error}). Open it in a spreadsheet "
            "program and save it as xlsx or CSV."
        ) from error


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each worksheet's title, and the part of the archive that holds it."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): str(PurePosixPath("/xl", link.attrib["Target"])).lstrip("/")
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.attrib["name"]: targets[value]
        for sheet in sheets
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }


def _candidates(titles: list[str], sheet: str | int | None, name: str) -> list[str]:
    if sheet is None:
        return titles
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    found = [t for t in titles if t == sheet] or [t for t in titles if fold(t) == fold(sheet)]
    if not found:
        raise Dfa4silError(
            f"{name} has no sheet {sheet!r}. Set sheet= to one of {listing(titles, 20)}, "
            "or to a position counted from 0."
        )
    return found


def _survey(archive: zipfile.ZipFile, part: str, what: str) -> dict[tuple[int, int], str]:
    """Check the size of a sheet's rectangle, and return its error cells by (row, column)."""
    height = width = 0
    errors = {}
    for xml in _whole_rows(archive, part):
        if cells := _FILLED.findall(xml):
            letters, numbers = map(set, zip(*cells, strict=True))
            height = max(height, *map(int, numbers))
            width = max(width, *map(_column_number, letters))
            size_limits.check_cells(
                height * width,
                f"{what}, filled as far as row {height:,} and column {width:,},",
                size_limits.FILE_CELL_BYTES,
                "Delete stray cells far below or beside the table, or keep fewer biomarkers.",
            )
        if b"v>#" in xml:
            for letter, number, text in _ERROR.findall(xml):
                errors[int(number) - 1, _column_number(letter) - 1] = text.decode()
        for match in _UNCOMPUTED.finditer(xml) if b"f>" in xml else ():
            # A formula whose result is empty text is marked as text.
            if b't="str"' not in match[0]:
                errors[int(match[2]) - 1, _column_number(match[1]) - 1] = "=formula never computed"
    return errors


def _whole_rows(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A sheet's XML in pieces that split no row."""
    pending: list[bytes] = []
    with archive.open(part) as stream:
        while chunk := stream.read(1 << 22):
            done, mark, rest = chunk.rpartition(b"row>")
            if mark:
                yield b"".join([*pending, done, mark])
                pending.clear()
            pending.append(rest)
    yield b"".join(pending)


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters.upper()[:-9:-1]))


def _grid(rows: list[list[Any]], errors: dict[tuple[int, int], str]) -> Cells:
    height = max([len(rows), *(i + 1 for i, _ in errors)])
    width = max([0, *map(len, rows), *(j + 1 for _, j in errors)])
    grid = np.full((height, width), "", dtype=object)
    for i, row in enumerate(rows):
        grid[i, : len(row)] = [cell.strip() if type(cell) is str else cell for cell in row]
    for place, text in errors.items():
        grid[place] = text
    return grid
