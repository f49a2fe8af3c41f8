"""Telling which layout a source is in, and reading it so."""

import re
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.containers.sources import as_table, open_source
from dfa4sil.study.reading.grid import HEADER_SEARCH_ROWS, Grid, Page, header_rank, with_header
from dfa4sil.study.reading.layouts.by_measurement import read_long, refuse_if_long
from dfa4sil.study.reading.layouts.by_subject import VALUE, under_two_rows, unfolded
from dfa4sil.study.reading.layouts.by_visit import read_wide
from dfa4sil.study.reading.layouts.detection_limits import bound_by_extremes
from dfa4sil.study.reading.layouts.matrix import read_matrix, split_matrix
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.sample_sheet import read_with_sheet
from dfa4sil.study.reading.layouts.stacked import under_names
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.rows import key_columns, usable_rows
from dfa4sil.study.reading.table import Table, blanks, match_key
from dfa4sil.study.wording import listing

_LABEL_COLUMNS = 50
_ASSAYED = re.compile(r"(?i)z?otu|asv|gene|ens|met|feat|prot|lip|comp|var|peak|mark|bio|[xvf]0")


def read_rows(
    source: Any, sheet: str | int | None, samples: Any, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """The rows that have a subject and a time, and their values."""
    if samples is not None:
        plain = attrs.evolve(options, biomarker_column=(), biomarkers=None)
        table = _visits(_page(samples, None, options, report, "samples"), plain, report)
        table, found = read_with_sheet(source, sheet, table, options, report)
    else:
        page = _page(source, sheet, options, report)
        page = page.titled(options.layer) if isinstance(page, Grid) else page
        table, found = _read_alone(page, options, report)
    if found.sides is not None:
        own = np.arange(len(found.biomarkers)) if found.which is None else found.which[:, None]
        groups = np.broadcast_to(own, found.values.shape)
        bound_by_extremes(found.values, found.sides, groups, found.biomarkers, report)
    return table, found


def _page(
    source: Any,
    sheet: str | int | None,
    options: Options,
    report: Report,
    option: str | None = None,
) -> Page:
    wanted = [options.subject, options.time]
    book, sheet = open_source(source, wanted, options, report, sheet)

    def rank(page: Page) -> tuple[float, ...]:
        held, filled = header_rank(page, wanted)
        return (1.5, 0) if held < 2 and _label_column(page, options) is not None else (held, filled)

    return book.choose(sheet, rank, report, option)


def _visits(page: Page, options: Options, report: Report) -> Table:
    page, top = with_header(page, [options.subject, options.time])
    if isinstance(page, Grid):
        return under_names(page, top, options, report)
    return as_table(page, top, options, report)


def _read_alone(page: Page, options: Options, report: Report) -> tuple[Table, Measurements]:
    held, table = header_rank(page, [options.subject, options.time])[0], None
    j = _label_column(page, options) if held < 2 else None
    if held < 2 and isinstance(page, Grid) and header_rank(page, [options.subject])[0]:
        grid, top = with_header(page, [options.subject])
        if isinstance(grid, Grid) and (j is None or _heads_subjects(grid, top, j, report)):
            table = under_two_rows(grid, top, options, report)
    if table is None and j is not None:
        return _read_transposed(page, j, options, report)
    if options.value_column is not None:
        table = _visits(page, attrs.evolve(options, biomarker_column=()), report)
        return _read_long(table, options, report)
    folded = _visits(page, options, report) if table is None else table
    table = unfolded(folded, options, report)
    if options.biomarker_column and table is not folded and table.has(VALUE):
        return _read_long(table, attrs.evolve(options, value_column=VALUE), report)
    if table.has(options.subject) and table.has(options.time):
        keys = [table.find(name, "subject") for name in (*options.identifying, options.time)]
        refuse_if_long(table, keys, options)
    if options.biomarker_column and not folded.attributes:
        raise Dfa4silError(
            "A table with one row a measurement needs both biomarker_column= and value_column=."
        )
    table = usable_rows(table, options, report)
    return table, read_wide(table, key_columns(table, options), options, report)


def _read_long(table: Table, options: Options, report: Report) -> tuple[Table, Measurements]:
    table = usable_rows(table, options, report)
    rows, found = read_long(table, options, report)
    return table.take(rows), found


def _label_column(page: Page, options: Options) -> int | None:
    """The column in which the subject and the time are labels of rows. An index comes last."""
    if isinstance(page, Grid):
        columns = dict(enumerate(page.cells[:HEADER_SEARCH_ROWS, :_LABEL_COLUMNS].T.tolist()))
    else:
        firsts = enumerate(page.columns[:_LABEL_COLUMNS])
        columns = {j: [page.names[j], *cells[:HEADER_SEARCH_ROWS]] for j, cells in firsts}
        columns[len(page.names)] = page.rows[:HEADER_SEARCH_ROWS].tolist()
    wanted = {match_key(options.subject), match_key(options.time)}
    found = (j for j, cells in columns.items() if wanted <= set(map(match_key, cells)))
    return next(found, None) if len(wanted) == 2 else None


def _heads_subjects(grid: Grid, top: int, j: int, report: Report) -> bool:
    """Whether the subjects run down from the cell with their label, though the time is a row's.

    They do if nothing follows it in its row. Otherwise they must be numbered alike, as the row's
    cells are not, and only the row of times may be above it.
    """
    row, column = (
        set(spelt(c)) - {""} for c in (grid.cells[top, j + 1 :], grid.cells[top + 1 :, j])
    )
    down, along = ({re.sub(r"\d+", "0", name) for name in names} for names in (column, row))
    above = ((grid.cells[:top] != "").sum(axis=1) > 2).sum()
    numbered = len(down) == 1 < len(column) and not _ASSAYED.match(min(down))
    if row and above == 1 and numbered and not any(name.endswith("0") for name in along):
        report.warn(
            f"Took {listing(sorted(column), 3)} for the subjects. If those are "
            f"{listing(sorted(row), 3)}, put their row above that of the times."
        )
        return True
    return not row


def _read_transposed(
    page: Page, j: int, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """One column a visit, with the subjects and the times in rows of the same table."""
    wanted = {match_key(options.subject), match_key(options.time)}
    if isinstance(page, Grid):
        head = page.cells[:HEADER_SEARCH_ROWS]
        keys = [i for i, cell in enumerate(head[:, j]) if match_key(cell) in wanted]
        samples = (j + 1 + np.flatnonzero((head[keys, j + 1 :] != "").any(axis=0))).tolist()
        top = int(np.argmax(2 * (head[:, samples] != "").sum(axis=1) >= len(samples)))
        page = page.with_row_names(top, report)
    else:
        start, top = (j + 1) % (len(page.names) + 1), 0
        samples = [i for i in range(start, len(page.names)) if not blanks(page.columns[i]).all()]
    if not samples:
        raise Dfa4silError(
            f"The subject and the time are rows of {page.source}, but no visit follows them. Give "
            "one column for each."
        )
    matrix = split_matrix(page, top, samples, options, report)
    table = usable_rows(matrix.described.take(np.array(samples)), options, report)
    report.facts.append("Layout: one column a visit, with the subject and the time in rows")
    found = read_matrix(matrix, samples, table.rows - 1, options, report)
    return table, attrs.evolve(found, source=table)
