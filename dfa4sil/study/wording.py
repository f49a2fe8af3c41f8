"""The small phrases that messages about data share."""

import difflib
import inspect
import os
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dfa4sil.errors import Dfa4silError, Dfa4silWarning

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def count(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(value: object) -> str:
    """A cell or a name in quotes, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names in quotes, and how many more there are."""
    names = list(names)
    shown = ", ".join(quote(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def place(study: Any, row: Any, column: Any) -> str:
    """A cell of a study: "'IL6' of subject 'P3' at time 7"."""
    return (
        f"{quote(study.biomarkers[column])} of subject "
        f"{quote(study.subjects[study.visit_subjects[row]])} at time {study.times[row]:g}"
    )


def suggest(name: str, known: Sequence[str]) -> str:
    """' Did you mean ...?', or nothing where no known name is close."""
    close = difflib.get_close_matches(name, list(known)[:5000], n=1)
    return f" Did you mean {quote(close[0])}?" if close else ""


def tidy(name: object) -> str:
    """A name with no stray spaces, line breaks or zero-width marks, and its accents composed."""
    return unicodedata.normalize("NFC", " ".join(str(name).replace("\u200b", "").split()))


def fold(name: object) -> str:
    """The form in which names are compared: tidy, and blind to letter case."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def as_names(names: Any) -> list[str]:
    """One name or many, as a list of text."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value of `option` that is not among `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise Dfa4silError(f"{option}={value!r} is not known. Choose from {allowed}.")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, Dfa4silWarning, stacklevel=level)
