"""Checks of a plugin's mathematics, for its author's tests.

Each takes a registered name, a class or a configured instance, and runs for a few seconds. It
returns the names of the checks that passed, or raises `CheckFailed` to say what is wrong.
"""

from dfa4sil.testing._alignment import check_alignment
from dfa4sil.testing._engine import check_engine
from dfa4sil.testing._examination import CheckFailed
from dfa4sil.testing._kernel import check_kernel
from dfa4sil.testing._likelihood import check_likelihood
from dfa4sil.testing._mean import check_mean
from dfa4sil.testing._prior import check_prior
from dfa4sil.testing._residual import check_residual
from dfa4sil.testing._time_grid import check_time_grid

__all__ = [
    "CheckFailed",
    "check_alignment",
    "check_engine",
    "check_kernel",
    "check_likelihood",
    "check_mean",
    "check_prior",
    "check_residual",
    "check_time_grid",
]
