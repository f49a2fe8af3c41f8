"""Everything that a plugin needs: one base class a kind, and the registry."""

from dfa4sil.interfaces.alignment import Alignment
from dfa4sil.interfaces.approximation import Approximation
from dfa4sil.interfaces.engine import Engine, Stop
from dfa4sil.interfaces.kernel import Kernel
from dfa4sil.interfaces.likelihood import Likelihood, ScaleMixture
from dfa4sil.interfaces.mean import Mean
from dfa4sil.interfaces.plugin import (
    Array,
    Integers,
    Parameters,
    Plugin,
    at_least,
    positive,
    within,
)
from dfa4sil.interfaces.prior import Prior
from dfa4sil.interfaces.registry import hookimpl, plugins, register
from dfa4sil.interfaces.residual import Residual, Residuals
from dfa4sil.interfaces.run import (
    BaseRun,
    Data,
    ExactRun,
    Expectation,
    Hyperparameters,
    Run,
    SamplingRun,
)
from dfa4sil.interfaces.time_grid import TimeGrid
from dfa4sil.runtime.compiling import compiled
from dfa4sil.study.reading.factor_table import read_factor_table
from dfa4sil.study.reading.pathways import read_pathways

__all__ = [
    "Alignment",
    "Approximation",
    "Array",
    "BaseRun",
    "Data",
    "Engine",
    "ExactRun",
    "Expectation",
    "Hyperparameters",
    "Integers",
    "Kernel",
    "Likelihood",
    "Mean",
    "Parameters",
    "Plugin",
    "Prior",
    "Residual",
    "Residuals",
    "Run",
    "SamplingRun",
    "ScaleMixture",
    "Stop",
    "TimeGrid",
    "at_least",
    "compiled",
    "hookimpl",
    "plugins",
    "positive",
    "read_factor_table",
    "read_pathways",
    "register",
    "within",
]
