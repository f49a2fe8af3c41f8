"""The biomarkers' names: reading them from cells, telling twins apart, and choosing among them."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.options import Report
from dfa4sil.study.reading.table import Cells, Table
from dfa4sil.study.wording import count, listing, quote, tidy


def spelt(cells: Cells) -> list[str]:
    """Each cell as a tidy name, or "" for a blank."""
    items = cells.tolist()
    names = {cell: tidy(as_identifier(cell)) for cell in set(items) if cell == cell}
    return [names.get(cell, "") for cell in items]


def read_names(table: Table, columns: Sequence[int]) -> list[str]:
    """The names that these columns give together. Any that a spreadsheet made a date is refused."""
    for j in columns:
        for row, cell in enumerate(table.columns[j].tolist()):
            if isinstance(cell, dt.date):
                raise Dfa4silError(
                    f"The biomarker in {table.place(row, j)} is a date, as happens when a "
                    "spreadsheet meets a gene such as SEPT2. Restore the name."
                )
    parts = zip(*(spelt(table.columns[j]) for j in columns), strict=True)
    return [" ".join(filter(None, part)) for part in parts]


def tell_naming(label: str, names: Sequence[str], rivals: Iterable[str], report: Report) -> None:
    """Say which column or row named the biomarkers, if others could have."""
    if others := [rival for rival in rivals if rival]:
        report.warn(
            f"Took the biomarkers' names, such as {quote(names[0])}, from "
            f"{quote(label) if label else 'cells with no label'}. biomarker_column= could choose "
            f"{listing(others, 5)}."
        )


def choose(
    known: list[str], source: str, wanted: Sequence[str] | None, ignore: Sequence[str]
) -> dict[str, str]:
    """The wanted biomarkers: from the table's spelling to the user's, in the order to keep."""
    index = Table(source, known, [], np.empty(0))

    def find(name: str, option: str) -> str:
        if not index.has(name):
            raise Dfa4silError(
                f"There is no biomarker {quote(name)} in {source}, which has {listing(known)}. "
                f"Correct {option}=."
            )
        return known[index.find(name, option)]

    ignored = {find(name, "ignore") for name in ignore}
    chosen = {find(name, "biomarkers"): name for name in wanted or known}
    if ignored.issuperset(chosen):
        raise Dfa4silError("ignore= leaves no biomarker. Keep at least one.")
    return {spelling: name for spelling, name in chosen.items() if spelling not in ignored}


def made_distinct(
    names: Sequence[str],
    others: Iterable[Cells],
    places: Callable[[list[int]], str],
    report: Report,
    mend: str = "biomarker_column= chooses other names, and ignore= leaves any out.",
) -> list[str]:
    """`names` with each repeated or blank one followed by what tells it apart, in brackets.

    That is its cell in the first of the `others` that will do, or else a running number.
    """
    uses = Counter(names)
    twins: dict[str, list[int]] = defaultdict(list)
    for i, name in enumerate(names):
        if uses[name] > 1 or not name:
            twins[name].append(i)
    if not twins:
        return list(names)
    marks, result, unmarked = [spelt(cells) for cells in others], list(names), 0
    for name, group in twins.items():
        telling = (m for m in marks if len({m[i] for i in group} - {""}) == len(group))
        mark = next(telling, None)
        unmarked += len(group) * (mark is None)
        for number, i in enumerate(group, 1):
            result[i] = f"{name or 'unnamed'} ({number if mark is None else mark[i]})"
    name, group = next(iter(twins.items()))
    if 2 * unmarked > len(names) or len(set(result)) < len(result):
        fault = f"The biomarker {quote(name)} stands twice" if name else "No biomarker is named"
        raise Dfa4silError(
            f"{fault}, at {places(group)}, and the same holds for most. Name the cells that tell "
            "the biomarkers apart in biomarker_column=, or leave these out with ignore=. If the "
            "file holds several blocks of results, give the title above one in layer=."
        )
    changed = [result[i] for group in twins.values() for i in group]
    report.warn(
        f"Made the names of {count(len(changed), 'biomarker')} distinct, being repeated or blank: "
        f"{listing(changed, 4)}. {mend}"
    )
    return result
