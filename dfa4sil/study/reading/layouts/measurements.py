"""What every layout gives: the values that belong to the rows of a table."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.codes import without_own_codes
from dfa4sil.study.reading.cells.numbers import NumberReader, find_decimal
from dfa4sil.study.reading.layouts.detection_limits import FindLimits, censor
from dfa4sil.study.reading.layouts.marks import with_marks
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.units import check_units
from dfa4sil.study.reading.table import Cells, Table, objects
from dfa4sil.study.wording import fold


@attrs.frozen(eq=False)
class Measurements:
    """The values that belong to the rows of a table of subjects and times.

    Attributes:
        biomarkers: The p names.
        values: Shape (rows, p); or (rows, 1) where each row is one measurement.
        sides: Of that shape, −1 or 1 where the truth is below or above the value; or None.
        decimal: The decimal mark of the values' table, if they have shown one.
        source: What the values' own table says of each row. It may be the table of subjects.
        annotation: What it says of each biomarker.
        which: Where each row is one measurement, its position in `biomarkers`.
    """

    biomarkers: list[str]
    values: Cells
    sides: Cells | None
    decimal: str | None
    source: Table
    annotation: pd.DataFrame = attrs.field(factory=pd.DataFrame)
    which: Cells | None = None


def read_block(
    table: Table,
    columns: Sequence[int],
    limits: FindLimits,
    options: Options,
    report: Report,
    mend: str = "",
    tests: Sequence[str] = (),
    beside: Mapping[int, Sequence[int]] | None = None,
) -> Measurements:
    """Columns as floats, shape (rows, columns), under the names in the header.

    Where the biomarkers go by row, `tests` has each row's. Columns `beside` one of values may hold
    its units, or mark its non-detects.
    """
    groups = pd.factorize(objects(tests))[0] if len(tests) else np.zeros(len(table), dtype=int)
    table = without_own_codes(table, columns, options, report, tests)
    check_units(table, beside or {}, tests, options, report)
    witnesses = [j for j, name in enumerate(table.names) if fold(name) != fold(options.subject)]
    timing = [j for j in witnesses if fold(table.names[j]) == fold(options.time)][:1]
    mark = find_decimal(table, [*columns, *timing], options, witnesses)
    reader = NumberReader(
        with_marks(table, beside or {}, groups, mark, options, report), options, mark
    )
    values = np.empty((len(table), len(columns)))
    for g, j in enumerate(columns):
        values[:, g] = reader.read(j, mend=mend)
    if reader.per_cent:
        _check_per_cent(reader, values, columns, groups if len(tests) else None)
    reader.summarise(report)
    shown = table.delimiter is not None and bool((np.nan_to_num(values) % 1).any())
    decimal, sides = mark if shown else None, None
    if options.detection_limit == "censor":
        found = limits(table, columns, decimal, options)
        sides = censor(values, reader, columns, found, report)
    return Measurements([table.names[j] for j in columns], values, sides, decimal, table)


def _check_per_cent(
    reader: NumberReader, values: Cells, columns: Sequence[int], groups: Cells | None
) -> None:
    """A biomarker is in per cent throughout or not at all: 0.2 beside 20 % could be either."""
    signed, place = np.zeros(values.shape, dtype=bool), {j: g for g, j in enumerate(columns)}
    for row, j in reader.per_cent:
        signed[row, place[j]] = True
    whose = (
        signed.any(axis=0)
        if groups is None
        else np.isin(groups, groups[signed.any(axis=1)])[:, None]
    )
    if len(bare := np.argwhere(whose & ~signed & (np.abs(values) > 0))):
        row, g = bare[0]
        raise Dfa4silError(
            f"{values[row, g]:g} in {reader.table.place(row, columns[g])} has no per cent sign, as "
            "other values of that biomarker have. Write them all alike."
        )
