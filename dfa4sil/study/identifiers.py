"""Subject identifiers: text as typed, in one natural order."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.wording import listing

_DIGITS = re.compile(r"([0-9]+)")
_SPELT_INTEGER = re.compile(r"([0-9]+)(?:\.0+)?")


def is_whole(value: object) -> bool:
    """Whether a cell holds an integer, or a float with no fraction."""
    if isinstance(value, float | np.floating):
        return float(value).is_integer()
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def as_identifier(value: Any) -> str:
    """The text of an identifier: 7 and 7.0 are '7', and '007' stays '007'."""
    if type(value) is str:  # as most are, each time that a study is cut
        return value
    return str(int(value)) if is_whole(value) else str(value)


def natural_key(identifier: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts 'P2' before 'P10'. Ties such as '7' and '007' fall back on the text."""
    parts = _DIGITS.split(identifier)
    key = [
        (len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part.casefold())
        for i, part in enumerate(parts)
    ]
    return key, identifier


def resolve_identifiers(labels: Iterable[Any], subjects: Sequence[str]) -> list[str]:
    """Text for each label, where the number 7 stands for the only subject spelt like '007'.

    A number has lost its leading zeros, so it is refused where several subjects could be meant.
    Text is never changed.
    """
    spellings = defaultdict(list)
    for subject in subjects:
        if number := _SPELT_INTEGER.fullmatch(subject):
            spellings[number[1].lstrip("0") or "0"].append(subject)
    resolved = []
    for label in labels:
        text = as_identifier(label)
        meant = spellings.get(text, [text]) if is_whole(label) else [text]
        if len(meant) > 1:
            raise Dfa4silError(
                f"The number {text} could be any of the subjects {listing(meant)}. "
                "Give the identifiers as text (in pandas, read them with dtype=str)."
            )
        resolved.append(meant[0])
    return resolved
