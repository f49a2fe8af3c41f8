"""Visits so far in time from all the others that they are probably slips, such as a typed date.

The model measures time as a share of its whole span, so one of them squeezes all the rest into an
instant, and nothing about their course can be learnt.
"""

from typing import TYPE_CHECKING

import numpy as np

from dfa4sil.study.wording import count, quote

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

# A stray lies beyond a gap of this many times the span of the others.
_GAP = 20.0
# More visits than this share are a design, such as a late follow-up.
_FEW = 0.05

ADVICE = "If such a time is a slip, a date or a code for missing, correct it or drop the visit."


def find(study: "Study") -> str | None:
    """A sentence that names such visits, if there are any."""
    times = np.sort(study.times)
    few = max(1, int(_FEW * len(times)))
    if len(times) <= 2 * few + 1:
        return None
    # The usual times grow from the central ones, across every gap that is not too wide.
    low, high = times[few], times[-few - 1]
    while low < high:
        reach = _GAP * (high - low)
        near = times[(times >= low - reach) & (times <= high + reach)]
        if (near[0], near[-1]) == (low, high):
            break
        low, high = near[0], near[-1]
    rows = np.flatnonzero((study.times < low) | (study.times > high))
    if low == high or not len(rows):
        return None
    named = "; ".join(
        f"subject {quote(study.subjects[study.visit_subjects[row]])} at {study.times[row]:.12g}"
        for row in rows[:5]
    )
    more = f"; and {len(rows) - 5:,} more" * (len(rows) > 5)
    return (
        f"The {quote(study.time_column)} of {count(len(rows), 'visit')} is far from the others, "
        f"which run from {low:.12g} to {high:.12g}: {named}{more}. That stretches the time axis, "
        "and the model may then fail to follow the other visits."
    )
