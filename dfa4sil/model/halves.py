"""Random halves of the subjects."""

import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Integers


def halves(
    visits: Integers, splits: int, rng: np.random.Generator, clusters: Integers | None = None
) -> NDArray[np.bool_]:
    """Who is in each half, (splits, 2, n), given each subject's number of visits.

    Subjects with like numbers of visits are paired off and parted, so the halves are alike in size.
    With `clusters`, each subject's from 0, whole clusters are.
    """
    if clusters is not None:
        return halves(np.bincount(clusters, visits).astype(np.int64), splits, rng)[..., clusters]
    n = len(visits)
    first = np.empty((splits, n), dtype=bool)
    for row in first:
        sides = np.repeat(rng.random((n + 1) // 2) < 0.5, 2)[:n] ^ (np.arange(n) % 2 == 1)
        row[np.lexsort((rng.random(n), -visits))] = sides
    return np.stack([first, ~first], axis=1)
