"""Columns of numbers that are no measurements: counters, clocks, plates, flags and totals.

Such a column can take over a factor. Where both its name and its values say what it is, it is
left out; where only one does, it is kept. Either way a warning names it.
"""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from dfa4sil.study.merging import run_starts
from dfa4sil.study.reading.layouts.detection_limits import LIMIT_NAME
from dfa4sil.study.reading.options import Report
from dfa4sil.study.reading.ordering import Visits
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells
from dfa4sil.study.wording import quote

_NUMBERED = r"(?: ?(?:id|no|nr|num|number|code|index|order|position|#))"
_SPAN = r"(?:days?|weeks?|months?|years?|yrs|hours?)"
# Each pattern is for the words of a name, joined by spaces. No assay has such a name.
_NAMES = {
    "counter": r"(?:\w+ ){0,2}(?:id|bar ?code|accession)|(?:lb|vs|a)seq|unnamed \d+|"
    r"(?:(?:row|record|obs|sample|specimen|tube|vial|lab|case|line|serial|run|injection|well)"
    rf"{_NUMBERED}?)|index|idx|order|seq|nr|no|num|number|n|#",
    "clock": rf"(?:(?:study|visit|fu|follow up|nominal|calendar) )?(?:{_SPAN}|time ?(?:point)?|"
    rf"a?visit|date|cycle|wave|collection){_NUMBERED}?|avisitn|visitdy|ady|lbdy|.*repeat instance|"
    rf"age(?: (?:at|in) .*| {_SPAN})?|(?:{_SPAN}|time) (?:since|from|after|to|on) .*|.* date",
    "code": r"(?:(?:assay|sample|lab|analysis|freezer|storage|study|treatment|extraction|pcr|qc|"
    r"sequencing) )?(?:plate|batch|run|well|box|lane|site|cent(?:er|re)|slide|lot|replicate|flag|"
    rf"qc|arm|group|class|label)(?:{_NUMBERED}| day)?|rep|(?:\w+ )+(?:complete|flag)",
    "total": r"(?:grand |row |sub ?)?(?:totals?|sum|mean|average|median|sd)|tic|library size|"
    r"(?:total|sum of|number of|num|n) (?:reads|counts?|events|ion \w+|area|intensity|abundance)|"
    r"(?:read|sequencing) (?:count|depth)s?|depth",
    "control": r"(?:\w+ ){0,2}(?:ctrl|control)(?: \d+)?|qc .*|.*norm scale.*|dilution(?: factor)?|"
    r"unmapped|unintegrated|ungrouped|no feature|ambiguous|too low a qual|not aligned|"
    r"alignment not unique|n (?:unmapped|multimapping|no feature|ambiguous)|(?:pos|neg) [a-h]",
}
# Names that a measurement may have too: platelet number, prothrombin time, upper arm.
_HINTS = {
    "clock": rf"(?:\w+ )*(?:{_SPAN}|visit|age|time|cycle)(?: \w+)*",
    "code": r"(?:\w+ )*(?:plate|batch|site|lot|group)(?: \w+)*",
}
_REASONS = {
    "counter": "counts or labels the rows",
    "clock": "moves with time in every subject",
    "code": "has a few whole values",
    "name": "is named so",
    "total": "is a total or a summary",
    "control": "is named like a control or a limit",
    "decoy": "is named like a decoy or a contaminant",
    "clade": "is a sum of the clades within it",
}
_DECOY = re.compile(r"(?i)>?(?:(?:rev|con)__|(?:rev|reversed?|decoy|cont|contam\w*)[_-]\w{2}|##)")
_MOST_NAMED = 12


def find_bookkeeping(names: Sequence[str], visits: Visits, keep: Cells, report: Report) -> Cells:
    """True for the columns to leave out, among those to `keep`."""
    values = visits.values
    titled, acts = _by_name(names, _NAMES), _by_values(visits, keep)
    hinted = _by_name(names, _HINTS)
    sure, suspect = {}, {}
    # Among counts, a few whole values are nothing odd.
    fractional = (np.nan_to_num(values[:, keep]) % 1).any(axis=0)
    counts = 2 * fractional.sum() < keep.sum()
    for g in np.flatnonzero(keep).tolist():
        fits = [kind for kind, (weak, _) in acts.items() if weak[g]]
        shown = [k for k, (_, strong) in acts.items() if strong[g] and not (counts and k == "code")]
        if agreed := [kind for kind in titled[g] if kind in fits]:
            sure[g] = agreed[0]
        elif likely := shown or [kind for kind in hinted[g] if kind in fits]:
            suspect[g] = likely[0]
        elif titled[g] and words_of(names[g]) != ["age"]:
            kind = titled[g][-1]
            suspect[g] = "name" if kind in ("counter", "clock", "code") else kind
    if len(sure) == keep.sum():
        sure, suspect = {}, sure
    if sure:
        report.warn(
            f"Left out as bookkeeping: {_told(sure, names)}. To confirm it, give "
            f"ignore={_some(sure, names)}. visit_covariates= keeps any of them, and biomarkers= "
            "models them."
        )
    if suspect:
        report.warn(
            f"Kept as biomarkers, though they may be bookkeeping: {_told(suspect, names)}. Name "
            "any that are in ignore= or visit_covariates=."
        )
    return np.isin(np.arange(len(names)), list(sure))


def _some(columns: Collection[int], names: Sequence[str]) -> str:
    return repr([names[g] for g in columns]) if len(columns) <= _MOST_NAMED else "[...]"


def _told(kinds: dict[int, str], names: Sequence[str]) -> str:
    parts = []
    for kind in dict.fromkeys(kinds.values()):
        own = [quote(names[g]) for g in kinds if kinds[g] == kind]
        more = f" and {len(own) - _MOST_NAMED:,} more" if len(own) > _MOST_NAMED else ""
        reason = _REASONS[kind]
        parts.append(f"{', '.join(own[:_MOST_NAMED])}{more} ({'each ' * (len(own) > 1)}{reason})")
    return "; ".join(parts)


def _by_name(names: Sequence[str], forms: dict[str, str]) -> list[list[str]]:
    """The kinds of bookkeeping that each name suggests."""
    patterns = {kind: re.compile(pattern) for kind, pattern in forms.items()}
    parents = {name.rpartition("|")[0] for name in names}
    found = []
    for name in names:
        words = words_of(name)
        kinds = [kind for kind, pattern in patterns.items() if pattern.fullmatch(" ".join(words))]
        # R calls the row names that it wrote X. NO is nitric oxide, and N nitrogen.
        if name in ("NO", "N"):
            kinds = []
        kinds += ["counter"] * (name in ("X", "X.1", "V1") and name == names[0])
        kinds += ["control"] * any(LIMIT_NAME.fullmatch(word) for word in words[-1:])
        kinds += ["decoy"] * bool(_DECOY.match(name))
        found.append(kinds + ["clade"] * (name in parents))
    return found


def _by_values(visits: Visits, keep: Cells) -> dict[str, tuple[Cells, Cells]]:
    """For each kind, the columns that fit it, and those that can hardly do so by chance."""
    values = visits.values
    ordered = np.sort(values, axis=0)
    n = (~np.isnan(values)).sum(axis=0)
    distinct = 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0)
    whole = ~(np.nan_to_num(values) % 1).any(axis=0)
    span = np.fmax.reduce(values, axis=0) - ordered[0] + 1
    # Evidence is in nats, and must outweigh the number of columns that had the chance.
    enough = math.log(1000 * max(keep.sum(), 1))
    unique = whole & (distinct == n) & (n >= 6)
    crowding = np.where(unique, n * (n - 1) / (2 * np.fmax(span, 1)), 0)

    same = ~run_starts(visits.owners)[1:]
    steps = np.diff(values, axis=0)[same]
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    # In a random order a subject's m-th value is the highest so far once in m times.
    rank = np.arange(len(values)) - np.searchsorted(visits.owners, visits.owners) + 1
    surprise = np.log(rank[1:][same]) @ (np.abs(steps) > 0)
    moves = np.maximum(rises, falls)
    steady = (np.minimum(rises, falls) == 0) & (moves >= 3)

    parts = np.where(keep, np.nan_to_num(values), 0)
    others = parts.sum(axis=1, keepdims=True) - parts
    summed = np.isclose(parts, others, rtol=1e-3).all(axis=0)
    summed |= np.isclose(parts, others / max(keep.sum() - 1, 1), rtol=1e-3).all(axis=0)
    summed &= (keep.sum() > 2) & (n >= 3)

    few = whole & (n >= 6) & (distinct <= np.maximum(3, n / 3))
    return {
        "clock": (
            steady & (surprise > 3),
            steady & (surprise > enough) & (moves >= 0.9 * (~np.isnan(steps)).sum(axis=0)),
        ),
        "counter": (unique, unique & (n >= 8) & ((span == n) | (crowding > enough))),
        "total": (summed, summed),
        "code": (few, few & (distinct <= 3) & (n >= 12) & (rises + falls > 0)),
    }
