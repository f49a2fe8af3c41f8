"""Biomarkers that repeat one another, and would take a factor for themselves."""

from numbers import Real

import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_study
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.model.ragged import Units
from dfa4sil.study import Study

_FEWEST_PAIRS = 20
_BLOCK = 256


def redundant_biomarkers(study: Study, threshold: float = 0.8) -> pd.DataFrame:
    """Biomarkers that correlate with another by `threshold` or more, in absolute value.

    The model takes residuals to be independent, so tests that are computed from one another
    draw a factor to themselves. Biomarkers are taken from the most measured to the least, and
    each is kept unless it repeats one already kept. Correlations are Pearson's, over the visits
    that have both, of which there must be 20.

    Returns:
        One row for each that is not kept: `biomarker`, the kept one that it `repeats`, and their
        `correlation`.
    """
    check_study(study)
    if not isinstance(threshold, Real) or not 0 < float(threshold) < 1:
        raise Dfa4silError(f"threshold must be between 0 and 1, such as 0.8, not {threshold!r}.")
    order = np.argsort(np.isnan(study.values).sum(axis=0), kind="stable")
    values = Units.of(study).values(study.values)[:, order]
    names, kept, rows = [study.biomarkers[g] for g in order], np.zeros(len(order), bool), []
    for start in range(0, len(order), _BLOCK):
        end = start + _BLOCK
        for g, row in enumerate(_correlations(values[:, start:end], values[:, :end]), start):
            strength = np.abs(row) * kept[:end]
            kept[g] = strength.max() < threshold
            if not kept[g]:
                rows.append((names[g], names[strength.argmax()], row[strength.argmax()]))
    return pd.DataFrame(rows, columns=["biomarker", "repeats", "correlation"])


def _correlations(left: Array, right: Array) -> Array:
    """Over pairwise complete rows; 0 where there are too few, or a column is constant in them."""
    u, v = (np.isfinite(side).astype(float) for side in (left, right))
    x, y, pairs = np.nan_to_num(left), np.nan_to_num(right), u.T @ v
    n, sum_x, sum_y = np.maximum(pairs, 1), x.T @ v, u.T @ y
    spread_x, spread_y = (x**2).T @ v - sum_x**2 / n, u.T @ y**2 - sum_y**2 / n
    known = (pairs >= _FEWEST_PAIRS) & (np.minimum(spread_x, spread_y) > 1e-10 * n)
    return (x.T @ y - sum_x * sum_y / n) / np.sqrt(np.where(known, spread_x * spread_y, np.inf))
