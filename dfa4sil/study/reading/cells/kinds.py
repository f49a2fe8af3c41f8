"""Whether a column or a row holds numbers or text."""

import re
from collections import Counter
from typing import Any

from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.numbers import (
    NOT_DETECTED,
    UNNUMBERED_LIMIT,
    is_number,
    looks_numeric,
    missing_cells,
)
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import Cells


def is_numeric(column: Cells, options: Options) -> bool:
    """False only for a column that is plainly text, so that a slip never drops a biomarker."""
    if column.dtype != object:
        return True
    filled = column[~missing_cells(column, options)]
    if len(filled) > 5 and all(looks_numeric(c) and not is_date(c) for c in filled[:5]):
        return True
    cells = Counter((type(cell), cell) for cell in filled.tolist())
    numbers = [n for (_, cell), n in cells.items() if looks_numeric(cell) and not is_date(cell)]
    if not numbers:
        return not cells or (len(filled) == 1 and _is_slip(filled[0]))
    return 3 * len(numbers) >= len(cells) or 5 * sum(numbers) >= len(filled)


def _is_slip(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"[-\d.,]*\d\S?[\d.,]*", cell))


def is_result(cell: Any) -> bool:
    """Whether a cell is a number, or a word that an assay or a spreadsheet writes for one."""
    if looks_numeric(cell):
        return not is_date(cell)
    return isinstance(cell, str) and bool(
        UNNUMBERED_LIMIT.fullmatch(cell) or NOT_DETECTED.fullmatch(cell) or cell[:1] in ("#", "=")
    )


def has_results(cells: Cells, options: Options) -> bool:
    """Whether any cell is a result."""
    return any(map(is_result, cells[~missing_cells(cells, options)].tolist()))


def is_text(cells: Cells, options: Options) -> bool:
    """Whether there are words or dates, and no result."""
    filled = cells[~missing_cells(cells, options)].tolist()
    return bool(filled) and not any(map(is_result, filled))


def is_fraction(cell: Any) -> bool:
    """Whether a cell is a number with decimals, as names and codes seldom are."""
    if is_number(cell):
        return bool(cell % 1 > 0)
    return isinstance(cell, str) and bool(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*(?:e.+)?", cell))
