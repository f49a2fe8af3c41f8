"""The covariates of subjects and of visits, from whichever table has them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import plain_table
from dfa4sil.study.identifiers import as_identifier, natural_key, resolve_identifiers
from dfa4sil.study.merging import merge_covariates, run_starts
from dfa4sil.study.reading.cells.codes import words_only
from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.cells.times import Column
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.subjects import per_subject, read_covariate, read_labels
from dfa4sil.study.reading.table import Cells, Table, blanks, objects
from dfa4sil.study.wording import count, fold, listing, quote


@attrs.frozen(eq=False)
class Home:
    """A table that may hold covariates, each row's subject, and its decimal mark if known."""

    table: Table
    owners: Cells
    decimal: str | None = None
    by_visit: bool = True


@attrs.frozen(eq=False)
class Series:
    """The subjects' names, and for each the cells of the columns that together gave it."""

    names: list[str]
    parts: list[tuple[str, ...]]

    def rows_of(self, table: Table, options: Options) -> tuple[Table, Cells]:
        """A table's rows, once for each subject that they are about, and those subjects.

        A row that names a patient and no period is about all of their periods.
        """
        own = defaultdict(list)
        for i, parts in enumerate(self.parts):
            own[parts[0]].append(i)
        ids = resolve_identifiers(
            read_labels(table, table.find(options.subject, "subject")), [*own]
        )
        rest = [
            spelt(table.columns[table.find(name, "subject")])
            if table.has(name)
            else [""] * len(ids)
            for name in options.series
        ]
        pairs = [
            (row, i)
            for row, name in enumerate(ids)
            for i in own.get(name, ())
            if all(c[row] in ("", part) for c, part in zip(rest, self.parts[i][1:], strict=True))
        ]
        rows, owners = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return table.take(rows), owners


def name_series(table: Table, labels: list[Any], options: Options) -> tuple[Series, Cells]:
    """The subjects in natural order, and each row's position among them."""
    columns = [[as_identifier(label) for label in labels]]
    for name in options.series:
        columns.append(spelt(table.columns[j := table.find(name, "subject")]))
        if "" in columns[-1]:
            place = table.place(columns[-1].index(""), j)
            raise Dfa4silError(f"There is nothing in {place}, which subject= needs. Fill it in.")
    keys = list(zip(*columns, strict=True))
    parts = sorted(set(keys), key=lambda key: natural_key(" ".join(key)))
    place_of = {key: i for i, key in enumerate(parts)}
    owners = np.array([place_of[key] for key in keys], dtype=np.int64)
    return Series([" ".join(key) for key in parts], parts), owners


def locate(
    homes: Sequence[Home], name: str, option: str, series: Series, options: Options
) -> tuple[Home, Column]:
    """The column of this name in the first table that has it.

    For a subject who has no value at any visit, their other rows follow, such as REDCap's first.
    """
    home = next((home for home in homes if home.table.has(name)), homes[0])
    table, j = home.table, home.table.find(name, option)
    known = np.unique(home.owners[~missing_cells(table.columns[j], words_only(options))])
    if table.listed is None or option == "visit_covariates" or len(known) == len(series.names):
        return home, Column(table, j, home.owners)
    more, owners = series.rows_of(table.listed, options)
    lacking = ~np.isin(owners, known) & ~np.isin(more.rows, table.rows) & ~blanks(more.columns[j])
    more = more.take(lacking)
    both = [np.concatenate(pair) for pair in zip(table.columns, more.columns, strict=True)]
    table = attrs.evolve(table, columns=both, rows=np.concatenate([table.rows, more.rows]))
    return home, Column(table, j, np.append(home.owners, owners[lacking]))


def second_table(source: Any, series: Series, options: Options, report: Report) -> Home:
    """The rows of the table of covariates that are for these subjects."""
    wanted = [options.subject, *(options.covariates or ())]
    table = load_table(source, wanted, options, report, option="covariate_table")
    j = table.find(options.subject, "subject")
    table = table.unmerged(range(len(table.names)), report)
    table = table.take(~blanks(table.columns[j]))
    (own, owners), subjects = series.rows_of(table, options), series.names
    if not len(owners):
        ids = spelt(table.columns[j])
        raise Dfa4silError(
            f"No subject of the covariate table ({listing(ids, 3)}) is in the study "
            f"({listing(subjects, 3)}). Spell the identifiers alike in both."
        )
    if absent := np.delete(objects(subjects), owners).tolist():
        report.warn(
            f"The covariate table has no row for {count(len(absent), 'subject')}, whose covariates "
            f"are missing: {listing(absent)}."
        )
    if extra := len(table) - len(set(own.rows.tolist())):
        report.notes.append(
            f"Passed over {count(extra, 'covariate row')} of subjects with no visit."
        )
    return Home(own, owners, by_visit=False)


def read_covariates(
    homes: Sequence[Home],
    names: Sequence[str],
    series: Series,
    of_row: Cells,
    options: Options,
    report: Report,
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """A table by subject and a table by visit. `of_row` is the visit that each row went into.

    One of `names` that changes within most subjects is one by visit. Where it changes within a
    few, that is as likely a slip, and is refused.
    """
    fixed, changing, subjects = {}, {}, series.names
    for name in names:
        home, column = locate(homes, name, "covariates", series, options)
        cells = read_covariate(column.table, column.position, home.decimal, options, report)
        visited = cells.notna().groupby(column.owners).sum() > 1
        varying = int((cells.groupby(column.owners).nunique() > 1).sum())
        if home.by_visit and varying > 1 and 2 * varying > visited.sum():
            report.warn(
                f"The covariate {quote(name)} changes within {count(varying, 'subject')}, so it is "
                "kept by visit. Name it in visit_covariates= to confirm it."
            )
            changing[name] = cells[: len(home.table)]
            continue
        try:
            fixed[name] = per_subject(
                column.table, column.position, cells, column.owners, subjects, "covariate"
            )
        except Dfa4silError as error:
            if not home.by_visit:
                raise
            raise Ambiguity(
                f"{error} If it may change from visit to visit, move it to visit_covariates=.",
                covariates=[other for other in names if other != name],
                visit_covariates=[*options.visit_covariates, name],
            ) from None
    for name in options.visit_covariates:
        by_visit = [home for home in homes if home.by_visit]
        home, column = locate(by_visit, name, "visit_covariates", series, options)
        changing[name] = read_covariate(home.table, column.position, home.decimal, options, report)
    known = set(map(fold, [*fixed, *changing]))
    if stray := [name for name in options.categorical if fold(name) not in known]:
        raise Dfa4silError(f"categorical= names {listing(stray)}. Name it in covariates= too.")
    return (
        pd.DataFrame(fixed).set_axis(list(subjects)) if fixed else None,
        _per_visit(changing, of_row, options, report) if changing else None,
    )


def _per_visit(
    columns: dict[str, pd.Series], of_row: Cells, options: Options, report: Report
) -> pd.DataFrame:
    """One row a visit. Where its rows differ, numbers follow the rule of `repeats`."""
    order = np.argsort(of_row, kind="stable")
    table = plain_table(pd.DataFrame(columns).iloc[order], len(order), "visit_covariates", "row")
    starts = run_starts(of_row[order])
    if starts.all():
        return table
    mixed = (table.groupby(of_row[order]).nunique() > 1).sum()
    rule = "mean" if options.repeats == "sum" else options.repeats or "first"
    kept = "last" if rule == "last" else "first"
    for name, visits in mixed[mixed > 0].items():
        report.warn(
            f"The rows of {count(int(visits), 'visit')} differ in {quote(name)}. Numbers were "
            f"merged by {rule!r}, and of labels the {kept} is kept."
        )
    merged = merge_covariates(table, starts, rule)
    # A mean of equal numbers may differ from them in its last bit, and in its type.
    first = merge_covariates(table, starts, "first")
    return pd.DataFrame({name: (merged if mixed[name] else first)[name] for name in table.columns})
