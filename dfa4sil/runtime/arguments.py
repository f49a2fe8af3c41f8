"""Checks on plain arguments, which every layer shares."""

import inspect
import math
from numbers import Integral, Real
from typing import Any

from dfa4sil.errors import Dfa4silError


def is_whole(value: object) -> bool:
    """Whether it is an integer, or a float with no fraction: every number from R is a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or float(value).is_integer()


def check_count(label: str, value: Any, least: int) -> int:
    """A whole number of `least` or more, as an int. Anything else is refused."""
    if not is_whole(value) or value < least:
        raise Dfa4silError(f"{label} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def check_amount(label: str, value: object) -> float:
    """Refuse anything but a finite number of 0 or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise Dfa4silError(f"{label} must be a finite number of 0 or more, not {value!r}.")
    return float(value)


def check_signature(label: str, function: Any, *names: str) -> None:
    """Refuse what cannot be called with these arguments, in this order."""
    try:
        inspect.signature(function).bind(*names)
    except ValueError:  # compiled code may have no signature to read
        pass
    except TypeError as error:
        raise Dfa4silError(
            f"{label} must be a function of ({', '.join(names)}): {error}."
        ) from None
