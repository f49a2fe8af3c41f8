"""The top of the report: the findings in words and a table, and how far to trust them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil import analysis
from dfa4sil.plots.sections.section import Section
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.doubts import Gravity
from dfa4sil.results.naming import factor_label, is_borderline, is_unstable, numbered
from dfa4sil.results.text import from_chains
from dfa4sil.results.verdict import gravest

_LEADING = 4


def opening(fit: Fit, sections: list[Section]) -> dict[str, Any]:
    """What the template shows before the sections."""
    style, heading = _grade(fit)
    best = analysis.top_biomarkers(fit, top=_LEADING)
    columns = {
        "Factor": [factor_label(fit, a + 1) for a in range(fit.n_factors)],
        "A high value means": [
            _meaning(best[best["factor"] == a + 1]) for a in range(fit.n_factors)
        ],
    }
    for section in sections:
        columns |= section.by_factor
    return {
        "introduction": _introduction(fit),
        "findings": [(text, section) for section in sections for text in section.findings],
        "columns": list(columns),
        "rows": list(zip(is_unstable(fit), zip(*columns.values(), strict=True), strict=True)),
        "grade": (style, heading),
        # A reader who stops after the findings must not miss that they cannot be relied on.
        "verdict_first": style == "failed" or not fit.diagnostics().get("shared_structure", True),
        "verdict": re.split(r"`(\w+=?)`", fit.diagnostics().attrs["verdict"]),
    }


def _meaning(leading: pd.DataFrame) -> str:
    """'higher IL6, CRP; lower albumin'."""
    sides = {"higher": leading["estimate"] > 0, "lower": leading["estimate"] < 0}
    parts = [
        f"{word} {', '.join(leading['biomarker'][side])}"
        for word, side in sides.items()
        if side.any()
    ]
    return "; ".join(parts) or "nothing clear"


def _introduction(fit: Fit) -> str:
    """What a factor is, and which ones to believe."""
    factors, unstable, near = np.arange(1, fit.n_factors + 1), is_unstable(fit), is_borderline(fit)
    words = [
        "A factor is a set of biomarkers that rise and fall together. Each subject has a value of "
        "it at each time, in standard deviations (SD) of this cohort."
    ]
    if contents(fit).stability is None:
        words.append("Whether the factors would replicate in a new cohort was not tested.")
    else:
        if (sure := ~unstable & ~near).any():
            words.append(
                f"{_are(factors[sure])} stable: expected to replicate in a new cohort of this size."
            )
        if unstable.all() and not near.any():
            words.append(
                "No factor is expected to replicate in a new cohort, so read them as hints."
            )
        elif (shaky := unstable & ~near).any():
            words.append(f"Read the unstable {numbered(factors[shaky], 'factor')} with caution.")
        if near.any():
            words.append(f"{_are(factors[near])} borderline, and may or may not replicate.")
    if fit.doubts:
        words.append("The fit raised warnings that may bear on these findings; see the box.")
    return " ".join(words)


def _are(factors: np.ndarray) -> str:
    return f"{numbered(factors, 'Factor')} {'are' if len(factors) > 1 else 'is'}"


def _grade(fit: Fit) -> tuple[str, str]:
    """The style of the verdict's box, and its heading."""
    found, worst = fit.diagnostics(), gravest(fit.doubts)
    if worst == Gravity.INFERENCE:
        return "failed", "Convergence: not passed"
    if not found.get("shared_structure", True):
        return "doubtful", "No shared structure"
    if contents(fit).stability is not None:
        stable, near = np.sum(~is_unstable(fit) & ~is_borderline(fit)), is_borderline(fit).sum()
        heading = f"Stable factors: {stable or 'none'} of {fit.n_factors}"
        heading += f", and {near} borderline" * bool(near)
        heading += ", with warnings" * bool(fit.doubts)
        return "passed" if stable and not fit.doubts else "doubtful", heading
    if worst == Gravity.FACTORS:
        agree = "the chains agree" if from_chains(fit) else "the fit settled"
        return "doubtful", f"Convergence: {agree}, but the factors are in doubt"
    if fit.doubts:
        return "doubtful", "Convergence: passed, with warnings"
    return "passed", "Convergence: passed"
