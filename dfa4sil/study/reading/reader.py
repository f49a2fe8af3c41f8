"""From a table to a Study."""

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study import stray_times
from dfa4sil.study.censoring import censoring_notes
from dfa4sil.study.identifiers import is_whole
from dfa4sil.study.joining import join, side_by_side
from dfa4sil.study.reading.calls import spell_call
from dfa4sil.study.reading.cells.times import Column, read_times
from dfa4sil.study.reading.containers.decoding import name_of
from dfa4sil.study.reading.containers.modalities import is_mudata, modalities
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.covariates import (
    Home,
    locate,
    name_series,
    read_covariates,
    second_table,
)
from dfa4sil.study.reading.layouts.annotation import combined, from_second_table, renamed
from dfa4sil.study.reading.layouts.choice import read_rows
from dfa4sil.study.reading.layouts.detection_limits import LIMIT_NAME
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.options import Ambiguity, Options, Report, split_missing
from dfa4sil.study.reading.ordering import collect_visits
from dfa4sil.study.reading.rows import matches_where
from dfa4sil.study.reading.screening.biomarkers import screen_biomarkers
from dfa4sil.study.reading.screening.controls import check_controls
from dfa4sil.study.reading.subjects import check_lookalikes, read_labels
from dfa4sil.study.reading.table import Cells, Table, from_frame
from dfa4sil.study.study import Study
from dfa4sil.study.wording import as_names, count, fold, listing


@attrs.frozen
class Sources:
    """The arguments of `read_study` that say where its tables are."""

    table: Any
    sheet: str | int | None = None
    samples: Any = None
    covariate_table: Any = None
    biomarker_table: Any = None


def read_study(
    table: Any,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    covariates: Sequence[str] | str | None = None,
    biomarkers: Sequence[str] | str | None = None,
    *,
    ignore: Sequence[str] | str | None = None,
    categorical: Sequence[str] | str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    missing: Sequence[Any] | Mapping[str, Any] | str | float | None = None,
    detection_limit: str | None = None,
    repeats: str | None = None,
    biomarker_column: Sequence[str] | str | None = None,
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
    visit_times: Mapping[Any, float | None] | None = None,
    visit_covariates: Sequence[str] | str | None = None,
    where: Mapping[str, Any] | None = None,
    drop_blank_subjects: bool = False,
    limits: Sequence[str] | str | None = None,
    biomarker_table: Any = None,
    biomarker_names: str | None = None,
) -> Study:
    """Read a longitudinal table: one row a visit, a measurement or a subject, or a matrix.

    Rows may come in any order. Column names match whatever their letter case and stray spaces.
    What was dropped or assumed is in the Study's `notes`, and dropping data gives one warning.

    Args:
        table: A text file, a workbook, a file of Parquet, Feather, SAS, SPSS, Stata, R or NetCDF,
            or a zip of one; a frame of pandas, polars or Arrow, or an xarray Dataset; an AnnData,
            or a MuData, whose modalities become views, or their files. Or a list of tables, with
            other biomarkers of the same subjects.
        subject: The column of identifiers, which stay as typed. Several columns, such as the
            patient and the period of a crossover trial, together name a series of visits, and each
            is kept as a covariate.
        time: The column of times: numbers in any unit, labels such as "Day 7", or dates, which
            are counted in days. With one row a subject, the name to give the times.
        covariates: Columns with one value a subject. They are kept, not modelled.
        biomarkers: The columns to model. Default: every other numeric column that varies.
        ignore: Columns or biomarkers to leave out.
        categorical: Covariates to hold as labels even if they look like numbers.
        origin: The column with each subject's time 0. Default for dates: their first visit,
            which "first_visit" asks of numbers too.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024 that do not show it.
        missing: Further spellings or codes of a missing value, such as "ND" or -999. A number
            spares a time or a covariate in which it is ordinary, as 0 is for a baseline. A
            dictionary, alone or in the list, gives codes by column or biomarker.
        detection_limit: "censor" keeps "<x" and ">x" as bounds, and censors values at or beyond a
            row or column of limits. Otherwise "<x" becomes "half" (x/2), "sqrt2" (x/√2), "limit"
            (x) or "missing", and ">x" becomes x or missing. Default: such cells are refused.
        repeats: How to merge a subject's rows at one time: "mean", "median", "sum" (for counts),
            "first" or "last". Default: such rows are refused.
        biomarker_column: The column that names the biomarker, or several that do so together,
            where each row is one measurement or a row of a matrix. Under a stacked header, the
            label of the row of names.
        value_column: The column with the value, where each row is one measurement.
        samples: A sample sheet with the subject, time and covariates of each sample. `table` then
            has the samples in its columns or in its rows, or one row a measurement.
        sample_column: The sample sheet's column of sample names. Default: "sample", or the first.
        covariate_table: A second table with the subject column and covariates; all of its columns
            unless `covariates` chooses. Like `samples` and `biomarker_table`, it takes a file, a
            (file, sheet) pair or a frame.
        layer: Which of several sets of values to read: an AnnData's layer in place of X, the title
            above a block, or the words beside the samples' names, such as "LFQ intensity".
        sheet: A workbook's sheet, an object of an R workspace, a file in a zip or a modality, by
            name or by position from 0. Default: the one that has the named columns.
        encoding: That of a text file with no byte-order mark. Default: detected.
        delimiter: That of a text file. Default: detected.
        decimal: "." or ",". Default: detected, and refused where the cells leave it open.
        fill_subjects: Whether a blank subject means the one above. Default: only where each
            identifier stands once, at the top of its block.
        ragged: Whether lines of a text file may differ in empty cells at their end.
        visit_times: The time of each visit label, such as {"Screening": -14, "V1": 0}. None drops
            a label's rows.
        visit_covariates: Columns that may change from visit to visit, such as the plate.
        where: The rows to keep: a value, or a list of them, by column. A column of the annotation
            chooses biomarkers.
        drop_blank_subjects: Whether to drop rows with no subject, such as quality controls.
        limits: The rows or columns that hold the lower and the upper limit, for "censor".
            Default: those with a name such as LOD, LLOQ or ULOQ.
        biomarker_table: A second table with one row a biomarker, to keep as their `annotation`.
        biomarker_names: A column of the annotation, such as the gene, to rename the biomarkers by.
            `biomarkers` and `ignore` still take the table's own names.

    Raises:
        Dfa4silError: The table is faulty or ambiguous. The message names the place and the mend.
    """
    given, report = dict(locals()), Report()
    study = read_reported(given, report)
    report.announce()
    return study


def read_reported(arguments: dict[str, Any], report: Report) -> Study:
    """`read_study` of these arguments, with its warnings left in `report`."""
    defaults = inspect.signature(read_study).parameters
    given = {name: arguments.get(name, defaults[name].default) for name in defaults}
    sources = Sources(**{name: given[name] for name in attrs.fields_dict(Sources)})
    own = {name: given[name] for name in attrs.fields_dict(Options) if name in given}
    own["subject"], *own["series"] = as_names(given["subject"]) or [""]
    own["missing"], own["missing_in"] = split_missing(given["missing"])
    options, table = Options(**own), sources.table
    if options.value_column is not None and not options.biomarker_column:
        raise Dfa4silError(
            "A table with one row a measurement needs both biomarker_column= and value_column=."
        )
    if sources.samples is None and options.sample_column is not None:
        raise Dfa4silError("sample_column= belongs to a sample sheet. Give that with samples=.")
    read = _read_several if isinstance(table, list) else _read_views if is_mudata(table) else _read
    try:
        study = read(sources, options, report)
    except Ambiguity as error:
        if not error.settle:
            raise
        changed = {
            name: value
            for name, value in (given | error.settle).items()
            if name != "table" and value is not defaults[name].default
        }
        call = spell_call(table, changed)
        raise Ambiguity(f"{error}\nThe call would be: {call}", **error.settle) from None
    except MemoryError:
        raise Dfa4silError(
            "The memory ran out while reading the table. Keep only the biomarkers and subjects "
            "that you need, or allow the process more memory."
        ) from None
    if unmet := [name for name in options.missing_in if name not in report.coded]:
        raise Dfa4silError(
            f"missing= gives codes for {listing(unmet)}, but no biomarker, time or covariate that "
            "was read has that name. Correct it."
        )
    return study


def _read(sources: Sources, options: Options, report: Report) -> Study:
    table, found = read_rows(sources.table, sources.sheet, sources.samples, options, report)
    labels = read_labels(table, table.find(options.subject, "subject"))
    series, owners = name_series(table, labels, options)
    subjects = series.names
    check_lookalikes(subjects, "subjects", report)
    check_controls([table, found.source], subjects, options, report)

    # Covariates and the origin are looked for in the second table first.
    decimal = found.decimal if sources.samples is None else None
    homes = [Home(table, owners, decimal), Home(found.source, owners, found.decimal)]
    names = list(options.covariates or ())
    if sources.covariate_table is not None:
        homes.insert(0, second_table(sources.covariate_table, series, options, report))
        if options.covariates is None:
            taken = set(map(fold, [*options.identifying, *options.visit_covariates]))
            names = [name for name in homes[0].table.names if name and fold(name) not in taken]

    time, origin = Column(table, table.find(options.time, "time"), owners), None
    if options.origin and (
        options.origin != "first_visit" or any(home.table.has(options.origin) for home in homes)
    ):
        origin = locate(homes, options.origin, "origin", series, options)[1]
    times, origins, utc = read_times(time, origin, subjects, decimal, options, report)
    visits = collect_visits(table, subjects, owners, times, found, options, report)
    fixed, by_visit = read_covariates(homes, names, series, visits.of_row, options, report)
    if options.series:
        parts = pd.DataFrame(series.parts, subjects, options.identifying, dtype=object)
        fixed = parts if fixed is None else parts.assign(**dict(fixed.items()))
    annotation = _annotation(found, sources.biomarker_table, options, report)
    wanted = _wanted_biomarkers(annotation, [table, found.source], options, report)
    annotation, visits = annotation[wanted], visits.of_biomarkers(wanted)
    keep = screen_biomarkers(annotation, visits, options, report)
    visits = visits.of_biomarkers(keep)
    annotation = renamed(annotation[keep], options.biomarker_names, report)
    study = Study(
        subjects=subjects,
        biomarkers=list(annotation.index),
        offsets=np.append(0, np.cumsum(np.bincount(visits.owners))),
        times=visits.times,
        values=visits.values,
        censored=visits.sides,
        covariates=fixed,
        visit_covariates=by_visit,
        annotation=annotation,
        subject_column=" ".join(options.identifying),
        time_column=options.time,
        origins=origins,
        origin_column=options.origin if origin else None,
        utc=utc,
        integer_ids=table.in_memory and not options.series and all(map(is_whole, labels)),
        source=report.facts,
        notes=report.notes,
    )
    more = censoring_notes(study)
    if strays := stray_times.find(study):
        more.append(f"{strays} {stray_times.ADVICE}")
    for note in more:
        report.warn(note)
    return attrs.evolve(study, notes=report.notes) if more else study


def _annotation(found: Measurements, source: Any, options: Options, report: Report) -> pd.DataFrame:
    annotation = found.annotation
    limits = [name for name in annotation.columns if LIMIT_NAME.fullmatch(name)]
    if limits and options.detection_limit != "censor":
        report.notes.append(
            f"The limits in {listing(limits)} were not applied; detection_limit='censor' does so."
        )
    if source is not None:
        table = load_table(source, (), options, report, option="biomarker_table")
        more = from_second_table(table, found.biomarkers, options)
        if absent := [name for name in found.biomarkers if name not in more.index]:
            fault = f"{table.source} has no row for {count(len(absent), 'biomarker')}"
            if len(absent) == len(found.biomarkers):
                raise Dfa4silError(f"{fault}: {listing(absent)}. Spell the names alike in both.")
            report.warn(f"{fault}: {listing(absent)}.")
        annotation = combined(annotation, more)
    if len(annotation.columns):
        report.facts.append(f"Annotation of the biomarkers: {listing(annotation.columns)}")
    return annotation


def _wanted_biomarkers(
    annotation: pd.DataFrame, tables: list[Table], options: Options, report: Report
) -> Cells:
    """True for those that `where` keeps, by its columns that describe no visit."""
    rest = {n: kept for n, kept in options.where.items() if not any(t.has(n) for t in tables)}
    if not rest:
        return np.ones(len(annotation), dtype=bool)
    about = from_frame(annotation.rename_axis(None), "the biomarkers' annotation")
    for name in rest:
        if not about.has(name):
            tables[0].find(name, "where")
    return matches_where(about, attrs.evolve(options, where=rest), report)


def _read_several(sources: Sources, options: Options, report: Report) -> Study:
    """Tables with other biomarkers of the same subjects, side by side."""
    if not sources.table:
        raise Dfa4silError("The list of tables is empty. Give at least one.")
    for option in ("biomarkers", "ignore"):
        if getattr(options, option):
            raise Dfa4silError(
                f"{option}= cannot be shared among several tables. Read each with its own, and "
                "give them to dfa4sil.join."
            )
    parts, labels = [], []
    for number, table in enumerate(sources.table, 1):
        parts.append(_read_part(attrs.evolve(sources, table=table), options, report))
        labels.append(name_of(table) if isinstance(table, str | PurePath) else f"table {number}")
    uses = Counter(name for part in parts for name in part.biomarkers)
    if shared := [name for name, times in uses.items() if times > 1]:
        raise Dfa4silError(
            f"{listing(shared)} stand in more than one of {listing(labels)}. If the tables are "
            "batches of one assay, stack them with pandas.concat. If they are different assays, "
            "read each and give them to dfa4sil.join, which keeps such names apart."
        )
    return side_by_side(parts, labels)


def _read_views(sources: Sources, options: Options, report: Report) -> Study:
    """Each modality of a MuData as a view."""
    with modalities(sources.table, sources.sheet, options) as parts:
        views = {
            view: _read_part(attrs.evolve(sources, table=data, sheet=None), own, report, view)
            for view, (data, own) in parts.items()
        }
    return join(views)


def _read_part(sources: Sources, options: Options, report: Report, view: str = "") -> Study:
    """A study with its own notes, whose warnings go into `report`."""
    own = Report(advice=report.advice, coded=report.coded)
    study = _read(sources, options, own)
    report.warnings.extend(f"{view}: {line}" if view else line for line in own.warnings)
    return study
