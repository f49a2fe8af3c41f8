"""A time for each subject, and the visits that were known by then."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.binning import known_times
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.regression import complete_covariate
from dfa4sil.study.steps import Array
from dfa4sil.study.wording import listing, quote

if TYPE_CHECKING:
    from dfa4sil.study.study import Study


def subject_times(study: "Study", time: object) -> Array:
    """One time for all, or each subject's from a covariate of numbers or dates, (n,)."""
    if isinstance(time, Real) and not isinstance(time, bool) and np.isfinite(float(time)):
        return np.full(study.n_subjects, float(time))
    if not isinstance(time, str):
        raise Dfa4silError(
            f"A time is a finite number in the study's unit, or the name of a covariate; not "
            f"{time!r:.80}."
        )
    if time in study.visit_covariates:
        raise Dfa4silError(f"{quote(time)} changes from visit to visit. Give one time a subject.")
    column = complete_covariate(study, time, np.ones(study.n_visits, dtype=bool))
    column = column.iloc[study.offsets[:-1]]
    if covariate_kind(column) == "date" and study.origins is not None:
        return np.asarray((column.to_numpy() - study.origins) / np.timedelta64(1, "D"))
    if covariate_kind(column) != "number":
        raise Dfa4silError(
            f"{quote(time)} must hold times in the study's unit, and holds "
            f"{listing(column.unique(), 3)}. Dates serve only if the visits' times were dates."
        )
    if np.isinf(times := column.to_numpy(dtype=float)).any():
        raise Dfa4silError(
            f"{quote(time)} is infinite for subject {listing(column.index[np.isinf(times)])}. "
            "Give the time at which follow-up ended."
        )
    return times


def rows_until(study: "Study", times: Array) -> NDArray[np.int64]:
    """The visits whose values were all known at their subject's time."""
    return np.flatnonzero(known_times(study) <= times[study.visit_subjects])


def too_early(study: "Study", asked: str) -> str:
    first = known_times(study).min()
    binned = " A bin is known only once it ends." * bool(first > study.times.min())
    return f"No subject has a visit by {asked}: the first is known at {first:g}.{binned}"
