"""A check that the biomarkers go with the event only through the factors.

A biomarker's level is its factors' part plus a deviation of its own, the random intercept and the
drift. The visits cannot wholly tell the two apart. So if the deviation moves the hazard, the
factors get some of the credit.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from dfa4sil.analysis.outcomes import courses
from dfa4sil.analysis.outcomes.calibration import Rows, Solution, calibrate
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents

# The chance of naming any biomarker when none matters, and the most that are named.
_LEVEL, _MOST = 0.01, 5
# Large cohorts are sampled, to so many rows times biomarkers.
_CELLS = 3e6


def own_effects(
    fit: Fit, rows: Rows, x: Array, covariance: Array, units: Integers
) -> tuple[list[str], Array]:
    """The biomarkers whose deviations matter, and how the coefficients move with those held fixed.

    They enter one at a time, by robust score tests over `units`, with Bonferroni's correction.
    """
    p, width = fit.study.n_biomarkers, x.shape[1]
    chosen = rows.sample(_CELLS / max(p, 100))
    rows, x, covariance, units = rows.take(chosen), x[chosen], covariance[chosen], units[chosen]
    named, estimates = list[int](), list[Array]()
    if not rows.event.any():
        return [], np.zeros(width)
    scores, own, _ = courses.biomarkers(fit, rows.views, smooth=True)
    draws, cox = contents(fit).draws, Cox(rows.start, rows.stop, rows.event)
    own -= scores @ (draws.loadings.mean(axis=0) / draws.units.spread[:, None]).T
    own -= own.mean(axis=0)
    own /= np.maximum(own.std(axis=0), 1e-3)  # a deviation that the fit holds at 0 stays there
    added = list[int]()
    while found := _solution(cox, rows, columns := np.c_[x, own[:, added]], covariance):
        named, estimates = added, [*estimates, found.estimate[:width]]
        statistics = _score_tests(cox, found, columns, own, units)
        statistics[named] = 0.0
        if len(named) == _MOST or chdtrc(1, statistics.max()) > _LEVEL / p:
            break
        added = [*named, int(statistics.argmax())]
    shift = estimates[-1] - estimates[0] if named else np.zeros(width)
    return [fit.study.biomarkers[g] for g in named], shift


def _solution(cox: Cox, rows: Rows, x: Array, covariance: Array) -> Solution | None:
    try:
        return calibrate(cox, rows, x, covariance, [""] * x.shape[1])
    except Dfa4silError:  # a sample, or one more column, may leave too few events
        return None


def _score_tests(cox: Cox, found: Solution, x: Array, own: Array, units: Integers) -> Array:
    """For adding each column of `own` to x: χ² with one degree of freedom."""
    among, across = (cox.moments(found.eta, found.slopes, columns)[1] for columns in (x, own))
    scores = cox.scores(found.eta, own - x @ np.linalg.solve(among, across))
    totals = pd.DataFrame(scores).groupby(units).sum().to_numpy()
    return totals.sum(axis=0) ** 2 / ((totals**2).sum(axis=0) + 1e-6)
