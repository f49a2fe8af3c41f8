"""Finding plugins: the entry-point group `dfa4sil`, and `register`."""

import inspect
import threading
import warnings
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import partial
from importlib.metadata import entry_points
from typing import Any, TypeVar, cast

import attrs
import pandas as pd
import pluggy

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.interfaces.plugin import Plugin
from dfa4sil.runtime.inheritance import INHERITED

hookimpl = pluggy.HookimplMarker("dfa4sil")
_hookspec = pluggy.HookspecMarker("dfa4sil")

P = TypeVar("P", bound=Plugin)
Registered = TypeVar("Registered", bound=Plugin | type[Plugin])


class _Hooks:
    @_hookspec
    def dfa4sil_plugins(self) -> Iterable[type[Plugin]]:
        """The plugin classes that a package offers."""
        return ()


@attrs.frozen
class Entry:
    """A plugin class, or a configured instance, and the package that it came from."""

    plugin: Plugin | type[Plugin]
    package: str
    version: str

    @property
    def cls(self) -> type[Plugin]:
        return self.plugin if isinstance(self.plugin, type) else type(self.plugin)


_lock = threading.RLock()
_entries: list[Entry] = []
_discovered = False


def _checked(plugin: Any) -> Any:
    cls = plugin if isinstance(plugin, type) else type(plugin)
    if not issubclass(cls, Plugin) or not hasattr(cls, "kind"):
        raise Dfa4silError(
            f"{plugin!r} is not a plugin. Subclass Kernel, Mean, Prior, Residual, Engine, "
            "Likelihood, Alignment or TimeGrid from dfa4sil.interfaces."
        )
    if not isinstance(getattr(cls, "name", None), str):
        raise Dfa4silError(f'{cls.__name__} has no name. Add `name = "..."` to the class.')
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        raise Dfa4silError(f"The {cls.kind} {cls.name!r} must define: {missing}.")
    return plugin


def _offered(loaded: Any) -> list[Any]:
    """An entry point names one plugin class, or a module with the `dfa4sil_plugins` hook."""
    if isinstance(loaded, type | Plugin):
        return [_checked(loaded)]
    # A manager for each package, so that one failing hook cannot hide the others.
    manager = pluggy.PluginManager("dfa4sil")
    manager.add_hookspecs(_Hooks)
    manager.register(loaded)
    offers = manager.hook.dfa4sil_plugins()
    if not offers:
        raise Dfa4silError("it has no function `dfa4sil_plugins` marked with @hookimpl")
    return [_checked(plugin) for offer in offers for plugin in offer]


def _discover() -> list[str]:
    """Add what installed packages offer, and say why any of them failed to load."""
    failures = []
    for point in entry_points(group="dfa4sil"):
        package, version = (point.dist.name, point.dist.version) if point.dist else ("", "")
        try:
            found = [Entry(plugin, package, version) for plugin in _offered(point.load())]
        except (Exception, SystemExit) as error:
            failures.append(
                f"The plugin {point.name!r} ({point.value}) of the package {package!r} "
                f"failed to load and is left out: {type(error).__name__}: {error}"
            )
        else:
            _entries.extend(found)
    return failures


def entries() -> list[Entry]:
    """Every known plugin. Installed packages are searched once."""
    global _discovered
    with _lock:
        if not _discovered:
            try:
                _discovered = True  # a package may call `register` as it loads
                failures = _discover()
            except BaseException:  # after Ctrl-C, the next call searches again
                _discovered = False
                _entries[:] = [entry for entry in _entries if not entry.package]
                raise
            for failure in failures:
                warnings.warn(failure, Dfa4silWarning, stacklevel=2)
        return list(_entries)


def _origin(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def register(plugin: Registered) -> Registered:
    """Make a plugin class, or a configured instance, available by its name.

    It also works as a class decorator. Running a notebook cell again replaces the earlier
    definition; taking the name of a different plugin is an error.
    """
    entry = Entry(_checked(plugin), "", "")
    with _lock:
        for other in _named(entry.cls.kind, entry.cls.name):
            if other.plugin is plugin:
                return plugin
            if other.package or _origin(other.cls) != _origin(entry.cls):
                raise Dfa4silError(
                    f"The {entry.cls.kind} name {entry.cls.name!r} already belongs to "
                    f"{_origin(other.cls)}. Give {entry.cls.__name__} another `name`."
                )
            _entries.remove(other)
        _entries.append(entry)
    return plugin


INHERITED.append(lambda: [partial(register, e.plugin) for e in entries() if not e.package])


def _named(kind: str, name: str) -> list[Entry]:
    return [entry for entry in entries() if (entry.cls.kind, entry.cls.name) == (kind, name)]


def find(kind: str, name: str) -> Entry:
    """The one plugin of this kind and name."""
    found = _named(kind, name)
    if len({entry.cls for entry in found}) > 1:
        owners = " and ".join(f"{_origin(e.cls)} (package {e.package})" for e in found)
        raise Dfa4silError(
            f"Two plugins claim the {kind} name {name!r}: {owners}. Uninstall one, or pass an "
            "instance of the one you mean."
        )
    if not found:
        names = sorted({entry.cls.name for entry in entries() if entry.cls.kind == kind})
        close = get_close_matches(name, names, n=1)
        raise Dfa4silError(
            f"No {kind} is named {name!r}. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + f"Installed: {', '.join(names) or 'none'}. Install the package that has it, or "
            "call dfa4sil.register."
        )
    return found[0]


def resolve(base: type[P], choice: object) -> P:
    """A configured plugin from a name, a class or an instance; for likelihoods, also by view."""
    if base.kind == ByView.kind and isinstance(choice, Mapping | ByView):
        given = choice.views if isinstance(choice, ByView) else choice
        views: Any = {str(view): _resolve_one(base, one) for view, one in given.items()}
        return cast(P, ByView(views))
    return _resolve_one(base, choice)


def _resolve_one(base: type[P], choice: object) -> P:
    if isinstance(choice, str):
        choice = find(base.kind, choice).plugin
    if isinstance(choice, type) and issubclass(choice, base):
        choice = _checked(choice)()
    if not isinstance(choice, base):
        raise Dfa4silError(
            f"{base.kind}= takes a name or an instance of {base.__name__}, not {choice!r}."
        )
    return _checked(choice)


def plugins() -> pd.DataFrame:
    """The installed and registered plugins: kind, name, package, version and summary."""
    rows = [
        (e.cls.kind, e.cls.name, e.package, e.version, (e.cls.__doc__ or "").split("\n")[0])
        for e in entries()
    ]
    return pd.DataFrame(sorted(rows), columns=["kind", "name", "package", "version", "summary"])
