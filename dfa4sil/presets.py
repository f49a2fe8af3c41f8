"""Named sets of defaults for `fit`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import attrs

from dfa4sil.interfaces.registry import find
from dfa4sil.study.wording import check_choice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PAPER_PLUGINS = {
    "kernel": "cp",
    "mean": "constant",
    "prior": "spike_slab",
    "engine": "stem",
    "alignment": "rsp",
    "time_grid": "exact",
    "residual": "intercept",
    "likelihood": "gaussian",
}

# Each holds what differs from the paper's. A plugin with settings is (name, settings).
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "robust": {
        "kernel": "lmc",
        "mean": "trend",
        "prior": "soft_spike",
        "residual": "drift",
        "engine": ("variational", {"rotate": True, "pooling": 0.75}),
        "resamples": 20,
    },
}


def with_preset(options: dict[str, Any]) -> dict[str, Any]:
    """These arguments of `fit`, and for any that are left out, those of their `preset`."""
    preset = options.get("preset", "paper")
    check_choice("preset", preset, tuple(PRESETS))
    options = dict(options)
    for name, default in PRESETS[preset].items():
        if not isinstance(default, tuple):
            options.setdefault(name, default)
        # To name the preset's own plugin is to ask for no change.
        elif isinstance(given := options.get(name, default[0]), str) and given == default[0]:
            options[name] = attrs.evolve(find(name, given).cls(), **default[1])
    return options


def takes_preset(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply `with_preset` to each call. Only here can a given argument be told from a default."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return function(*arguments, **with_preset(options))

    return call
