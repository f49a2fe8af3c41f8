"""What all plugin kinds share."""

import inspect
import math
from abc import ABC
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.arguments import check_count

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Parameters = dict[str, Array]


@attrs.frozen
class Plugin(ABC):
    """A frozen attrs class whose fields are its settings.

    Settings are saved with a fit, so they should be numbers, text, None or tuples of those.
    """

    kind: ClassVar[str]
    name: ClassVar[str]


def vouches_for(plugin: Plugin, promise: str) -> bool:
    """Whether the member `promise` was written with all of this plugin's methods in view.

    A subclass that only changes settings inherits it. One with a method of its own may be another
    model, of which its parent's promise says nothing.
    """
    for members in map(vars, type(plugin).__mro__):
        if promise in members:
            return True
        if any(
            inspect.isfunction(member) or isinstance(member, property | staticmethod | classmethod)
            for name, member in members.items()
            if not name.startswith("__")
        ):
            break
    return False


def at_least(least: int) -> Callable[[Any, Any, Any], None]:
    """An attrs validator for a whole-number setting. None passes where it is the default.

    A float with no fraction, as R gives, is stored as an int.
    """

    def validate(plugin: Any, field: Any, value: Any) -> None:
        if value is not None or field.default is not None:
            count = check_count(f"{type(plugin).__name__}({field.name}=)", value, least)
            object.__setattr__(plugin, field.name, count)

    return validate


def positive(plugin: Any, field: Any, value: Any) -> None:
    """An attrs validator for a positive setting. None passes where it is the default."""
    if value is None and field.default is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise Dfa4silError(
            f"{type(plugin).__name__}({field.name}=) must be a positive number, not {value!r}."
        )


def within(low: float, high: float) -> Callable[[Any, Any, Any], None]:
    """An attrs validator for a number from `low` to below `high`."""

    def validate(plugin: Any, field: Any, value: Any) -> None:
        if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
            raise Dfa4silError(
                f"{type(plugin).__name__}({field.name}=) must be a number from {low:g} to below "
                f"{high:g}, not {value!r}."
            )

    return validate
