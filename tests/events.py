"""A small simulated cohort with events, for the tests of outcome models."""

import contextlib
import functools
import warnings

import attrs
import numpy as np
import pandas as pd

import dfa4sil
from dfa4sil import analysis
from dfa4sil.simulation import Design, Events
from support import quiet_fit

COVARIATES = ["age", "sex", "event_time", "event"]
DESIGN = Design(
    n_subjects=160,
    visits=[0, 6, 12, 18, 24],
    kernel=lambda s, t: np.exp(-(((s - t) / 20) ** 2))[:, None, None] * np.eye(2),
    loadings=np.repeat(np.eye(2), 4, axis=0),
    covariates=lambda rng, n: pd.DataFrame(
        {"age": rng.normal(0, 10, n), "sex": rng.choice(["f", "m"], n)}
    ),
    events=Events(
        rate=0.02,
        association=[1, 0],
        effects={"age": 0.03},
        competing_rate=0.008,
        competing_association=[0, 0.7],
        dropout_rate=0.005,
        end=30,
    ),
)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        yield


def raw_table(seed, n=None):
    """Its biomarkers are positive and skewed, so that they need preparing."""
    table = dfa4sil.simulate(DESIGN, n, seed=seed)[0].to_dataframe()
    return table.assign(**{name: np.exp(table[name]) for name in table.filter(like="g00")})


def read(table, **options):
    names = [name for name in table.columns[2:] if not name.startswith("g00")]
    names = [name for name in names if name not in options.get("visit_covariates", ())]
    with quietly():
        return dfa4sil.read_study(
            table, subject="subject", time="time", covariates=names, **options
        )


def robust_fit(study, k=2, **options):
    quick = {"preset": "robust", "resamples": 0, "chains": 1, "draws": 40, "workers": 1}
    return quiet_fit(study, k, **quick | options)


@functools.cache
def cohort_fit():
    """It also has a binary and a numeric outcome, which follow the first visit."""
    table = raw_table(1)
    first = np.log(table.groupby("subject")[["g001", "g002", "g005"]].transform("first"))
    noise = np.random.default_rng(0).normal(size=200)[pd.factorize(table["subject"])[0]]
    table["ward"] = np.where(first["g001"] + first["g002"] + noise > 0, "icu", "general")
    table["score"] = 50 + 10 * first["g005"] + 5 * noise
    return robust_fit(read(table).transform("normal_scores"))


@functools.cache
def cohort_model():
    with quietly():
        return analysis.survival(
            cohort_fit(), "event_time", "event", cause=1, competing=2, adjust=["age", "sex"]
        )


def with_covariates(fit, **columns):
    """The same fit, with other covariates in its study."""
    tree = fit.to_datatree().drop_nodes("observed_data")
    return dfa4sil.Fit(
        tree, attrs.evolve(fit.study, covariates=fit.study.covariates.assign(**columns))
    )


def true_risks(study, at, horizon, draws=400, steps=40):
    """Under DESIGN, the risk given the visits so far, for each subject at risk at `at`."""
    study = study.select(study.covariates.index[study.covariates["event_time"] > at]).until(at)
    edges, visits = np.linspace(0, at + horizon, steps + 1), np.unique(study.times)
    edges = np.union1d(edges, at)
    grid, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def kernel(s, t):
        return np.exp(-(((s[:, None] - t) / 20) ** 2))

    # The mean of a factor's four biomarkers says all that they do of it.
    errors = (DESIGN.intercept_sd**2 + DESIGN.noise_sd**2 * np.eye(len(visits))) / 4
    gain = np.linalg.solve(kernel(visits, visits) + errors, kernel(visits, grid))
    means = study.values.reshape(-1, len(visits), 2, 4).mean(axis=3).transpose(2, 0, 1) @ gain
    left = kernel(grid, grid) - kernel(grid, visits) @ gain
    paths = np.random.default_rng(0).multivariate_normal(0 * grid, left, (2, draws // 2))
    paths, events = np.concatenate([paths, -paths], axis=1), DESIGN.events
    rates = events.rate * np.exp(events.effects["age"] * study.covariates[["age"]].to_numpy())
    free, risk, alive = np.ones((study.n_subjects, draws)), 0.0, 1.0
    for j, width in enumerate(widths):
        y = means[:, :, j, None] + paths[:, None, :, j]
        own = rates * np.exp(events.association[0] * y[0])
        total = own + events.competing_rate * np.exp(events.competing_association[1] * y[1])
        leaving = -free * np.expm1(-total * width)
        free = free - leaving
        if grid[j] < at:
            alive = free.mean(axis=1)
        else:
            risk = risk + (leaving * own / total).mean(axis=1)
    return pd.Series(risk / alive, study.subjects)
