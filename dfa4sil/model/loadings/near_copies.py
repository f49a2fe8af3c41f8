"""Biomarkers that nearly repeat one another, as when a test is computed from others."""

import numpy as np

from dfa4sil.interfaces import Array, Integers

_FEWEST_PAIRS = 20
_BLOCK = 256
# Of 1 − |r|, over what is usual between a biomarker and its nearest.
_COPY = 0.15


def correlations(left: Array, right: Array) -> Array:
    """Over pairwise complete rows; 0 where there are too few, or a column is constant in them."""
    u, v = (np.isfinite(side).astype(float) for side in (left, right))
    x, y = np.nan_to_num(left), np.nan_to_num(right)
    if u.all() and v.all():
        u, v = u[:, :1], v[:, :1]
    pairs = u.T @ v
    n, sum_x, sum_y = np.maximum(pairs, 1), x.T @ v, u.T @ y
    spread_x, spread_y = (x**2).T @ v - sum_x**2 / n, u.T @ y**2 - sum_y**2 / n
    known = (pairs >= _FEWEST_PAIRS) & (np.minimum(spread_x, spread_y) > 1e-10 * n)
    return (x.T @ y - sum_x * sum_y / n) / np.sqrt(np.where(known, spread_x * spread_y, np.inf))


def originals(values: Array) -> tuple[Integers, Array]:
    """For each column, the one that it is a near-copy of, or itself, and the sign between them.

    A near-copy is far nearer to its original than the study's biomarkers usually are to their
    nearest, so precise assays of one factor are not copies. The most measured is the original.
    """
    p = values.shape[1]
    nearest, signed = np.empty(p, dtype=np.int64), np.empty(p)
    for start in range(0, p, _BLOCK):
        block = correlations(values[:, start : start + _BLOCK], values)
        own = np.arange(len(block))
        block[own, start + own] = 0.0
        nearest[start + own] = np.abs(block).argmax(axis=1)
        signed[start + own] = block[own, nearest[start + own]]
    # Biomarkers that are only noise have no say in what is usual.
    order = np.argsort(gaps := 1 - np.abs(signed))
    say = np.cumsum(signed[order] ** 2)
    limit = _COPY * gaps[order[np.searchsorted(say, say[-1] / 2)]]

    source, signs = np.arange(p), np.ones(p)
    close = np.flatnonzero(gaps < limit)
    close = close[np.lexsort((gaps[close], np.isnan(values[:, close]).sum(axis=0)))]
    among, kept = correlations(values[:, close], values[:, close]), np.zeros(len(close), bool)
    for j, row in enumerate(among):
        original = int(np.argmax(np.abs(row) * kept))
        kept[j] = not kept[original] or 1 - abs(row[original]) >= limit
        if not kept[j]:
            source[close[j]], signs[close[j]] = close[original], np.sign(row[original])
    return source, signs
