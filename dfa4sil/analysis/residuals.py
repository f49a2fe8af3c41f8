"""The values that a fit explains least."""

import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_fit
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.runtime.arguments import check_count


def worst_cells(fit: Fit, top: int = 10) -> pd.DataFrame:
    """The values with the largest of `Fit.residuals`, by absolute size.

    Returns:
        The columns subject, time, biomarker, value, expected and residual. `expected` is
        predicted from the subject's other visits; it and `value` are on the fitted scale.
    """
    check_fit(fit)
    study, (residuals, expected) = fit.study, contents(fit).residuals
    sizes = np.nan_to_num(np.abs(residuals), nan=-1.0).ravel()
    order = np.argsort(-sizes, kind="stable")[: check_count("top", top, 1)]
    rows, columns = cells = np.unravel_index(order[sizes[order] >= 0], residuals.shape)
    return pd.DataFrame(
        {
            "subject": np.array(study.subjects, dtype=object)[study.visit_subjects[rows]],
            "time": study.times[rows],
            "biomarker": np.array(study.biomarkers, dtype=object)[columns],
            "value": study.values[cells],
            "expected": expected[cells],
            "residual": residuals[cells],
        }
    )
