"""Indices into flat arrays that hold pieces of unequal size."""

import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Integers


def running_total(sizes: Integers | NDArray[np.bool_]) -> Integers:
    """Offsets into a flat array that holds pieces of these sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: Integers, sizes: Integers) -> Integers:
    """`arange(start, start + size)` for each start and size, joined."""
    return np.repeat(starts - running_total(sizes)[:-1], sizes) + np.arange(sizes.sum())


def visit_pairs(starts: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """The rows (j, j') of every pair of visits j ≥ j' of each subject, in the order of `linalg`."""
    rows = ranges(starts, sizes)
    first = np.repeat(starts, sizes)
    return np.repeat(rows, rows - first + 1), ranges(first, rows - first + 1)
