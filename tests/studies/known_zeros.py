"""What the true pattern of zeros is worth: three correlated factors of six biomarkers each."""

import argparse
import warnings

import numpy as np
import pandas as pd

import dfa4sil
from dfa4sil.simulation import Design
from dfa4sil_plugins.priors import Guided

MASK = pd.DataFrame(np.repeat(np.eye(3), 6, axis=0), [f"m{g}" for g in range(18)], list("abc"))
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
DESIGN = Design(
    n_subjects=80, loadings=MASK * [0.7, 0.9, 1.2], kernel="lmc", correlation=CORRELATION
)


def mad(prior, seed, **options):
    """The mean absolute error of the cross-correlations."""
    study, truth = dfa4sil.simulate(DESIGN, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        fit = dfa4sil.fit(study, 3, prior=prior, kernel="lmc", seed=seed, progress=False, **options)
    found = fit.align_to(truth).cross_correlation()["estimate"].to_numpy()
    return np.abs(found - CORRELATION)[np.triu_indices(3, 1)].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=8)
    seeds = range(parser.parse_args().replicates)
    print("| Prior | Mean MAD | Worst |\n| --- | --- | --- |")
    for name, prior in (("spike_slab", "spike_slab"), ("guided", Guided(inclusion=MASK))):
        found = [mad(prior, seed, workers=1) for seed in seeds]
        print(f"| {name} | {np.mean(found):.3f} | {np.max(found):.3f} |", flush=True)


if __name__ == "__main__":
    main()
