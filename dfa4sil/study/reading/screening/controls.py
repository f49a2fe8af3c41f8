"""Rows that are no patient's visit: quality controls, blanks, and summaries of other rows."""

import re
from collections.abc import Sequence

from dfa4sil.study.reading.cells.numbers import MISSING_TEXT
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import listing, quote

SUMMARY = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|mean|average|median|sd|count|min|max):?")
# "Control" alone is left out: it is as often an arm of the study.
_CONTROL = re.compile(
    r"(?i)(?:[a-z]+[ _.-])?(?:[a-z]?qc|blank|pool(?:ed)?|calibrator|buffer|ntc|mock|std|"
    r"standard(?![ _.-][a-z])|(?:neg(?:ative)?|pos(?:itive)?|plate|sample)[ _.-]?(?:control|ctrl)|"
    r"control[ _.-]sample)(?:[ _.-]?\d+|[ _.-]\w+)*"
)
_TYPE_WORDS = {"type", "class", "kind", "role"}


def control_mark(table: Table, blank: Cells) -> tuple[str, str] | None:
    """A column and a cell of it, such as 'QC', that only rows with a `blank` subject have."""
    for name, cells in zip(table.names, table.columns, strict=True):
        if cells.dtype == object:
            named = set(cells[~blank].tolist())
            for cell in dict.fromkeys(cells[blank].tolist()):
                if type(cell) is str and cell not in named and _is_control(cell, bare=True):
                    return name, cell
    return None


def _is_control(cell: str, bare: bool = False) -> bool:
    if len(cell) > 40:
        return False
    return bool(_CONTROL.fullmatch(cell) or (bare and re.match(r"(?i)control|ctrl", cell)))


def check_controls(
    tables: Sequence[Table], subjects: Sequence[str], options: Options, report: Report
) -> None:
    """Warn of subjects named like controls or summaries, and of a column that marks such rows."""
    odd = [
        name
        for name in subjects
        if _is_control(name) or any(map(SUMMARY.fullmatch, [name, *name.split()[-1:]]))
    ]
    if 0 < len(odd) < len(subjects):
        report.warn(
            f"Took {listing(odd)} for subjects, though they are named like controls or summaries. "
            "If they are, delete their rows, or keep the others with where=."
        )
    # Among initials, NA is as good a name as any.
    gaps = [name for name in subjects if name.casefold() in MISSING_TEXT]
    if gaps and sum(any(map(str.isdigit, name)) for name in subjects) > 2:
        report.warn(
            f"Took {listing(gaps)} for a subject's name. If it marks rows with no subject, such as "
            "controls, give drop_blank_subjects=True."
        )
    for table in {id(table): table for table in tables}.values():
        for name, cells in zip(table.names, table.columns, strict=True):
            if (
                cells.dtype != object
                or name in options.where
                or not _TYPE_WORDS & {*words_of(name)}
            ):
                continue
            levels = [cell for cell in dict.fromkeys(cells.tolist()) if type(cell) is str and cell]
            marks = [level for level in levels if _is_control(level)]
            if marks and (rest := [level for level in levels if level not in marks]):
                report.warn(
                    f"Took rows for visits though {quote(name)} calls them {listing(marks)}. To "
                    f"leave them out, give where={ ({name: rest[:20]})!r}."
                )
