"""Dynamic factor analysis of sparse, irregular longitudinal data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfa4sil.errors import Dfa4silError, Dfa4silWarning, TimeLimitError

if TYPE_CHECKING:
    from dfa4sil.fitting import fit
    from dfa4sil.interfaces import plugins, register
    from dfa4sil.loading import load
    from dfa4sil.results import Fit
    from dfa4sil.study import Study, join, read_study

__version__ = "0.3.0"
__all__ = [
    "Dfa4silError",
    "Dfa4silWarning",
    "Fit",
    "Study",
    "TimeLimitError",
    "fit",
    "join",
    "load",
    "plugins",
    "read_study",
    "register",
]

# Names load on first use, so that importing the package costs next to nothing.
_HOMES = {
    "Fit": "results",
    "Study": "study",
    "compare": "simulation",
    "cross_validate": "analysis",
    "fit": "fitting",
    "join": "study",
    "load": "loading",
    "plugins": "interfaces",
    "register": "interfaces",
    "simulate": "simulation",
    "read_study": "study",
}
_MODULES = {"analysis", "datasets", "interfaces", "plots", "simulation", "testing"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
