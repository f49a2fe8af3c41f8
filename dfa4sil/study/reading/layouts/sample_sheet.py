"""Joining a table of results to the sample sheet that gives each sample's subject and time."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.numbers import looks_numeric
from dfa4sil.study.reading.containers.sources import as_table, load_table, open_source
from dfa4sil.study.reading.grid import Grid, Page, searched
from dfa4sil.study.reading.layouts.annotation import combined, from_second_table
from dfa4sil.study.reading.layouts.by_measurement import read_long, refuse_if_long
from dfa4sil.study.reading.layouts.by_visit import read_wide
from dfa4sil.study.reading.layouts.decorated import find_form
from dfa4sil.study.reading.layouts.matrix import read_matrix, split_matrix
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.stacked import SAMPLE_NAME, above_samples, describes_columns
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.rows import matches_where, usable_rows
from dfa4sil.study.reading.table import Cells, Table, blanks, match_key
from dfa4sil.study.wording import count, listing, quote

# The samples' names are looked for in so many of the first columns, and of the last.
_SEARCHED_COLUMNS = (50, 5)


@attrs.frozen(eq=False)
class Samples:
    """A column of the sheet that may hold the samples' names. A repeated name stands first only.

    `passed` has the names on the rows that were dropped from the sheet, by their compared form.
    `rewritten` says how the names were changed to match those of the results.
    """

    column: str
    ids: list[str]
    passed: dict[str, str] = attrs.field(factory=dict)
    rewritten: str = ""

    @property
    def keys(self) -> set[str]:
        return (set(map(match_key, self.ids)) | set(self.passed)) - {""}


@attrs.frozen(eq=False)
class Found:
    """Where the names stand on a page: `across` row `line`, or down column `line`."""

    score: float
    page: Page
    samples: Samples
    across: bool
    line: int


def read_with_sheet(
    source: Any, sheet: str | int | None, listed: Table, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """A row of the sample sheet, `listed`, for each row of values in `source`, and those values."""
    table = usable_rows(listed, options, report)
    choices = _name_columns(table, listed, options)
    if options.value_column is not None:
        return _read_long(source, sheet, table, choices, options, report)
    book, sheet = open_source(source, choices[0].ids, options, report, sheet)

    def rank(page: Page) -> tuple[float, ...]:
        found = _locate(page, choices)
        # Lists of the samples, the sheet itself among them, hold no results.
        bare = page.source == table.source or not (found.across or _is_wide(found))
        return bool(found.score), not bare, found.score * (1 + found.across)

    whole = book.choose(sheet, rank, report)
    whole = whole.titled(options.layer) if isinstance(whole, Grid) else whole
    found = _locate(whole, choices)
    if (options.layer or not found.score) and (form := find_form(whole, choices[0].ids, options)):
        ids = [name and form.replace("{}", name) for name in choices[0].ids]
        found = _locate(whole, [Samples(choices[0].column, ids, rewritten=f"within {form!r}")])
    if not found.score:
        seen = whole.names if isinstance(whole, Table) else spelt(whole.cells[:3, :3].ravel())
        raise _no_sample(table, choices[0], whole.source, filter(None, seen))
    rows, values = (_read_across if found.across else _read_down)(found, table, options, report)
    for part in whole.sections() if isinstance(whole, Grid) else ():
        if not np.isin(part.rows, found.page.rows).any():
            # A further marked block, such as mwTab's list of metabolites, may describe them.
            extra = part.table(0, attrs.evolve(options, ragged=True), Report())
            more = from_second_table(extra, values.biomarkers, options)
            values = attrs.evolve(values, annotation=combined(values.annotation, more))
    return table.take(rows), values


def _name_columns(table: Table, listed: Table, options: Options) -> list[Samples]:
    """The named column; else "sample", a DataFrame's index or the first, and then the others."""
    names, index = [*table.names, ""], len(table.names)
    if options.sample_column is not None:
        named = [table.find(options.sample_column, "sample_column")]
    else:
        named = [j for j, name in enumerate(names) if match_key(name) == "sample"]
        named += [index] * (table.in_memory and table.rows.dtype == object) + [0]
        named += [
            j
            for j, cells in enumerate(table.columns)
            if SAMPLE_NAME.fullmatch(names[j]) or not any(map(looks_numeric, cells[:20].tolist()))
        ]
    keys = [table.columns[table.find(name, "subject")] for name in (options.subject, options.time)]
    visits = list(zip(*(cells.tolist() for cells in keys), strict=True))
    choices, fault = [], None
    for j in dict.fromkeys(named):
        ids, seen = spelt([*table.columns, table.rows][j]), dict[str, int]()
        first = [seen.setdefault(text, row) if text else row for row, text in enumerate(ids)]
        clash = next((row for row, at in enumerate(first) if visits[row] != visits[at]), None)
        if clash is None:
            before = spelt([*listed.columns, listed.rows][j])
            passed = {match_key(name): name for name in before if name and name not in seen}
            ids = [ids[i] * (at == i) for i, at in enumerate(first)]
            choices.append(Samples(names[j], ids, passed))
        elif j == named[0]:
            fault = ids[clash], [first[clash], clash]
    if fault and (not choices or match_key(names[named[0]]) == "sample"):
        raise Dfa4silError(
            f"The sample name {quote(fault[0])} is repeated with another subject or time, at "
            f"{table.places(fault[1])}. Give each sample one row, and name the column of sample "
            "names with sample_column=."
        )
    # R's read.csv rewrites a header: 10-A becomes X10.A.
    legal = [re.sub(r"^(?=[\d_])", "X", re.sub(r"[^\w.]", ".", name)) for name in choices[0].ids]
    return [*choices, Samples(choices[0].column, legal, rewritten="as R rewrites them")]


def _score(cells: Iterable[str], keys: set[str]) -> float:
    """The names that a line holds, discounted if they repeat, as small numbers do by chance."""
    hits = Counter(cell for cell in cells if cell in keys)
    return len(hits) * (len(hits) / hits.total()) ** 0.5 if hits else 0.0


def _locate(page: Page, choices: list[Samples]) -> Found:
    """By the first of the sheet's columns that has any name on the page."""
    tries = (_best_line(_section(page, samples), samples) for samples in choices)
    return next((found for found in tries if found.score), Found(0, page, choices[0], True, 0))


def _section(page: Page, samples: Samples) -> Page:
    if isinstance(page, Table):
        return page
    return page.narrowed(lambda part: _best_line(part, samples).score)


def _best_line(page: Page, samples: Samples) -> Found:
    """The row or the column with the most names. Of equals, that which is called the samples'."""
    keys, own = samples.keys, match_key(samples.column)

    def rank(cells: list[str]) -> tuple[float, bool, bool]:
        if not (score := _score(cells, keys)):
            return 0.0, False, False
        before = cells[: next(i for i, cell in enumerate(cells) if cell in keys)]
        return score, bool(own) and own in before, any(map(SAMPLE_NAME.fullmatch, before))

    rows = list(searched(page.cells if isinstance(page, Grid) else [page.names]))
    across = [rank(row) for row in rows] or [(0.0, False, False)]
    top = across.index(max(across))
    filled = [len(row) - row.count("") for row in rows]
    heads = across[top][0] and filled[top] > max(filled[:top], default=0)
    if heads and 2 * across[top][0] > len(keys):
        return Found(across[top][0], page, samples, True, top)
    columns = _columns(page)
    down = {j: rank(list(map(match_key, cells))) for j, cells in columns.items()}
    key = max(down, key=down.__getitem__, default=0)
    best = down.get(key, (0.0,))
    # With a tie, a name that opens a row below the header is a sample's own row.
    opens = bool(best[0]) and not heads and rows[top][key:] and not any(rows[top][:key])
    if best[0] < across[top][0] or (best[0] == across[top][0] and not opens):
        return Found(across[top][0], page, samples, True, top)
    for j in (j for j in down if down[j] == best and best[0]):
        named = [[c if c in keys else "" for c in map(match_key, columns[i])] for i in (key, j)]
        if named[0] != named[1]:
            raise Dfa4silError(
                f"Columns {key + 1} and {j + 1} of {page.source} both hold the samples' names, in "
                f"different orders. Give the right one the header {quote(samples.column)}."
            )
    return Found(best[0], page, samples, False, key)


def _columns(page: Page) -> dict[int, list[Any]]:
    """The columns in which names are looked for, each with its header. An index comes last."""
    width = page.cells.shape[1] if isinstance(page, Grid) else len(page.names)
    first, last = _SEARCHED_COLUMNS
    chosen = [j for j in range(width) if j < first or j >= width - last]
    if isinstance(page, Grid):
        return {j: page.cells[:, j].tolist() for j in chosen}
    columns = {j: [page.names[j], *page.columns[j].tolist()] for j in chosen}
    if page.in_memory and page.rows.dtype == object:
        columns[width] = ["", *page.rows.tolist()]
    return columns


def _is_wide(found: Found) -> bool:
    """Whether most of the other cells in a sample's row are numbers."""
    columns, keys = _columns(found.page), found.samples.keys
    names = columns.pop(found.line, [])
    rows = [i for i, name in enumerate(names) if match_key(name) in keys][:20]
    cells = [c[i] for c in columns.values() for i in rows if c[i] != "" and c[i] == c[i]]
    return 4 * sum(map(looks_numeric, cells)) > len(cells)


def _no_sample(table: Table, samples: Samples, source: str, seen: Iterable[Any]) -> Dfa4silError:
    return Dfa4silError(
        f"No sample of {table.source} ({listing(samples.ids, 3)}) heads a column or a row of "
        f"{source}, which begins {listing(seen, 6)}. Spell the names alike in both, and check "
        "sample_column=."
    )


def _sheet_rows(names: Sequence[str], samples: Samples, table: Table, source: str) -> Cells:
    """The sheet's row for each name, or -1. Letter case counts only where it tells two apart."""
    exact = {name: row for row, name in enumerate(samples.ids) if name}
    loose = {match_key(name): row for name, row in exact.items()}
    uses = Counter(map(match_key, exact))
    for name in set(names) - set(exact):
        if uses[match_key(name)] > 1:
            raise Dfa4silError(
                f"Two samples of {table.source} differ only in letter case, and {quote(name)} in "
                f"{source} could be either. Give each its own name."
            )
    known = {name: exact.get(name, loose.get(match_key(name), -1)) for name in set(names)}
    return np.array([known[name] for name in names], dtype=int)


def _joined(
    rows: Cells, own: Table, samples: Samples, table: Table, options: Options, report: Report
) -> Cells:
    """The positions in `own` that are in the sheet and pass `where`, in the sheet's order."""
    where = "the matrix" if own.row_word == "column" else own.source
    present = set(rows.tolist())
    if absent := [name for row, name in enumerate(samples.ids) if name and row not in present]:
        report.warn(f"Dropped {count(len(absent), 'sample')} not in {where}: {listing(absent)}.")
    if unnamed := samples.ids.count(""):
        report.notes.append(
            f"Passed over {count(unnamed, 'row')} of {table.source} with a blank or repeated name."
        )
    if samples.passed:
        asked = options.where or options.drop_blank_subjects or None in options.visit_times.values()
        (report.notes.append if asked else report.warn)(
            f"Left out, with their rows of the sheet, {count(len(samples.passed), 'sample')}: "
            f"{listing(samples.passed.values())}."
        )
    if samples.rewritten:
        report.warn(f"Matched the samples by their names {samples.rewritten}, in {own.source}.")
    kept = np.flatnonzero((rows >= 0) & matches_where(own, options, report, table))
    if not len(kept):
        raise Dfa4silError(
            f"No sample of {own.source} is left with a subject and a time in {table.source}. Fill "
            "them in, and check where=."
        )
    return kept[np.argsort(rows[kept], kind="stable")]


def _report_unlisted(names: Iterable[str], noun: str, samples: Samples, report: Report) -> None:
    if unlisted := [n for n in dict.fromkeys(names) if match_key(n) not in samples.passed]:
        report.warn(
            f"Left out {count(len(unlisted), noun)} not in the sample sheet: {listing(unlisted)}."
        )


def _read_across(
    found: Found, table: Table, options: Options, report: Report
) -> tuple[Cells, Measurements]:
    page = found.page
    if isinstance(page, Grid):
        page = page.with_row_names(found.line, report)
    names = spelt(page.cells[found.line]) if isinstance(page, Grid) else page.names
    rows = _sheet_rows(names, found.samples, table, page.source)
    passed = [match_key(name) in found.samples.passed for name in names]
    samples = np.flatnonzero((rows >= 0) | passed).tolist()
    matrix = split_matrix(page, found.line, samples, options, report)
    rows = np.append(rows, -1)[: len(matrix.described)]
    columns = _joined(rows, matrix.described, found.samples, table, options, report)
    report.facts.append(f"Layout: biomarkers by samples, described in {table.source}")
    return rows[columns], read_matrix(matrix, samples, columns, options, report)


def _read_down(
    found: Found, table: Table, options: Options, report: Report
) -> tuple[Cells, Measurements]:
    page, key, keys = found.page, found.line, found.samples.keys
    if isinstance(page, Grid):
        listed = [i for i, cell in enumerate(page.cells[:, key]) if match_key(cell) in keys]
        if len(listed) >= 2 * len(keys) and listed[0]:
            plain = attrs.evolve(page, lengths=None).table(listed[0] - 1, options, Report())
            refuse_if_long(plain, [key], options)
        own = above_samples(page, key, listed, found.samples.column, options, report)
    else:
        own = as_table(page, 0, options, report)
        refuse_if_long(own, [key] if key < len(own.names) else [], options)
    names = spelt(own.columns[key] if key < len(own.names) else own.rows)
    rows = _sheet_rows(names, found.samples, table, own.source)
    labels = {i: names[i] or _first_word(own, i) for i in np.flatnonzero(rows < 0).tolist()}
    asides = {i: label for i, label in labels.items() if _is_aside(label, options)}
    valued = ~np.all([blanks(c) for j, c in enumerate(own.columns) if j != key], axis=0)
    strays = [i for i in np.flatnonzero((rows < 0) & valued).tolist() if i not in asides]
    _report_unlisted((names[i] or own.place(i) for i in strays), "row", found.samples, report)
    own, rows = own.set_aside(asides), np.delete(rows, list(asides))
    described = {own.find(n, "covariates") for n in options.describing if own.has(n)}
    own = own.unmerged(described, report)
    kept = _joined(rows, own, found.samples, table, options, report)
    report.facts.append(f"Layout: one row a sample, described in {table.source}")
    twins = {own.find(n, "subject") for n in (options.subject, options.time) if own.has(n)}
    return rows[kept], read_wide(own.take(kept), {key, *described, *twins}, options, report)


def _first_word(table: Table, i: int) -> str:
    return next(
        (cell for column in table.columns if isinstance(cell := column[i], str) and cell), ""
    )


def _is_aside(label: str, options: Options) -> bool:
    return describes_columns(label) or match_key(label) in map(match_key, options.limits)


def _read_long(
    source: Any,
    sheet: str | int | None,
    table: Table,
    choices: list[Samples],
    options: Options,
    report: Report,
) -> tuple[Table, Measurements]:
    wanted = [*options.biomarker_column, options.value_column or ""]
    own = load_table(source, wanted, options, report, sheet)
    taken = {own.find(name, "biomarker_column") for name in wanted[:-1]}
    taken.add(own.find(wanted[-1], "value_column"))
    own = own.unmerged(set(range(len(own.names))) - {own.find(wanted[-1], "value_column")}, report)
    held = {
        j: set(map(match_key, set(cells.tolist())))
        for j, cells in enumerate(own.columns)
        if j not in taken
    }
    for samples in choices:
        keys = samples.keys
        ranks = {
            j: (
                bool(names & keys) and match_key(own.names[j]) == match_key(samples.column),
                bool(names & keys) and bool(SAMPLE_NAME.fullmatch(own.names[j])),
                len(names & keys),
            )
            for j, names in held.items()
        }
        best = [j for j in ranks if ranks[j] == max(ranks.values()) and ranks[j][-1]]
        if best:
            break
    else:
        raise _no_sample(table, choices[0], own.source, own.names)
    names = spelt(own.columns[best[0]])
    if other := next((j for j in best[1:] if spelt(own.columns[j]) != names), None):
        raise Dfa4silError(
            f"Columns {listing([own.names[best[0]], own.names[other]])} of {own.source} both hold "
            f"the samples' names. Give the right one the header {quote(samples.column)}."
        )
    rows = _sheet_rows(names, samples, table, own.source)
    strays = (names[i] or "(blank)" for i in np.flatnonzero(rows < 0))
    _report_unlisted(strays, "sample", samples, report)
    kept = _joined(rows, own, samples, table, options, report)
    used, values = read_long(own.take(kept), options, report)
    report.facts.append(f"Samples: {quote(own.names[best[0]])} is looked up in {table.source}")
    return table.take(rows[kept][used]), values
