"""Joining a table of results to the sample sheet that gives each sample's subject and time."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.kinds import is_result
from dfa4sil.study.reading.containers.sources import as_table, load_table, open_source
from dfa4sil.study.reading.grid import HEADER_SEARCH_ROWS, Grid, Page, searched
from dfa4sil.study.reading.layouts.annotation import combined, from_second_table
from dfa4sil.study.reading.layouts.by_measurement import read_long, refuse_if_long
from dfa4sil.study.reading.layouts.by_visit import read_wide
from dfa4sil.study.reading.layouts.decorated import decorated
from dfa4sil.study.reading.layouts.matrix import read_matrix, split_matrix
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.sample_names import Found, Samples, is_wide, locate, name_columns
from dfa4sil.study.reading.layouts.stacked import SAMPLE_NAME, above_samples, describes_columns
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.rows import matches_where, usable_rows
from dfa4sil.study.reading.table import Cells, Table, blanks, match_key
from dfa4sil.study.wording import count, listing, quote


def read_with_sheet(
    source: Any, sheet: str | int | None, listed: Table, options: Options, report: Report
) -> tuple[Table, Measurements]:
    """A row of the sample sheet, `listed`, for each row of values in `source`, and those values."""
    table = usable_rows(listed, options, report)
    choices = name_columns(table, listed, options)
    if options.value_column is not None:
        return _read_long(source, sheet, table, choices, options, report)
    book, sheet = open_source(source, choices[0].ids, options, report, sheet)

    def rank(page: Page) -> tuple[float, ...]:
        found = locate(page, choices)
        # Lists of the samples, the sheet itself among them, hold no results.
        bare = page.source == table.source or not (found.across or is_wide(found))
        return bool(found.score), not bare, found.score * (1 + found.across)

    page = book.choose(sheet, rank, report)
    whole = page.titled(options.layer) if isinstance(page, Grid) else page
    found = locate(whole, choices)
    if options.layer or not found.score:
        lines: list[Any]
        if isinstance(whole, Grid):
            lines = [whole.cells[:, 0], *whole.cells[:HEADER_SEARCH_ROWS]]
        else:
            lines = [whole.names, whole.rows, *whole.columns[:1]]
        cells = {cell for line in searched(lines) for cell in line}
        within = decorated(cells, whole.source, choices[0], options)
        found = locate(whole, within) if within else found
        if options.layer and not within and isinstance(page, Grid) and whole is page:
            report.warn(
                f"No title or header in {page.source} is {options.layer!r}, as layer= asks."
            )
    if not found.score:
        seen = whole.names if isinstance(whole, Table) else spelt(whole.cells[:3, :3].ravel())
        raise _no_sample(table, choices[0], whole.source, filter(None, seen))
    if found.either and not options.biomarker_column:
        report.warn(
            f"The samples' names stand both along the header of {whole.source} and down its first "
            "column. The columns were taken for the samples; if the rows are, transpose the table."
        )
    rows, values = (_read_across if found.across else _read_down)(found, table, options, report)
    for part in whole.sections() if isinstance(whole, Grid) else ():
        if not np.isin(part.rows, found.page.rows).any():
            # A further marked block, such as mwTab's list of metabolites, may describe them.
            extra = part.table(0, attrs.evolve(options, ragged=True), Report())
            more = from_second_table(extra, values.biomarkers, options)
            values = attrs.evolve(values, annotation=combined(values.annotation, more))
    return table.take(rows), values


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
        _refuse_blocks(page, key, keys)
        _refuse_shifted_block(page, key, listed)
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
    described = set(own.find_any(options.describing, "covariates"))
    own = own.unmerged(described, report)
    kept = _joined(rows, own, found.samples, table, options, report)
    report.facts.append(f"Layout: one row a sample, described in {table.source}")
    twins = set(own.find_any((options.subject, options.time), "subject"))
    return rows[kept], read_wide(own.take(kept), {key, *described, *twins}, options, report)


def _refuse_blocks(grid: Grid, key: int, keys: set[str]) -> None:
    """Ask which to read, of titled blocks that have the same samples. Replicates are numbered."""
    held = {
        end: (title, keys & set(map(match_key, grid.cells[start:end, : key + 5].flat)))
        for title, start, end in grid.blocks()
        if (grid.cells[start] != "").sum() > 2
    }
    every = set().union(*(names for _, names in held.values()))
    rivals = [title for title, names in held.values() if 2 * len(names) > len(every)]
    # A block goes by the last cell of its title that not all the others have.
    titles = [str(min(own[::-1], key=lambda c: all(c in t for t in rivals))) for own in rivals]
    if len({re.sub(r"\d+", "", title) for title in titles}) > 1:
        raise Ambiguity(
            f"{grid.source} has several blocks of results for the same samples: "
            f"{listing(titles, 20)}. Choose one with layer=.",
            layer=...,
        )


def _refuse_shifted_block(grid: Grid, key: int, listed: list[int]) -> None:
    """Whatever its title, a block with the names in another column must not be passed over."""
    stretch = np.cumsum((grid.cells == "").all(axis=1))
    apart = np.flatnonzero(~np.isin(stretch, stretch[listed])).tolist()
    # Bare numbers stand among the values by chance.
    read = {match_key(cell) for cell in grid.cells[listed, key] if not is_result(cell)}
    for column in grid.cells.T[: key + 5]:
        rows = [i for i in apart if match_key(column[i]) in read]
        rows = [i for i in rows if sum(map(is_result, grid.cells[i, : key + 50])) > 1]
        if 2 * len({match_key(column[i]) for i in rows}) > len(read):
            first, second = sorted(grid.rows[[listed[0], rows[0]]])
            raise Ambiguity(
                f"{grid.source} has several blocks of results for the same samples, as from "
                f"{grid.row_word}s {first} and {second}. Give the title of one in layer=; it must "
                f"stand on a {grid.row_word} of its own above the block's header.",
                layer=...,
            )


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
    few = [names for names in held.values() if len(names) <= 100 * len(table)]
    within = (one for names in few for one in decorated(names, own.source, choices[0], options))
    for samples in chain(choices, within):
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
