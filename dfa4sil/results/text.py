"""A fit in a few lines of text."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from dfa4sil.model.specification import KINDS

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit

_TOP = 5
MOST_FACTORS_IN_MATRIX = 10


def overview(fit: "Fit") -> list[str]:
    """What was fitted, with which settings, and for how long."""
    study, settings, sizes = fit.study, fit.settings, fit._posterior.sizes
    plugins = ", ".join(f"{kind}={settings[kind]['name']}" for kind in KINDS)
    return [
        f"Fit of {fit.n_factors} factor{'s' * (fit.n_factors > 1)} to {study.n_subjects} "
        f"subjects, {study.n_visits} visits and {study.n_biomarkers} biomarkers",
        f"{plugins}, penalty={settings['penalty']:g}, seed={settings['seed']}",
        f"{sizes['chain']} chains of {sizes['draw']} draws",
    ]


def factor_lines(fit: "Fit") -> dict[str, str]:
    """Each factor's label, and its largest standardised loadings."""
    loadings, lines = fit.loadings(standardized=True), {}
    estimate, included = loadings["estimate"].to_numpy(), loadings["inclusion"].to_numpy() > 0.5
    for a in range(fit.n_factors):
        top = [g for g in np.argsort(-np.abs(estimate[:, a])) if included[g, a]]
        named = ", ".join(f"{fit.study.biomarkers[g]} {estimate[g, a]:+.2f}" for g in top[:_TOP])
        more = f", and {len(top) - _TOP} more" if len(top) > _TOP else ""
        lines[f"factor {a + 1}"] = f"{named or 'none'}{more}"
    return lines


def describe_fit(fit: "Fit") -> str:
    lines = [
        *(line for part in overview(fit) for line in textwrap.wrap(part, 96)),
        "",
        *textwrap.wrap(fit.diagnostics().attrs["verdict"], 96),
        "",
        "Largest standardised loadings:",
        *(f"  {label}: {line}" for label, line in factor_lines(fit).items()),
    ]
    if 1 < fit.n_factors <= MOST_FACTORS_IN_MATRIX:
        lines += ["", "Cross-correlation at lag 0:"]
        correlation = fit.cross_correlation()
        for a, row in enumerate(correlation["estimate"].to_numpy()):
            lines.append(f"  factor {a + 1}: " + " ".join(f"{value:5.2f}" for value in row))
        lines += textwrap.wrap(correlation.attrs.get("note", ""), 96)
    return "\n".join(lines)
