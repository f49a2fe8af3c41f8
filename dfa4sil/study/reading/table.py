"""Named columns of raw cells that remember where they came from, whatever the source."""

import datetime as dt
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.options import Report
from dfa4sil.study.wording import fold, listing, quote, suggest, tidy

Cells = NDArray[Any]
# What pandas and readr call a column that had no name.
_NAMELESS = re.compile(r"Unnamed: \d+|\.\.\.\d+")
# R keeps an integer NA as this number, and reticulate hands it over as it is.
_R_INTEGER_NA = -(2**31)
_NO_SUBJECT = (
    " If it names only samples, give their subjects and times in samples=. `dfa4sil check FILE` "
    "describes a file and suggests a call."
)


@attrs.frozen(eq=False)
class Aside:
    """A row that describes the columns, such as their units or limits, and is no sample."""

    label: str
    cells: Cells
    row: Any


@attrs.frozen(slots=False, eq=False)
class Table:
    """A table before its cells are understood.

    Attributes:
        source: What messages call it.
        names: The tidy header; "" where a column has no name.
        columns: Arrays of numbers, or of objects in which text is stripped and a blank is "".
        rows: What the user would call each row: its line number, or its index label.
        row_word: "line" or "row".
        delimiter: That of a text file.
        in_memory: Whether the cells came typed, from a DataFrame or an array.
        categories: The types of categorical columns, by position.
        merged: (column, first row, last row) of cells merged downwards, in the numbers of `rows`.
        asides: The rows that describe the columns.
        attributes: The columns that the layout shows to be no biomarkers.
        unread: Why a column could not be read, by its name. It is refused where it is used.
        listed: The table while it had the rows that are no visits, which may describe a subject.
        column_word: What the file has where this table has a column.
        about: How a file with named columns was opened, for the Study's `source`.
        doubt: Something that the user must be told, if this table is used.
    """

    source: str
    names: list[str]
    columns: list[Cells]
    rows: Cells
    row_word: str = "row"
    delimiter: str | None = None
    in_memory: bool = False
    categories: dict[int, pd.CategoricalDtype] = attrs.field(factory=dict)
    merged: Sequence[tuple[int, int, int]] = ()
    asides: Sequence[Aside] = ()
    attributes: frozenset[int] = frozenset()
    unread: dict[str, str] = attrs.field(factory=dict)
    listed: "Table | None" = None
    column_word: str = "column"
    about: str = ""
    doubt: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for j, name in enumerate(self.names):
            found[fold(name)].append(j)
        return dict(found)

    @property
    def has_row_names(self) -> bool:
        """Whether `rows` is an index of names, which may serve as one more column."""
        return self.in_memory and self.rows.dtype == object

    def has(self, name: str) -> bool:
        """Whether a column has this name, spaces and letter case aside."""
        return fold(name) in self._by_name

    def find(self, name: str, option: str) -> int:
        """The position of the column that `option` names. An exact match comes first."""
        loose = self._by_name.get(fold(name), [])
        found = [j for j in loose if self.names[j] == name] or loose
        if not found:
            known = [name for name in self.names if name]
            close = suggest(name, known)
            raise Dfa4silError(
                f"There is no {self.column_word} {quote(name)} in {self.source}."
                f"{close} Its {self.column_word}s are {listing(known, 12)}. Correct "
                f"{option}=, or the header.{_NO_SUBJECT * (option == 'subject' and not close)}"
            )
        if len(found) > 1:
            raise Dfa4silError(
                f"Columns {found[0] + 1} and {found[1] + 1} of {self.source} are both called "
                f"{quote(name)}. Rename or remove one."
            )
        if option != "ignore":
            self.check_readable(found[0])
        return found[0]

    def find_any(self, names: Iterable[str], option: str) -> list[int]:
        """The positions of those of the columns that this table has."""
        return [self.find(name, option) for name in names if self.has(name)]

    def check_readable(self, j: int) -> None:
        """Refuse a column that is among the `unread`."""
        if fault := self.unread.get(self.names[j]):
            raise Dfa4silError(
                f"Column {quote(self.names[j])} of {self.source} {fault}, which cannot be read "
                "here. Convert it to plain numbers, dates or text, or leave it out with "
                f"ignore={list(self.unread)}."
            )

    def place(self, row: int, column: int | None = None) -> str:
        """Such as "column 'crp', line 12 of visits.csv"."""
        where = f"{self.row_word} {self.rows[row]} of {self.source}"
        if column is None or not self.column_word:
            return where
        return f"{self.column_word} {quote(self.names[column])}, {where}"

    def places(self, rows: Iterable[int]) -> str:
        """Such as "lines 3, 8 and 2 more of visits.csv"."""
        labels = [str(self.rows[row]) for row in rows]
        more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
        word = self.row_word + "s" * (len(labels) > 1)
        return f"{word} {', '.join(labels[:5])}{more} of {self.source}"

    def take(self, rows: Cells) -> "Table":
        """These rows, by position or by mask."""
        if rows.dtype == bool and rows.all():
            return self
        return attrs.evolve(self, columns=[c[rows] for c in self.columns], rows=self.rows[rows])

    def keep(self, columns: Sequence[int]) -> "Table":
        """These columns, and nothing that describes them."""
        return attrs.evolve(
            self,
            names=[self.names[j] for j in columns],
            columns=[self.columns[j] for j in columns],
            categories={
                i: self.categories[j] for i, j in enumerate(columns) if j in self.categories
            },
            attributes=frozenset(),
            merged=(),
            asides=(),
        )

    def with_column(self, j: int, cells: Cells) -> "Table":
        """With other cells in column j."""
        return attrs.evolve(self, columns=[*self.columns[:j], cells, *self.columns[j + 1 :]])

    def set_aside(self, labels: dict[int, str]) -> "Table":
        """With the rows at these positions moved to `asides`, under their labels."""
        moved = [
            Aside(label, objects([column[i] for column in self.columns]), self.rows[i])
            for i, label in labels.items()
        ]
        kept = self.take(~np.isin(np.arange(len(self)), list(labels)))
        return attrs.evolve(kept, asides=[*self.asides, *moved])

    def unmerged(self, columns: Collection[int], report: Report) -> "Table":
        """With each merged cell of `columns` repeated on all the rows that it covers."""
        filled = {j: self.columns[j].copy() for j, _, _ in self.merged if j in columns}
        for j, first, last in self.merged:
            top, end = np.searchsorted(self.rows, [first, last + 1])
            if j in filled and top < end and self.rows[top] == first:
                filled[j][top:end] = filled[j][top]
        if filled:
            names = listing(self.names[j] for j in filled)
            report.facts.append(f"Merged cells: those of {names} hold for each row they cover")
        rest = [entry for entry in self.merged if entry[0] not in filled]
        cells = [filled.get(j, column) for j, column in enumerate(self.columns)]
        return attrs.evolve(self, columns=cells, merged=rest)


def blanks(cells: Cells) -> NDArray[np.bool_]:
    """True where a cell holds nothing at all."""
    return np.asarray(cells == "" if cells.dtype == object else np.isnan(cells), dtype=bool)


def objects(cells: Sequence[Any]) -> Cells:
    """A one-dimensional array of objects, whatever they are."""
    return np.fromiter(cells, dtype=object, count=len(cells))


def match_key(cell: Any) -> str:
    """A cell in the form in which names are compared."""
    if type(cell) is str and cell.isascii():
        return " ".join(cell.lower().split())
    return fold(as_identifier(cell))


def plain_text(text: str) -> str:
    """Text with no space round it, and each accent in Unicode's composed spelling."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip()


def from_frame(frame: pd.DataFrame, source: str = "the DataFrame") -> Table:
    """A DataFrame's columns, and its index levels where they have names."""
    if frame.columns.nlevels > 1:
        joined = [" ".join(filter(None, map(column_name, levels))) for levels in frame.columns]
        frame = frame.set_axis(joined, axis=1)
    size_limits.check_shape(len(frame), frame.shape[1], source[:1].upper() + source[1:])
    named = list(frame.items())
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            named.append((name, pd.Series(frame.index.get_level_values(level))))
    plain = frame.index.is_unique and frame.index.nlevels == 1
    return Table(
        source,
        [column_name(name) for name, _ in named],
        [_frame_cells(column) for _, column in named],
        frame.index.to_numpy() if plain else np.arange(len(frame)),
        row_word="row" if plain else "position",
        in_memory=True,
        categories={
            j: column.dtype
            for j, (_, column) in enumerate(named)
            if isinstance(column.dtype, pd.CategoricalDtype)
        },
    )


def column_name(cell: Any) -> str:
    """A header cell as a tidy name, or "" if it is none."""
    name = tidy(as_identifier(cell))
    return "" if _NAMELESS.fullmatch(name) else name


def _frame_cells(column: pd.Series) -> Cells:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        cells = column.to_numpy()
        if cells.dtype.kind == "i" and (absent := cells == _R_INTEGER_NA).any():
            return _frame_cells(column.astype("Int64").mask(absent))
        # R's NA is a signalling NaN, which makes all arithmetic on it warn.
        return np.where(cells == cells, cells, np.nan) if cells.dtype.kind == "f" else cells
    if isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        codes, distinct = pd.factorize(column)
        return objects([*map(_plain_cell, distinct.astype(object)), ""])[codes]
    return objects(
        [
            "" if gap else _plain_cell(cell)
            for cell, gap in zip(column.astype(object), column.isna(), strict=True)
        ]
    )


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "backslashreplace")
    if isinstance(cell, str):
        return plain_text(str(cell))
    if type(cell) is dt.datetime and cell.tzinfo is not None:
        # Within one zone, Python takes the two hours at the end of summer time for equal.
        return cell.astimezone(dt.UTC)
    return cell if pd.api.types.is_scalar(cell) else str(cell)
