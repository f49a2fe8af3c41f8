"""Does `survival` recover an association with a factor's current value, with honest intervals?

The cohorts are simulated: 300 subjects, 20 biomarkers, visits every few days until death or day 30.
With --joint, the same fits also give the estimate of a joint likelihood, for comparison.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import dfa4sil
from dfa4sil.simulation import Design, Events
from events import quietly, robust_fit

END = 30
# Days between visits, and the log hazard ratio.
SETTINGS = [(6, 1.0), (10, 1.0), (6, 0.0), (10, 2.0)]


def matern(s, t):
    d = np.sqrt(3) * np.abs(s - t) / 12
    return ((1 + d) * np.exp(-d))[:, None, None] * np.eye(2)


def design(every, association):
    return Design(
        n_subjects=300,
        visits=np.arange(0, END, every),
        kernel=matern,
        loadings=np.repeat(np.eye(2), 10, axis=0) * np.linspace(0.6, 1, 20)[:, None],
        intercept_sd=0.4,
        events=Events(rate=0.012, association=[association, 0], dropout_rate=0.01, end=END),
    )


def joint(fit, start, steps=15, draws=200):
    """Each subject's likelihood of its event, averaged over its paths given all its visits."""
    table, width = fit.study.covariates, END / steps
    ends, edges = table["event_time"].to_numpy()[:, None], np.arange(steps) * width
    exposure = np.clip(ends - edges, 0, width)
    died = table["event"].to_numpy()[:, None] * ((edges < ends) & (ends <= edges + width))
    paths = fit.sample_trajectories(edges + width / 2, draws=draws).to_numpy()

    def loss(x):
        eta = paths @ x[:2] + x[2:]
        expected = exposure * np.exp(eta)
        logs = (died * eta - expected).sum(axis=2)
        weights = np.exp(logs - logs.max(axis=0))
        slopes = (weights / weights.sum(axis=0))[..., None] * (died - expected)
        gradient = np.r_[slopes.ravel() @ paths.reshape(-1, 2), slopes.sum(axis=(0, 1))]
        return -(np.log(weights.sum(axis=0)) + logs.max(axis=0)).sum(), -gradient

    return minimize(loss, np.r_[start, np.full(steps, -4.4)], jac=True, method="L-BFGS-B").x[0]


def replicate(study, truth, association, with_joint):
    fit, began = robust_fit(study).align_to(truth), time.process_time()
    with quietly():
        model = dfa4sil.analysis.survival(fit, "event_time", "event")
    first, second = (row for _, row in model.coefficients.iterrows())
    found = {"estimate": first["estimate"], "se": first["se"]}
    found["covered"] = first["lower"] <= association <= first["upper"]
    found["false"] = second["p"] < 0.05
    found["not_proportional"] = model.proportional_hazards.loc["all", "p"] < 0.05
    found["seconds"] = time.process_time() - began
    if with_joint:
        found["joint"] = joint(fit, model.coefficients["estimate"])
        found["joint_seconds"] = time.process_time() - began - found["seconds"]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--joint", action="store_true")
    given = parser.parse_args()
    for every, association in SETTINGS:
        cohorts = (
            dfa4sil.simulate(design(every, association), seed=s) for s in range(given.replicates)
        )
        table = pd.DataFrame([replicate(*c, association, given.joint) for c in cohorts]).astype(
            float
        )
        print(f"\nEvery {every} days, association {association:g}")
        print(table.agg(["mean", "std"]).round(3).to_string(), flush=True)
