"""Figures and the HTML report.

Each figure is a function that returns its matplotlib Figure, and takes `ax=`: one Axes, or one for
each panel. Given fewer Axes than it has panels by default, it draws the first panels.
"""

from dfa4sil.plots.agreement import replication, stability
from dfa4sil.plots.convergence import chain_traces, engine_trace
from dfa4sil.plots.correlation import (
    correlation_by_lag,
    correlation_by_time,
    cross_correlation,
    kernel_draws,
)
from dfa4sil.plots.curves import group_differences, trajectories
from dfa4sil.plots.measurements import effects, variance_by_view
from dfa4sil.plots.model_checks import posterior_predictive, residuals, variance_components
from dfa4sil.plots.outcomes import calibration, hazard_ratios, importance, risk_over_time
from dfa4sil.plots.page import report
from dfa4sil.plots.pathways import enrichment
from dfa4sil.plots.predictions import biomarker_bands, predictive_check
from dfa4sil.plots.selection import cross_validation
from dfa4sil.plots.splitting import factor_tree
from dfa4sil.plots.structure import loading_heatmap, loadings
from dfa4sil.plots.visits import time_grid, visit_schedule

__all__ = [
    "biomarker_bands",
    "calibration",
    "chain_traces",
    "correlation_by_lag",
    "correlation_by_time",
    "cross_correlation",
    "cross_validation",
    "effects",
    "engine_trace",
    "enrichment",
    "factor_tree",
    "group_differences",
    "hazard_ratios",
    "importance",
    "kernel_draws",
    "loading_heatmap",
    "loadings",
    "posterior_predictive",
    "predictive_check",
    "replication",
    "report",
    "residuals",
    "risk_over_time",
    "stability",
    "time_grid",
    "trajectories",
    "variance_by_view",
    "variance_components",
    "visit_schedule",
]
