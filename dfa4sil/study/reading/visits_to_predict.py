"""The table of visits to predict."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import resolve_identifiers
from dfa4sil.study.reading.cells.dates import read_dates
from dfa4sil.study.reading.cells.labels import with_labels_as_times
from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.cells.times import DAY, holds_dates, read_numeric_times
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.subjects import fill_subjects, per_subject, read_covariate, read_labels
from dfa4sil.study.reading.table import Table, plain_text
from dfa4sil.study.study import Study
from dfa4sil.study.wording import listing, quote


def read_visits(
    at: Any, study: Study, *, sheet: str | int | None = None, **options: Any
) -> tuple[list[str], NDArray[np.float64]]:
    """The subject and the time of each row of a prediction table, in its own order.

    The table has the study's subject and time columns; others are ignored. Rows may repeat, and
    subjects need not be in the study. Numbers are times on the study's scale. Dates count from the
    subject's origin in the study or, for another subject, from the table's own origin column.

    Args:
        at: A DataFrame or a file.
        study: The study whose names, identifiers and origins apply.
        sheet: As in `read_study`.
        **options: `encoding`, `delimiter`, `decimal`, `date_order` or `visit_times`, as in
            `read_study`.
    """
    return read_visits_with(at, study, (), sheet, **options)[:2]


def read_visits_with(
    at: Any, study: Study, covariates: Iterable[str], sheet: str | int | None = None, **options: Any
) -> tuple[list[str], NDArray[np.float64], pd.DataFrame]:
    """As `read_visits`, and then those of these covariates that the table has."""
    held = study.covariates_by_visit
    labelled = [name for name in held if covariate_kind(held[name]) in ("text", "category")]
    settings = Options(subject=study.subject_column, time=study.time_column, **options)
    report = Report()
    table = load_table(at, [settings.subject, settings.time], settings, report, sheet)
    for name in (settings.subject, settings.time):
        if not table.has(name):
            raise Dfa4silError(
                f"There is no column {quote(name)} in {table.source}, which has "
                f"{listing(table.names)}. The visits to predict need the study's columns "
                f"{quote(settings.subject)} and {quote(settings.time)}."
            )
    subject, time = table.find(settings.subject, "subject"), table.find(settings.time, "time")
    if not len(table):
        raise Dfa4silError(f"There are no rows in {table.source}. Give one for each visit.")
    table = table.unmerged(range(len(table.names)), report)
    undated = missing_cells(table.columns[time], settings)
    if undated.any():
        raise Dfa4silError(
            f"Column {quote(settings.time)} has no time at "
            f"{table.places(np.flatnonzero(undated))}. Every visit to predict needs one: fill it "
            "in, or delete the row."
        )
    table = fill_subjects(table, subject, ~undated, settings, report)
    table = _with_times(table, time, study, settings)
    # Tables are read with their accents composed, which a Study from elsewhere may not have.
    known, spellings = set(study.subjects), {plain_text(name): name for name in study.subjects}
    labels = resolve_identifiers(read_labels(table, subject), study.subjects)
    subjects = [label if label in known else spellings.get(label, label) for label in labels]
    if holds_dates(table.columns[time], compact=study.origins is not None):
        times = _days(table, time, subjects, study, settings, report)
    else:
        times = read_numeric_times(table, time, None, settings)
    as_read = attrs.evolve(settings, categorical=labelled)
    given = {
        name: read_covariate(table, table.find(name, "covariates"), None, as_read, report)
        for name in covariates
        if table.has(name)
    }
    report.announce()
    return subjects, times, pd.DataFrame(given, index=range(len(times)))


def _with_times(table: Table, time: int, study: Study, options: Options) -> Table:
    """Labels such as "Week 6" are times only where the study's were labels in the same unit."""
    report = Report()
    timed = with_labels_as_times(table, time, options, report)
    if not options.visit_times and not set(report.facts) <= set(study.source):
        raise Dfa4silError(
            f"Column {quote(options.time)} of {table.source} holds labels such as "
            f"{quote(table.columns[time][0])}, and the study's times were not read from such. Give "
            "the times as numbers, in the study's unit."
        )
    return timed


def _days(
    table: Table, time: int, ids: list[str], study: Study, options: Options, report: Report
) -> NDArray[np.float64]:
    if study.origins is None:
        raise Dfa4silError(
            f"Column {quote(options.time)} of {table.source} holds dates, but the study's times "
            "were numbers. Give the times as numbers, in the study's unit."
        )
    owners, subjects = pd.factorize(np.array(ids, dtype=object))
    origins = pd.Series(study.origins, index=list(study.subjects)).reindex(subjects)
    origins = origins.reset_index(drop=True)
    columns = [(table, time, np.ones(len(table), dtype=bool))]
    if origins.isna().any() and study.origin_column and table.has(study.origin_column):
        j = table.find(study.origin_column, "origin")
        columns.append((table, j, ~missing_cells(table.columns[j], options)))
    dates, utc = read_dates(columns, options, report)
    if utc != study.utc:
        raise Dfa4silError(
            f"The study's dates had {'a' if study.utc else 'no'} time zone, and those in "
            f"{table.source} have {'one' if utc else 'none'}. Write them as the study's were."
        )
    if len(dates) > 1:
        own = per_subject(table, j, pd.Series(dates[1]), owners, list(subjects), "origin")
        origins = origins.fillna(own)
    if origins.isna().any():
        mend = f", or add the column {quote(study.origin_column)}" if study.origin_column else ""
        raise Dfa4silError(
            f"The study has no origin date for subject {listing(subjects[origins.isna()])}. "
            f"Give their times in days{mend}."
        )
    return (dates[0] - origins.to_numpy()[owners]) / DAY
