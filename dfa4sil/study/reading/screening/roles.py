"""What a column is probably for, by its name. Such guesses are only ever suggested."""

import re

from dfa4sil.study.reading.screening.words import words_of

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
        r"(?:\w+ )?date(?: \w+)?|lbdtc|adtm?|charttime|(?:days?|weeks?|months?) .*",
        r"time ?point|a?visit.*|collection.*|.*event name|measured|years?|\w+ (?:time|days?)",
    ),
    "value_column": (
        r"lbstresn|aval|valuenum|value as number|npx",
        r"value|result|lborres|conc.*|abundance|intensity|counts?|level|expression",
    ),
    "biomarker_column": (
        r"lbtestcd|paramcd|assay|analyte|biomarker|test(?: name)?|feature|metabolite|protein",
        r"variable|param(?:eter)?|label|itemid|name|measurement.*|marker|gene",
    ),
}


def named_like(names: list[str], role: str) -> list[str]:
    """The names that suit a role, from the likeliest down."""
    spaced = {name: " ".join(words_of(name)) for name in names[:500]}
    found = (n for form in _ROLES[role] for n in spaced if re.fullmatch(form, spaced[n]))
    return list(dict.fromkeys(found))


def long_columns(names: list[str]) -> dict[str, str]:
    """`biomarker_column` and `value_column`, if there are columns named like both."""
    found = {role: named_like(names, role) for role in ("biomarker_column", "value_column")}
    return {role: names[0] for role, names in found.items()} if all(found.values()) else {}
