"""What every layout gives: the values that belong to the rows of a table."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.study.reading.cells.numbers import NumberReader, find_decimal
from dfa4sil.study.reading.layouts.detection_limits import FindLimits, censor
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Cells, Table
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
) -> Measurements:
    """Columns as floats, shape (rows, columns), under the names in the header."""
    witnesses = [j for j, name in enumerate(table.names) if fold(name) != fold(options.subject)]
    timing = [j for j in witnesses if fold(table.names[j]) == fold(options.time)][:1]
    mark = find_decimal(table, [*columns, *timing], options, witnesses)
    reader = NumberReader(table, options, mark)
    values = np.empty((len(table), len(columns)))
    for g, j in enumerate(columns):
        values[:, g] = reader.read(j, mend=mend)
    reader.summarise(report)
    shown = table.delimiter is not None and bool((np.nan_to_num(values) % 1).any())
    decimal, sides = mark if shown else None, None
    if options.detection_limit == "censor":
        found = limits(table, columns, decimal, options)
        sides = censor(values, reader, columns, found, report)
    return Measurements([table.names[j] for j in columns], values, sides, decimal, table)
