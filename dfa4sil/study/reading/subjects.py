"""Whose each row is, and the values that hold for a whole subject."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.codes import without_codes, words_only
from dfa4sil.study.reading.cells.dates import is_date, read_dates
from dfa4sil.study.reading.cells.numbers import (
    MISSING_TEXT,
    NumberReader,
    find_decimal,
    looks_numeric,
    missing_cells,
)
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.screening.controls import control_mark
from dfa4sil.study.reading.table import Cells, Table, blanks, objects
from dfa4sil.study.wording import count, fold, listing, quote


def fill_subjects(table: Table, j: int, needed: Cells, options: Options, report: Report) -> Table:
    """With a subject on every `needed` row.

    Merged cells that were exported leave each identifier once, at the top of its block. Only that
    pattern is filled unasked: elsewhere a blank is as likely a forgotten identifier.
    """
    cells = table.columns[j]
    blank = blanks(cells)
    gaps = np.flatnonzero(blank & needed)
    if not len(gaps):
        return table
    above = np.maximum.accumulate(np.where(blank, -1, np.arange(len(cells))))
    named = cells[~blank].tolist()
    blocks = len(set(above[gaps]))
    merged = len(set(named)) == len(named) and blocks >= max(2, len(named) / 4)
    mark = control_mark(table, blank)
    may_fill = above[gaps[0]] >= 0 and mark is None
    asked = options.fill_subjects
    if above[gaps[0]] < 0 or not (merged and may_fill if asked is None else asked):
        start = f"Column {quote(table.names[j])} names no subject at {table.places(gaps)}."
        if table.in_memory:
            start += " pandas blanks the name NA unless keep_default_na=False."
        if mark is not None:
            raise Ambiguity(
                f"{start} {quote(mark[1])} in {quote(mark[0])} shows that these are no patient's "
                "visits, so give drop_blank_subjects=True.",
                drop_blank_subjects=True,
            )
        raise Dfa4silError(
            f"{start} Fill it in, or give drop_blank_subjects=True to drop such rows."
            + " Only if a blank means the subject above, give fill_subjects=True." * bool(may_fill)
        )
    note = f"Gave {count(len(gaps), 'row')} with a blank {quote(table.names[j])} the subject above."
    (report.notes.append if asked and may_fill else report.warn)(
        f"{note} Some are marked {quote(mark[1])}, and are no visits." if mark else note
    )
    cells = cells.copy()
    cells[gaps] = cells[above[gaps]]
    return table.with_column(j, cells)


def read_labels(table: Table, j: int) -> list[Any]:
    """The identifiers in column j, as they were given. Long ones held as floats are refused."""
    labels = table.columns[j].tolist()
    exact = 2**24 if table.columns[j].dtype == np.float32 else 2**53 if table.in_memory else 1e15
    for row, label in enumerate(labels):
        if isinstance(label, float) and abs(label) >= exact:
            raise Dfa4silError(
                f"The identifier {label:.17g} in {table.place(row, j)} is stored as a number too "
                "long to keep all its digits. Store the column as text."
            )
    return labels


def check_lookalikes(names: Sequence[str], noun: str, report: Report) -> None:
    """Warn of names that differ only in letter case, inner spaces or a final ".0"."""
    form = {name: fold(name).removesuffix(".0") for name in names}
    forms = Counter(form.values())
    alike = [name for name in names if forms[form[name]] > 1]
    if alike:
        report.warn(
            f"Kept apart {noun} that are spelt almost alike: "
            f"{listing(sorted(alike, key=fold))}. If they are the same, spell them alike."
        )


def per_subject(
    table: Table, j: int, values: pd.Series, owners: Cells, subjects: Sequence[str], role: str
) -> pd.Series:
    """Each subject's one value of column j. It may stand on any of their rows, or on all.

    `owners` gives each row's position in `subjects`, or -1 for a row to pass over.
    """
    codes = pd.factorize(values)[0]
    rows = np.flatnonzero((codes >= 0) & (owners >= 0))
    first = np.full(len(subjects), -1)
    present, where = np.unique(owners[rows], return_index=True)
    first[present] = rows[where]
    differs = rows[codes[rows] != codes[first[owners[rows]]]]
    if len(differs):
        pair = [first[owners[differs[0]]], differs[0]]
        raise Dfa4silError(
            f"The {role} {quote(table.names[j])} varies within subject "
            f"{quote(subjects[owners[pair[0]]])}: it is {listing(table.columns[j][pair])} at "
            f"{table.places(pair)}. It must have one value a subject, so correct a slip."
        )
    return values.reindex(first).reset_index(drop=True)


def read_covariate(
    table: Table, j: int, decimal: str | None, options: Options, report: Report
) -> pd.Series:
    """Column j as numbers, booleans, dates or text, one entry a row.

    `decimal` is the table's mark where its biomarkers have shown it.
    """
    if j in table.categories:
        options = attrs.evolve(options, missing=())
    table, options = without_codes(table, j, options, report, timed=False), words_only(options)
    cells, name = table.columns[j], table.names[j]
    if j in table.categories:
        kind = table.categories[j]
        levels = {c.strip() if isinstance(c, str) else c: c for c in kind.categories}
        return pd.Series([levels.get(cell) for cell in cells], dtype=object).astype(kind)
    absent = missing_cells(cells, options)
    distinct = set(cells[~absent].tolist())
    if fold(name) not in map(fold, options.categorical) and distinct:
        if cells.dtype.kind in "iu" and not absent.any():
            return pd.Series(cells)
        if all(isinstance(cell, pd.Timedelta) for cell in distinct):
            return pd.to_timedelta(pd.Series(cells).mask(absent))
        if all(str(cell).lower() in ("true", "false") for cell in cells[~absent]):
            truth = pd.Series([str(cell).lower() == "true" for cell in cells], dtype="boolean")
            return truth.mask(absent)
        if all(map(is_date, distinct)):
            try:
                return pd.Series(read_dates([(table, j, ~absent)], options, Report())[0][0])
            except Dfa4silError as error:
                report.warn(f"Kept the covariate {quote(name)} as text: {error}")
        elif _holds_numbers(distinct):
            if all(str(cell).endswith("%") for cell in distinct):
                report.notes.append(f"Read {quote(name)} in per cent, with 20 % as 20.")
                bare = objects([str(cell).removesuffix("%").rstrip() for cell in cells])
                table = table.with_column(j, np.where(absent, "", bare))
            mark = decimal or find_decimal(table, [j], options, range(len(table.names)))
            mend = f" If the column holds labels, give categorical=[{quote(name)}]."
            numbers = NumberReader(table, options, mark).read(j, limits=False, mend=mend)
            seen = numbers[~np.isnan(numbers)]
            whole = not table.in_memory and (seen % 1 == 0).all() and (abs(seen) < 2**53).all()
            return pd.Series(numbers).astype("Int64" if whole else float)
    gaps = missing_cells(cells, options, [""] if table.in_memory else MISSING_TEXT)
    labels = pd.Series([as_identifier(cell) for cell in cells], dtype=object).mask(gaps)
    check_lookalikes(list(labels.dropna().unique()), f"values of {quote(name)}", report)
    return labels


def _holds_numbers(distinct: set[Any]) -> bool:
    """Mostly numbers, and not codes such as 007 or barcodes too long for a float."""
    if any(isinstance(c, str) and re.fullmatch(r"0\d+|\d{16,}", c) for c in distinct):
        return False
    return 2 * sum(map(looks_numeric, distinct)) >= len(distinct)
