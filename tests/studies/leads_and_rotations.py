"""How often `lead_lag` is right, and the range of `cross_loadings=` holds the truth."""

import argparse
import warnings

import numpy as np
import pandas as pd

import dfa4sil
from related_factors import cross_loadings, follower

CASES = {
    "A delay of 5 days, coupling 0.7": {},
    "No delay": {"delay": 0},
    "Only the means peak in turn": {"delay": 0, "coupling": 0, "peaks": (3, 8)},
    "No delay, and means in turn": {"delay": 0, "peaks": (3, 8)},
    "No delay, 20 subjects": {"delay": 0, "n": 20},
    "A delay of 3 days, coupling 0.5": {"delay": 3, "coupling": 0.5},
}


def fitted(study, loadings, seed, resamples=0):
    options = {"preset": "robust", "resamples": resamples, "draws": 20, "workers": 1}
    return dfa4sil.fit(study, loadings.shape[1], seed=seed, **options).align_to(loadings)


def leads(seeds, resamples=0):
    print("| Case | p < 0.05 | Interval covers | Mean delay | Median width |")
    print("| --- | --- | --- | --- | --- |")
    for name, case in CASES.items():
        fits = (fitted(*follower(seed, **case), seed, resamples) for seed in seeds)
        found, truth = pd.concat(map(dfa4sil.analysis.lead_lag, fits)), -case.get("delay", 5)
        covers = (found["lower"] <= truth) & (truth <= found["upper"])
        print(
            f"| {name} | {(found['p'] < 0.05).mean():.0%} | {covers.mean():.0%} "
            f"| {-found['delay'].mean():.1f} | {(found['upper'] - found['lower']).median():.1f} |",
            flush=True,
        )


def rotations(seeds, resamples=0):
    fits = [fitted(*cross_loadings(seed), seed, resamples) for seed in seeds]
    pairs = np.triu_indices(3, 1)
    print("| cross_loadings | Holds 0 | Mean estimate, lower and upper |\n| --- | --- | --- |")
    for size in (0, 0.1, 0.2, 0.3):
        found = [fit.cross_correlation(cross_loadings=size).to_dataarray() for fit in fits]
        bounds = np.hstack([one.to_numpy()[:, *pairs] for one in found])
        holds = (bounds[1] <= 0) & (bounds[2] >= 0)
        print(f"| {size} | {holds.mean():.0%} | {bounds.mean(axis=1).round(2)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resamples", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
    for table in (leads, rotations):
        table(range(arguments.seed, arguments.seed + arguments.replicates), arguments.resamples)
        print()


if __name__ == "__main__":
    main()
