"""What calamine does not tell of a sheet, from its XML: the size, and the cells that are errors.

calamine allocates a sheet's whole rectangle at once, and shows errors and uncomputed formulas as
blanks. The XML is streamed, so a survey takes no memory to speak of.
"""

from functools import cache
from typing import IO, Any
from xml.parsers import expat

import attrs

from dfa4sil.study.reading import size_limits

UNCOMPUTED = "=formula never computed"
_MOST_ERRORS = 1_000_000
_WAYS = ("rows", "columns")


@attrs.define
class Survey:
    """A sheet's last filled row and column from 1, and its errors and merges by position from 0."""

    height: int = 0
    width: int = 0
    errors: dict[tuple[int, int], str] = attrs.field(factory=dict)
    merged: list[tuple[int, int, int, int]] = attrs.field(factory=list)

    def check(self, what: str) -> None:
        """Refuse a rectangle that is past the limits, or past the memory."""
        size_limits.check_cells(
            self.height * self.width,
            f"{what}, filled as far as row {self.height:,} and column {self.width:,},",
            size_limits.FILE_CELL_BYTES,
            "Delete stray cells far below or beside the table, or keep fewer biomarkers.",
        )


def _parser() -> Any:
    def refuse(*_: object) -> None:
        raise ValueError("its XML defines entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.EntityDeclHandler = refuse
    return parser


@cache
def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


@cache
def _column_number(letters: str) -> int:
    """A is 1, and AA is 27."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters.upper()[:-9:-1]))


def survey_xlsx(stream: IO[bytes]) -> Survey:
    """A worksheet. A row or a cell with no `r` attribute follows the one before."""
    found, parser = Survey(), _parser()
    row = column = 0
    kind: str | None = None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, kind
        tag = _local(tag)
        if tag == "c":
            parser.CharacterDataHandler = None
            kind = attributes.get("t")
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                row, column = int(place[len(letters) :]), _column_number(letters)
            else:
                column += 1
        elif tag in ("v", "is", "f"):
            found.height, found.width = max(found.height, row), max(found.width, column)
            # A formula whose result is empty text is marked as text.
            if tag == "f" and kind != "str":
                found.errors[row - 1, column - 1] = UNCOMPUTED
            elif tag == "is":
                found.errors.pop((row - 1, column - 1), None)
            elif tag == "v" and (kind == "e" or (row - 1, column - 1) in found.errors):
                parser.CharacterDataHandler = value
        elif tag == "row":
            parser.CharacterDataHandler = None
            row, column = int(attributes.get("r", row + 1)), 0

    def value(text: str) -> None:
        if kind == "e" and text.strip():
            found.errors[row - 1, column - 1] = text.strip()
        elif text.strip():
            found.errors.pop((row - 1, column - 1), None)

    parser.StartElementHandler = start
    parser.ParseFile(stream)
    return found


def survey_ods(stream: IO[bytes]) -> dict[str, Survey]:
    """Every sheet of an OpenDocument file, where a row or a cell may stand for many alike."""
    sheets: dict[str, Survey] = {}
    found, parser = Survey(), _parser()
    rows = columns = range(0)

    def start(tag: str, given: dict[str, str]) -> None:
        nonlocal found, rows, columns
        tag, attributes = _local(tag), {_local(key): text for key, text in given.items()}
        if tag == "table":
            found, rows = sheets.setdefault(attributes.get("name", ""), Survey()), range(0)
        elif tag == "table-row":
            rows, columns = _next(rows, attributes.get("number-rows-repeated")), range(0)
        elif tag in ("table-cell", "covered-table-cell"):
            columns = _next(columns, attributes.get("number-columns-repeated"))
            kinds = {text for key, text in given.items() if _local(key) == "value-type"}
            if kinds or "formula" in attributes:
                found.height, found.width = rows.stop, max(found.width, columns.stop)
            parser.CharacterDataHandler = None
            if "error" in kinds or "error" in attributes:
                mark("#ERROR")
                parser.CharacterDataHandler = mark
            elif "formula" in attributes and not kinds:
                mark(UNCOMPUTED)
            down, across = (int(attributes.get(f"number-{x}-spanned", 1)) for x in _WAYS)
            if down * across > 1:
                corner = (rows.start + down - 1, columns.start + across - 1)
                found.merged.append((rows.start, columns.start, *corner))
        elif tag == "p" and found.errors.get((rows.start, columns.start)) == UNCOMPUTED:
            # It has a result after all, which is empty text.
            for place in ((i, j) for i in rows for j in columns):
                found.errors.pop(place, None)

    def mark(text: str) -> None:
        if text.strip() and len(found.errors) + len(rows) * len(columns) <= _MOST_ERRORS:
            found.errors.update({(i, j): text.strip() for i in rows for j in columns})
        elif text.strip():
            raise ValueError(f"it has over {_MOST_ERRORS:,} error cells")

    parser.StartElementHandler = start
    parser.ParseFile(stream)
    return sheets


def _next(last: range, repeats: str | None) -> range:
    return range(last.stop, last.stop + max(int(repeats or 1), 1))
