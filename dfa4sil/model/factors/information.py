"""Fisher's information about the kernel and the factors' log scales, from a sample of series."""

from typing import NamedTuple

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.factors.covariance import Covariance, differences
from dfa4sil.model.factors.visit_patterns import distinct_pairs

# Multiplications spent on it, since it only has to be roughly right.
_BUDGET = 1.5e7


class Series(NamedTuple):
    """Visits that stand for `weight` like them."""

    times: Array
    weight: float


def sample_size(covariance: Covariance, sizes: Array) -> int:
    """How many series with about these numbers of visits can be afforded."""
    cost = (len(covariance.centre) + covariance.k) * np.mean((sizes * covariance.k) ** 3.0)
    return int(np.clip(_BUDGET / cost, 6, 32))


def information(covariance: Covariance, kernel: Array, sample: list[Series]) -> Array:
    """½ Σ_i tr(Σ⁻¹∂_uΣ Σ⁻¹∂_vΣ), in Θ and then in the log scales."""
    k, lists = covariance.k, [one.times for one in sample]
    s = np.concatenate([np.repeat(times, len(times)) for times in lists])
    t = np.concatenate([np.tile(times, len(times)) for times in lists])
    same = np.concatenate([np.eye(len(times), dtype=bool).ravel() for times in lists])
    if covariance.stationary:
        s, t = np.round(s - t, 12), np.zeros(len(s))
    s, t, same, rows = distinct_pairs(s, t, same)
    table = covariance.table(kernel, s, t, same)
    by_scale = (np.eye(k)[:, :, None] + np.eye(k)[:, None, :])[:, None] * table
    by_kernel = differences(lambda v: covariance.table(v, s, t, same), kernel)
    tables = np.concatenate([table[None], by_kernel.reshape(-1, *table.shape), by_scale])

    found, start = np.zeros((len(tables) - 1, len(tables) - 1)), 0
    for times, weight in sample:
        q = len(times)
        blocks = tables[:, rows[start : start + q * q]].reshape(-1, q, q, k, k)
        matrices = blocks.transpose(0, 1, 3, 2, 4).reshape(-1, q * k, q * k)
        solved = np.linalg.inv(matrices[0]) @ matrices[1:]
        flipped = solved.transpose(0, 2, 1).reshape(len(solved), -1)
        found += 0.5 * weight * solved.reshape(len(solved), -1) @ flipped.T
        start += q * q
    values, vectors = np.linalg.eigh(0.5 * (found + found.T))
    return (vectors * np.maximum(values, 1e-3)) @ vectors.T
