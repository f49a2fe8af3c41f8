"""The named settings that `compare` and `compare_models` set against each other."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.fitting import fit
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.observation.adjustment import plain_adjust
from dfa4sil.model.specification import KINDS
from dfa4sil.presets import with_preset
from dfa4sil.runtime.arguments import check_count, check_signature
from dfa4sil.study.wording import suggest

# These belong to one study or one call.
_NOT_SETTINGS = {
    *("study", "seed", "start", "weights"),
    *("workers", "executor", "checkpoint", "time_limit", "progress"),
}


@attrs.frozen(eq=False)
class Contender:
    """One setting, checked, with plugins as instances so that they reach any worker.

    Attributes:
        arguments: Those of `fit`. For a function, `n_factors` at most.
        function: A method of the user's own, `(study, n_factors, seed)`, in place of `fit`.
    """

    arguments: dict[str, Any]
    function: Callable[..., Any] | None = None

    def describe(self) -> dict[str, Any]:
        """As plain data, to tell whether a file's runs were made with this setting."""
        plain = {k: describe_plugin(v) if k in KINDS else v for k, v in self.arguments.items()}
        if plain.get("cluster", "") is None:
            del plain["cluster"]  # as in a file of an earlier release
        if plain.get("exact") is False:
            del plain["exact"]
        return plain if self.function is None else plain | {"function": _name(self.function)}


def contenders(settings: Any, options: Mapping[str, Any]) -> dict[str, Contender]:
    """Each setting in full, on top of the shared `options`. A slip stops here, before any run."""
    if not (
        isinstance(settings, Mapping)
        and settings
        and all(isinstance(name, str) and name for name in settings)
        and all(isinstance(own, Mapping) or callable(own) for own in settings.values())
    ):
        raise Dfa4silError(
            "settings takes a dict from names to arguments of fit, such as "
            f'{{"default": {{}}, "mcem": {{"engine": "mcem"}}}}, not {settings!r:.80}.'
        )
    found = {}
    for name, own in settings.items():
        if isinstance(own, Mapping):
            found[name] = Contender(_arguments(name, {**options, **own}))
        else:
            shared = _arguments(name, options)
            k = {key: shared[key] for key in shared.keys() & {"n_factors"}}
            found[name] = Contender(k, _function(name, own))
    return found


def _arguments(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    known = {k: v for k, v in inspect.signature(fit).parameters.items() if k not in _NOT_SETTINGS}
    for key in given:
        if key not in known:
            raise Dfa4silError(
                f"The setting {name!r} cannot have {key!r}.{suggest(str(key), list(known))} A "
                f"setting may have: {', '.join(known)}."
            )
    defaults = {key: known[key].default for key in known if key != "n_factors"}
    arguments = defaults | with_preset(dict(given))
    return {key: _value(name, key, value) for key, value in arguments.items()}


def _value(name: str, key: str, value: Any) -> Any:
    if key in KINDS:
        return resolve(KINDS[key], value)
    if key == "adjust":
        return plain_adjust(value)
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise Dfa4silError(
            f"In the setting {name!r}, {key} takes one value, not {value!r:.80}. Give each value "
            "a setting of its own."
        )
    if key == "n_factors" and value is not None:
        return check_count(f"In the setting {name!r}, n_factors", value, 1)
    return value


def _function(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    if isinstance(function, type) and hasattr(function, "kind"):
        raise Dfa4silError(
            f"The setting {name!r} is a plugin. Give it as an argument of fit: "
            f'{{"{function.kind}": {function.__name__}()}}.'
        )
    check_signature(f"The setting {name!r}", function, "study", "n_factors", "seed")
    return function


def _name(function: Any) -> str:
    """With the plain arguments that a `partial` has fixed."""
    if not isinstance(function, partial):
        return getattr(function, "__qualname__", type(function).__qualname__)
    fixed = [*enumerate(function.args), *sorted(function.keywords.items())]
    shown = [f"{k}={v!r}" for k, v in fixed if isinstance(v, str | int | float | None)]
    return f"{_name(function.func)}({', '.join(shown)})"
