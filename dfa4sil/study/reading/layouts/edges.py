"""The names along the two edges of a block of numbers, when nothing is known of the samples."""

import attrs
import numpy as np

from dfa4sil.study.reading.cells.kinds import is_fraction, is_result
from dfa4sil.study.reading.grid import Grid, Page
from dfa4sil.study.reading.layouts.matrix import is_property
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.stacked import SAMPLE_NAME, describes_columns
from dfa4sil.study.reading.options import Report
from dfa4sil.study.reading.table import Cells, objects

_SEEN = 150


@attrs.frozen
class Edges:
    """The first names of the rows and of the columns; only one kind, if it is called the samples.

    `size` counts the distinct numbers seen, of which a block of flags has few.
    """

    names: dict[str, list[str]]
    size: int


def find_edges(page: Page) -> Edges:
    """From the top left of a page."""
    if isinstance(page, Grid):
        cells = page.with_row_names(0, Report()).cells[:_SEEN, :_SEEN]
    else:
        index = [("", page.rows)] * page.has_row_names
        columns = [*index, *zip(page.names, page.columns, strict=True)][:_SEEN]
        cells = np.array([objects([name, *own[:_SEEN]]) for name, own in columns]).T
    if not cells.size:
        return Edges({}, 0)
    numeric = np.vectorize(lambda cell: cell == cell and is_result(cell), otypes=[bool])(cells)
    rows = 2 * numeric.sum(axis=1) > numeric.sum(axis=1).max()
    across = 2 * numeric[rows].sum(axis=0) > rows.sum()
    found = {"rows": _names(cells, rows), "columns": _names(cells.T, across)}
    called = {way: names for way, (names, labelled) in found.items() if labelled}
    names = called if len(called) == 1 else {way: one[0] for way, one in found.items() if one[0]}
    return Edges(names, len(set(cells[rows][:, across].ravel().tolist())))


def _names(cells: Cells, rows: Cells) -> tuple[list[str], bool]:
    """The column that best names these rows, and whether its label calls them samples."""
    best: tuple[tuple[bool, bool], list[str]] = (False, False), []
    for column in cells.T:
        text = spelt(column)
        label = next((i for i, name in enumerate(text) if SAMPLE_NAME.fullmatch(name)), -1)
        own = [i for i in np.flatnonzero(rows).tolist() if i > label and text[i]]
        names = [text[i] for i in own if not (describes_columns(text[i]) or is_property(text[i]))]
        if len(set(names)) <= 0.9 * len(names) or 2 * len(own) <= rows[label + 1 :].sum():
            continue
        if any(is_fraction(column[i]) for i in own):
            continue
        rank = label >= 0 and text[label].lower() != "id", not all(map(is_result, names))
        if rank > best[0] or not best[1]:
            best = rank, list(dict.fromkeys(names))
    return best[1], best[0][0]
