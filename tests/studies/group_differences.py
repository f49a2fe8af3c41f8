"""Does `group_trajectories` recover a difference between two arms, with honest intervals?

Factor 1 differs between the arms, and factor 2 never does.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import dfa4sil
from dfa4sil.analysis import group_trajectories
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil_plugins.engines import StEM

SPAN, TIMES = 50, np.array([5.0, 15.0, 25.0, 35.0, 45.0])
SHORT = {"chains": 1, "draws": 60, "warmup": 30, "max_sweeps": 60, "engine": StEM(iterations=30)}
# Subjects, visits, the factors' length scale in days, and the noise and intercepts' SD.
COHORTS = {
    "sparse": (100, RandomVisits((2, 3), span=SPAN), 8, 1.0),
    "scheduled": (40, tuple(TIMES), 8, 0.7),
    "smooth": (30, RandomVisits(10, span=SPAN), 20, 0.5),
}
DIFFERENCES = {
    "none": np.zeros_like,
    "constant": np.ones_like,
    "peak": lambda days: np.exp(-0.5 * ((days - 25) / 10) ** 2),
}


def design(cohort, difference):
    n, visits, scale, noise = COHORTS[cohort]
    curve = DIFFERENCES[difference]

    def kernel(s, t):
        return np.exp(-0.5 * ((s - t) / scale) ** 2)[:, None, None] * [[1, 0.3], [0.3, 1]]

    def mean(days, table):
        return np.outer(curve(days) * (table["arm"].to_numpy() - 0.5), [1, 0])

    # A fit's factors have variance 1, the arms' difference included.
    between = np.mean(curve(np.linspace(0, SPAN, 101)) ** 2) / 4
    return Design(
        n_subjects=n,
        visits=visits,
        kernel=kernel,
        loadings=np.kron(np.eye(2), np.linspace(1.1, 0.6, 8)[:, None]),
        covariates=lambda rng, n: pd.DataFrame({"arm": np.arange(n) % 2}),
        factor_mean=mean,
        process_sd=(np.sqrt(1 - between), 1),
        intercept_sd=noise,
        noise_sd=noise,
    )


def one(cohort, difference, seed, **options):
    """The difference's estimate and bounds, (3, times, factors)."""
    study, truth = dfa4sil.simulate(design(cohort, difference), seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        fit = dfa4sil.fit(study, 2, seed=seed, workers=1, progress=False, **options)
    found = group_trajectories(fit.align_to(truth), "arm", TIMES, follow_up=None).sel(group="1")
    return found[["difference", "difference_lower", "difference_upper"]].to_dataarray().to_numpy()


def measure(cohort, difference, seeds, **options):
    """The size of factor 1's difference, truly 1 or 0; coverage; and stated over real error."""
    runs = [one(cohort, difference, seed, **options) for seed in seeds]
    estimate, lower, upper = np.stack(runs, axis=1)
    true = np.outer(DIFFERENCES[difference](TIMES), [1, 0])
    stated = np.sqrt(np.mean((upper - lower) ** 2)) / (2 * 1.96)
    real = np.sqrt(np.mean((estimate - true) ** 2))
    shape = true[:, 0] if true.any() else np.ones(len(TIMES))
    size = estimate[..., 0].mean(axis=0) @ shape / (shape @ shape)
    return size, np.mean((lower <= true) & (true <= upper)), stated / real


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", nargs="+", choices=COHORTS, default=list(COHORTS))
    parser.add_argument("--differences", nargs="+", choices=DIFFERENCES, default=list(DIFFERENCES))
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--preset", help="by default, short chains of the paper's model")
    given = parser.parse_args()
    options = {"preset": given.preset} if given.preset else SHORT
    print("| Cohort | Difference | Found | Coverage | Stated over real error |")
    print("| --- " * 5 + "|")
    for cohort in given.cohorts:
        for difference in given.differences:
            seeds = given.seed + np.arange(given.replicates)
            given.seed += given.replicates
            size, coverage, ratio = measure(cohort, difference, seeds.tolist(), **options)
            row = f"| {cohort} | {difference} | {size:z.2f} | {coverage:.3f} | {ratio:.2f} |"
            print(row, flush=True)


if __name__ == "__main__":
    main()
