"""From rows in any order to visits in order, with what is unusable dropped and reported."""

import re
from collections.abc import Sequence

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.merging import merge_rows, run_starts
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.numbers import looks_numeric, missing_cells
from dfa4sil.study.reading.layouts.basic import Measurements
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Cells, Table, blanks
from dfa4sil.study.wording import count, listing, quote

_SUMMARY = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|mean|average|median|sd|count|min|max):?")
_CODES = (-99, -999, -9999, -99999)


def without_summaries(table: Table, subject: int, report: Report) -> Table:
    """Less the rows such as "Total" and "Mean" at the foot of a table, which are no subjects."""
    labels = table.columns[subject].tolist()
    end = len(labels)
    while (
        end > 1 and _SUMMARY.fullmatch(str(labels[end - 1])) and labels.count(labels[end - 1]) == 1
    ):
        end -= 1
    if end < len(labels):
        report.warn(
            f"Dropped {count(len(labels) - end, 'summary row')} ({listing(labels[end:])}): "
            f"{table.places(range(end, len(labels)))}."
        )
    return table.take(np.arange(len(labels)) < end)


def dated_rows(table: Table, subject: int, time: int, options: Options) -> Cells:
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


def report_undated(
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
            why = "no time and no value" if kind == "empty row" else "values but no time"
            report.warn(f"Dropped {count(len(chosen), kind)} ({why}): {table.places(chosen)}.")
    named = gone.columns[subject][~blanks(gone.columns[subject])]
    lost = set(named.tolist()) - set(table.columns[subject][dated].tolist())
    if lost:
        report.warn(f"That drops {count(len(lost), 'subject')} with no dated row.")


def collect_visits(
    table: Table,
    subjects: Sequence[str],
    owners: Cells,
    times: Cells,
    found: Measurements,
    options: Options,
    report: Report,
) -> tuple[Cells, Cells, Cells]:
    """The owner, time and values of each visit, sorted by subject and then by time."""
    keys = [owners, times] if found.which is None else [owners, times, found.which]
    order = np.lexsort(keys[::-1])
    keys = [key[order] for key in keys]
    starts = run_starts(*keys)
    repeats = int((~starts).sum())
    if repeats and options.repeats is None:
        second = int(np.argmin(starts))
        rows = order[second - 1 : second + 1]
        what, hint = "appears", ""
        if found.which is not None:
            what = f"has {quote(found.biomarkers[found.which[rows[0]]])}"
        elif 2 * repeats >= len(table):
            hint = " If each row is one measurement, give biomarker_column= and value_column=."
        time = table.columns[table.find(options.time, "time")][rows[0]]
        raise Dfa4silError(
            f"Subject {quote(subjects[owners[rows[0]]])} {what} twice at time {time}, at "
            f"{table.places(rows)} ({count(repeats, 'repeat')} in all). Remove the duplicate, or "
            f"merge such rows with repeats='mean', 'median', 'first' or 'last'.{hint}"
        )
    if repeats:
        report.notes.append(f"Merged {count(repeats, 'repeated row')} by {options.repeats!r}.")
    values = merge_rows(found.values[order], starts, options.repeats or "mean")
    keys = [key[starts] for key in keys]
    if found.which is None:
        return keys[0], keys[1], values
    starts = run_starts(*keys[:2])
    shape = (int(starts.sum()), len(found.biomarkers))
    size_limits.check_cells(
        shape[0] * shape[1],
        f"The study of {shape[0]:,} visits by {shape[1]:,} biomarkers",
        mend="Check biomarker_column=, or choose fewer with biomarkers=.",
    )
    wide = np.full(shape, np.nan)
    wide[np.cumsum(starts) - 1, keys[2]] = values[:, 0]
    return keys[0][starts], keys[1][starts], wide


def screen_biomarkers(
    names: Sequence[str], values: Cells, owners: Cells, options: Options, report: Report
) -> Cells:
    """True for the biomarkers to keep. Those that look wrong are reported.

    Named biomarkers are always kept, as are a lone subject's: such a table is usually the history
    of new subjects, where a value seen once still counts.
    """

    def named(mask: Cells) -> str:
        return listing(name for name, hit in zip(names, mask, strict=True) if hit)

    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    empty, constant = np.isnan(low), low == high
    keep = ~(empty | constant) | (options.biomarkers is not None) | (owners[-1] == 0)
    if not keep.any() or empty.all():
        raise Dfa4silError(
            f"Every biomarker is empty or constant ({listing(names)}). Check the table; to keep "
            "constant ones, name them in biomarkers=."
        )
    for mask, kind in ((empty, "empty column"), (constant, "constant column")):
        if (mask & ~keep).any():
            report.warn(f"Dropped {count(int(mask.sum()), kind)}: {named(mask)}.")
        elif mask.any():
            report.notes.append(f"Kept {count(int(mask.sum()), kind)}: {named(mask)}.")
    coded = keep & np.isin(low, _CODES) & ~((values < 0) & (values > low)).any(axis=0)
    if coded.any():
        code = low[coded][0]
        report.warn(
            f"Kept {code:g} as a value in {named(coded)}. If it marks a missing value, give "
            f"missing=[{code:g}]."
        )
    first = np.flatnonzero(run_starts(owners))
    seen = ~np.isnan(values)
    changes = np.fmin.reduceat(values, first) < np.fmax.reduceat(values, first)
    repeated = (np.add.reduceat(seen, first, dtype=int) > 1).sum(axis=0)
    fixed = ~constant & (repeated >= 5) & ~changes.any(axis=0)
    if fixed.any() and options.biomarkers is None:
        report.warn(
            f"Took {named(fixed)} for biomarkers, though they never change within a subject. "
            "Name any that are not in covariates= or ignore=."
        )
    if hollow := int((~seen[:, keep].any(axis=1)).sum()):
        report.notes.append(
            f"Kept {count(hollow, 'visit')} with no value; drop_sparse_visits() removes them."
        )
    return keep
