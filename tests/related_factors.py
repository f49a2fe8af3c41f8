"""Simulated cohorts in which one factor follows another, or small cross-loadings mislead."""

import numpy as np

from factor_traps import as_study, blocks, measured, smooth, visits


def follower(seed, n=150, delay=5, coupling=0.7, peaks=(), p=20):
    """The second factor follows the first. With `peaks`, their means peak on those days."""
    rng = np.random.default_rng(seed)

    def factors_at(days):
        z, now = smooth(rng, np.arange(-15.0, 31), 8), days.astype(int) + 15
        second = coupling * z[now - delay, 0] + np.sqrt(1 - coupling**2) * z[now, 1]
        share = days[:, None] / np.array(peaks or [np.inf] * 2)
        return np.c_[z[now, 0], second] + 3 * share**2 * np.exp(2 - 2 * share)

    times = visits(rng, n)
    table, loadings = measured(rng, times, list(map(factors_at, times)), blocks(rng, p, 2))
    return as_study(table), loadings


def cross_loadings(seed, n=150, most=0.3):
    """Three independent factors, with small positive loadings outside their own blocks."""
    rng = np.random.default_rng(seed)
    times, loadings = visits(rng, n), blocks(rng, 30, 3, negative=0)
    factors = [smooth(rng, days, 12, 3) for days in times]
    loadings += (loadings == 0) * rng.uniform(0, most, loadings.shape)
    return as_study(measured(rng, times, factors, loadings)[0]), loadings
