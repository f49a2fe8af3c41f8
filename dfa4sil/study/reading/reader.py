"""From a table to a Study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier, is_whole, natural_key, resolve_identifiers
from dfa4sil.study.reading.cells.times import Column, read_times
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.layouts.basic import Measurements, read_long, read_matrix, read_wide
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.ordering import (
    collect_visits,
    dated_rows,
    report_undated,
    screen_biomarkers,
    without_summaries,
)
from dfa4sil.study.reading.subjects import (
    check_lookalikes,
    fill_subjects,
    per_subject,
    read_covariate,
    read_labels,
)
from dfa4sil.study.reading.table import Cells, Table, blanks
from dfa4sil.study.study import Study
from dfa4sil.study.wording import count, fold, listing, quote


def read_study(
    table: Any,
    subject: str = "subject",
    time: str = "time",
    covariates: Sequence[str] | str | None = None,
    biomarkers: Sequence[str] | str | None = None,
    *,
    ignore: Sequence[str] | str | None = None,
    categorical: Sequence[str] | str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    detection_limit: str | None = None,
    repeats: str | None = None,
    biomarker_column: str | None = None,
    value_column: str | None = None,
    samples: Any = None,
    sample_column: str | None = None,
    covariate_table: Any = None,
    layer: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    fill_subjects: bool | None = None,
    ragged: bool = False,
) -> Study:
    """Read a longitudinal table, by default with one row a visit.

    Rows may come in any order. Column names match whatever their letter case and stray spaces.
    What was dropped or assumed is in the Study's `notes`, and dropping data gives one warning.

    Args:
        table: A CSV, TSV, xlsx, NetCDF or h5ad file, a DataFrame, an xarray Dataset or an AnnData.
        subject: The column of identifiers, which stay as typed.
        time: The column of times: numbers in any unit, or dates, which are counted in days.
        covariates: Columns with one value a subject. They are kept, not modelled.
        biomarkers: The columns to model. Default: every other numeric column that varies.
        ignore: Columns or biomarkers to leave out.
        categorical: Covariates to hold as labels even if they look like numbers.
        origin: The column with each subject's time 0. Default for dates: their first visit.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024 that do not show it.
        missing: Further spellings or codes of a missing value, such as "ND" or -999.
        detection_limit: What "<x" becomes: "half" (x/2), "sqrt2" (x/√2), "limit" (x) or "missing".
            ">x" becomes x, or missing under the last rule. Default: such cells are refused.
        repeats: How to merge a subject's rows at one time: "mean", "median", "first" or "last".
            Default: such rows are refused.
        biomarker_column: The column that names the biomarker, where each row is one measurement
            or a row of a matrix.
        value_column: The column with the value, where each row is one measurement.
        samples: A sample sheet with the subject, time and covariates of each sample. `table` is
            then a matrix with one row a biomarker and one column a sample.
        sample_column: The sample sheet's column of sample names. Default: "sample", or the first.
        covariate_table: A second table with the subject column and covariates; all of its columns
            unless `covariates` chooses. This and `samples` take a file, a (workbook, sheet) pair
            or a DataFrame.
        layer: The AnnData layer to read in place of X.
        sheet: A workbook's sheet, by name or by position from 0. Default: the one that has the
            named columns.
        encoding: That of a text file with no byte-order mark. Default: detected.
        delimiter: That of a text file. Default: detected.
        decimal: "." or ",". Default: detected, and refused where the cells leave it open.
        fill_subjects: Whether a blank subject means the one above. Default: only where each
            identifier stands once, at the top of its block.
        ragged: Whether lines of a text file may differ in empty cells at their end.

    Raises:
        Dfa4silError: The table is faulty or ambiguous. The message names the place and the mend.
    """
    options = Options(
        subject=subject,
        time=time,
        covariates=covariates,
        biomarkers=biomarkers,
        ignore=ignore,
        categorical=categorical,
        origin=origin,
        date_order=date_order,
        missing=missing,
        detection_limit=detection_limit,
        repeats=repeats,
        biomarker_column=biomarker_column,
        value_column=value_column,
        sample_column=sample_column,
        layer=layer,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        fill_subjects=fill_subjects,
        ragged=ragged,
    )
    if samples is None and (biomarker_column is None) != (value_column is None):
        raise Dfa4silError(
            "A table with one row a measurement needs both biomarker_column= and value_column=."
        )
    if samples is None and sample_column is not None:
        raise Dfa4silError("sample_column= belongs to a sample sheet. Give that with samples=.")
    report = Report()
    try:
        study = _read(table, sheet, samples, covariate_table, options, report)
    except MemoryError:
        raise Dfa4silError(
            "The memory ran out while reading the table. Keep only the biomarkers and subjects "
            "that you need, or allow the process more memory."
        ) from None
    report.announce()
    return study


def _read(
    source: Any,
    sheet: str | int | None,
    samples: Any,
    covariate_table: Any,
    options: Options,
    report: Report,
) -> Study:
    table, found = _read_rows(source, sheet, samples, options, report)
    labels = read_labels(table, table.find(options.subject, "subject"))
    ids = [as_identifier(label) for label in labels]
    subjects = sorted(set(ids), key=natural_key)
    check_lookalikes(subjects, "subjects", report)
    owners = _positions(ids, subjects)

    # Covariates and the origin are looked for in the second table first.
    homes = [(table, owners)]
    names = list(options.covariates or ())
    if covariate_table is not None:
        homes.insert(0, _second_table(covariate_table, subjects, options, report))
        if options.covariates is None:
            names = [n for n in homes[0][0].names if n and fold(n) != fold(options.subject)]

    def locate(name: str, option: str) -> Column:
        home, rows = next((home for home in homes if home[0].has(name)), homes[0])
        return Column(home, home.find(name, option), rows)

    time = Column(table, table.find(options.time, "time"), owners)
    origin = None if options.origin is None else locate(options.origin, "origin")
    times, origins, utc = read_times(time, origin, subjects, found.decimal, options, report)
    covariates = {}
    for name in names:
        column = locate(name, "covariates")
        home, j = column.table, column.position
        cells = read_covariate(home, j, found.decimal if home is table else None, options, report)
        covariates[name] = per_subject(home, j, cells, column.owners, subjects, "covariate")
    if stray := [name for name in options.categorical if fold(name) not in map(fold, names)]:
        raise Dfa4silError(f"categorical= names {listing(stray)}. Name it in covariates= too.")

    owners, times, values = collect_visits(table, subjects, owners, times, found, options, report)
    keep = screen_biomarkers(found.biomarkers, values, owners, options, report)
    return Study(
        subjects=subjects,
        biomarkers=[name for name, kept in zip(found.biomarkers, keep, strict=True) if kept],
        offsets=np.append(0, np.cumsum(np.bincount(owners))),
        times=times,
        values=values[:, keep],
        covariates=pd.DataFrame(covariates).set_axis(subjects) if covariates else None,
        subject_column=options.subject,
        time_column=options.time,
        origins=origins,
        origin_column=options.origin,
        utc=utc,
        integer_ids=table.in_memory and all(map(is_whole, labels)),
        source=report.facts,
        notes=report.notes,
    )


def _read_rows(
    source: Any, sheet: str | int | None, samples: Any, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """The rows that have a subject and a time, and their values."""
    wanted = [options.subject, options.time]
    if samples is None:
        table = load_table(source, wanted, options, report, sheet)
    else:
        table = load_table(samples, wanted, options, report)
    subject, time = table.find(options.subject, "subject"), table.find(options.time, "time")
    if subject == time:
        raise Dfa4silError(f"subject= and time= both name {quote(options.time)}. Correct one.")
    named = [options.origin, *(options.covariates or ())]
    keys = {subject, time, *(table.find(n, "covariates") for n in named if n and table.has(n))}
    test = options.biomarker_column if samples is None else None
    table = table.unmerged(keys | {table.find(test, "biomarker_column")} if test else keys, report)
    table = without_summaries(table, subject, report)
    dated = dated_rows(table, subject, time, options)
    table = fill_subjects(table, subject, dated, options, report)
    report_undated(table, dated, subject, keys, options, report)
    table = table.take(dated)
    if samples is not None:
        return read_matrix(source, sheet, table, options, report)
    if options.value_column is not None:
        return read_long(table, time, options, report)
    return table, read_wide(table, keys, time, options, report)


def _second_table(
    source: Any, subjects: list[str], options: Options, report: Report
) -> tuple[Table, Cells]:
    """The table of covariates, and the position in `subjects` of each of its rows."""
    wanted = [options.subject, *(options.covariates or ())]
    table = load_table(source, wanted, options, report)
    j = table.find(options.subject, "subject")
    table = table.unmerged(range(len(table.names)), report)
    table = table.take(~blanks(table.columns[j]))
    ids = resolve_identifiers(read_labels(table, j), subjects)
    owners = _positions(ids, subjects)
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
    return table.take(owners >= 0), owners[owners >= 0]


def _positions(ids: list[str], subjects: list[str]) -> Cells:
    place = {subject: i for i, subject in enumerate(subjects)}
    return np.array([place.get(name, -1) for name in ids], dtype=np.int64)
