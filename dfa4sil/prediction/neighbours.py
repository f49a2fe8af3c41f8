"""The visits of a long series that a prediction is conditioned on, so that its cost is bounded.

A series is cut into windows. A time is predicted from the window of its nearest visit, from
visits ever further apart on both sides, which carry slow change and the random intercept, and
from the nearest values of any biomarkers that those lack. No other query has a say in that.
"""

import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.prediction.segments import Segments
from dfa4sil.study import Study
from dfa4sil.study.regression import Mask

_WINDOW = 8
# In visits from the window's ends.
_STEPS = np.unique(np.ceil(1.5 ** np.arange(30))).astype(np.int64)
_MOST_FOR_GAPS = 10
# A shorter series costs no more than its windows would.
LONGEST_WHOLE = 30


def neighbourhoods(study: Study, subjects: Integers, times: Array) -> tuple[Segments, Integers]:
    """The groups of visits that these queries need, and each query's group."""
    windows = np.zeros(len(times), dtype=np.int64)
    first, sizes = study.offsets[subjects], np.diff(study.offsets)
    if (long := sizes[subjects] > LONGEST_WHOLE).any():
        # Complex numbers sort by their real part first.
        after = np.searchsorted(study.visit_subjects + 1j * study.times, subjects + 1j * times)
        after = np.clip(after, first + 1, study.offsets[subjects + 1] - 1)
        nearest = after - (times - study.times[after - 1] <= study.times[after] - times)
        windows[long] = (nearest - first)[long] // _WINDOW
    keys, groups = np.unique(first + windows, return_inverse=True)
    owners, parts = study.visit_subjects[keys], []
    for key, subject in zip(keys, owners, strict=True):
        start, size = study.offsets[subject], sizes[subject]
        if size <= LONGEST_WHOLE:
            parts.append(np.arange(start, start + size))
        else:
            values = study.values[start : start + size]
            parts.append(start + _around(~np.isnan(values), (key - start) * _WINDOW))
    return Segments(np.concatenate(parts), np.array([len(x) for x in parts]), owners), groups


def _around(observed: Mask, first: int) -> Integers:
    """For the window that begins at this visit of one subject."""
    size = len(observed)
    last = min(first + _WINDOW, size) - 1
    chosen, wanted = np.zeros(size, dtype=bool), np.zeros(size)
    chosen[np.clip(np.r_[first - _STEPS, first : last + 1, last + _STEPS], 0, size - 1)] = True
    for side in (np.arange(first)[::-1], np.arange(last + 1, size)):
        if len(side):
            seen = observed[side]
            wanted += np.bincount(side[seen.argmax(axis=0)], seen.any(axis=0), size)
    wanted[chosen] = 0
    most = np.argsort(-wanted, kind="stable")[:_MOST_FOR_GAPS]
    chosen[most[wanted[most] > 0]] = True
    return np.flatnonzero(chosen)
