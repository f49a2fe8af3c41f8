"""Rank-normalised split R-hat and bulk ESS (Vehtari and others, 2021), for many quantities at once.

ArviZ takes about a millisecond a quantity and a second to import, which is longer than a whole
small fit. The tests hold these to its values.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from dfa4sil.interfaces import Array
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import IndexRows, Indices, Matrices, Matrix, Vector

_CHUNK = 100_000  # small enough to stay in the cache


def r_hat_and_ess(draws: np.ndarray) -> tuple[Array, Array]:
    """Both, for draws of shape (chains, draws, ...). A constant gets 1 and the number of draws."""
    chains, n, *shape = draws.shape
    flat = draws.reshape(chains, n, -1)
    r_hat, ess = np.ones(flat.shape[2]), np.full(flat.shape[2], float(chains * n))
    step = max(1, _CHUNK // (chains * n))
    for first in range(0, flat.shape[2], step):
        part = flat[:, :, first : first + step]
        halves = np.concatenate([part[:, : n // 2], part[:, n - n // 2 :]])
        varying = np.flatnonzero((halves != halves[0, 0]).any(axis=(0, 1)))
        x = np.ascontiguousarray(halves.transpose(2, 0, 1)[varying], dtype=np.float64)
        if len(x):
            scores, folded = _normal_scores(x)
            r_hat[first + varying] = np.fmax(_r_hat(scores), _r_hat(folded))
            ess[first + varying] = _ess(scores)
    return r_hat.reshape(shape), ess.reshape(shape)


def _normal_scores(x: Array) -> Array:
    """Those of the draws and of their distances from the median, (2, *x.shape)."""
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    # Ties share their mean rank, which is a whole number of halves.
    table = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    return score_rows(flat, np.argsort(flat, axis=1), table).reshape(2, *x.shape)


@compiled
def score_rows(x: Matrix, order: IndexRows, table: Vector) -> Matrices:
    n = x.shape[1]
    out, distance, outward = np.empty((2, len(x), n)), np.empty(n), np.empty(n, dtype=np.int64)
    for row in range(len(x)):
        values, rising = x[row], order[row]
        median = (values[rising[n // 2]] + values[rising[(n - 1) // 2]]) / 2
        for m in range(n):
            distance[m] = abs(values[m] - median)
        # Merging outwards from the middle sorts the distances.
        left, right = n // 2 - 1, n // 2
        for m in range(n):
            if left < 0 or (right < n and distance[rising[right]] <= distance[rising[left]]):
                outward[m], right = rising[right], right + 1
            else:
                outward[m], left = rising[left], left - 1
        _score(values, rising, table, out[0, row])
        _score(distance, outward, table, out[1, row])
    return out


@leaf
def _score(values: Vector, order: Indices, table: Vector, out: Vector) -> None:
    first = 0
    for end in range(1, len(order) + 1):
        if end == len(order) or values[order[end]] != values[order[first]]:
            for m in range(first, end):
                out[order[m]] = table[first + end - 1]
            first = end


def _r_hat(x: Array) -> Array:
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / np.maximum(within, 1e-12) + 1 - 1 / x.shape[2])


def _ess(x: Array) -> Array:
    """Geyer's initial monotone sequence."""
    _, chains, n = x.shape
    means, length = x.mean(axis=2, keepdims=True), next_fast_len(2 * n, real=True)
    spectrum = rfft(x - means, length)
    covariance = irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    half = max((n - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * half : 2] + rho[:, 1 : 2 * half : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    last = rho[np.arange(len(x)), 2 * kept.sum(axis=1)]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + np.maximum(last, 0)
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))
