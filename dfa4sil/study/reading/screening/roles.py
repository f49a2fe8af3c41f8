"""What a column is probably for, by name and cells. Such guesses are only ever suggested."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dfa4sil.study.reading.cells.dates import is_date
from dfa4sil.study.reading.cells.kinds import is_fraction, is_numeric
from dfa4sil.study.reading.options import Options
from dfa4sil.study.reading.screening.units import is_unit_name
from dfa4sil.study.reading.screening.words import words_of
from dfa4sil.study.reading.table import Cells, Table, blanks

# The usual names of each role, as words, from the likeliest down.
_ID = r"(?: ?(?:id|no|nr|num|number|code))?"
_ROLES = {
    "subject": (
        rf"usubjid|(?:\w+ )?(?:subject|patient|participant|person|donor|individual){_ID}",
        rf"subjid|pid|ptid|eid|record id|(?:pat|pt|subj|animal|mouse|child|infant|host){_ID}",
        r"id|\w+ (?:nr|no)",
    ),
    "time": (
        r"time|days?|weeks?|months?|hours?|lbdy|ady|study day",
        r"(?:\w+ )?date(?: \w+)?|lbdtc|adtm?|(?:chart|obs)time|(?:days?|weeks?|months?) .*",
        r"time ?point|a?visit.*|collection.*|.*event name|measured|years?|\w+ (?:time|days?)",
    ),
    "value_column": (
        r"lbstresn|aval|valuenum|value as number|npx",
        r"(?:lab ?)?(?:value|result)s?|lborres|(?:\w+ )?conc.*|abundance|"
        r"intensity|counts?|level|expression",
    ),
    "biomarker_column": (
        r"lbtestcd|paramcd|assay|analyte|biomarker|test(?: name)?|feature|metabolite|protein",
        r"variable|param(?:eter)?|label|item ?id|name|measurement.*|(?:\w+ )?concept id|"
        r"(?:marker|gene|target|protein|compound|lipid|otu|asv|taxon|antigen|"
        r"test|lab)(?: \w+|name)?",
    ),
}
# What a column that differs between the rows of one visit is, by any word of its name.
_PARTING = {
    "replicate": r"tech(?:nical)?|rep(?:licate|eat)?|dup(?:licate)?|run|plate|batch|well|aliquot|"
    r"injection|lane",
    "incidental": r"(?:lb)?(?:seq|nrind|blfl)|flag|qc|warning|comments?|notes?|status|row|index|"
    r"[lu]?lo[dq]|limits?",
    "time": r"(?:lb|a)?(?:tpt|dtc|visit)(?:n|num)?|date|time(?:point)?|(?:day|hour|minute|week)s?",
    "kind": r"(?:lb)?(?:spec(?:imen)?|method|cat)|panel|view|matrix|tissue|(?:bio)?fluid|assay|"
    r"platform|compartment|material|source|type|mode|polarity|omics?|modality|analyte|test|body|"
    r"organ|eye",
    "series": r"a?period|phase|treatment|trt[ap]?|condition|challenge|session|occasion|cycle|"
    r"course|admission|hadm|(?:icu)?stay|encounter|episode|pregnancy|diet|meal|dose|arm",
}
_REPLICATE = re.compile(r"(?i)(?:tech\w*|rep\w*|dup\w*|run|lane|inj\w*|r|l00)[ _.-]?\d+")
_SEEN_ROWS = 20_000
DECOY = re.compile(r"(?i)(?:is[ _.]?|potential[ _.]|\w+\.(?:is)?)?(?:reverse|decoy|contaminant)")


def named_like(names: list[str], role: str) -> list[str]:
    """The names that suit a role, from the likeliest down."""
    spaced = {name: " ".join(words_of(name)) for name in names[:500]}
    found = (n for form in _ROLES[role] for n in spaced if re.fullmatch(form, spaced[n]))
    return list(dict.fromkeys(found))


def parting_role(name: str, cells: Cells) -> str:
    """One of `_PARTING`, or "" if neither the name nor the first cells tell."""
    some = [cell for cell in cells[:20].tolist() if cell != ""] or [""]
    if all(_REPLICATE.fullmatch(str(cell)) for cell in some):
        return "replicate"
    named = (role for role in _PARTING for w in words_of(name) if re.fullmatch(_PARTING[role], w))
    return next(named, "time" if is_date(some[0]) else "kind" if is_unit_name(name) else "")


def distinct(*columns: Cells) -> int:
    """The number of different rows."""
    return len(set(zip(*(pd.factorize(cells)[0].tolist() for cells in columns), strict=True)))


def long_columns(table: Table, keys: Sequence[int], options: Options) -> dict[str, Any]:
    """`biomarker_column` and `value_column`, if each row seems to be one measurement.

    The tests' names recur, and part the rows that share their `keys`. The values vary within a
    test. Where several columns do so and no name decides, the choice is the user's.
    """
    whose = pd.factorize(table.columns[keys[0]])[0]
    table = table.take(whose % (1 + len(table) // _SEEN_ROWS) == 0)
    own = [table.columns[j] for j in keys]
    free = {n: table.columns[j] for j, n in enumerate(table.names[:100]) if n and j not in keys}
    # What is fixed for each subject is a covariate.
    free = {
        n: c for n, c in free.items() if distinct(c) == 1 or distinct(own[0], c) > distinct(own[0])
    }
    visits = distinct(*own)
    parted = {name: distinct(*own, cells) - visits for name, cells in free.items()}
    repeated, titled = 4 * visits <= 3 * len(table), named_like([*free], "biomarker_column")
    roles = {name: parting_role(name, cells) for name, cells in free.items()}
    exact = {name: any(map(is_fraction, cells[:200].tolist())) for name, cells in free.items()}
    numeric = [name for name, cells in free.items() if is_numeric(cells[:2000], options)]
    worded = [
        n for n in free if n not in numeric and roles[n] in ("", "kind") and not is_unit_name(n)
    ]
    for test in [*titled, *sorted(worded, key=lambda name: -parted[name])]:
        tests = distinct(free[test])
        if (
            not exact[test]
            and roles[test] != "time"
            and tests < len(table)
            and (3 * parted[test] >= visits * repeated or (tests == 1 and test in titled))
        ):
            break
    else:
        return {}
    named = named_like(numeric, "value_column")
    few = 1 if len([name for name in numeric if name != test]) == 1 else 4
    varying = [
        name
        for name in numeric
        # Whole numbers that are few, or named so, count periods and replicates.
        if (name in named or (roles[name] in ("", "kind") and "id" not in words_of(name)))
        and distinct(free[test], free[name]) > tests * (1 if exact[name] or name in named else few)
        and 3 * blanks(free[name]).sum() < 2 * len(table)
    ]
    named = [name for name in named if name in varying]
    standard = named and re.fullmatch(_ROLES["value_column"][0], " ".join(words_of(named[0])))
    values = named[:1] if standard else named or [name for name in varying if parted[name]]
    # Two of these must speak for the layout, since one row a visit can have any one of them.
    if not values or (test in titled) + bool(named) + repeated * (1 + (len(varying) == 1)) < 2:
        return {}
    return {"biomarker_column": test, "value_column": values[0] if len(values) == 1 else ...}
