"""Dates in their common spellings. The order of day and month is proved or given, never guessed."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier, is_whole
from dfa4sil.study.reading.options import DATE_ORDERS, Ambiguity, Options, Report
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import count, listing, quote

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_CLOCK = (
    r"(?:(?:t|:|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<m>[a-z]{3,9})\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK)
    for form in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?|[a-z]{3,9})[-/.月] ?(?P<d>\d\d?)[日.]?",
        r"(?P<y>19\d\d|20\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)",
        r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?" + _YEAR,
        _DAY + r"\.?[-/ ]?" + _NAME + r",?[-/ ]?" + _YEAR,
        _NAME + r"[-/ ]" + _DAY + r",?[-/ ]" + _YEAR,
    )
]
_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


def _match(cell: Any) -> dict[str, Any] | None:
    text = " ".join(as_identifier(cell).lower().split())
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            if "a" in parts or parts["m"].isdigit() or parts["m"] in _MONTH:
                return parts
    return None


def is_date(cell: Any, compact: bool = False) -> bool:
    """Whether a cell is a date or is spelt like one. 20200131 counts only if `compact`."""
    if isinstance(cell, dt.date | np.datetime64):
        return True
    if is_whole(cell) or (isinstance(cell, str) and cell.isdigit()):
        return compact and _match(cell) is not None
    return isinstance(cell, str) and _match(cell) is not None


def _moment(parts: dict[str, Any], order: str) -> dt.datetime | None:
    """The moment that the parts spell in this order, or None if there is no such moment."""
    if "a" not in parts:
        year, month, day = parts["y"], _MONTH.get(parts["m"], parts["m"]), parts["d"]
    else:
        fields = dict(zip(order, (parts["a"], parts["b"], parts["y"]), strict=True))
        year, month, day = fields["y"], fields["m"], fields["d"]
    hour = int(parts["hour"] or 0)
    if len(year) == 1 or (parts["half"] and not 1 <= hour <= 12):
        return None
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    fraction = int((parts["fraction"] or "").ljust(6, "0")[:6])
    clock = (hour, int(parts["minute"] or 0), int(parts["second"] or 0), fraction)
    try:
        zone = None
        if parts["zone"]:
            digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
            shift = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
            zone = dt.timezone(-shift if "-" in parts["zone"] else shift)
        return dt.datetime(century + int(year), int(month), int(day), *clock, tzinfo=zone)
    except ValueError:
        return None


def _is_possible(parts: dict[str, Any] | dt.datetime | None) -> bool:
    if isinstance(parts, dict):
        return any(_is_possible(_moment(parts, order)) for order in DATE_ORDERS)
    # Spreadsheets count from 1900, and databases write the years 1 and 9999 for "none".
    return parts is not None and 1800 <= parts.year <= 2200


def read_dates(
    columns: Sequence[tuple[Table, int, Cells]], options: Options, report: Report
) -> tuple[list[Cells], bool]:
    """Columns of dates that are to be compared, as datetime64[us], and whether they have zones.

    Each column is (table, position, mask of the cells to read); the others become NaT. Dates with a
    time zone become UTC. Columns of one table share their order of day and month.
    """
    spelt: list[dict[Any, Any]] = []
    for table, j, wanted in columns:
        distinct = dict.fromkeys(table.columns[j][wanted].tolist())
        for cell in distinct:
            native = isinstance(cell, dt.date | np.datetime64)
            distinct[cell] = pd.Timestamp(cell).to_pydatetime(False) if native else _match(cell)
        if bad := [cell for cell, parts in distinct.items() if not _is_possible(parts)]:
            raise _not_dates(table, j, bad, options)
        _check_half_converted(table, j, distinct)
        spelt.append(distinct)
    orders: dict[str, str] = {}
    results = []
    zones: dict[bool, tuple[Table, int, Any]] = {}
    for (table, j, wanted), distinct in zip(columns, spelt, strict=True):
        if table.source not in orders:
            pairs = zip(columns, spelt, strict=True)
            own = [(*c[:2], cells) for c, cells in pairs if c[0].source == table.source]
            orders[table.source] = _find_order(own, options, report)
        moments = {}
        for cell, parts in distinct.items():
            moment = _moment(parts, orders[table.source]) if isinstance(parts, dict) else parts
            if moment is None or not _is_possible(moment):
                raise _not_dates(table, j, [cell], options)
            zones.setdefault(moment.tzinfo is not None, (table, j, cell))
            shift = moment.utcoffset() or dt.timedelta()
            moments[cell] = np.datetime64(moment.replace(tzinfo=None) - shift, "us")
        dates = np.full(len(table), "NaT", dtype="datetime64[us]")
        dates[wanted] = [moments[cell] for cell in table.columns[j][wanted].tolist()]
        results.append(dates)
    if len(zones) > 1:
        raise Dfa4silError(
            f"{_cite(*zones[True])} has a time zone, but {_cite(*zones[False])} has none. "
            "Give a zone for all dates or for none."
        )
    return results, True in zones


def _find_order(
    columns: list[tuple[Table, int, dict[Any, Any]]], options: Options, report: Report
) -> str:
    open_cells = [
        ((table, j), cell, parts)
        for table, j, cells in columns
        for cell, parts in cells.items()
        if isinstance(parts, dict) and "a" in parts
    ]
    if not open_cells:
        return "ymd"
    orders = [options.date_order] if options.date_order else DATE_ORDERS
    readings = {o: [_moment(parts, o) for _, _, parts in open_cells] for o in orders}
    possible = [order for order, moments in readings.items() if None not in moments]
    if not possible:
        order = min(readings, key=lambda order: readings[order].count(None))
        at, cell, _ = open_cells[readings[order].index(None)]
        raise Dfa4silError(
            f"{_cite(*at, cell)} is no date when read as {_ORDER_WORDS[order]}, "
            f"{'as date_order= asks' if options.date_order else 'as the other dates are'}. "
            "Correct it, or check date_order=."
        )
    for i, (at, cell, _) in enumerate(open_cells):
        meanings = {readings[order][i]: order for order in possible}
        if len(meanings) > 1:
            choices = " or ".join(f"{m:%d %B %Y} (date_order={o!r})" for m, o in meanings.items())
            raise Dfa4silError(
                f"{_cite(*at, cell)} could be {choices}, and no other date settles which is "
                "the day and which the month. Give date_order=, or write dates as 2024-01-31."
            )
    report.facts.append(f"Dates: {_ORDER_WORDS[possible[0]]} in {columns[0][0].source}")
    return possible[0]


def _check_half_converted(table: Table, j: int, cells: dict[Any, Any]) -> None:
    """A spreadsheet set to the other order converts, wrongly, just the dates up to the 12th."""
    native = [moment for moment in cells.values() if isinstance(moment, dt.datetime)]
    texts = {cell: p for cell, p in cells.items() if isinstance(p, dict) and "a" in p}
    if (
        texts
        and any(moment.day != moment.month for moment in native)
        and all(moment.day <= 12 for moment in native)
        and all(max(int(p["a"]), int(p["b"])) > 12 for p in texts.values())
    ):
        raise Dfa4silError(
            f"{_cite(table, j, next(iter(texts)))} is text, while the dates up to the 12th of a "
            "month are stored as dates. The spreadsheet has probably swapped their day and month. "
            "Read the original export instead, or enter the dates again."
        )


def _cite(table: Table, j: int, cell: Any) -> str:
    return f"{quote(cell)} in {table.place(table.columns[j].tolist().index(cell), j)}"


def _not_dates(table: Table, j: int, cells: list[Any], options: Options) -> Dfa4silError:
    """A label such as "Baseline" marks a real visit, which must not be offered as missing."""
    more = f", nor is {listing(cells[1:], 5)}" if len(cells) > 1 else ""
    start = f"{_cite(table, j, cells[0])} is not a date{more}. Write dates as 2024-01-31."
    texts = [cell for cell in cells if isinstance(cell, str)]
    slips = [text for text in texts if re.search(r"(?i)\d.*\d.*\d|unk|^n[./]?[dk]", text)]
    rows = sum(cell in slips for cell in table.columns[j].tolist()) if len(slips) <= 20 else 0
    # Many such cells are another way of writing dates, and no slips.
    if len(slips) < len(cells) or not 0 < rows <= max(len(table) / 10, 1):
        return Dfa4silError(start)
    codes = [*options.missing, *slips]
    return Ambiguity(
        f"{start} Only if the true date cannot be found, give missing={codes}; where it is a "
        f"visit's time, that drops {count(rows, 'row')}.",
        missing=codes,
    )
