"""One row a measurement: a column or several name the biomarker, and one holds its value."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import natural_key
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.cells.kinds import is_text
from dfa4sil.study.reading.layouts.annotation import as_annotation
from dfa4sil.study.reading.layouts.detection_limits import limits_beside
from dfa4sil.study.reading.layouts.measurements import Measurements, read_block
from dfa4sil.study.reading.layouts.names import choose, read_names
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.screening.roles import DECOY, distinct, long_columns
from dfa4sil.study.reading.screening.units import is_unit_name
from dfa4sil.study.reading.subjects import check_lookalikes
from dfa4sil.study.reading.table import Cells, Table, blanks
from dfa4sil.study.wording import count, listing, quote


def read_long(table: Table, options: Options, report: Report) -> tuple[Cells, Measurements]:
    """The positions of the rows of the wanted biomarkers, and their values."""
    naming = [table.find(name, "biomarker_column") for name in options.biomarker_column]
    value = table.find(options.value_column or "", "value_column")
    names = np.array(read_names(table, naming), dtype=object)
    if len(gaps := np.flatnonzero((names == "") & ~blanks(table.columns[value]))):
        raise Dfa4silError(
            f"No biomarker is named at {table.places(gaps)}. Fill in the name, or delete the row."
        )
    known = sorted(set(names.tolist()) - {""}, key=natural_key)
    if not known:
        raise Dfa4silError(f"No row of {table.source} has a biomarker and a value. Add some.")
    heading = listing(table.names[j] for j in naming)
    size_limits.check_columns(len(known), f"Column {heading} of {table.source}")
    chosen = choose(known, table.source, options.biomarkers, options.ignore)
    if options.biomarkers is None:
        chosen = _with_numbers(chosen, names, table.columns[value], options, report)
    check_lookalikes(list(chosen), "biomarkers", report)
    which = pd.Index(list(chosen), dtype=object).get_indexer(names)
    rows = np.flatnonzero(which >= 0)
    table, which = table.take(which >= 0), which[rows]
    mend = " To leave a whole test out, name it in ignore=."
    beside = {value: [j for j in range(len(table.names)) if j not in (value, *naming)]}
    found = read_block(table, [value], limits_beside, options, report, mend, [*names[rows]], beside)
    report.facts.append(
        f"Layout: one row a measurement, named in {heading} with its value in "
        f"{quote(table.names[value])}: {count(len(names), 'row')} of {count(len(known), 'test')}"
    )
    used = {value, *naming[: len(naming) == 1]}
    used |= set(table.find_any((options.subject, options.time), "subject"))
    about = [
        (name, cells)
        for j, name in enumerate(table.names)
        if name and j not in used and (cells := _by_biomarker(table, j, which)) is not None
    ]
    biomarkers = list(chosen.values())
    annotation = as_annotation(about, biomarkers, found.decimal, options)
    return rows, attrs.evolve(found, biomarkers=biomarkers, annotation=annotation, which=which)


def refuse_if_long(table: Table, keys: Sequence[int], options: Options) -> None:
    """Ask for the two columns, if most `keys` repeat and the table has the shape of this layout."""
    settled = options.repeats or options.where or options.fill_subjects
    if not keys or (settled and not options.biomarker_column):
        return
    own = [table.columns[j] for j in keys]
    named = ~np.any([blanks(cells) for cells in own], axis=0)
    repeated = 0 < 2 * distinct(*(cells[named] for cells in own)) <= named.sum()
    if repeated and (guess := long_columns(table, keys, options)):
        guess["biomarker_column"] = list(options.biomarker_column) or guess["biomarker_column"]
        raise Ambiguity(
            f"{table.source} has several rows for each visit, and seems to have one row a "
            "measurement. If so, give both biomarker_column= and value_column=. If the rows are "
            "replicates, give repeats=.",
            **guess,
        )


def _with_numbers(
    chosen: dict[str, str], names: Cells, cells: Cells, options: Options, report: Report
) -> dict[str, str]:
    """Less the tests whose results are all words, as a column of text is left out."""
    if cells.dtype != object:
        return chosen
    groups = pd.Series(names).groupby(names).indices
    worded = [name for name in chosen if is_text(cells[groups[name]], options)]
    if not worded or len(worded) == len(chosen):
        return chosen
    report.warn(f"Left out {count(len(worded), 'test')} with no number: {listing(worded)}.")
    return {spelling: name for spelling, name in chosen.items() if spelling not in worded}


def _by_biomarker(table: Table, j: int, which: Cells) -> Cells | None:
    """Each biomarker's one cell of column j, if the column describes biomarkers."""
    cells = table.columns[j]
    rows = np.flatnonzero(~blanks(cells))
    codes = pd.factorize(cells[rows])[0]
    present, first = np.unique(which[rows], return_index=True)
    same = np.zeros(which.max() + 1, dtype=int)
    same[present] = codes[first]
    telling = codes.any() or is_unit_name(table.names[j]) or DECOY.fullmatch(table.names[j])
    if (codes != same[which[rows]]).any() or not telling:
        return None
    found = np.full(len(same), "", dtype=object)
    found[present] = cells[rows[first]]
    return found
