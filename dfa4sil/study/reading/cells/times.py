"""The time column: numbers as they are, durations and dates in days."""

import datetime as dt
import re
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.codes import without_codes, words_only
from dfa4sil.study.reading.cells.dates import is_date, read_dates
from dfa4sil.study.reading.cells.numbers import (
    NumberReader,
    find_decimal,
    looks_numeric,
    missing_cells,
)
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.subjects import per_subject
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import count, listing, quote

DAY = np.timedelta64(1, "D")
# The day numbers that spreadsheets give to 1982 and to 2214, as far as MIMIC shifts its dates.
_SERIALS = (30_000, 115_000)
# What SAS and Stata count from 1960, and R from 1970, for about 1980 to 2040; and a day in each.
_COUNTS = {
    "days": (3_650, 30_000, 1),
    "seconds": (3e8, 2.6e9, 86_400),
    "milliseconds": (3e11, 2.6e12, 86_400_000),
}
_DATE_NAME = re.compile(
    r"[A-Z0-9]*[A-Z]DTM?|(?i:(?:.*[ _.])?(?:dt|dtm)|.*(?:(?<!up)date|datum|timestamp).*)"
)
_SPAN_NAME = re.compile(r"(?i).*(?:since|from|after|before|diff|days?[ _.]to|(?<![a-z])age).*")


@attrs.frozen(eq=False)
class Column:
    """A column, and the position among the subjects of each row's owner (-1 for none)."""

    table: Table
    position: int
    owners: Cells


def holds_dates(cells: Cells, compact: bool = True) -> bool:
    """Whether filled cells are dates. Numbers are, only if every one reads like 20200131."""
    distinct = set(cells.tolist())
    if all(is_date(cell, compact) for cell in distinct):
        return bool(distinct)
    return 2 * sum(map(is_date, distinct)) >= len(distinct) or (
        any(map(is_date, distinct)) and not any(map(looks_numeric, distinct))
    )


def read_numeric_times(table: Table, j: int, decimal: str | None, options: Options) -> Cells:
    """Column j as numbers, or as days if it holds durations."""
    cells = table.columns[j]
    if cells.dtype == object and all(isinstance(cell, dt.timedelta) for cell in cells):
        return np.array([cell / dt.timedelta(days=1) for cell in cells], dtype=float)
    mark = decimal or find_decimal(table, [j], options, range(len(table.names)))
    mend = " Times must be plain numbers in one unit, or dates such as 2024-01-31."
    return NumberReader(table, options, mark).read(j, limits=False, mend=mend) + 0.0


def read_times(
    time: Column,
    origin: Column | None,
    subjects: Sequence[str],
    decimal: str | None,
    options: Options,
    report: Report,
) -> tuple[Cells, Cells | None, bool]:
    """Each row's time; and for dates, each subject's origin and whether the dates had zones."""
    table, j = time.table, time.position
    dated = holds_dates(table.columns[j])
    wanted = [(table, j, np.ones(len(table), dtype=bool))]
    if origin is not None:
        coded = without_codes(origin.table, origin.position, options, report, timed=True)
        origin = attrs.evolve(origin, table=coded)
    options = words_only(options)
    if origin is not None:
        cells = origin.table.columns[origin.position]
        given = ~missing_cells(cells, options) & (origin.owners >= 0)
        wanted.append((origin.table, origin.position, given))
        if given.any() and holds_dates(cells[given]) != dated:
            kinds = ("dates", "numbers") if dated else ("numbers", "dates")
            raise Dfa4silError(
                f"The time column {quote(table.names[j])} holds {kinds[0]}, but the origin "
                f"{quote(options.origin)} holds {kinds[1]}. Give both as dates or both as numbers, "
                "or leave origin= out."
            )
    if not dated:
        times = read_numeric_times(table, j, decimal, options)
        if origin is not None:
            mark = decimal if origin.table.source == table.source else None
            zeros = np.full(len(given), np.nan)
            zeros[given] = read_numeric_times(
                origin.table.take(given), origin.position, mark, options
            )
            times = times - _origins(origin, zeros, subjects)[time.owners]
            report.facts.append(f"Origin: {quote(options.origin)} is subtracted from each time")
        else:
            times = _from_first_visit(times, time, options, report)
        return times, None, False
    dates, zoned = read_dates(wanted, options, report)
    if origin is None:
        origins = pd.Series(dates[0]).groupby(time.owners).min().to_numpy()
    else:
        origins = _origins(origin, dates[1], subjects)
    times = (dates[0] - origins[time.owners]) / DAY
    if (times < 0).any():
        report.notes.append(
            f"Kept {count(int((times < 0).sum()), 'row')} dated before the origin (times < 0)."
        )
    return times, origins, zoned


def _from_first_visit(times: Cells, time: Column, options: Options, report: Report) -> Cells:
    """The times from each subject's first, if that was asked or they are plainly dates.

    Dates that arrive as numbers put the subjects years apart on one axis.
    """
    name, low, high = time.table.names[time.position], times.min(), times.max()
    first = pd.Series(times).groupby(time.owners).min().to_numpy()
    since = times - first[time.owners]
    if options.origin is not None:
        report.facts.append("Origin: each subject's first time is subtracted")
        return since
    mend = "If they are, give origin='first_visit', or the column with each subject's start."
    if low > _SERIALS[0] and high < _SERIALS[1]:
        report.warn(
            f"Kept the times {low:g} to {high:g} as numbers, though they look like a spreadsheet's "
            f"dates. {mend}"
        )
    for unit, (least, most, day) in _COUNTS.items():
        if not least < low <= high < most or _SPAN_NAME.fullmatch(name):
            continue
        if _DATE_NAME.fullmatch(name):
            report.warn(
                f"The times {low:.13g} to {high:.13g} in {quote(name)} look like dates stored as "
                f"numbers of {unit}, as SAS and R store them, so they were counted in days from "
                "each subject's first visit. origin= names a column with another start."
            )
            return since / day
        if since.max() < low / 2:
            report.warn(
                f"Kept the times {low:.13g} to {high:.13g} as numbers, though they look like the "
                f"dates of SAS, Stata or R, in {unit}. {mend}"
            )
    return times


def _origins(origin: Column, values: Cells, subjects: Sequence[str]) -> Cells:
    table, j = origin.table, origin.position
    origins = per_subject(table, j, pd.Series(values), origin.owners, subjects, "origin")
    if origins.isna().any():
        absent = [subjects[i] for i in np.flatnonzero(origins.isna()).tolist()]
        raise Dfa4silError(
            f"The origin {quote(table.names[j])} in {table.source} is missing for "
            f"{count(len(absent), 'subject')}: {listing(absent)}. Fill it in, or leave origin= out."
        )
    return origins.to_numpy()
