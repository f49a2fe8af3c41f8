"""Estimators of the kernel and the mean."""

from dfa4sil_plugins.engines.bayes import Bayes
from dfa4sil_plugins.engines.mcem import MCEM
from dfa4sil_plugins.engines.stem import StEM
from dfa4sil_plugins.engines.variational import Variational

__all__ = ["MCEM", "Bayes", "StEM", "Variational"]
