"""Rows of one subject at one time: replicates that may be merged, or different things."""

import re
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.kinds import is_numeric
from dfa4sil.study.reading.layouts.measurements import Measurements
from dfa4sil.study.reading.layouts.names import spelt
from dfa4sil.study.reading.options import Ambiguity, Options, Report
from dfa4sil.study.reading.screening.units import is_unit_name
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table, match_key
from dfa4sil.study.wording import count, listing, quote

_KIND = re.compile(
    r"(?:lb)?(?:spec(?:imen)?|method|cat)|panel|view|matrix|tissue|(?:bio)?fluid|assay|platform|"
    r"compartment|material|source|type|mode|polarity|omics?|modality|analyte|test|body|organ|eye"
)
_REPLICATE = re.compile(
    r"(?:lb)?(?:seq|tpt|dtc|nrind|blfl)|rep(?:licate|eat)?|dup(?:licate)?|run|plate|batch|well|"
    r"aliquot|injection|lane|visit(?:num)?|date|flag|qc|warning|comments?|notes?|status"
)
_VALUE = re.compile(r"(?i)value|valuenum|result|npx|aval|lbstresn|conc\w*|abundance|intensity")


@attrs.frozen
class Telling:
    """A column in which repeated rows differ, and the two rows that first show it."""

    name: str
    levels: list[str]
    rows: list[int]
    own: bool


def check_repeats(
    table: Table,
    found: Measurements,
    subjects: Sequence[str],
    owners: Cells,
    order: Cells,
    starts: Cells,
    options: Options,
    report: Report,
) -> None:
    """Refuse repeats unless a rule was given, and never offer one for rows of different kinds."""
    second = np.flatnonzero(~starts)
    pairs = np.column_stack([order[second - 1], order[second]])
    telling = _telling_column(table, found, pairs, owners, options)
    if options.repeats is not None:
        report.notes.append(f"Merged {count(len(pairs), 'repeated row')} by {options.repeats!r}.")
        if telling:
            report.warn(
                f"Merged rows that differ in {quote(telling.name)} ({listing(telling.levels, 4)}). "
                "If they are no replicates, keep one kind with where=, or add that column to "
                "biomarker_column=."
            )
        return
    rows = telling.rows if telling else pairs[0].tolist()
    what = "appears"
    if found.which is not None:
        what = f"has {quote(found.biomarkers[found.which[rows[0]]])}"
    time = as_identifier(table.columns[table.find(options.time, "time")][rows[0]])
    home = found.source if len(set(table.rows[rows].tolist())) == 1 else table
    start = (
        f"Subject {quote(subjects[owners[rows[0]]])} {what} twice at time {time}, at "
        f"{home.places(rows)} ({count(len(pairs), 'repeat')} in all)."
    )
    if telling:
        raise _keep_apart(start, telling, found, options)
    between = sorted(home.rows[rows].tolist()) if home.restarts else []
    if 2 * len(pairs) >= len(table) and any(between[0] < at < between[1] for at in home.restarts):
        raise Dfa4silError(
            f"{start} The header stands again between them, so the file holds several blocks of "
            "results for the same samples. Give the title above the one to read in layer=."
        )
    raise Ambiguity(
        f"{start} If the subject or the time is mistyped, correct it. If the rows are replicates, "
        "merge them with repeats='mean', 'median', 'first' or 'last'.",
        repeats="mean",
    )


def _telling_column(
    table: Table, found: Measurements, pairs: Cells, owners: Cells, options: Options
) -> Telling | None:
    """The column of kinds, such as the specimen, that parts the most repeats.

    One that is not named like a kind must part nearly all, and its levels must recur among the
    subjects, as the names of samples do not.
    """
    used = [options.subject, options.time, options.value_column or "", *options.biomarker_column]
    skipped = set(map(match_key, [*used, *found.biomarkers * (found.which is None)])) | {""}
    best: tuple[tuple[float, ...], Telling] | None = None
    for home in {id(one): one for one in (found.source, table)}.values():
        for name, cells in zip(home.names, home.columns, strict=True):
            words = words_of(name) if match_key(name) not in skipped else ["rep"]
            if any(map(_REPLICATE.fullmatch, words)):
                continue
            named = any(map(_KIND.fullmatch, words)) or is_unit_name(name)
            if is_numeric(cells, options) and not (named and len(words) == 1):
                continue
            codes, levels = pd.factorize(np.array(spelt(cells), dtype=object))
            parted = np.flatnonzero(codes[pairs[:, 0]] != codes[pairs[:, 1]])
            if not len(parted) or any(map(is_date, levels[:5])):
                continue
            shared = len(set(zip(codes.tolist(), owners.tolist(), strict=True))) > len(levels)
            general = 10 * len(parted) >= 9 * len(pairs) and (shared or owners.max() == 0)
            rank = (len(parted), named, not is_unit_name(name), -len(levels))
            if (named or general) and (best is None or rank > best[0]):
                seen = [
                    levels[code] for code in dict.fromkeys(codes[pairs[parted]].ravel().tolist())
                ]
                best = rank, Telling(name, seen, pairs[parted[0]].tolist(), home is found.source)
    return best and best[1]


def _keep_apart(start: str, telling: Telling, found: Measurements, options: Options) -> Ambiguity:
    name, one = telling.name, {**options.where, telling.name: telling.levels[0]}
    start += (
        f" The column {quote(name)} tells them apart ({listing(telling.levels, 4)}), so they are "
        "no replicates."
    )
    if found.which is not None and telling.own:
        both = [name, *options.biomarker_column]
        return Ambiguity(
            f"{start} Let it name the biomarker too, with biomarker_column={both!r}, or keep one "
            f"kind with where={one!r}.",
            biomarker_column=both,
        )
    values = found.biomarkers if len(found.biomarkers) == 1 else []
    values = values or [biomarker for biomarker in found.biomarkers if _VALUE.fullmatch(biomarker)]
    if found.which is None and telling.own and values:
        return Ambiguity(
            f"{start} If each row is one measurement, give biomarker_column={name!r} and "
            f"value_column={values[0]!r}.",
            biomarker_column=name,
            value_column=values[0],
        )
    return Ambiguity(
        f"{start} Read one kind at a time with where={one!r}; dfa4sil.join makes views of them. If "
        "each row is one measurement, give biomarker_column= and value_column=.",
        where=one,
    )
