"""One row a biomarker and one column a sample, amid rows and columns that describe them.

              Sample   K1   K2
              Run day  d1   d2
Name     Pathway       K1   K2
alanine  Amino acid    1.5  1.9
"""

import re
from collections.abc import Sequence

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.kinds import is_fraction, is_numeric, is_result, is_text
from dfa4sil.study.reading.cells.numbers import looks_numeric, missing_cells
from dfa4sil.study.reading.containers.sources import as_table
from dfa4sil.study.reading.grid import HEADER_SEARCH_ROWS, Grid, Page
from dfa4sil.study.reading.layouts.annotation import as_annotation
from dfa4sil.study.reading.layouts.detection_limits import LIMIT_NAME, limits_beside
from dfa4sil.study.reading.layouts.measurements import Measurements, read_block
from dfa4sil.study.reading.layouts.names import (
    choose,
    made_distinct,
    read_names,
    spelt,
    tell_naming,
)
from dfa4sil.study.reading.layouts.stacked import BIOMARKER_NAME
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.roles import DECOY
from dfa4sil.study.reading.table import Cells, Table, blanks, column_name, match_key, objects
from dfa4sil.study.wording import count, fold, listing, quote

_IDENTIFIER = re.compile(r"(?i)(?:.*[ _.#])?(?:id|identifier|id_ref|accession)|otu.*")
_PROPERTY = re.compile(
    r"(?i)(?:.*[ _.])?(?:id|mass|m.?z|charge|rt|ri|retention.*|length|start|end|pubchem|"
    r"chemspider|chr|chrom\w*|sortorder|score|kegg|hmdb|cas)(?:[ _.(\[].*)?"
)


@attrs.frozen(eq=False)
class Matrix:
    """The rows of biomarkers, and a table with a row for each of their columns."""

    table: Table
    described: Table


def split_matrix(
    page: Page, top: int, samples: Sequence[int], options: Options, report: Report
) -> Matrix:
    """Parts the biomarkers from the rows that describe the `samples`, whose names are on `top`."""
    samples, rows = list(samples), []
    if isinstance(page, Grid):
        field = _field_row(page, top, samples, options)
        header = page.cells[top].copy()
        if field > top:
            edge = int(np.argmax(header != ""))
            theirs = (np.arange(len(header)) <= edge) | (header == "")
            theirs[samples] = False
            header[theirs] = page.cells[field, theirs]
        table = page.results(header, range(top, field + 1), options, report)
        for i in range(field + 1):
            cells = page.spread(i)[: len(table.names)]
            if 2 * (cells[samples] != "").sum() >= len(samples) or i >= top:
                rows.append((_label(cells, samples[0], last=top < field == i), cells))
    else:
        table = as_table(page, 0, options, report)
        rows.append((_label(objects(table.names), samples[0]), objects(table.names)))
    if table.has_row_names:
        index = objects(spelt(table.rows))
        table = attrs.evolve(table, names=[*table.names, ""], columns=[*table.columns, index])
        rows = [(label, np.append(cells, "")) for label, cells in rows]
    describing = _describing_rows(table, samples, options, report)
    table = table.set_aside(describing)
    rows += [
        (aside.label, aside.cells) for aside in table.asides[len(table.asides) - len(describing) :]
    ]
    described = Table(
        table.source,
        [label for label, _ in rows],
        [objects(["" if cell != cell else cell for cell in cells]) for _, cells in rows],
        np.arange(1, len(table.names) + 1),
        row_word="column",
        column_word="row",
        delimiter=table.delimiter,
    )
    return Matrix(table, described)


def _label(cells: Cells, first_sample: int, last: bool = False) -> str:
    names = list(filter(None, map(column_name, cells[:first_sample].tolist())))
    return names[-1 if last else 0] if names else ""


def _field_row(grid: Grid, top: int, samples: list[int], options: Options) -> int:
    """The row that names the columns of annotation. In a stacked header it is the last."""
    header, below = grid.cells[top], grid.cells[top + 1 : top + HEADER_SEARCH_ROWS]
    edge = int(np.argmax(header != ""))
    opened = np.flatnonzero((below[:, :edge] != "").any(axis=1))
    if not len(opened):
        return top
    cells, between = below[opened[0], samples], below[: opened[0], samples]
    if (
        is_text(cells, options)
        or spelt(cells) == spelt(header[samples])
        or (edge < samples[0] and (cells == "").all())
        or (any(is_text(row, options) for row in between) and not any(map(is_fraction, cells)))
    ):
        return top + 1 + int(opened[0])
    return top


def _describing_rows(
    table: Table, samples: list[int], options: Options, report: Report
) -> dict[int, str]:
    """The rows that an option names, and rows of words."""
    spare = sorted(set(range(len(table.names))) - set(samples))
    if table.has_row_names:
        spare = [spare[-1], *spare[:-1]]
    wanted = set(map(match_key, [options.subject, options.time, *options.describing]))
    wanted -= set(map(match_key, options.biomarkers or ()))

    def label(i: int) -> str:
        cells = (table.columns[j][i] for j in spare)
        return next(filter(None, (column_name(cell) for cell in cells if cell == cell)), "")

    ends = range(min(len(table), HEADER_SEARCH_ROWS))
    edges = [list(ends), [len(table) - 1 - i for i in ends]]
    named = {i: label(i) for i in [*edges[0], *edges[1]] if match_key(label(i)) in wanted}
    worded, asked = {}, set(map(match_key, options.biomarkers or ()))
    for i, opening in enumerate(table.columns[samples[0]].tolist()):
        if i in named or is_result(opening) or (asked and match_key(label(i)) in asked):
            continue
        if is_text(objects([table.columns[j][i] for j in samples]), options):
            worded[i] = label(i) or f"{table.row_word} {table.rows[i]}"
    if worded:
        report.warn(
            f"Left out {count(len(worded), 'row')} of text or dates: {listing(worded.values())}. "
            "To keep one, name it in covariates= or visit_covariates=."
        )
    return named | worded


def read_matrix(
    matrix: Matrix, samples: Sequence[int], columns: Cells, options: Options, report: Report
) -> Measurements:
    """The values in `columns`, which are some of the `samples`, with one row for each."""
    table, listed = matrix.table, set(samples)
    spare = [j for j, c in enumerate(table.columns) if j not in listed and not blanks(c).all()]
    table = table.unmerged(spare, report)
    valued = ~np.all([missing_cells(table.columns[j], options) for j in samples], axis=0)
    if not valued.any():
        raise Dfa4silError(f"{table.source} has no rows. Give one row for each biomarker.")
    naming = _name_columns(table.take(valued), spare, min(samples), options, report)
    others = [j for j in spare if j not in naming or len(naming) > 1]
    about = [j for j in others if _describes(table, j, options)]
    if strays := [table.names[j] for j in others if j not in about and table.names[j]]:
        report.warn(
            f"Left out {count(len(strays), 'column')} not in the sample sheet: {listing(strays)}."
        )
    names = read_names(table, naming)
    size_limits.check_columns(len(names), table.source)
    # A repeated name is left out or chosen whole, and otherwise by its distinct form.
    plain = set(map(fold, names))
    whole = [name for name in options.ignore if fold(name) in plain]
    gone = set(names) - set(choose(list(dict.fromkeys(names)), table.source, None, whole))
    if options.biomarkers and plain >= set(map(fold, options.biomarkers)):
        gone |= {name for name in names if fold(name) not in set(map(fold, options.biomarkers))}
    kept = np.array([name not in gone for name in names]) & (valued | (objects(names) != ""))
    table, names = table.take(kept), [name for name, k in zip(names, kept, strict=True) if k]
    names = made_distinct(names, [table.columns[j] for j in about], table.places, report)
    wanted = options.biomarkers and [name for name in options.biomarkers if name not in whole]
    rest = [name for name in options.ignore if name not in whole]
    chosen = choose(names, table.source, wanted, rest)
    row_of = {name: row for row, name in enumerate(names)}
    table = table.take(np.array([row_of[name] for name in chosen], dtype=int))
    found = read_block(table, columns.tolist(), limits_beside, options, report, tests=[*chosen])
    biomarkers = list(chosen.values())
    notes = [(table.names[j] or f"column {j + 1}", table.columns[j]) for j in about]
    return attrs.evolve(
        found,
        biomarkers=biomarkers,
        values=found.values.T,
        sides=None if found.sides is None else found.sides.T,
        source=matrix.described.take(columns),
        annotation=as_annotation(notes, biomarkers, found.decimal, options),
    )


def is_property(name: str) -> bool:
    """Whether numbers under this name describe a biomarker, as its mass or its limit does."""
    return bool(_PROPERTY.fullmatch(name) or LIMIT_NAME.fullmatch(name) or DECOY.fullmatch(name))


def _describes(table: Table, j: int, options: Options) -> bool:
    """Whether a column is annotation. Other numbers may be a sample that the sheet lacks."""
    name = table.names[j]
    return (
        is_property(name)
        or match_key(name) in map(match_key, [*options.limits, *options.biomarker_column])
        or not is_numeric(table.columns[j], options)
    )


def _name_columns(
    table: Table, spare: list[int], first_sample: int, options: Options, report: Report
) -> list[int]:
    """Those asked for; else the index, or the first column that gives each row its own name."""
    if options.biomarker_column:
        return [table.find(name, "biomarker_column") for name in options.biomarker_column]
    if table.has_row_names:
        return [len(table.names) - 1]
    texts = [j for j in spare if not all(map(looks_numeric, table.columns[j].tolist()))]
    texts = [j for j in texts if not is_numeric(table.columns[j], options) or j < first_sample]
    codes = [
        j
        for j in spare
        if j not in texts
        and ((j == spare[0] and j < first_sample) or _IDENTIFIER.fullmatch(table.names[j]))
    ]
    if not texts and not codes:
        raise Dfa4silError(
            f"{table.source} has a column for each sample, such as "
            f"{quote(table.names[first_sample])}, but none of biomarker names. Add one before the "
            "samples, or name it with biomarker_column=."
        )
    names = {j: spelt(table.columns[j]) for j in [*texts, *codes]}
    asked = set(map(fold, [*(options.biomarkers or ()), *options.ignore]))

    def rank(j: int) -> tuple[float, ...]:
        distinct = len(set(names[j]) - {""}) / len(table)
        held = len(asked & set(map(fold, names[j]))) if asked else 0
        # A name that is known to be one may repeat now and then, and is still best to read.
        titled = bool(BIOMARKER_NAME.fullmatch(table.names[j]))
        first = j == (texts or codes)[0] and distinct == 1
        return held, first, titled and distinct >= 0.5, distinct

    best = max(names, key=rank)
    rivals = [table.names[j] for j in names if rank(j)[-1] > 0.5 and names[j] != names[best]]
    tell_naming(table.names[best], names[best], rivals, report)
    return [best]
