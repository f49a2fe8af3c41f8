"""One row a visit or a sample, and one column a biomarker."""

import re
from collections import defaultdict
from collections.abc import Collection

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.codes import without_own_codes
from dfa4sil.study.reading.cells.kinds import is_numeric
from dfa4sil.study.reading.layouts.annotation import as_annotation
from dfa4sil.study.reading.layouts.detection_limits import limits_below, own_limits
from dfa4sil.study.reading.layouts.marks import is_flag
from dfa4sil.study.reading.layouts.measurements import Measurements, read_block
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.units import holds_units
from dfa4sil.study.reading.table import Table, blanks, match_key
from dfa4sil.study.wording import count, listing


def read_wide(
    table: Table, taken: Collection[int], options: Options, report: Report
) -> Measurements:
    """The named biomarkers, or every numeric column that is not `taken`."""
    table = without_own_codes(table, set(range(len(table.names))) - {*taken}, options, report)
    if options.biomarkers is None:
        columns = _numeric_columns(table, taken, options, report)
        if options.detection_limit == "censor":
            limits = {j for kind in own_limits(table, columns).values() for j in kind.values()}
            columns = [j for j in columns if j not in limits and not is_flag(table.names[j])]
        names = [table.names[j] for j in columns]
        for name in names:
            table.find(name, "biomarkers")
        mend = " If the column is no biomarker, name it in covariates= or ignore=."
    else:
        names = [name for name in options.biomarkers if name not in options.ignore]
        columns, mend = [table.find(name, "biomarkers") for name in names], ""
    if not columns:
        raise Dfa4silError(
            f"No column of {table.source} is left to be a biomarker: a biomarker needs a column of "
            f"numbers. The columns are {listing(table.names, 12)}."
        )
    merged = sorted({table.names[j] for j, _, _ in table.merged if j in columns})
    if merged:
        report.warn(f"A value in merged cells of {listing(merged)} counts for its first row only.")
    found = read_block(
        table, columns, limits_below, options, report, mend, (), _beside(table, columns, options)
    )
    rows = [(aside.label, aside.cells[columns]) for aside in table.asides]
    annotation = as_annotation(rows, names, found.decimal, options)
    return attrs.evolve(found, biomarkers=names, annotation=annotation)


def _beside(table: Table, columns: list[int], options: Options) -> dict[int, list[int]]:
    """The columns, such as `crp_flag`, that are named after a biomarker's.

    Any other column of units is taken for that of the biomarker before it.
    """
    place, found = {match_key(table.names[j]): j for j in columns}, defaultdict(list)
    for k, name in enumerate(map(match_key, table.names)):
        if name in place and not is_flag(name):
            continue
        cuts = [gap.span() for gap in re.finditer(r"[ _.(:]+", name)]
        stems = [name[:start] for start, _ in reversed(cuts)] + [name[end:] for _, end in cuts]
        if (stem := next(filter(place.__contains__, stems), None)) is not None:
            found[place[stem]].append(k)
        elif holds_units(table.columns[k], options):
            found[max((j for j in columns if j < k), default=columns[0])].append(k)
    return found


def _numeric_columns(
    table: Table, taken: Collection[int], options: Options, report: Report
) -> list[int]:
    skipped = {*taken, *(j for name in options.ignore for j in _ignored(table, name))}
    numeric, other, beside = [], [], []
    first = True
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if (not name or j in table.attributes) and blanks(cells).all():
            continue
        leading, first = first, False
        if j in skipped:
            continue
        holds_numbers = j not in table.categories and is_numeric(cells, options)
        if not name and leading:
            report.notes.append("Left out the unnamed first column, as row names.")
        elif j in table.attributes:
            beside.append(name or f"column {j + 1}")
        elif not name and holds_numbers:
            raise Dfa4silError(
                f"Column {j + 1} of {table.source} holds numbers but has no name. Name it in the "
                "header, or list the columns that you want in biomarkers=."
            )
        elif holds_numbers:
            numeric.append(j)
        else:
            other.append(name or f"column {j + 1}")
    for names, kind in ((other, "of text or dates"), (beside, "beside the block of results")):
        if names:
            report.warn(
                f"Left out {count(len(names), 'column')} {kind}: {listing(names)}. "
                "To keep one, name it in covariates= or visit_covariates=."
            )
    return numeric


def _ignored(table: Table, name: str) -> list[int]:
    """The column of this name, or those that had it before they were told apart."""
    twins = [j for j, n in enumerate(table.names) if re.fullmatch(rf"{re.escape(name)} \(.*\)", n)]
    return twins if len(twins) > 1 and not table.has(name) else [table.find(name, "ignore")]
