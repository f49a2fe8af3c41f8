"""Finding the samples' names: in the sample sheet, and along a row or a column of the results."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.cells.numbers import looks_numeric
from dfa4sil.study.reading.grid import Grid, Page, searched
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.layouts.stacked import BIOMARKER_NAME, SAMPLE_NAME
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.table import Table, match_key
from dfa4sil.study.wording import quote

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
    """Where the names stand on a page: `across` row `line`, or down column `line`.

    `either` is true if they would fit the other way as well.
    """

    score: float
    page: Page
    samples: Samples
    across: bool
    line: int
    either: bool = False


def name_columns(table: Table, listed: Table, options: Options) -> list[Samples]:
    """The named column; else "sample", a DataFrame's index or the first, and then the others."""
    names, index = [*table.names, ""], len(table.names)
    if options.sample_column is not None:
        named = [table.find(options.sample_column, "sample_column")]
    else:
        named = [j for j, name in enumerate(names) if match_key(name) == "sample"]
        named += [index] * table.has_row_names + [0]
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


def locate(page: Page, choices: list[Samples]) -> Found:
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
    if heads and 2 * across[top][0] > min(len(keys), filled[top]):
        return _header_or_first_column(Found(across[top][0], page, samples, True, top), rows[top])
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


def _header_or_first_column(found: Found, header: list[str]) -> Found:
    """Where samples and biomarkers are both numbered, the names stand along both edges.

    The header wins, unless the column is called the samples' and is more purely theirs.
    """
    page, keys = found.page, found.samples.keys
    first = page.cells[found.line + 1 :, 0] if isinstance(page, Grid) else page.columns[0]
    names = set(map(match_key, first.tolist())) - {""}
    held = len(names & keys)
    lead = held / max(len(names), 1) - found.score / max(len(set(header[1:]) - {""}), 1)
    if lead < 0 or held < found.score:
        return found
    if lead and (SAMPLE_NAME.fullmatch(header[0]) or header[0] == match_key(found.samples.column)):
        return Found(held, page, found.samples, False, 0)
    return attrs.evolve(found, either=not BIOMARKER_NAME.fullmatch(header[0]))


def _columns(page: Page) -> dict[int, list[Any]]:
    """The columns in which names are looked for, each with its header. An index comes last."""
    width = page.cells.shape[1] if isinstance(page, Grid) else len(page.names)
    first, last = _SEARCHED_COLUMNS
    chosen = [j for j in range(width) if j < first or j >= width - last]
    if isinstance(page, Grid):
        return {j: page.cells[:, j].tolist() for j in chosen}
    columns = {j: [page.names[j], *page.columns[j].tolist()] for j in chosen}
    if page.has_row_names:
        columns[width] = ["", *page.rows.tolist()]
    return columns


def is_wide(found: Found) -> bool:
    """Whether most of the other cells in a sample's row are numbers."""
    columns, keys = _columns(found.page), found.samples.keys
    names = columns.pop(found.line, [])
    rows = [i for i, name in enumerate(names) if match_key(name) in keys][:20]
    cells = [c[i] for c in columns.values() for i in rows if c[i] != "" and c[i] == c[i]]
    return 4 * sum(map(looks_numeric, cells)) > len(cells)
