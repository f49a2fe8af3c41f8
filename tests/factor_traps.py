"""Simulated cohorts on which the wrong factors are easily found. Each gives (table, loadings)."""

import numpy as np
import pandas as pd

import dfa4sil
from dfa4sil.model.factors.labels import congruence

DAYS = np.arange(31.0)


def smooth(rng, times, scale, k=2):
    """k independent Matérn-3/2 paths of unit variance; white if the scale is 0."""
    d = np.sqrt(3) * abs(times[:, None] - times) / (scale or 1e-9)
    return np.linalg.cholesky((1 + d) * np.exp(-d) + 1e-8 * np.eye(len(times))) @ rng.normal(
        size=(len(times), k)
    )


def visits(rng, n):
    return [np.sort(rng.choice(DAYS, rng.integers(2, 7), replace=False)) for _ in range(n)]


def blocks(rng, p, k, negative=0.3):
    return (
        np.eye(k)[np.arange(p) * k // p]
        * rng.uniform(0.6, 1, (p, 1))
        * np.where(rng.random((p, 1)) < negative, -1, 1)
    )


def measured(rng, times, factors, loadings, **by_subject):
    who, p = np.repeat(np.arange(len(times)), [len(t) for t in times]), len(loadings)
    x = (
        np.vstack(factors) @ loadings.T
        + 0.4 * rng.normal(size=(len(times), p))[who]
        + 0.5 * rng.normal(size=(len(who), p))
    )
    first = {
        "subject": who,
        "time": np.concatenate(times),
        **{name: np.asarray(v)[who] for name, v in by_subject.items()},
    }
    return pd.concat([pd.DataFrame(first), pd.DataFrame(x).add_prefix("b")], axis=1), loadings


def small_course(seed, n=150, size=0.15):
    """Three large factors, white in time, and a faint fourth with a course that all share."""
    rng = np.random.default_rng(seed)
    times, loadings = (
        visits(rng, n),
        np.c_[blocks(rng, 30, 3), size * np.tile([1, -1, 0, 0, 0, 0, 0, 0, 0, 0], 3)],
    )

    def course(t):
        return 0.3 * smooth(rng, t, 20, 1)[:, 0] + 1.35 * np.cos(2 * np.pi * t / 30)

    return measured(rng, times, [np.c_[smooth(rng, t, 0, 3), course(t)] for t in times], loadings)


def crossed_levels(seed, n=150, p=24):
    """Two factors differ only between subjects, and two move. Each biomarker has one of each."""
    rng = np.random.default_rng(seed)
    times, mixed = visits(rng, n), np.argsort(np.argsort(np.arange(p) % 2, kind="stable"))
    loadings = 0.8 * np.c_[blocks(rng, p, 2), blocks(rng, p, 2)[mixed]]
    return measured(
        rng,
        times,
        [np.c_[np.tile(rng.normal(size=2), (len(t), 1)), smooth(rng, t, 4)] for t in times],
        loadings,
    )


def near_copies(seed, n=100, copies=2):
    """Two factors. The last biomarkers repeat b0."""
    rng = np.random.default_rng(seed)
    times = visits(rng, n)
    table, loadings = measured(rng, times, [smooth(rng, t, 12) for t in times], blocks(rng, 30, 2))
    repeats = {f"b{30 + i}": table.b0 + 0.05 * rng.normal(size=len(table)) for i in range(copies)}
    return table.assign(**repeats), np.r_[loadings, [loadings[0]] * copies]


def saturating(seed, n=120, steepness=2):
    """Two factors, to which each biomarker responds along a sigmoid with a midpoint of its own."""
    rng = np.random.default_rng(seed)
    times, members, middle = visits(rng, n), blocks(rng, 24, 2) != 0, rng.uniform(-1.5, 1.5, 24)
    responses = [
        3.75 / (1 + np.exp(-steepness * (smooth(rng, t, 12) @ members.T - middle))) for t in times
    ]
    return measured(rng, times, responses, np.eye(24))[0], 1.0 * members


def smooth_and_faint(seed, n=60, size=0.3):
    """Three large factors, white in time, and a faint fourth that is smooth."""
    rng = np.random.default_rng(seed)
    times = [np.sort(rng.choice(DAYS, 12, replace=False)) for _ in range(n)]
    loadings = np.c_[blocks(rng, 30, 3), size * np.tile([1, -1, 0, 0, 0, 0, 0, 0, 0, 0], 3)]
    factors = [np.c_[smooth(rng, t, 0, 3), smooth(rng, t, 10, 1)] for t in times]
    return measured(rng, times, factors, loadings)


def clean(seed, n=120, p=24, k=2):
    rng = np.random.default_rng(seed)
    times = visits(rng, n)
    return measured(rng, times, [smooth(rng, t, 12, k) for t in times], blocks(rng, p, k))


def amid_diffuse(seed, n=80, p=48, diffuse=8):
    """Three sparse factors, amid many dense ones of one size, which no rotation tells apart."""
    rng = np.random.default_rng(seed)
    times, sparse = visits(rng, n), blocks(rng, p, 3)
    loadings = np.c_[sparse, 0.17 * rng.normal(size=(p, diffuse))]
    factors = [smooth(rng, t, 8, 3 + diffuse) for t in times]
    return measured(rng, times, factors, loadings)[0], sparse


def as_study(table):
    return dfa4sil.read_study(table, subject="subject", time="time")


def recovered(fit, loadings):
    """Each true factor's congruence with its partner in the fit, or 0 if it has none."""
    found = fit.loadings()["estimate"].to_numpy()
    spare = np.zeros((len(found), max(loadings.shape[1] - fit.n_factors, 0)))
    return congruence(np.c_[found, spare], loadings)
