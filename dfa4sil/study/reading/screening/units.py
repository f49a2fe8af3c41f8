"""A biomarker whose values come in several units."""

import re
from collections.abc import Sequence
from itertools import takewhile
from operator import eq

import numpy as np
import pandas as pd

from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table, match_key
from dfa4sil.study.wording import fold, listing, quote

UNIT = re.compile(
    r"(?i)(?:[a-zµμ]{0,6}|[x×*]?\s*10\S{1,3}|1)\s*/\s*(?:[dmuµμnfc]?l|[mk]?g|[mu]?mol|mm3|hpf|24h|"
    r"min(?:/.+)?|s|h)|%|[mµμunp](?:m|g|mol)|fl|npx|rfu|ppm|kpa|mmhg|kg|lbs?|cm|(?:deg ?|°)[cf]"
)
_UNIT_WORD = re.compile(r"units?|\w*uom|\w*(?:or|st)resu|avalu|\w+units?|einheit|unit[eé]|unidad")
_OTHER_UNIT = re.compile(r"\w*care\w*|ward|hospital|stay\w*|age|time|dose|community|immunity")
_MOST_NAMED = 20


def is_unit_name(name: str) -> bool:
    """Such as unit, LBORRESU, valueuom and unit_source_value; but not a hospital's units."""
    words = words_of(name)
    return any(map(_UNIT_WORD.fullmatch, words)) and not any(map(_OTHER_UNIT.fullmatch, words))


def _holds_units(cells: Cells, options: Options) -> bool:
    if cells.dtype != object:
        return False
    some = cells[:: max(len(cells) // 500, 1)]
    some = some[~missing_cells(some, options)].tolist()
    return 2 * sum(isinstance(c, str) and bool(UNIT.fullmatch(c)) for c in some) > len(some)


def _units(cells: Cells, groups: Cells, options: Options) -> dict[int, list[str]]:
    """The units of each group that has several. Spaces, letter case and µ for u do not count."""
    given = ~missing_cells(cells, options)
    pairs = pd.DataFrame({"group": groups[given], "unit": spelt(cells[given])}).drop_duplicates()
    pairs["form"] = [
        re.sub(r"[\s\[\]()]", "", fold(unit)).replace("μ", "u") for unit in pairs["unit"]
    ]
    found = pairs.drop_duplicates(["group", "form"]).groupby("group")["unit"].agg(list)
    return {group: units for group, units in found.items() if len(units) > 1}


def _warn(name: str, units: list[str], column: str, mend: str, report: Report) -> None:
    report.warn(
        f"{name} comes in several units ({listing(units)}, in {quote(column)}), and its values "
        f"were not converted. Convert them to one unit first, or {mend}."
    )


def check_long_units(
    table: Table,
    value: int,
    which: Cells,
    values: Cells,
    names: Sequence[str],
    options: Options,
    report: Report,
) -> None:
    """By the column of units that is named most like that of the values, as LBSTRESU is."""
    naming = set(map(match_key, options.biomarker_column))
    likeness = {
        j: sum(1 for _ in takewhile(bool, map(eq, fold(name), fold(table.names[value]))))
        for j, name in enumerate(table.names)
        if j != value and (is_unit_name(name) or _holds_units(table.columns[j], options))
    }
    closest = max(likeness.values(), default=0)
    seen, told = ~np.isnan(values), set[int]()
    for j in (j for j in likeness if likeness[j] == closest or closest < 4):
        if match_key(table.names[j]) in naming:
            continue
        both = [*options.biomarker_column, table.names[j]]
        for g, units in _units(table.columns[j][seen], which[seen], options).items():
            if g not in told and len(told) < _MOST_NAMED:
                mend = f"keep them apart with biomarker_column={both}"
                _warn(quote(names[g]), units, table.names[j], mend, report)
            told.add(g)
    if len(told) > _MOST_NAMED:
        report.warn(f"In all, {len(told):,} biomarkers come in several units.")


def check_wide_units(
    table: Table, columns: Sequence[int], values: Cells, options: Options, report: Report
) -> None:
    """By columns such as glucose_unit, or any other that holds units."""
    place = {tuple(words_of(table.names[j])): g for g, j in enumerate(columns)}
    for j in sorted(set(range(len(table.names))) - set(columns)):
        name, cells = table.names[j], table.columns[j]
        words = [word for word in words_of(name) if not _UNIT_WORD.fullmatch(word)]
        g = place.get(tuple(words)) if is_unit_name(name) else None
        if g is None and not _holds_units(cells, options):
            continue
        seen = ~np.isnan(values[:, g]) if g is not None else np.ones(len(table), dtype=bool)
        for units in _units(cells[seen], np.zeros(seen.sum(), dtype=int), options).values():
            whose = "A biomarker" if g is None else quote(table.names[columns[g]])
            _warn(
                whose,
                units,
                name,
                f"drop the other visits with where={ ({name: units[0]})!r}",
                report,
            )
