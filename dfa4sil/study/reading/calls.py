"""A call of `read_study` as text, for messages that print the call that would settle a doubt."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def spell_call(table: Any, arguments: Mapping[str, Any]) -> str:
    """Such as `read_study('lb.csv', subject='id', repeats='mean')`.

    An object in memory stands there under the name of its argument.
    """
    named = [f"{name}={_spell(value, name)}" for name, value in arguments.items()]
    return f"read_study({', '.join([_spell(table, 'table'), *named])})"


def _spell(value: Any, name: str) -> str:
    if value is ...:
        return "..."
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, str | int | float | None):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, Mapping):
        pairs = (f"{_spell(key, name)}: {_spell(item, name)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple) and len(value) <= 60:
        items = ", ".join(_spell(item, name) for item in value)
        return f"({items})" if isinstance(value, tuple) and len(value) == 2 else f"[{items}]"
    return name
