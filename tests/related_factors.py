"""Simulated cohorts in which one factor follows another, or small cross-loadings mislead."""

import numpy as np
import pandas as pd

import dfa4sil


def paths(rng, times, scale, k):
    """Independent Matérn-3/2 paths of unit variance."""
    d = np.sqrt(3) * abs(times[:, None] - times) / scale
    root = np.linalg.cholesky((1 + d) * np.exp(-d) + 1e-8 * np.eye(len(times)))
    return root @ rng.normal(size=(len(times), k))


def cohort(rng, n, loadings, factors_at):
    """Two to six visits within 30 days, with random intercepts and noise."""
    times = [np.sort(rng.choice(31, rng.integers(2, 7), replace=False)) for _ in range(n)]
    who, p = np.repeat(np.arange(n), list(map(len, times))), len(loadings)
    values = np.vstack([factors_at(own) for own in times]) @ loadings.T
    values += 0.4 * rng.normal(size=(n, p))[who] + 0.5 * rng.normal(size=values.shape)
    table = pd.DataFrame(values).add_prefix("b").assign(subject=who, time=np.concatenate(times))
    return dfa4sil.read_study(table, subject="subject", time="time"), loadings


def blocks(rng, p, k):
    return np.eye(k)[np.arange(p) * k // p] * rng.uniform(0.6, 1, (p, 1))


def follower(seed, n=150, delay=5, coupling=0.7, peaks=(), p=20):
    """The second factor follows the first. With `peaks`, their means peak on those days."""
    rng = np.random.default_rng(seed)

    def factors_at(days):
        z, now = paths(rng, np.arange(-15.0, 31), 8, 2), days + 15
        second = coupling * z[now - delay, 0] + np.sqrt(1 - coupling**2) * z[now, 1]
        share = days[:, None] / np.array(peaks or [np.inf] * 2)
        return np.c_[z[now, 0], second] + 3 * share**2 * np.exp(2 - 2 * share)

    return cohort(rng, n, blocks(rng, p, 2), factors_at)


def cross_loadings(seed, n=150, most=0.3):
    """Three independent factors, with small positive loadings outside their own blocks."""
    rng = np.random.default_rng(seed)
    loadings = blocks(rng, 30, 3)
    loadings += (loadings == 0) * rng.uniform(0, most, loadings.shape)
    return cohort(rng, n, loadings, lambda days: paths(rng, days, 12, 3))
