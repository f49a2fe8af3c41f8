"""A file described to someone who has named no column yet, with the call that should read it."""

import os
from collections.abc import Iterator
from itertools import islice
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.description import headline
from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.kinds import is_numeric, is_text
from dfa4sil.study.reading.cells.numbers import missing_cells
from dfa4sil.study.reading.containers.sources import as_table, open_source
from dfa4sil.study.reading.grid import HEADER_SEARCH_ROWS, Grid, Page
from dfa4sil.study.reading.layouts.by_subject import is_evident, split_names
from dfa4sil.study.reading.layouts.edges import Edges, find_edges
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.stacked import SAMPLE_NAME, under_names
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.reader import read_reported
from dfa4sil.study.reading.screening.roles import distinct, long_columns, named_like
from dfa4sil.study.reading.table import Table
from dfa4sil.study.study import Study
from dfa4sil.study.wording import as_names, count, fold, listing, quote

_ANY = Options(subject="subject", time="time", ragged=True)
_SHEET = "samples.csv"
_MOST_PAGES, _MOST_COLUMNS, _MOST_TRIES = 12, 30, 5


@attrs.frozen
class Suggestion:
    """What a file holds, the arguments of `read_study` for it, and what came of trying them."""

    description: list[str]
    arguments: dict[str, Any]
    remarks: list[str]

    @property
    def has_default_roles(self) -> bool:
        """Whether the call takes the columns as `read_study` does unasked."""
        keys = [fold(as_names(self.arguments[role])[0]) for role in ("subject", "time")]
        return keys == ["subject", "time"] and not {"samples", "value_column"} & {*self.arguments}


def suggest_call(path: str | os.PathLike[str]) -> Suggestion:
    """Guess the roles of the columns from their names and cells, and try the guess."""
    book, _ = open_source(path, (), _ANY, Report())
    description, tables, edges, faults = [], {}, {}, []
    for title in islice(book.pages, _MOST_PAGES):
        try:
            page = book.pages[title]()
            if isinstance(page, Grid):
                page = max(page.sections() or [page], key=lambda part: (part.cells != "").sum())
            if len(page):
                tables[title], edges[title] = _headed(page), find_edges(page)
                description += [page.about or page.source, *_describe(tables[title])]
        except Dfa4silError as error:
            faults.append(error)
            description.append(f"Not read: {error}")
    if not tables:
        raise faults[0] if faults else Dfa4silError(f"{book.name} is empty.")
    first = None
    for arguments in islice(_guesses(path, tables, len(book.pages) > 1), _MOST_TRIES):
        arguments, remarks, study = _tried(path, arguments)
        if study is not None:
            remarks.append(f"That reads {headline(study)}.")
            return Suggestion(description, arguments, remarks)
        if not remarks[-1].startswith("There is no column"):
            first = first or Suggestion(description, arguments, remarks)
    return first or Suggestion(
        description, *_with_a_sheet(path, edges, tables, len(book.pages) > 1)
    )


def _headed(page: Page) -> Table:
    """Under the row that names a subject and a time, or else the first full row of words."""
    if not isinstance(page, Grid):
        return page
    rows = [spelt(row) for row in page.cells[:HEADER_SEARCH_ROWS]]
    filled = [len(row) - row.count("") for row in rows]

    def rank(i: int) -> tuple[bool, ...]:
        keyed = bool(named_like(rows[i], "subject") and named_like(rows[i], "time"))
        full = 3 * filled[i] > 2 * max(filled)
        worded = is_text(page.cells[i, :200], _ANY)
        sampled = worded and filled[i] > 2 and any(map(SAMPLE_NAME.fullmatch, rows[i]))
        sampled |= worded and filled[i] > 2 and bool(named_like(rows[i][:1], "subject"))
        return keyed, sampled, full and worded, full

    top = max(range(len(rows)), key=rank)
    try:
        table = under_names(page, top, _ANY, Report())
    except Dfa4silError:
        table = as_table(attrs.evolve(page, lengths=None), top, _ANY, Report())
    return table.unmerged(range(len(table.names)), Report())


def _describe(table: Table) -> list[str]:
    """A line for each of the first columns; a wide block of numbers is shown by its first few."""
    lines = [f"  {count(len(table), 'row')} and {count(len(table.names), 'column')}"]
    run = hidden = 0
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        filled = cells[~missing_cells(cells, _ANY)]
        if not len(filled):
            continue
        kind = "numbers" if _holds_numbers(table, j) else "text"
        kind = "dates" if all(map(is_date, filled[:20])) else kind
        run = run + 1 if kind == "numbers" else 0
        if len(lines) > _MOST_COLUMNS or (run > 4 and len(table.names) > _MOST_COLUMNS):
            hidden += 1
            continue
        distinct = list(dict.fromkeys(spelt(filled)))
        shown = f"{kind}, {len(distinct):,} distinct, such as {listing(distinct[:3])}"
        lines.append(f"  {quote(name) if name else f'column {j + 1}'}: {shown}")
    return lines + [f"  and {count(hidden, 'more column')}"] * bool(hidden)


def _holds_numbers(table: Table, j: int) -> bool:
    return j not in table.categories and is_numeric(table.columns[j][:2000], _ANY)


def _guesses(path: Any, tables: dict[str, Table], several: bool) -> Iterator[dict[str, Any]]:
    """Arguments to try: a sheet of samples with a wider page beside it, or a page alone."""
    by_size = sorted(tables, key=lambda title: -len(tables[title].names) * len(tables[title]))
    for title in by_size:
        table = tables[title]
        for keys in islice(_keys(table), 3):
            for other in by_size[: by_size.index(title)]:
                if _shares_names(table, tables[other]):
                    sheet = {"sheet": other, "samples": (os.fspath(path), title)}
                    yield keys | sheet | _long_by_sample(tables[other])
            own = table.find_any([str(keys["subject"]), str(keys["time"])], "ignore")
            long = long_columns(table, own, _ANY) if len(own) == 2 else {}
            yield keys | long | ({"sheet": title} if several else {})


def _sample_column(table: Table) -> int:
    return next((j for j, name in enumerate(table.names) if SAMPLE_NAME.fullmatch(name)), 0)


def _long_by_sample(table: Table) -> dict[str, Any]:
    key = [_sample_column(table)]
    repeated = table.names and 0 < 2 * distinct(table.columns[key[0]]) <= len(table)
    return long_columns(table, key, _ANY) if repeated else {}


def _shares_names(sheet: Table, results: Table) -> bool:
    def words(table: Table) -> set[str]:
        parts = [table.rows, *table.columns[:10]]
        return {c for part in parts for c in part.tolist() if isinstance(c, str)} - {""}

    return 2 * len(words(sheet) & (words(results) | set(results.names))) > len(sheet)


def _keys(table: Table) -> Iterator[dict[str, Any]]:
    """Pairs of a subject and a time, by name or else by their cells, with the covariates."""
    filled = {
        name: spelt(cells[~missing_cells(cells, _ANY)])
        for name, cells in zip(table.names[:60], table.columns, strict=False)
        if name and table.names.count(name) == 1 and name not in table.unread
    }
    filled = {name: cells for name, cells in filled.items() if cells}
    labels = [name for cells in table.columns[:3] for name in spelt(cells[:HEADER_SEARCH_ROWS])]
    labels += table.names[:1]
    recurring = [
        name
        for name, cells in filled.items()
        if 1 < len(set(cells)) < len(cells) and not _holds_numbers(table, table.find(name, ""))
    ]
    dated = [name for name, cells in filled.items() if all(map(is_date, cells[:20]))]
    subjects = named_like(list(filled), "subject")
    times = list(dict.fromkeys(named_like(list(filled), "time") + dated))
    if not (subjects and times) and named_like(labels, "subject") and named_like(labels, "time"):
        yield {role: named_like(labels, role)[0] for role in ("subject", "time")}
    if times and not subjects:
        others = [name for name in recurring if name not in times]
        subjects = sorted(others, key=lambda name: -len(set(filled[name])))[:1]
    for subject in subjects[:1]:
        split = split_names(table, Options(subject=subject, time="visit"))
        alone = len(set(filled[subject])) == len(filled[subject])
        if alone and split and is_evident(split):
            stems = list(dict.fromkeys(stem for stem, _ in split.values()))
            fixed = [n for n in filled if n != subject and table.find(n, "") not in split]
            time = next(iter(named_like(stems, "time")), "visit")
            yield {"subject": subject, "time": time} | ({"covariates": fixed} if fixed else {})
        elif alone and not times:
            # The visits may stand in a second row of the header.
            yield {"subject": subject, "time": "visit"}
        fixed = [] if alone else _fixed(table, subject, list(filled))
        for time in (n for n in times if n not in (subject, *fixed) and len(set(filled[n])) > 1):
            yield {"subject": subject, "time": time} | ({"covariates": fixed[:12]} if fixed else {})
        if set(times) & set(fixed):
            yield {"subject": subject, "time": ...}


def _fixed(table: Table, subject: str, names: list[str]) -> list[str]:
    """The columns that differ between subjects, and never within one."""
    cells = {name: table.columns[table.find(name, "")] for name in names}
    frame = pd.DataFrame(
        {n: np.where(missing_cells(c, _ANY), None, spelt(c)) for n, c in cells.items()}  # type: ignore[call-overload]
    )
    groups = frame.groupby(subject)
    # One that stands once may be on a row of its own, as in REDCap, or a test that was done once.
    fullest = frame.count().drop(subject).idxmax() if len(names) > 1 else subject
    apart = frame[frame[fullest].notna()].count().eq(0)
    steady = (groups.nunique().max() == 1) & ((groups.count().max() > 1) | apart.drop(subject))
    return [name for name in steady.index[steady] if frame[name].nunique() > 1]


def _tried(path: Any, arguments: dict[str, Any]) -> tuple[dict[str, Any], list[str], Study | None]:
    """The arguments with what the reader's refusals and warnings add, why, and what they read."""
    remarks: list[str] = []
    for _ in range(_MOST_TRIES):
        if any(v is ... for v in [*arguments.values(), *arguments.get("visit_times", {}).values()]):
            remarks = remarks or ["Complete the call: the file leaves that choice open."]
            break
        try:
            study = read_reported(arguments | {"table": path}, report := Report())
        except Dfa4silError as error:
            remarks.append(str(error).partition("\nThe call would be")[0])
            if not (settle := error.settle if isinstance(error, Ambiguity) else {}):
                break
        else:
            if not (settle := {k: v for k, v in report.advice.items() if k not in arguments}):
                return arguments, remarks, study
        arguments = arguments | settle
    return arguments, remarks, None


def _with_a_sheet(
    path: Any, edges: dict[str, Edges], tables: dict[str, Table], several: bool
) -> tuple[dict[str, Any], list[str]]:
    """The call for a file that names only samples, tried with a sheet made up of its own names."""
    titles = sorted(edges, key=lambda title: -edges[title].size)[:_MOST_TRIES]
    calls = [
        {"subject": "subject", "time": "time", "samples": _SHEET}
        | _long_by_sample(tables[title])
        | ({"sheet": title} if several else {})
        for title in titles
    ]
    advice = (
        "No columns are named like a subject and a time. If there are such, name them in subject= "
        f"and time=. Otherwise write a sample sheet, {_SHEET}, with the columns sample, subject "
        "and time."
    )
    partly = []
    for title, call in zip(titles, calls, strict=True):
        table, ways, remarks = tables[title], edges[title].names, []
        if "value_column" in call:
            ways = {"rows": list(dict.fromkeys(spelt(table.columns[_sample_column(table)])))}
        for way, names in ways.items():
            sheet = pd.DataFrame({"sample": names, "subject": names, "time": 0})
            trial = call | {"samples": sheet, "repeats": "first"}
            settled, _, study = _tried(path, trial)
            if study is not None:
                call = call | {name: settled[name] for name in settled if name not in trial}
                remarks.append(
                    f"If the samples are the {way}, such as {listing(names[:3])}, that reads "
                    f"biomarkers such as {listing(study.biomarkers[:3])}."
                )
        if remarks and len(remarks) == len(ways):
            return call, [advice, *remarks]
        partly += [(call, [advice, *remarks])] * bool(remarks)
    return partly[0] if partly else (calls[0], [advice])
