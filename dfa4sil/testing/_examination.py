"""What all the checks share: named stages, and calls that must leave their arguments alone."""

import copy
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Plugin
from dfa4sil.interfaces.descriptions import _restored, describe_plugin
from dfa4sil.interfaces.registry import resolve
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.threads import one_blas_thread

# Standard errors. With 20 batches a correct sampler passes this in all but 1 in 100,000 tests.
MOST_ERRORS = 6.0
_BATCHES = 20


class CheckFailed(Dfa4silError, AssertionError):
    """A plugin failed a check. The message names the check and the fault."""


class _Fault(Exception):
    """A fault, before its stage is named."""


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise _Fault(fault)


class Examination:
    """One plugin's way through its checks, which all begin with its settings."""

    def __init__(self, base: type[Plugin], choice: object, seed: int) -> None:
        self.plugin: Any = resolve(base, choice)
        self.rng = np.random.default_rng(check_count("seed", seed, 0))
        self.passed: list[str] = []
        with self.stage("settings"):
            reopened(self.plugin)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        opening = f"The {self.plugin.kind} {self.plugin.name!r} fails the check of {name}"
        try:
            with one_blas_thread():
                yield
        except _Fault as fault:
            raise CheckFailed(f"{opening}: {fault}") from None
        except Exception as error:
            raise CheckFailed(f"{opening}: {type(error).__name__}: {error}") from error
        self.passed.append(name)


def reopened(plugin: Plugin) -> Any:
    """The plugin as `load` would make it from a file."""
    cls = type(plugin)
    require(
        "__attrs_attrs__" in vars(cls) or not vars(cls).get("__annotations__"),
        f"{cls.__name__} declares settings, but is not decorated with @attrs.frozen.",
    )
    saved, settings = json.loads(json.dumps(describe_plugin(plugin)))["settings"], {}
    for name, value in saved.items():
        try:
            settings[name] = _restored(value)
        except TypeError as error:
            raise _Fault(
                f"its setting {name!r} is lost from a saved fit ({error}). Settings must be "
                "numbers, text, None or tuples of those."
            ) from None
    clone = cls(**settings)
    require(
        same(describe_plugin(clone), describe_plugin(plugin)),
        "its settings change when they are saved and passed to the class again. A converter must "
        "leave its own result as it is.",
    )
    return clone


def same(one: Any, other: Any) -> bool:
    """Whether two nests of arrays are equal."""
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray | float):
        return np.array_equal(one, other, equal_nan=True)
    if isinstance(one, Plugin):
        return same(describe_plugin(one), describe_plugin(other))
    return bool(one.equals(other) if hasattr(one, "equals") else one == other)


def call(method: Callable[..., Any], *arguments: Any) -> Any:
    """The method's result, which must depend on its arguments alone and leave them unchanged."""
    first, second = copy.deepcopy(arguments), copy.deepcopy(arguments)
    result = method(*first)
    require(
        all(
            isinstance(before, np.random.Generator) or same(before, after)
            for before, after in zip(arguments, first, strict=True)
        ),
        f"`{method.__name__}` changed one of its arguments in place. Work on a copy.",
    )
    require(
        same(copy.deepcopy(result), method(*second)),
        f"`{method.__name__}` gave two results for the same arguments. Keep no state, and draw "
        "random numbers only from an `rng` that it is given.",
    )
    return result


def finite_array(value: Any, shape: tuple[int, ...], what: str) -> Array:
    require(np.shape(value) == shape, f"{what} has shape {np.shape(value)}, and must have {shape}.")
    require(np.isfinite(value).all(), f"{what} is not finite.")
    return np.asarray(value, dtype=np.float64)


def finite_parameters(value: Any, what: str, shapes: list[tuple[int, ...]] | None = None) -> None:
    """A dict of finite arrays, each with one of these shapes."""
    require(isinstance(value, dict), f"{what} is a {type(value).__name__}, and must be a dict.")
    for name, array in value.items():
        require(np.isfinite(array).all(), f"{name!r} of {what} is not finite.")
        require(
            shapes is None or np.shape(array) in shapes,
            f"{name!r} of {what} has shape {np.shape(array)}, and must have one of {shapes}.",
        )


def same_layout(value: Any, model: dict[str, Any], what: str) -> None:
    """Parameters with the names and shapes of `model`."""
    finite_parameters(value, what)
    found, wanted = ({name: np.shape(v) for name, v in d.items()} for d in (value, model))
    require(found == wanted, f"{what} has the names and shapes {found}, and must have {wanted}.")


def mean_and_error(series: Any) -> tuple[Array, Array]:
    """The mean over a Markov chain's steps, and its standard error by batch means."""
    batches = np.array([part.mean(axis=0) for part in np.array_split(np.array(series), _BATCHES)])
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES) + 1e-12


def require_mean(series: Any, wanted: float, what: str, wanted_error: float = 0.0) -> None:
    mean, error = mean_and_error(series)
    errors = abs(mean - wanted) / np.hypot(error, wanted_error)
    require(
        errors < MOST_ERRORS,
        f"{what} is {mean:.3g}, and should be {wanted:.3g} ({errors:.0f} standard errors away).",
    )
