"""Covariates whose effect cannot be told from that of time, or of a group."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.regression import Term, known_columns
from dfa4sil.study.steps import Array
from dfa4sil.study.wording import quote

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

# With this share explained, the error of a trend or of a group difference is a quarter larger.
_CONFOUNDED = 0.36
_MOST_GROUPS = 6


def confounded(study: "Study", terms: list[Term]) -> list[str]:
    """For each such pair: "'plate' explains 80% of time".

    A group is a covariate of subjects, with a few distinct values, that is not among the terms.
    """
    table, found = study.covariates_by_visit, []
    others = {"time": study.times[:, None]} | _groups(study, [term["name"] for term in terms])
    for term in terms:
        columns = known_columns(term, table[term["name"]])
        fixed = (table[term["name"]].groupby(study.visit_subjects).nunique() <= 1).all()
        for name, other in others.items():
            # Two things that are both fixed for a subject have only the subjects as evidence.
            rows = study.offsets[:-1] if fixed and name != "time" else slice(None)
            if (share := _explained(columns[rows], other[rows])) > _CONFOUNDED:
                found.append(f"{quote(term['name'])} explains {share:.0%} of {name}")
    return found


def _groups(study: "Study", taken: list[str]) -> dict[str, Array]:
    groups = {}
    for name, column in study.covariates.items():
        codes, levels = pd.factorize(column)
        few = 1 < len(levels) <= (2 if covariate_kind(column) == "number" else _MOST_GROUPS)
        if few and name not in taken:
            indicators = np.where(codes[:, None] < 0, np.nan, np.eye(len(levels))[codes])
            groups[f"the groups of {quote(name)}"] = indicators[study.visit_subjects]
    return groups


def _explained(columns: Array, others: Array) -> float:
    """The largest adjusted R² of any of `others`, or 0 if it is within three errors of none."""
    rows = ~np.isnan(columns).any(axis=1) & ~np.isnan(others).any(axis=1)
    if not rows.any():
        return 0.0
    x, y = (part[rows] - part[rows].mean(axis=0) for part in (columns, others))
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=None)
    total, spare = (y**2).sum(axis=0), len(x) - 1 - rank
    if spare < 1 or not (total > 1e-20 * len(x)).any():
        return 0.0
    left = ((y - x @ coefficients) ** 2).sum(axis=0)[total > 0] / total[total > 0]
    share = float(1 - left.min() * (len(x) - 1) / spare)
    return share if share > 3 * np.sqrt(2 * rank / (spare * len(x))) else 0.0
