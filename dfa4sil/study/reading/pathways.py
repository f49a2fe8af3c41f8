"""Reading the user's pathways: members from a GMT file, and edges from a table."""

import csv
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.files import PathLike
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.containers.decoding import name_of, read_text
from dfa4sil.study.reading.containers.sources import load_table
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.wording import count, fold, quote, tidy

_GMT = "A GMT line holds a pathway's name, a description and its members, separated by tabs."
_ENDS = (("source", "target"), ("from", "to"))
_PATHWAY = ("pathway", "pathway_name", "pathway name", "pathway_id", "pathway id", "set")


def plain_name(cell: Any) -> str:
    """A name as tidy text, in which the number 7.0 is '7'."""
    return tidy(as_identifier(cell))


def read_gmt(path: PathLike, *, encoding: str | None = None) -> pd.DataFrame:
    """Pathways from a GMT file. Blank lines, and remarks that start with #, are skipped.

    Returns:
        One row a member: pathway, description, member.
    """
    file, found = name_of(path), dict[str, tuple[int, str, list[str]]]()
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if not line.strip() or line.lstrip('" ').startswith("#"):
            continue
        place = f"Line {number} of {file}"
        try:
            # Spreadsheets put quotes round names with commas, which metabolites often have.
            source = ["\t".join(cell.strip() for cell in line.split("\t"))]
            cells = [tidy(cell) for cell in next(csv.reader(source, delimiter="\t", strict=True))]
        except csv.Error:
            raise Dfa4silError(
                f'{place} has a quotation mark (") that is not closed where its cell ends. '
                "Correct the cell."
            ) from None
        if not any(cells):
            continue
        members = list(dict.fromkeys(filter(None, cells[2:])))
        if not members or not cells[0]:
            fault = "no tab" if len(cells) == 1 else "no members" if cells[0] else "no name"
            raise Dfa4silError(f"{place} has {fault}: {quote(line)}. {_GMT} Remarks start with #.")
        first, _, earlier = found.setdefault(cells[0], (number, cells[1], members))
        if set(earlier) != set(members):
            raise Dfa4silError(
                f"Lines {first} and {number} of {file} are both called {quote(cells[0])}, with "
                f"different members. Rename or merge them. {_GMT}"
            )
    if not found:
        raise Dfa4silError(f"{file} holds no pathway. {_GMT}")
    rows = [(name, about, one) for name, (_, about, members) in found.items() for one in members]
    return pd.DataFrame(rows, columns=["pathway", "description", "member"])


def read_pathways(pathways: Any) -> pd.DataFrame:
    """A GMT file, a dictionary of members or a column of annotation, as `read_gmt`'s table."""
    if isinstance(pathways, str | os.PathLike):
        return read_gmt(pathways)
    if isinstance(pathways, pd.Series):
        # A comma is as often part of a name: "Glycine, Serine and Threonine Metabolism".
        cells = ((name, re.split("[;|]", plain_name(c))) for name, c in pathways.dropna().items())
        rows = [(one, name) for name, several in cells for one in several if one.strip()]
        pathways = pd.DataFrame(rows, columns=["pathway", "member"], dtype=object)
    if isinstance(pathways, Mapping):
        for name, members in pathways.items():
            if isinstance(members, str) or not isinstance(members, Iterable):
                raise Dfa4silError(
                    f"The pathway {quote(name)} needs a list of members, not {quote(members)}."
                )
        rows = [(name, member) for name, members in pathways.items() for member in members]
        pathways = pd.DataFrame(rows, columns=["pathway", "member"], dtype=object)
    if not isinstance(pathways, pd.DataFrame) or not {"pathway", "member"} <= set(pathways):
        raise Dfa4silError(
            "pathways takes the path of a GMT file, a dictionary of members, a column of "
            "study.annotation, or a DataFrame with the columns 'pathway' and 'member'."
        )
    table = pathways.dropna(subset=["pathway", "member"])
    table = table.reindex(columns=["pathway", "description", "member"]).astype(object)
    table = table.where(table.notna(), "").map(plain_name)
    return table.drop_duplicates(["pathway", "member"])


def read_edges(source: Any, *, encoding: str | None = None) -> pd.DataFrame:
    """The edges of pathway graphs, from a text file, a workbook or a DataFrame.

    The table has the columns `source` and `target` (or `from` and `to`), and `pathway`. Without
    `pathway` it is one network, of which each pathway takes the edges among its members.

    Returns:
        The distinct edges: pathway if it was given, source, target.
    """
    report, options = Report(), Options(subject="source", time="target", encoding=encoding)
    try:
        table = load_table(source, [name for pair in _ENDS for name in pair], options, report)
    except Dfa4silError as error:
        raise Dfa4silError(str(error).replace("each visit", "each edge")) from None
    ends = next((pair for pair in _ENDS if all(map(table.has, pair))), None)
    if ends is None:
        raise Dfa4silError(
            f"The edges in {table.source} need a header with 'source' and 'target', and 'pathway' "
            f"unless they are one network. Its first row is {quote(', '.join(table.names))}."
        )
    names = dict(zip(_ENDS[0], ends, strict=True))
    if pathway := next(filter(table.has, _PATHWAY), None):
        names = {"pathway": pathway} | names
    places = {role: table.find(name, "edges") for role, name in names.items()}
    table = table.unmerged(list(places.values()), report)
    edges = pd.DataFrame(
        {role: spelt(table.columns[j]) for role, j in places.items()}, dtype=object
    )
    unrelated = (edges[["source", "target"]] == "").all(axis=1)
    if unrelated.all():
        raise Dfa4silError(f"There is no edge in {table.source}. Give one row for each.")
    if unrelated.any():
        report.warn(f"Skipped {count(int(unrelated.sum()), 'row')} of {table.source} with no edge.")
    for role, j in places.items():
        if len(gaps := edges.index[(edges[role] == "") & ~unrelated]):
            raise Dfa4silError(
                f"An edge has no {role}: {table.place(gaps[0], j)}. Fill it in, or remove the row."
            )
    if pathway is None and (near := [name for name in table.names if "pathw" in fold(name)]):
        report.warn(
            f"The edges are taken as one network. If the column {quote(near[0])} names their "
            "pathways, call it 'pathway'."
        )
    report.announce()
    return edges[~unrelated].drop_duplicates(ignore_index=True)
