"""A biomarker whose values come in several units."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from operator import eq
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table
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


def holds_units(cells: Cells, options: Options) -> bool:
    if cells.dtype != object:
        return False
    some = cells[:: max(len(cells) // 500, 1)]
    some = some[~missing_cells(some, options)].tolist()
    return 2 * sum(isinstance(c, str) and bool(UNIT.fullmatch(c)) for c in some) > len(some)


def _units(cells: Cells, groups: Cells, options: Options) -> dict[Any, list[str]]:
    """The units of each group that has several. Spaces, letter case and µ for u do not count."""
    given = ~missing_cells(cells, options)
    pairs = pd.DataFrame({"group": groups[given], "unit": spelt(cells[given])}).drop_duplicates()
    pairs["form"] = [
        re.sub(r"[\s\[\]()]", "", fold(unit)).replace("μ", "u") for unit in pairs["unit"]
    ]
    found = pairs.drop_duplicates(["group", "form"]).groupby("group")["unit"].agg(list)
    return {group: units for group, units in found.items() if len(units) > 1}


def check_units(
    table: Table,
    beside: Mapping[int, Sequence[int]],
    tests: Sequence[str],
    options: Options,
    report: Report,
) -> None:
    """By the column of units beside each of values. Of several, that which is named most like it.

    `tests` has each row's biomarker, where they share a column.
    """
    mixed: dict[str, tuple[list[str], str, str]] = {}
    for j, others in beside.items():
        likeness = {
            k: len([*takewhile(bool, map(eq, fold(table.names[k]), fold(table.names[j])))])
            for k in others
            if is_unit_name(table.names[k]) or holds_units(table.columns[k], options)
        }
        closest = max(likeness.values(), default=0)
        for k in (k for k in likeness if likeness[k] == closest or closest < 4):
            seen, name = ~missing_cells(table.columns[j], options), table.names[k]
            groups = np.asarray(tests) if len(tests) else np.full(len(table), table.names[j])
            for test, units in _units(table.columns[k][seen], groups[seen], options).items():
                mend = f"drop the other visits with where={ ({name: units[0]})!r}"
                if len(tests):
                    mend = (
                        f"keep them apart with biomarker_column={[*options.biomarker_column, name]}"
                    )
                mixed.setdefault(test, (units, name, mend))
    for test, (units, name, mend) in list(mixed.items())[:_MOST_NAMED]:
        report.warn(
            f"{quote(test)} comes in several units ({listing(units)}, in {quote(name)}), and its "
            f"values were not converted. Convert them to one unit first, or {mend}."
        )
    if len(mixed) > _MOST_NAMED:
        report.warn(f"In all, {len(mixed):,} biomarkers come in several units.")
