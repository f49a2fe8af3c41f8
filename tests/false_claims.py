"""Simulated cohorts on which a test of a covariate can make a false claim.

Each function takes a seed, and returns a table and the true loadings.
"""

import numpy as np

import dfa4sil
from factor_traps import blocks, measured, smooth, visits

DAYS = np.arange(31.0)


def as_study(table):
    by_visit = [name for name in ("drug",) if name in table]
    by_subject = [name for name in ("arm", "age", "family") if name in table]
    return dfa4sil.read_study(
        table, subject="subject", time="time", covariates=by_subject, visit_covariates=by_visit
    )


def peak(times, day, height):
    return height * (times / day) ** 2 * np.exp(2 - 2 * times / day)


def inert_drug(seed, n=150, day=3, height=3, given=(2, 7)):
    """Both factors peak early. Most subjects get a `drug` then, and it does nothing."""
    rng = np.random.default_rng(seed)
    times = visits(rng, n)
    factors = [smooth(rng, t, 15) + peak(t, day, height)[:, None] for t in times]
    table, loadings = measured(rng, times, factors, blocks(rng, 20, 2), drug=rng.random(n) < 0.8)
    return table.assign(
        drug=np.where(table.drug & table.time.between(*given), "yes", "no")
    ), loadings


def older_arm(seed, n=200, gap=1.4, effect=1.0):
    """Arm b is older. At a given `age`, it is higher by `effect` in factor 0."""
    rng = np.random.default_rng(seed)
    times, arm = visits(rng, n), np.arange(n) % 2
    age = rng.normal(size=n) + gap * (arm - 0.5)
    factors = [
        smooth(rng, t, 12) + np.array([effect * arm[i] + 0.3 * age[i], 0])
        for i, t in enumerate(times)
    ]
    return measured(
        rng, times, factors, blocks(rng, 20, 2), arm=np.where(arm, "b", "a"), age=60 + 10 * age
    )


def families(seed, n=120, size=4, shared=0.5):
    """Members of a `family` resemble each other and get the same `arm`, which does nothing."""
    rng = np.random.default_rng(seed)
    times, family = visits(rng, n), np.arange(n) // size
    common = rng.normal(size=(n, 2))[family]
    factors = [
        shared**0.5 * common[i] + (1 - shared) ** 0.5 * smooth(rng, t, 12)
        for i, t in enumerate(times)
    ]
    return measured(
        rng,
        times,
        factors,
        blocks(rng, 20, 2),
        arm=np.where(family % 2, "b", "a"),
        family=[f"f{i}" for i in family],
    )


def seen_when_ill(seed, n=200, pull=1.0):
    """The arms are alike, but arm b comes to the clinic when factor 0 is high."""
    rng = np.random.default_rng(seed)
    paths, arm = [smooth(rng, DAYS, 12) for _ in range(n)], np.arange(n) % 2
    rates = [
        np.minimum(0.1 * np.exp(b * (pull * y[:, 0] - pull**2 / 2)), 0.6)
        for y, b in zip(paths, arm, strict=True)
    ]
    seen = [(rng.random(31) < rate) | (DAYS == 0) for rate in rates]
    return measured(
        rng,
        [DAYS[s] for s in seen],
        [y[s] for y, s in zip(paths, seen, strict=True)],
        blocks(rng, 20, 2),
        arm=np.where(arm, "b", "a"),
    )
