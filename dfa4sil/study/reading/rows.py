"""The rows that are visits: those that have a subject and a time, and that `where` keeps."""

import re
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.codes import without_codes, words_only
from dfa4sil.study.reading.cells.labels import with_labels_as_times
from dfa4sil.study.reading.cells.numbers import MISSING_TEXT, looks_numeric, missing_cells
from dfa4sil.study.reading.layouts.detection_limits import LIMIT_NAME
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.controls import SUMMARY
from dfa4sil.study.reading.screening.units import UNIT
from dfa4sil.study.reading.subjects import fill_subjects
from dfa4sil.study.reading.table import Cells, Table, blanks, match_key
from dfa4sil.study.wording import count, listing, quote


def key_columns(table: Table, options: Options) -> set[int]:
    """The columns of the subject, the time and whatever else describes a visit."""
    keys = {table.find(options.subject, "subject"), table.find(options.time, "time")}
    return keys | set(table.find_any(options.describing, "covariates"))


def usable_rows(table: Table, options: Options, report: Report) -> Table:
    """With a subject and a time on every row, and labels of visits turned into times."""
    subject, time = table.find(options.subject, "subject"), table.find(options.time, "time")
    if subject == time:
        raise Dfa4silError(f"subject= and time= both name {quote(options.time)}. Correct one.")
    for name in options.series:
        table.find(name, "subject")
    keys = key_columns(table, options)
    tests = set(table.find_any(options.biomarker_column, "biomarker_column"))
    table = table.unmerged(keys | tests, report)
    table = _without_summaries(table, subject, report)
    table = without_codes(table, time, options, report, timed=True)
    measuring, options = options, words_only(options)
    table = table.set_aside(_describing_rows(table, subject, time, options))
    dated = _dated_rows(table, subject, time, options)
    wanted = matches_where(table, options, report)
    blank = missing_cells(table.columns[subject], attrs.evolve(options, missing=()), MISSING_TEXT)
    if options.drop_blank_subjects and (blank := blank & dated).any():
        report.notes.append(
            f"Dropped {count(int(blank.sum()), 'row')} with no subject: "
            f"{table.places(np.flatnonzero(blank))}."
        )
        wanted = wanted & ~blank
    table = fill_subjects(table, subject, dated & wanted, options, report)
    # A form that is filled in once has a row of its own, which where= may know nothing of.
    asked = [blanks(table.columns[j]) for j in table.find_any(options.where, "where")]
    listed = table.take(wanted | (~dated & np.all(asked, axis=0)))
    table, dated = table.take(wanted), dated[wanted]
    _report_undated(table, dated, subject, keys, measuring, report)
    if tests and options.value_column and table.has(options.value_column):
        measured = [*tests, table.find(options.value_column, "value_column")]
        dated = dated & ~np.all([blanks(table.columns[j]) for j in measured], axis=0)
    table = with_labels_as_times(table.take(dated), time, options, report)
    if not len(table):
        raise Dfa4silError(
            f"No row of {table.source} is left with a subject and a time. Check where= and "
            "visit_times=."
        )
    return attrs.evolve(table, listed=listed)


def matches_where(
    table: Table, options: Options, report: Report, settled: Table | None = None
) -> Cells:
    """True for the rows that `where` keeps, by this table's columns that `settled` lacks."""
    kept = np.ones(len(table), dtype=bool)
    for name, values in options.where.items():
        if not table.has(name) or (settled is not None and settled.has(name)):
            continue
        cells = spelt(table.columns[table.find(name, "where")])
        keys = {cell: match_key(cell) for cell in dict.fromkeys(cells)}
        asked = {match_key("" if value is None else value): value for value in values}
        if absent := [value for key, value in asked.items() if key not in keys.values()]:
            raise Dfa4silError(
                f"{quote(name)} is never {listing(absent)} in {table.source}: it is "
                f"{listing(keys)}. Correct where=."
            )
        matching = np.array([keys[cell] in asked for cell in cells], dtype=bool)
        report.notes.append(
            f"Passed over {count(int((kept & ~matching).sum()), table.row_word)} of {table.source} "
            f"where {quote(name)} is not {listing(values)}."
        )
        kept &= matching
    if options.where and not kept.any():
        raise Dfa4silError(f"Nothing in {table.source} meets all of where=. Ask for less.")
    return kept


def _without_summaries(table: Table, subject: int, report: Report) -> Table:
    """Less the rows such as "Total" and "Mean" at the foot of a table, which are no subjects."""
    labels = table.columns[subject].tolist()
    end = len(labels)
    while end > 1 and SUMMARY.fullmatch(str(labels[end - 1])):
        # One row of the file may have become several visits.
        same = [row for row, label in enumerate(labels) if label == labels[end - 1]]
        if len(set(table.rows[same].tolist())) > 1:
            break
        end = same[0]
    if end < len(labels):
        names = list(dict.fromkeys(labels[end:]))
        report.warn(
            f"Dropped {count(len(names), 'summary row')} ({listing(names)}): "
            f"{table.places(range(end, len(labels)))}."
        )
    return table.take(np.arange(len(labels)) < end)


def _describing_rows(table: Table, subject: int, time: int, options: Options) -> dict[int, str]:
    """The rows of limits, which have such a label and no time, and a first row of units."""
    found: dict[int, str] = {}
    named = set(map(match_key, options.limits))
    if options.value_column is not None:
        return found
    for i in np.flatnonzero(missing_cells(table.columns[time], options))[-100:].tolist():
        for cell in (table.columns[subject][i], table.columns[0][i]):
            if isinstance(cell, str) and (LIMIT_NAME.fullmatch(cell) or match_key(cell) in named):
                found[i] = cell
    first: list[Any] = [column[0] for column in table.columns] if len(table) > 1 else [0]
    if (
        all(isinstance(cell, str) and not looks_numeric(cell) for cell in first)
        and re.fullmatch(r"(?i)|units?", first[subject])
        and not re.search(r"\d", first[time])
        and any(map(UNIT.fullmatch, first))
    ):
        found[0] = "unit"
    return found


def _dated_rows(table: Table, subject: int, time: int, options: Options) -> Cells:
    """True for rows with a time. A line of units under the header has none."""
    dated = ~missing_cells(table.columns[time], options)
    if len(table) and dated[0] and blanks(table.columns[subject])[0]:
        cells = [column[0] for column in table.columns]
        if all(isinstance(cell, str) and not looks_numeric(cell) for cell in cells):
            dated[0] = any(character.isdigit() for character in cells[time])
    if not dated.any():
        raise Dfa4silError(
            f"No row of {table.source} has a time in column {quote(table.names[time])}. Give a row "
            "for each visit below the header, and check time=."
        )
    return dated


def _report_undated(
    table: Table, dated: Cells, subject: int, keys: set[int], options: Options, report: Report
) -> None:
    """Report the rows that have no time; apart from the rest, those that hold no number either."""
    rows = np.flatnonzero(~dated)
    if not len(rows):
        return
    gone = table.take(rows)
    valued = np.zeros(len(rows), dtype=bool)
    for j, cells in enumerate(gone.columns):
        if j not in keys and table.names[j]:
            valued |= ~missing_cells(cells, options) & [looks_numeric(c) for c in cells.tolist()]
    for chosen, kind in ((rows[~valued], "empty row"), (rows[valued], "undated row")):
        if len(chosen):
            why = "no time and no biomarker" if kind == "empty row" else "values but no time"
            report.warn(f"Dropped {count(len(chosen), kind)} ({why}): {table.places(chosen)}.")
    named = gone.columns[subject][~blanks(gone.columns[subject])]
    lost = set(named.tolist()) - set(table.columns[subject][dated].tolist())
    if lost:
        report.warn(f"That drops {count(len(lost), 'subject')} with no dated row.")
