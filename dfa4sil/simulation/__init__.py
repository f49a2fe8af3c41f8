"""Simulated studies with a known truth, and comparisons of settings on them."""

from dfa4sil.simulation.catalogue import get_design
from dfa4sil.simulation.comparison import compare
from dfa4sil.simulation.design import Design
from dfa4sil.simulation.estimate import Estimate
from dfa4sil.simulation.events import Events
from dfa4sil.simulation.parts import RandomVisits, SparseLoadings
from dfa4sil.simulation.records import comparison_table
from dfa4sil.simulation.scores import score
from dfa4sil.simulation.simulating import simulate
from dfa4sil.simulation.truth import Truth

__all__ = [
    "Design",
    "Estimate",
    "Events",
    "RandomVisits",
    "SparseLoadings",
    "Truth",
    "compare",
    "comparison_table",
    "get_design",
    "score",
    "simulate",
]
