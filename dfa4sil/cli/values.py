"""From the text of an option to its value."""

import csv
import json
import re
from collections.abc import Sequence
from typing import Annotated, Any

from cyclopts import Parameter, Token

from dfa4sil.errors import Dfa4silError

_TRANSFORMS = ("log", "log1p", "normal_scores", "clr")


def _whole(kind: object, tokens: Sequence[Token]) -> int:
    # Cyclopts would round 2.5.
    if not re.fullmatch(r"[+-]?\d+", tokens[0].value.strip()):
        raise ValueError(f"{tokens[0].value!r} is not a whole number.")
    return int(tokens[0].value)


def _names(kind: object, tokens: Sequence[Token]) -> list[str]:
    rows = csv.reader((token.value.replace("\n", " ") for token in tokens), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _columns(kind: object, tokens: Sequence[Token]) -> list[str]:
    return [name for token in tokens for name in re.split(r",(?=\S)", token.value)]


def _transforms(kind: object, tokens: Sequence[Token]) -> list[str]:
    for item in (items := _names(kind, tokens)):
        if item.rpartition("=")[2] not in _TRANSFORMS:
            raise ValueError(f"{item!r} is not known. Choose from {', '.join(_TRANSFORMS)}.")
    return items


def _texts(kind: object, tokens: Sequence[Token]) -> list[str]:
    return [token.value for token in tokens]


Whole = Annotated[int, Parameter(converter=_whole)]
MaybeWhole = Annotated[int | None, Parameter(converter=_whole)]
Switch = Annotated[bool, Parameter(negative=(), show_default=False)]
# A,B or the option repeated. A name that holds a comma goes in double quotes, as in a CSV file.
Names = Annotated[list[str] | None, Parameter(converter=_names, negative=(), json_list=False)]
Codes = Annotated[Names, Parameter(allow_leading_hyphen=True)]
# The same, where a comma and a space are part of one name.
Columns = Annotated[list[str] | None, Parameter(converter=_columns, negative=(), json_list=False)]
Texts = Annotated[list[str] | None, Parameter(converter=_texts, negative=(), json_list=False)]
Transforms = Annotated[
    list[str] | None, Parameter(converter=_transforms, negative=(), json_list=False)
]


def pairs(flag: str, items: Sequence[str], example: str) -> list[tuple[str, str]]:
    """KEY=VALUE for each item."""
    found = [item.partition("=") for item in items]
    if odd := [key for key, equals, _ in found if not equals]:
        raise Dfa4silError(f"{flag} takes pairs such as {example}, not {odd[0]!r}.")
    return [(key.strip(), value.strip()) for key, _, value in found]


def visit_times(items: Sequence[str]) -> dict[str, float | None]:
    return {
        label: None if time.lower() == "none" else numbers("--visit-times", [time])[0]
        for label, time in pairs("--visit-times", items, "V1=0,V2=28")
    }


def conditions(items: Sequence[str]) -> dict[str, list[str]]:
    kept: dict[str, list[str]] = {}
    for column, value in pairs("--where", items, "specimen=serum"):
        kept.setdefault(column, []).append(value)
    return kept


def codes(items: Sequence[str]) -> list[Any]:
    """Those for every column, and a dictionary of those such as age=99. <=LOD is one word."""
    own = [item for item in items if re.fullmatch(r"[^<>=]+=.+", item)]
    return [item for item in items if item not in own] + [conditions(own)] * bool(own)


def numbers(flag: str, items: Sequence[str]) -> list[float]:
    try:
        return [float(item) for item in items]
    except ValueError:
        raise Dfa4silError(
            f"{flag} takes numbers such as 0,0.5,3, not {','.join(items)!r}."
        ) from None


def counts(flag: str, items: Sequence[str]) -> list[int]:
    """Whole numbers, where 2-5 stands for 2,3,4,5."""
    found: list[int] = []
    for item in items:
        span = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", item)
        if span is None or int(span[1]) > int(span[2] or span[1]):
            raise Dfa4silError(f"{flag} takes whole numbers such as 2,3,4 or 2-4, not {item!r}.")
        found += range(int(span[1]), int(span[2] or span[1]) + 1)
    return found


def penalty(text: str) -> float | str:
    try:
        return text if text == "cv" else float(text)
    except ValueError:
        raise Dfa4silError(f"--penalty takes a number or cv, not {text!r}.") from None


def plugin(kind: str, text: str) -> Any:
    """The plugin for NAME or NAME:setting=value,setting=value."""
    import attrs

    from dfa4sil.interfaces.registry import find

    name, _, rest = text.partition(":")
    entry = find(kind, name)
    known = [field.alias for field in attrs.fields(entry.cls) if field.init]
    settings = {}
    for item in re.split(r",\s*(?=\w+=)", rest) if rest else ():
        key, equals, value = item.partition("=")
        if not equals or key not in known:
            raise Dfa4silError(
                f"The {kind} {name!r} cannot take {item!r}. Write {name}:SETTING=VALUE; its "
                f"settings are: {', '.join(known) or 'none'}."
            )
        settings[key] = _setting(value)
    try:
        if isinstance(entry.plugin, type):
            return entry.plugin(**settings)
        return attrs.evolve(entry.plugin, **settings)
    except (TypeError, ValueError) as error:
        raise Dfa4silError(f"The {kind} {name!r} cannot take {rest!r}: {error}.") from None


def _setting(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for parse in (json.loads, float):
        try:
            value = parse(text)
        except ValueError:
            continue
        return tuple(value) if isinstance(value, list) else value
    if text.startswith("[") and text.endswith("]"):  # names with no quotes, as in [arm,sex]
        return tuple(name.strip().strip("'") for name in text[1:-1].split(","))
    return text
