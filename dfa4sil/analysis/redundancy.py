"""Biomarkers that repeat one another, and would take a factor for themselves."""

from numbers import Real

import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_study
from dfa4sil.errors import Dfa4silError
from dfa4sil.model.loadings.near_copies import correlations
from dfa4sil.model.ragged import Units
from dfa4sil.study import Study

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
        for g, row in enumerate(correlations(values[:, start:end], values[:, :end]), start):
            strength = np.abs(row) * kept[:end]
            kept[g] = strength.max() < threshold
            if not kept[g]:
                rows.append((names[g], names[strength.argmax()], row[strength.argmax()]))
    return pd.DataFrame(rows, columns=["biomarker", "repeats", "correlation"])
