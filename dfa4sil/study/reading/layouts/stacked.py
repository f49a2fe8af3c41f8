"""Samples in rows under several header rows: which row names the biomarkers, and what the rest say.

    Assay      IL6    IL8   Plate                      SeqId   1-1  2-4
    Unit       NPX    NPX                              Target  IL6  IL8
    K1         1.5    2.0   p1            Plate  Sample
    LOD        0.4    0.7                 p1     K1            1.5  2.0

On the left the names stand on the row that also names the other columns. On the right they stand
over a corner, with their labels in a column of their own.
"""

import re
from collections.abc import Sequence

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.kinds import has_results, is_fraction, is_text
from dfa4sil.study.reading.grid import HEADER_SEARCH_ROWS, Grid
from dfa4sil.study.reading.layouts.detection_limits import LIMIT_NAME
from dfa4sil.study.reading.layouts.names import made_distinct, spelt, tell_naming
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.units import UNIT
from dfa4sil.study.reading.table import Aside, Cells, Table, column_name, match_key
from dfa4sil.study.wording import listing, quote

SAMPLE_NAME = re.compile(r"(?i)#?(?:\w+[ _.])?samples?[ _.]?(?:id|name|identifier|no)?|id")
BIOMARKER_NAME = re.compile(
    r"(?i)(?:assay|analyte|biomarker|biochemical|metabolite|compound|protein|gene|feature|taxon|"
    r"otu|asv|lipid|name)s?(?:[ _.]?(?:name|id|identification|symbol))?|seqid"
)
_DESCRIBING = re.compile(
    r"(?i)units?|missing.*(?:freq|rate|%).*|success ?%|(?:% ?)?cv(?: ?%)?|.*[ -]cv\b.*|"
    r"normali[sz]ation|m/?z|rt|retention time|mass"
)
_PROBED = 100


def describes_columns(label: object) -> bool:
    """Whether a row with this label is about the assays, like their limits, and is no sample."""
    return isinstance(label, str) and bool(
        LIMIT_NAME.fullmatch(label) or _DESCRIBING.fullmatch(label)
    )


def under_names(grid: Grid, top: int, options: Options, report: Report) -> Table:
    """The table under row `top`, which names the subject; the biomarkers may be named nearby."""
    grid = grid.with_row_names(top, report)
    header, body = grid.cells[top], np.arange(top + 1, len(grid))
    seen = grid.cells[body[:_PROBED]]
    nameless = (1 + np.flatnonzero(header[1:] == "")).tolist()
    nameless = [j for j in nameless if has_results(seen[:, j], options)]
    named = set(map(match_key, header))
    if nameless and not (options.biomarkers and named >= set(map(match_key, options.biomarkers))):
        if table := _over_corner(grid, top, body, options, report):
            return table
        keys = [j for j, cell in enumerate(header) if match_key(cell) == match_key(options.subject)]
        for other in (top + 1, top - 1):
            row = grid.cells[other] if 0 <= other < len(grid) else header
            if keys and row[keys[0]] == "" and _are_names(row[nameless], options):
                return _two_rows(grid, top, other, options, report)
    return grid.results(header, [top], options, report)


def _are_names(cells: Cells, options: Options) -> bool:
    return is_text(cells, options) and len(set(cells.tolist()) - {""}) == len(cells)


def _two_rows(grid: Grid, top: int, other: int, options: Options, report: Report) -> Table:
    """Names below a row of groups, or names above a row that has only the first columns'."""
    upper, lower = grid.cells[min(top, other)], grid.cells[max(top, other)]
    table = grid.results(np.where(lower != "", lower, upper), [top, other], options, report)
    groups = np.where(lower != "", grid.spread(min(top, other)), "")[: len(table.names)]
    return attrs.evolve(table, asides=[Aside("group", groups, grid.rows[min(top, other)])])


def above_samples(
    grid: Grid, key: int, samples: Sequence[int], key_name: str, options: Options, report: Report
) -> Table:
    """The table in which the rows `samples` have their names in column `key`."""
    first = samples[0]
    if grid.lengths is not None:
        short = np.flatnonzero(grid.lengths[:first] == grid.lengths[first] - 1)
        grid = grid.with_row_names(int(short[-1]), report) if len(short) else grid
    seen = grid.cells[list(samples[:_PROBED])]
    numeric = [j for j in range(seen.shape[1]) if j != key and has_results(seen[:, j], options)]
    above = [i for i in range(min(first, HEADER_SEARCH_ROWS)) if (grid.cells[i] != "").any()]
    for _, start, end in grid.blocks():
        # A block with a header of its own owes nothing to the lines above its title.
        label = match_key(grid.cells[start, key])
        headed = label == match_key(key_name) or SAMPLE_NAME.fullmatch(label)
        if start < first < end and headed and _are_names(grid.cells[start, numeric], options):
            above = [i for i in above if i >= start]
    for top in above:
        body = np.arange(top + 1, len(grid))
        if grid.cells[top, key] != "" and (table := _over_corner(grid, top, body, options, report)):
            return table
    probe = numeric[:: max(len(numeric) // _PROBED, 1)]
    full = [i for i in above if 2 * (grid.cells[i, probe] != "").sum() > len(probe)]
    labels = {i: _label(grid, i, key, numeric) for i in above}
    naming = [i for i in full if _may_name(grid.cells[i, probe], labels[i], i == full[0], options)]
    if not naming:
        raise Dfa4silError(
            f"The samples run down column {key + 1} of {grid.source}, but no row above them names "
            f"the columns of numbers. Add a header above {grid.row_word} {grid.rows[first]}."
        )
    top = _name_row(grid, naming, labels, probe, key_name, options, report)
    worded = [i for i in above if i == top or is_text(grid.cells[i, probe], options)]
    stack = [i for i in above if i <= max(worded) and (i in full or i > top)]
    header = grid.cells[top].copy()
    lacking = frozenset(np.flatnonzero(header == "").tolist()) if len(stack) > 1 else frozenset()
    for i in reversed(stack):
        header = np.where(header == "", grid.cells[i], header)
    columns = [j for j in numeric if j not in lacking]
    return _with_stack(grid, header, top, stack, labels, columns, lacking, options, report)


def _label(grid: Grid, i: int, key: int, numeric: list[int]) -> str:
    """What a header row is called: in the samples' column, or else just left of the numbers."""
    start = next((j for j in numeric if grid.cells[i, j] != ""), 0)
    before = grid.cells[i, :start].tolist()
    return next(filter(None, map(column_name, [grid.cells[i, key], *reversed(before)])), "")


def _may_name(cells: Cells, label: str, topmost: bool, options: Options) -> bool:
    """Mostly distinct words; or numbers, such as compound codes, where nothing is above them."""
    filled = [cell for cell in cells.tolist() if cell != ""]
    if match_key(label) in map(match_key, options.biomarker_column):
        return True
    if 2 * len(set(filled)) <= len(filled) and not topmost:
        return False
    if 2 * sum(has_results(cells[i : i + 1], options) for i in range(len(cells))) < len(filled):
        return True
    titled = not label or SAMPLE_NAME.fullmatch(label) or BIOMARKER_NAME.fullmatch(label)
    return bool(titled) if not topmost else bool(titled or not any(map(is_fraction, filled)))


def _name_row(
    grid: Grid,
    rows: list[int],
    labels: dict[int, str],
    probe: list[int],
    key_name: str,
    options: Options,
    report: Report,
) -> int:
    """The row asked for; else the best by its label, and then the first with no name twice."""
    for name in options.biomarker_column[:1]:
        for i in rows:
            if match_key(labels[i]) == match_key(name):
                return i
        known = listing(filter(None, (labels[i] for i in rows)))
        raise Dfa4silError(
            f"{grid.source} has one row a sample, and no header row called {quote(name)}. Leave "
            f"biomarker_column= out, or set it to {known}. If each row is one measurement, give "
            "value_column= too."
        )

    def rank(i: int) -> tuple[bool, ...]:
        distinct = len(set(grid.cells[i, probe].tolist()) - {""})
        return (
            2 * distinct > len(probe),
            match_key(labels[i]) == match_key(key_name) or bool(SAMPLE_NAME.fullmatch(labels[i])),
            bool(labels[i]) and match_key(labels[i]) == match_key(key_name),
            bool(BIOMARKER_NAME.fullmatch(labels[i])),
            distinct == len(probe),
            bool(labels[i]),
        )

    best = max(rows, key=rank)
    rivals = [
        labels[i]
        for i in rows
        if i != best and rank(i)[0] and is_text(grid.cells[i, probe], options)
    ]
    tell_naming(labels[best], spelt(grid.cells[best, probe]) or [""], rivals, report)
    return best


def _over_corner(
    grid: Grid, top: int, body: Cells, options: Options, report: Report
) -> Table | None:
    """The table, if row `top` names only the first columns, and labelled rows above the rest."""
    last = int(np.flatnonzero(grid.cells[top] != "")[-1])
    starts = {i: int(np.argmax(grid.cells[i] != "")) for i in range(top)}
    edge = starts.get(top - 1, -1)
    stack = [i for i in range(top) if starts[i] == edge and (grid.cells[i, edge + 1 :] != "").any()]
    if edge < max(last, 1) or not stack or (edge > last and (grid.cells[body, edge] != "").any()):
        return None
    labels = {i: column_name(grid.cells[i, edge]) for i in stack}
    right = np.flatnonzero((grid.cells[stack, edge + 1 :] != "").any(axis=0)) + edge + 1
    columns = right.tolist()
    name_row = _name_row(grid, stack, labels, columns, "", options, report)
    header = np.where(np.arange(grid.cells.shape[1]) > edge, grid.cells[name_row], grid.cells[top])
    beside = frozenset(range(edge + 1))
    stack = [*stack, top]
    table = _with_stack(grid, header, top, stack, labels, columns, beside, options, report)
    kept = [aside for aside in table.asides if aside.row != grid.rows[name_row]]
    return attrs.evolve(table, asides=kept)


def _unlabelled(grid: Grid, i: int) -> str:
    units = any(UNIT.fullmatch(str(cell)) for cell in grid.cells[i, :_PROBED])
    return "unit" if units else f"{grid.row_word} {grid.rows[i]}"


def _with_stack(
    grid: Grid,
    header: Cells,
    top: int,
    stack: list[int],
    labels: dict[int, str],
    columns: list[int],
    attributes: frozenset[int],
    options: Options,
    report: Report,
) -> Table:
    others = [i for i in stack if i != top]
    table = grid.results(header, [top, *others], options, report)
    width = len(table.names)
    asides = [
        Aside(labels[i] or _unlabelled(grid, i), grid.spread(i)[:width], grid.rows[i])
        for i in others
    ]
    columns = [j for j in columns if j < width and (table.names[j] or others)]
    if len(options.biomarker_column) > 1:
        # Several rows name the biomarker together.
        extra = {match_key(aside.label): spelt(aside.cells) for aside in asides}
        for name in options.biomarker_column[1:]:
            if match_key(name) not in extra:
                raise Dfa4silError(
                    f"{grid.source} has no header row called {quote(name)}. Correct "
                    "biomarker_column=."
                )
            for j in columns:
                table.names[j] = f"{table.names[j]} {extra[match_key(name)][j]}".strip()
    names = dict(enumerate(table.names))
    distinct = made_distinct(
        [names[j] for j in columns],
        [aside.cells[columns] for aside in asides],
        lambda twins: (
            f"columns {', '.join(str(columns[i] + 1) for i in twins[:5])} of {grid.source}"
        ),
        report,
    )
    names.update(zip(columns, distinct, strict=True))
    return attrs.evolve(table, names=list(names.values()), asides=asides, attributes=attributes)
