"""Plugins as plain data, and back. A file names a registered plugin, never a module to import."""

import sys
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Plugin
from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.interfaces.registry import entries, find

_OPAQUE = "$unsaved"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"$values": value.tolist()}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Plugin):
        return {"$kind": value.kind, **describe_plugin(value)}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return {_OPAQUE: type(value).__name__}


def describe_plugin(plugin: Plugin) -> dict[str, Any]:
    """Its name, the package and version that it came from, and every setting."""
    entry = next((entry for entry in entries() if entry.cls is type(plugin)), None)
    if entry is not None and entry.package:
        package, version = entry.package, entry.version
    else:
        package = type(plugin).__module__.partition(".")[0]
        version = str(getattr(sys.modules.get(package), "__version__", ""))
    fields = [field for field in attrs.fields(type(plugin)) if field.init]
    settings = {field.alias: _plain(getattr(plugin, field.name)) for field in fields}
    return {"name": plugin.name, "package": package, "version": version, "settings": settings}


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if not isinstance(value, dict):
        return value
    if _OPAQUE in value:
        raise TypeError(f"a {value[_OPAQUE]} could not be saved")
    if "$values" in value:
        return np.array(value["$values"])
    if "$kind" in value:
        return rebuild_plugin(value["$kind"], value)
    return {key: _restored(item) for key, item in value.items()}


def rebuild_plugin(kind: str, description: dict[str, Any]) -> Any:
    name = description["name"]
    if (kind, name) == (ByView.kind, ByView.name):
        return ByView(**_restored(description["settings"]))
    source = f"{description['package']} {description['version']}".strip()
    needs = f"This call needs the {kind} {name!r} (from {source}) that the fit was made with."
    try:
        return find(kind, name).cls(**_restored(description["settings"]))
    except Dfa4silError as error:
        raise Dfa4silError(f"{needs} {error}") from None
    except TypeError as error:
        raise Dfa4silError(
            f"{needs} The installed one cannot take its settings: {error}."
        ) from None
