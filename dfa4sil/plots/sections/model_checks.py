"""Where the model misses the data, and which values deserve a second look."""

import numpy as np

from dfa4sil import analysis
from dfa4sil.plots import model_checks as figures
from dfa4sil.plots.sections.section import Request, Section, cell
from dfa4sil.plots.units import kept_steps, undo_steps
from dfa4sil.results import Fit

_MOST_CELLS = 8
# A normal residual passes this once in 500 million values.
_GROSS = 6.0


def model_checks(asked: Request) -> Section:
    fit, section = asked.fit, Section("Model checks")
    with section.trying("Residuals"):
        _surprises(section, fit)
        caption = "The points should follow the diagonal, and the percentiles the grey lines."
        section.figure("Residuals", caption, lambda: figures.residuals(fit))
    section.figure(
        "Posterior predictive check",
        "The data beside studies simulated from the fit, for the biomarkers that it matches least. "
        "The two part late in time if the subjects who left were unlike those who stayed.",
        lambda: figures.posterior_predictive(fit),
    )
    section.figure(
        "Variance components",
        "Where each biomarker's variation comes from. A biomarker with a small share for the "
        "factors goes its own way, and the factors say little about it.",
        lambda: figures.variance_components(fit),
    )
    return section


def _surprises(section: Section, fit: Fit) -> None:
    """The worst cells, and a finding if chance cannot explain the first."""
    study, worst = fit.study, analysis.worst_cells(fit, _MOST_CELLS)
    if worst.empty:
        return
    section.text(
        "These values are furthest from what the subject's other visits predict, in standard "
        "deviations of that prediction. Check them against the records."
    )
    rows = []
    for row in worst.itertuples():
        g, i = study.biomarkers.index(row.biomarker), study.subjects.index(row.subject)
        pair = undo_steps(study, g, i, np.array([row.value, row.expected]))
        name = row.biomarker + kept_steps(study, g)
        distance = f"{row.residual:+.1f}".replace("-", "−")
        rows.append((row.subject, f"{row.time:g}", name, *map(cell, pair), distance))
    columns = ("Subject", study.time_column, "Biomarker", "Measured", "Expected", "Residual (SD)")
    section.table(columns, rows, (1, 3, 4, 5))
    if (size := abs(worst["residual"].iloc[0])) > _GROSS:
        subject, time, name, measured, expected, _ = rows[0]
        section.findings.append(
            f"Check the value {measured} of {name} for subject {subject} at {study.time_column} "
            f"{time}: it lies {size:.0f} SD from the {expected} that their other visits predict."
        )
