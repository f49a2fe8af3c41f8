"""Visit labels as times. "Day 7" and "6h" hold one; "V2" and "Screening" need `visit_times`."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.numbers import is_number, parse_number
from dfa4sil.study.reading.cells.times import holds_dates
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.table import Table, match_key
from dfa4sil.study.wording import count, listing, quote

# Each unit's spellings, and its length in days.
_UNITS = {
    "seconds": ("seconds?|secs?", 1 / 86400),
    "minutes": ("minutes?|mins?", 1 / 1440),
    "hours": ("hours?|hrs?|hpi|h", 1 / 24),
    "days": ("days?|dpi|d", 1.0),
    "weeks": ("weeks?|wks?|wpi|w", 7.0),
    "months": ("months?|mths?|mos?|m", 30.4375),
    "years": ("years?|yrs?|y", 365.25),
}
UNIT = "|".join(spellings for spellings, _ in _UNITS.values())
BASELINE = r"base[ _-]?line|bl|bsl"
_NUMBER = r"(?P<sign>[-+]?)(?P<number>\d+(?:[.,]\d{1,2})?)"
_FORMS = [
    rf"(?<![a-z])(?P<unit>{UNIT})[ _.]*{_NUMBER}",
    rf"(?:t[ _]?)?{_NUMBER}[ _-]?(?P<unit>{UNIT})(?![a-z])\.?",
]


def with_labels_as_times(table: Table, j: int, options: Options, report: Report) -> Table:
    """With numbers in column j, if it holds labels. Rows whose label stands for None are gone."""
    cells = table.columns[j]
    distinct = dict.fromkeys(cells.tolist())
    if not options.visit_times and (
        not any(isinstance(cell, str) and not _is_plain(cell) for cell in distinct)
        or holds_dates(cells)
    ):
        return table
    given = {match_key(label): time for label, time in options.visit_times.items()}
    times: dict[Any, Any] = {c: given[match_key(c)] for c in distinct if match_key(c) in given}
    rest = [cell for cell in distinct if cell not in times]
    if rest and not _stand_as_they_are(rest, options, table, j):
        times |= _read_labels(rest, table, j, options, report)
    if options.visit_times:
        report.facts.append("Visit labels: their times were given")
    mapped = [times.get(cell, cell) for cell in cells.tolist()]
    kept = np.array([time is not None for time in mapped], dtype=bool)
    if not kept.all():
        dropped = listing(as_identifier(label) for label, time in times.items() if time is None)
        report.notes.append(f"Dropped {count(int((~kept).sum()), 'row')} of {dropped}, as asked.")
    return table.with_column(j, np.array(mapped, dtype=object)).take(kept)


def _is_plain(cell: Any) -> bool:
    return is_number(cell) or any(parse_number(str(cell), mark) is not None for mark in ".,")


def _stand_as_they_are(rest: list[Any], options: Options, table: Table, j: int) -> bool:
    """Numbers beside labels are times, unless some numbers were themselves given times."""
    timed = [label for label, time in options.visit_times.items() if time is not None]
    if all(map(_is_plain, rest)):
        return not any(map(_is_plain, timed))
    return not timed and holds_dates(np.array(rest, dtype=object))


def _read_labels(
    labels: list[Any], table: Table, j: int, options: Options, report: Report
) -> dict[Any, float]:
    keys = {label: match_key(label).replace("−", "-") for label in labels}
    read = _timed(keys, whole=True)
    units = {unit for _, unit in read.values()}
    times = {label: number for label, (number, _) in read.items()}
    starts = [label for label, key in keys.items() if re.fullmatch(f"{BASELINE}|0", key)]
    if len({keys[label] for label in starts}) == 1 and 0 not in times.values():
        times |= dict.fromkeys(starts, 0.0)
    if len(units) != 1 or len(times) < len(labels):
        raise _refusal(keys, times, table, j, options)
    unit = units.pop()
    if all(re.fullmatch(r"[\d., ]+m", keys[label]) for label in read):
        unit = "months or minutes"
    report.facts.append(f"Visit labels: read as {unit}")
    if starts:
        report.notes.append(f"Took {quote(as_identifier(starts[0]))} for time 0.")
    if any(options.visit_times.values()):
        report.warn(
            f"Read {listing(read, 3)} as {unit}, so the numbers in visit_times= must be {unit} too."
        )
    return times


def _timed(keys: dict[Any, str], whole: bool) -> dict[Any, tuple[float, str]]:
    """The number and the unit of the labels that are, or else that contain, one time."""
    found = {}
    for label, key in keys.items():
        if whole:
            matches = [match for form in _FORMS if (match := re.fullmatch(form, key))]
        else:
            matches = next(filter(None, (list(re.finditer(form, key)) for form in _FORMS)), [])
        if len(matches) == 1:
            found[label] = matches[0]
    # In "day-7" the hyphen is a minus if other labels do without it, and none if 0 has it too.
    attached = [m for m in found.values() if m["sign"] == "-" and m.end("unit") == m.start("sign")]
    joins = any(not float(m["number"].replace(",", ".")) for m in attached)
    if attached and not joins and len(attached) == len(found):
        return {}
    units = {
        m["unit"]: next(u for u, (names, _) in _UNITS.items() if re.fullmatch(names, m["unit"]))
        for m in found.values()
    }
    if "m" in units and {"seconds", "minutes", "hours"} & set(units.values()):
        units["m"] = "minutes"
    return {
        label: (
            float(m["sign"] * (not joins or m not in attached) + m["number"].replace(",", ".")),
            units[m["unit"]],
        )
        for label, m in found.items()
    }


def _refusal(
    keys: dict[Any, str], understood: Collection[Any], table: Table, j: int, options: Options
) -> Ambiguity:
    """Asks for `visit_times`, with those filled in that the labels hint at, in the finest unit."""
    hints = _timed(keys, whole=False)
    if len(set(hints.values())) < len({keys[label] for label in hints}):
        # W1T1 and W1T2 both hint at week 1, and that would make one visit of two.
        hints = _timed(keys, whole=True)
    units = sorted({unit for _, unit in hints.values()}, key=list(_UNITS).index)
    proposal: dict[str, Any] = dict(options.visit_times)
    plain = [label for label in keys if _is_plain(label)]
    beside = bool(plain) and not any(map(_is_plain, options.visit_times))
    for label in keys:
        time: Any = ...
        if label in hints and not beside:
            time = round(hints[label][0] * _UNITS[hints[label][1]][1] / _UNITS[units[0]][1], 6)
            time = int(time) if time.is_integer() else time
        elif re.search(rf"(?<![a-z])(?<!post.)(?<!pre.)(?:{BASELINE})(?![a-z])", keys[label]):
            time = 0
        if not (beside and label in plain):
            proposal[as_identifier(label)] = time
    odd = [label for label in keys if label not in understood and label not in plain]
    first = odd[0] if odd else next(label for label in keys if as_identifier(label) in proposal)
    if odd:
        fault = "is no number, no date and no time such as 'Day 7'"
    elif len(units) > 1:
        fault = f"is among labels in {', '.join(units[:-1])} and {units[-1]}"
    else:
        fault = "is among labels of another kind" if beside else "has no time in visit_times="
    row = table.columns[j].tolist().index(first)
    start = f"{quote(as_identifier(first))} in {table.place(row, j)} {fault}."
    mend = " If it is a slip, correct it; otherwise give" if beside else " Give"
    unit = f" in {units[0]}" if units and not beside else ""
    return Ambiguity(
        f"{start}{mend} each label's time{unit} in visit_times=, where None drops a label's rows.",
        **({"visit_times": proposal} if len(proposal) <= 60 else {}),
    )
