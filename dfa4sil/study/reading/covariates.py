"""The covariates of subjects and of visits, from whichever table has them."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import plain_table
from dfa4sil.study.identifiers import natural_key, resolve_identifiers
from dfa4sil.study.merging import merge_covariates, run_starts
from dfa4sil.study.reading.cells.times import Column
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.subjects import per_subject, read_covariate, read_labels
from dfa4sil.study.reading.table import Cells, Table, blanks
from dfa4sil.study.wording import count, fold, listing, quote


@attrs.frozen(eq=False)
class Home:
    """A table that may hold covariates, each row's subject, and its decimal mark if known."""

    table: Table
    owners: Cells
    decimal: str | None = None
    by_visit: bool = True


def locate(homes: Sequence[Home], name: str, option: str) -> tuple[Home, Column]:
    """The column of this name in the first table that has it."""
    home = next((home for home in homes if home.table.has(name)), homes[0])
    return home, Column(home.table, home.table.find(name, option), home.owners)


def positions(ids: list[str], subjects: Sequence[str]) -> Cells:
    """Where each identifier stands among the subjects, or -1."""
    place = {subject: i for i, subject in enumerate(subjects)}
    return np.array([place.get(name, -1) for name in ids], dtype=np.int64)


def second_table(source: Any, subjects: list[str], options: Options, report: Report) -> Home:
    """The rows of the table of covariates that are for these subjects."""
    wanted = [options.subject, *(options.covariates or ())]
    table = load_table(source, wanted, options, report, option="covariate_table")
    j = table.find(options.subject, "subject")
    table = table.unmerged(range(len(table.names)), report)
    table = table.take(~blanks(table.columns[j]))
    ids = resolve_identifiers(read_labels(table, j), subjects)
    owners = positions(ids, subjects)
    if (owners < 0).all():
        raise Dfa4silError(
            f"No subject of the covariate table ({listing(ids, 3)}) is in the study "
            f"({listing(subjects, 3)}). Spell the identifiers alike in both."
        )
    if absent := sorted(set(subjects) - set(ids), key=natural_key):
        report.warn(
            f"The covariate table has no row for {count(len(absent), 'subject')}, whose covariates "
            f"are missing: {listing(absent)}."
        )
    if extra := int((owners < 0).sum()):
        report.notes.append(
            f"Passed over {count(extra, 'covariate row')} of subjects with no visit."
        )
    return Home(table.take(owners >= 0), owners[owners >= 0], by_visit=False)


def read_covariates(
    homes: Sequence[Home],
    names: Sequence[str],
    subjects: Sequence[str],
    of_row: Cells,
    options: Options,
    report: Report,
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """A table by subject and a table by visit. `of_row` is the visit that each row went into.

    One of `names` that changes within most subjects is one by visit. Where it changes within a
    few, that is as likely a slip, and is refused.
    """
    fixed, changing = {}, {}
    for name in names:
        home, column = locate(homes, name, "covariates")
        cells = read_covariate(home.table, column.position, home.decimal, options, report)
        visited = cells.notna().groupby(home.owners).sum() > 1
        varying = int((cells.groupby(home.owners).nunique() > 1).sum())
        if home.by_visit and varying > 1 and 2 * varying > visited.sum():
            report.warn(
                f"The covariate {quote(name)} changes within {count(varying, 'subject')}, so it is "
                "kept by visit. Name it in visit_covariates= to confirm it."
            )
            changing[name] = cells
            continue
        try:
            fixed[name] = per_subject(
                home.table, column.position, cells, home.owners, subjects, "covariate"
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
        home, column = locate([home for home in homes if home.by_visit], name, "visit_covariates")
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
    rule = options.repeats or "first"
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
