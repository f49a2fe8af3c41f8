"""The cells of a text file or a sheet, before it is known which row is the header."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.kinds import is_result
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Cells, Table, column_name, match_key, objects
from dfa4sil.study.wording import count, quote

HEADER_SEARCH_ROWS = 200
_HEADER_SEARCH_CELLS = 1_000_000
# Lines such as ^TABLE_BEGIN, MS_METABOLITE_DATA_START and !series_matrix_table_end.
START_MARKER = re.compile(r"(?i)[\^!#]*(?:\w+_)?(?:begin|start)(?:_\w+)?|\[(?:data|results)\]")
END_MARKER = re.compile(r"(?i)[\^!#]*(?:\w+_)?end(?:_\w+)?|\[[\w ]+\]")
_REMARK = re.compile(r"[#*].*[A-Za-z]|.*:$")


@attrs.frozen(eq=False)
class Grid:
    """A rectangle of raw cells, in which text is stripped and a blank is "".

    Attributes:
        source: What messages call it.
        about: How it was opened, for the Study's `source`.
        cells: Shape (rows, columns).
        rows: Each row's number in the file.
        row_word: "line" or "row".
        delimiter: That of a text file.
        lengths: The cells that each line of a text file had before it was padded.
        merged: (first row, first column, last row, last column), in the numbers of `rows`.
        doubt: A guess that the user must be told of, if this grid is used.
    """

    source: str
    about: str
    cells: Cells
    rows: Cells
    row_word: str = "row"
    delimiter: str | None = None
    lengths: Cells | None = None
    merged: Sequence[tuple[int, int, int, int]] = ()
    doubt: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def sections(self) -> list["Grid"]:
        """The stretches that follow a start marker, each up to the next marker."""
        if not self.cells.size:
            return []
        marks = [
            (i, bool(START_MARKER.fullmatch(cell)))
            for i, cell in enumerate(self.cells[:, 0].tolist())
            if type(cell) is str
            and (START_MARKER.fullmatch(cell) or END_MARKER.fullmatch(cell))
            and (self.cells[i, 1:] == "").all()
        ]
        ends = [i for i, _ in marks[1:]] + [len(self)]
        parts = [slice(i + 1, end) for (i, opens), end in zip(marks, ends, strict=False) if opens]
        return [self._part(part) for part in parts if part.start < part.stop]

    def blocks(self) -> list[tuple[list[Any], int, int]]:
        """The cells of each short row that is a title, and the start and end of the rows under it.

        They end at a blank row, or at a title that begins alike.
        """
        filled, found = (self.cells != "").sum(axis=1), []
        used, short = np.flatnonzero(filled), filled <= 2
        if self.cells.shape[1] > 3:
            # A column that was added at the right may have filled a cell of each title too.
            opens = np.append(True, filled[:-1] == 0) & (filled < np.roll(filled, -1))
            rows = np.flatnonzero(opens & (self.cells[:, 2] == "") & (self.cells[:, -1] != ""))
            labels = Counter(self.cells[rows, 0].tolist())
            short[rows] |= np.array([c != "" and labels[c] > 1 for c in self.cells[rows, 0]], bool)
        for at in np.flatnonzero(short[used[:-1]])[:HEADER_SEARCH_ROWS].tolist():
            title, start = self.cells[used[at]], int(used[at + 1])
            alike = short[start:] & (self.cells[start:, 0] == title[0]) & (title[0] != "")
            ends = np.flatnonzero((filled[start:] == 0) | alike)
            end = start + int(ends[0]) if len(ends) else len(self)
            found += [(title[title != ""].tolist(), start, end)] * (end > start)
        return found

    def titled(self, title: str | None) -> "Grid":
        """The block with this title, or else the whole."""
        for cells, start, end in self.blocks() if title is not None else ():
            if match_key(title) in map(match_key, cells):
                return self._part(slice(start, end))
        return self

    def _part(self, part: slice) -> "Grid":
        rows = self.rows[part]
        return attrs.evolve(
            self,
            about=f"{self.about}, the block on {self.row_word}s {rows[0]}-{rows[-1]}",
            cells=self.cells[part],
            rows=rows,
            lengths=None if self.lengths is None else self.lengths[part],
        )

    def narrowed(self, score: Callable[["Grid"], float]) -> "Grid":
        """The one marked section that is as good as the whole, or else the whole."""
        if not (sections := self.sections()):
            return self
        whole = score(self)
        good = [section for section in sections if score(section) >= max(whole, 1)]
        return good[0] if len(good) == 1 else self

    def spread(self, i: int) -> Cells:
        """Row i, with each cell that is merged sideways repeated under all that it covers."""
        row = self.cells[i].copy()
        for first, left, _, right in self.merged:
            if first == self.rows[i] and left < len(row):
                row[left : right + 1] = row[left]
        return row

    def with_row_names(self, top: int, report: Report) -> "Grid":
        """With the header on row `top` moved right, if it lacks a cell for R's row names."""
        if self.lengths is None or (width := int(self.lengths[top])) >= self.cells.shape[1]:
            return self
        full = top + 1 + np.flatnonzero((self.cells[top + 1 :, 1:] != "").any(axis=1))
        if (
            set(self.lengths[full].tolist()) != {width + 1}
            or (self.cells[full, width] == "").all()
            or len(set(self.cells[full, 0].tolist())) < len(full)
        ):
            return self
        report.notes.append(
            f"The header of {self.source} is one cell short, so rows begin with a name."
        )
        cells, lengths = self.cells.copy(), self.lengths.copy()
        cells[top], lengths[top] = np.roll(cells[top], 1), width + 1
        return attrs.evolve(self, cells=cells, lengths=lengths)

    def table(self, top: int, options: Options, report: Report) -> Table:
        """The table under the header on row `top`."""
        grid = self.with_row_names(top, report)
        if options.value_column is not None:
            return grid.results(grid.cells[top], [top], options, report)
        body = np.arange(top + 1, len(self))
        return grid._table_of(grid.cells[top], [top], body, options, report)

    def _without_notes(self, body: Cells, report: Report) -> Cells:
        """Those rows of results less remarks: a cell or two of words, set off by a blank row.

        A visit takes three cells. The row of types in QIIME's sample sheets is a remark too.
        """
        filled = (self.cells[body] != "").sum(axis=1)
        notes, apart = list[int](), False
        for i in np.flatnonzero(filled <= 2).tolist():
            cells = [cell for cell in self.cells[body[i]].tolist() if cell != ""]
            follows = apart and (not filled[i - 1] or notes[-1:] == [i - 1])
            titled = bool(cells) and bool(_REMARK.match(str(cells[0])))
            worded = all(isinstance(cell, str) and not is_result(cell) for cell in cells)
            if cells and follows and (worded or titled) and filled[:i].max(initial=0) > 2:
                notes.append(i)
            apart = apart or not cells
        if len(body) and str(self.cells[body[0], 0]).startswith("#q2:"):
            notes.insert(0, 0)
        if notes:
            first = next(cell for cell in self.cells[body[notes[0]]].tolist() if cell != "")
            report.warn(
                f"Skipped {count(len(notes), self.row_word)} of remarks in {self.source}, from "
                f"{quote(first)} on {self.row_word} {self.rows[body[notes[0]]]}."
            )
        return np.delete(body, notes)

    def results(
        self, header: Cells, tops: Sequence[int], options: Options, report: Report
    ) -> Table:
        """The table of visits or biomarkers below the header, which is from the rows `tops`."""
        body = self._without_notes(np.arange(max(tops) + 1, len(self)), report)
        return self._table_of(header, tops, body, options, report)

    def _table_of(
        self, header: Cells, tops: Sequence[int], body: Cells, options: Options, report: Report
    ) -> Table:
        """The `body` rows, less blank ones and repeats of the header, which is from `tops`."""
        width = len(header)
        if self.lengths is not None:
            width = int(self.lengths[list(tops)].max())
            self._check_lengths(header[:width], body, options.ragged, report)
        report.facts.append(f"{self.about}, header on {self.row_word} {self.rows[tops[0]]}")
        cells = self.cells[body, :width]
        table = Table(
            self.source,
            [column_name(cell) for cell in header[:width]],
            list(cells.T),
            self.rows[body],
            row_word=self.row_word,
            delimiter=self.delimiter,
            merged=[(j, top, end) for top, j, end, _ in self.merged if end > top and j < width],
        )
        blank = (cells == "").all(axis=1)
        again = (cells == objects(list(self.cells[tops[0], :width]))).all(axis=1) & ~blank
        if blank.any():
            report.notes.append(f"Skipped {count(int(blank.sum()), 'blank row')} in {self.source}.")
        if again.any():
            report.notes.append(
                f"Skipped the header's repeat at {table.places(np.flatnonzero(again))}."
            )
        return table.take(~blank & ~again)

    def _check_lengths(self, header: Cells, body: Cells, ragged: bool, report: Report) -> None:
        """A line of another length has lost or gained a delimiter, which shifts its cells.

        Lines with a single cell are remarks, and are left to be dropped later.
        """
        assert self.lengths is not None
        filled, width = (self.cells != "")[body], len(header)
        full = filled[:, 1:].any(axis=1)
        lengths, spills = self.lengths[body][full], filled[full, width:].any(axis=1)
        named = max((j + 1 for j, cell in enumerate(header) if cell), default=1)
        tally = Counter(lengths.tolist())
        usual = width if width in tally or not tally else tally.most_common(1)[0][0]
        odd = spills | (lengths != usual) | (lengths < named)
        if (refused := spills if ragged else odd).any():
            i = int(np.argmax(refused))
            mend = (
                "Put quotes round any cell that holds the delimiter, such as a decimal comma."
                if spills[i]
                else "Restore the lost cell. Only if it was an empty one at the end of the line, "
                "give ragged=True."
            )
            raise Dfa4silError(
                f"Line {self.rows[body][full][i]} of {self.source} has "
                f"{count(int(lengths[i]), 'cell')}, but the header has {width}, so its values may "
                f"stand in the wrong columns. {mend}"
            )
        if odd.any():
            report.notes.append(
                f"Evened out {count(int(odd.sum()), 'line')} of another length with empty cells."
            )


Page = Grid | Table


def searched(rows: Iterable[Sequence[Any]]) -> Iterable[list[str]]:
    """The first rows, in the form in which names are compared."""
    cells = 0
    for _, row in zip(range(HEADER_SEARCH_ROWS), rows, strict=False):
        yield [match_key(cell) for cell in row]
        if (cells := cells + len(row)) > _HEADER_SEARCH_CELLS:
            return


def find_header(rows: Iterable[Sequence[Any]], wanted: Collection[str]) -> tuple[int, int, int]:
    """The first row that holds the most `wanted` names: (names held, cells filled, position).

    Where no row holds any, the first of the fullest rows, so that a message can show it.
    """
    keys = set(map(match_key, wanted))
    best, may_be_short = (0, 0, 0), False
    for position, cells in enumerate(searched(rows)):
        held, filled = len(keys.intersection(cells) - {""}), len(cells) - cells.count("")
        # R and pandas give the row names' column no name, so their header is one cell short.
        if held > best[0] or (not best[0] and filled > best[1] + may_be_short):
            may_be_short = not keys and (filled > 1 or (filled == 1 and not cells[0]))
            best = (held, filled, position)
        if keys and held == len(keys):
            break
    return best


def header_rank(page: Page, wanted: Collection[str]) -> tuple[int, int]:
    """How many `wanted` names a page's header holds; with none, how full it is."""
    if isinstance(page, Table):
        held, filled, _ = find_header([page.names], wanted)
    else:
        held, filled, _ = max(find_header(part.cells, wanted) for part in [page, *page.sections()])
    return held, 0 if held else filled


def with_header(page: Page, wanted: Collection[str]) -> tuple[Page, int]:
    """The page, or its marked section, that holds the `wanted` names, and their row there."""
    if isinstance(page, Table):
        return page, 0
    grid = page.narrowed(lambda part: find_header(part.cells, wanted)[0])
    return grid, find_header(grid.cells, wanted)[2]
