"""How often does the interval of `risk` hold the true risk, given the visits so far?

The cohorts are simulated, with two factors, eight biomarkers, age and a competing event.
"""

import argparse

import numpy as np
import pandas as pd

import dfa4sil
from events import DESIGN, quietly, robust_fit, true_risks

# Landmarks and horizons.
QUESTIONS = [(0, 10), (6, 3), (9, 20), (18, 10)]


def replicate(n, seed, new, truths):
    fit = robust_fit(dfa4sil.simulate(DESIGN, n, seed=seed)[0])
    model = dfa4sil.analysis.survival(
        fit, "event_time", "event", cause=1, competing=2, adjust="age"
    )
    for (at, horizon), truth in reversed(truths.items()):
        found = model.risk(new.select(truth.index), at, horizon).to_dataframe().loc[truth.index]
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        yield {
            "at": at,
            "horizon": horizon,
            "covered": covered.mean(),
            "in_top_tenth": covered[truth > truth.quantile(0.9)].mean(),
            "in_bottom_tenth": covered[truth < truth.quantile(0.1)].mean(),
            "width": (found["upper"] - found["lower"]).mean(),
            "error": np.abs(found["estimate"] - truth).mean(),
            "to_truth": found["estimate"].mean() / truth.mean(),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--subjects", type=int, nargs="+", default=[300, 3000])
    given = parser.parse_args()
    with quietly():
        new = dfa4sil.simulate(DESIGN, 400, seed=0)[0]
        truths = {question: true_risks(new, *question) for question in QUESTIONS}
        for n in given.subjects:
            seeds = range(1, given.replicates + 1)
            table = pd.DataFrame([row for s in seeds for row in replicate(n, s, new, truths)])
            print(f"\n{n} subjects")
            print(table.groupby(["at", "horizon"]).mean().round(3).to_string(), flush=True)
