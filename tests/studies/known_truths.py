"""Does a preset or an engine recover simulated truths, with intervals that hold?

With --choose-k, how often is the number of stable factors right when k is left out?
"""

import argparse
import time

import numpy as np

import dfa4sil
from dfa4sil.simulation import Design, RandomVisits, SparseLoadings, get_design, score
from support import quiet_fit


def _smooth_kernel(s, t):
    correlation = 0.4 + 0.6 * np.eye(3)
    return np.exp(-0.5 * ((s - t) / 20) ** 2)[:, None, None] * correlation


DESIGNS = {f"paper{n}": get_design("paper").replace(n_subjects=n) for n in (10, 50, 250)}
DESIGNS["covid"] = get_design("covid")
DESIGNS["smooth"] = Design(
    n_subjects=30,
    n_biomarkers=60,
    n_factors=3,
    visits=RandomVisits(10, span=50),
    kernel=_smooth_kernel,
    loadings=SparseLoadings(share=0.2),
)


def one(design, seed, choose_k=False, **options):
    """MAD, the coverage of loadings and of correlations, and whether k came out right."""
    study, truth = dfa4sil.simulate(DESIGNS[design], seed=seed)
    k = truth.loadings.shape[1]
    fit = quiet_fit(study, None if choose_k else k, seed=seed, workers=1, **options)
    right = float(fit.stability()["stable"].sum() == k) if choose_k else np.nan
    if fit.n_factors != k:
        fit = quiet_fit(study, k, seed=seed, workers=1, **options)
    found, pairs = fit.align_to(truth).cross_correlation(), np.triu_indices(k, 1)
    true, covered = truth.cross_correlation.to_numpy(), np.nan
    if "lower" in found:
        covered = ((found["lower"] <= true) & (true <= found["upper"])).to_numpy()[pairs].mean()
    scores = score(fit, truth)
    return scores["mad"], scores["coverage"], covered, right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="+", choices=DESIGNS)
    parser.add_argument("--preset", default="paper")
    parser.add_argument("--engine")
    parser.add_argument("--choose-k", action="store_true")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--each", action="store_true", help="print every data set's figures")
    given = parser.parse_args()
    options = {"preset": given.preset} | ({"engine": given.engine} if given.engine else {})
    print("| Design | Median MAD | Loadings covered | Correlations covered | k right | CPU s |")
    print("| --- " * 6 + "|")
    for design in given.designs:
        began, rows = time.process_time(), []
        for seed in range(given.seed, given.seed + given.replicates):
            rows.append(one(design, seed, given.choose_k, **options))
            if given.each:
                print(seed, np.round(rows[-1], 3), flush=True)
        means, spent = np.mean(rows, axis=0), (time.process_time() - began) / len(rows)
        figures = " | ".join(f"{x:.3f}" for x in (np.median(rows, axis=0)[0], *means[1:]))
        print(f"| {design} | {figures} | {spent:.1f} |", flush=True)


if __name__ == "__main__":
    main()
