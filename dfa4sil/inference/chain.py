"""The `Run` that engines are given."""

from dfa4sil.inference.gibbs.sweep import GibbsSteps
from dfa4sil.inference.run_state import State
from dfa4sil.inference.variational.exact_steps import ExactSteps

__all__ = ["Chain", "State"]


class Chain(GibbsSteps, ExactSteps):
    """One point of the model, with the steps that draw and those that take exact moments."""
