"""Rows and columns of detection limits, and the censoring that they imply."""

import re
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.censoring import ABOVE, BELOW, snapped
from dfa4sil.study.reading.cells.numbers import NumberReader, find_decimal
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.table import Aside, Cells, Table, match_key, objects
from dfa4sil.study.wording import count, listing, quote

_LIMIT = (
    r"(?:plate|max|lb|is|pc)?[ _.]?(?:[lu]?lo[dq]|[lu]?ql|lql|mdl|"
    r"(?:(?:lower|upper|lowest|highest)[ _.])?(?:limits?[ _.]of[ _.](?:detection|quanti[a-z]+)|"
    r"(?:detection|quanti[a-z]+)[ _.](?:limit|level)s?))"
)
LIMIT_NAME = re.compile(rf"(?i)(?:(?:assay|npx)[ _.])?{_LIMIT}(?: ?[(\[].*[)\]])?(?::.*)?")
_UPPER = re.compile(r"(?i)ulo[dq]|uql|upper|high|max(?![ _.]?lo[dq])")


@attrs.frozen(eq=False)
class Limit:
    """A limit's name and side, and its numbers in a shape that broadcasts to the values."""

    name: str
    side: int
    numbers: Cells


FindLimits = Callable[[Table, Sequence[int], str | None, Options], list[Limit]]


def limits_beside(
    table: Table, columns: Sequence[int], decimal: str | None, options: Options
) -> list[Limit]:
    """Columns of limits, each of which holds for all the values in its row."""
    names = [name for j, name in enumerate(table.names) if j not in set(columns)]
    return [
        Limit(name, side, _numbers(table, [table.find(name, "limits")], decimal, options))
        for name, side in _chosen(names, table.source, options)
    ]


def limits_below(
    table: Table, columns: Sequence[int], decimal: str | None, options: Options
) -> list[Limit]:
    """Rows of limits, and columns such as `crp_lod` that belong to one biomarker."""
    own = own_limits(table, columns)
    names = [*(aside.label for aside in table.asides), *own]
    limits = []
    for name, side in _chosen(names, table.source, options):
        if name in own:
            numbers = np.full((len(table), len(columns)), np.nan)
            numbers[:, list(own[name])] = _numbers(table, [*own[name].values()], decimal, options)
        else:
            rows = [aside for aside in table.asides if aside.label == name]
            margin = attrs.evolve(
                table,
                columns=list(np.array([aside.cells for aside in rows]).T),
                rows=objects([aside.row for aside in rows]),
            )
            numbers = _numbers(margin, columns, decimal, options)
            numbers = numbers[_row_of_each(table, rows, columns)] if len(rows) > 1 else numbers
        limits.append(Limit(name, side, numbers))
    return limits


def own_limits(table: Table, columns: Sequence[int]) -> dict[str, dict[int, int]]:
    """For each kind of limit, the column of it by the position of its biomarker in `columns`."""
    place = {match_key(table.names[j]): g for g, j in enumerate(columns)}
    found: dict[str, dict[int, int]] = {}
    forms = (rf"(?P<of>.+?)[ _.(]+(?P<kind>{_LIMIT})\)?", rf"(?P<kind>{_LIMIT})[ _.]+(?P<of>.+)")
    for j, name in enumerate(map(match_key, table.names)):
        for form in forms if re.search("lo[dq]|ql|mdl|limit|level", name) else ():
            if (match := re.fullmatch(form, name)) and match["of"] in place:
                found.setdefault(f"*_{match['kind']}", {})[place[match["of"]]] = j
    return found


def _chosen(names: Sequence[str], source: str, options: Options) -> list[tuple[str, int]]:
    """At most one lower and one upper limit: those in `limits`, or else those named as such."""
    known = {match_key(name): name for name in names if name}
    if absent := [name for name in options.limits if match_key(name) not in known]:
        raise Dfa4silError(
            f"{source} has no row or column of limits called {listing(absent)}. Set limits= to "
            f"one of {listing(known.values(), 12) or 'none'}."
        )
    found = [known[match_key(name)] for name in options.limits] or [
        name for name in known.values() if LIMIT_NAME.fullmatch(name.removeprefix("*_"))
    ]
    upper = [name for name in found if _UPPER.search(name)]
    lower = [name for name in found if name not in upper]
    for same, word in ((lower, "lower"), (upper, "upper")):
        if len(same) > 1:
            raise Ambiguity(
                f"{source} has several {word} limits: {listing(same)}. In limits=, name the one "
                "that is on the scale of the values.",
                limits=...,
            )
    return [(name, BELOW) for name in lower] + [(name, ABOVE) for name in upper]


def _numbers(table: Table, columns: Sequence[int], decimal: str | None, options: Options) -> Cells:
    reader = NumberReader(table, options, decimal or find_decimal(table, columns, options))
    return np.column_stack([reader.read(j, limits=False) for j in columns])


def _row_of_each(table: Table, rows: list[Aside], columns: Sequence[int]) -> Cells:
    """Which of several rows of limits is each sample's, by a column such as the plate."""
    for j in sorted(set(range(len(table.names))) - set(columns)):
        place = {aside.cells[j]: i for i, aside in enumerate(rows)}
        cells = table.columns[j].tolist()
        if len(place) == len(rows) and "" not in place and set(cells) <= set(place):
            return np.array([place[cell] for cell in cells], dtype=int)
    raise Dfa4silError(
        f"{table.source} has {len(rows)} rows called {quote(rows[0].label)}, and no column, such "
        "as the plate, that gives each sample one of them. Add that column, or keep one row."
    )


def censor(
    values: Cells, reader: NumberReader, columns: Sequence[int], limits: list[Limit], report: Report
) -> Cells:
    """The side of each cell. A value at or beyond a limit becomes that limit, in place.

    A cell such as <LOD stays NaN where no limit is known, for `bound_by_extremes`.
    """
    table, sides = reader.table, np.zeros(values.shape, dtype=np.int8)
    place = {j: g for g, j in enumerate(columns)}
    for row, j, side in reader.censored:
        sides[row, place[j]] = side
    if len(limits) == 2 and (crossed := limits[0].numbers >= limits[1].numbers).any():
        row, g = np.argwhere(np.broadcast_to(crossed, values.shape))[0]
        raise Dfa4silError(
            f"For {table.place(row, columns[g])}, the limit {quote(limits[0].name)} is not below "
            f"{quote(limits[1].name)}. Correct them, or name one alone in limits=."
        )
    for limit in limits:
        reached = limit.side * snapped(values, limit.numbers) >= limit.side * limit.numbers
        beyond = (sides == 0) & reached
        beyond |= (sides == limit.side) & np.isnan(values)
        values[beyond] = np.broadcast_to(limit.numbers, values.shape)[beyond]
        sides[beyond] = limit.side
    by = f", with the limits in {listing(limit.name for limit in limits)}" if limits else ""
    if sides.any() or limits:
        report.notes.append(f"Censored {count(int((sides != 0).sum()), 'value')}{by}.")
    else:
        report.warn(
            f"Censored nothing: no value in {table.source} was found marked as in <0.5, nor any "
            "row or column such as LOD. If one has another name, give it in limits=."
        )
    return sides


def bound_by_extremes(
    values: Cells, sides: Cells, groups: Cells, names: Sequence[str], report: Report
) -> None:
    """Give censored cells that have no limit their biomarker's least or greatest value, in place.

    What was not detected is below all that was, so the bound is true, if not the tightest.
    `groups` holds each cell's position in `names`.
    """
    unknown = (sides != 0) & np.isnan(values)
    if not unknown.any():
        return
    for side, extreme in ((BELOW, np.fmin), (ABOVE, np.fmax)):
        bounds, measured = np.full(len(names), np.nan), sides == 0
        extreme.at(bounds, groups[measured], values[measured])
        values[unknown & (sides == side)] = bounds[groups[unknown & (sides == side)]]
    sides[np.isnan(values)] = 0
    report.warn(
        f"No limit is given for {count(int(unknown.sum()), 'censored cell')} of "
        f"{listing(names[g] for g in np.unique(groups[unknown]))}, so each biomarker's least or "
        "greatest measured value stands for it. If the table has the limits, name them in limits=."
    )
