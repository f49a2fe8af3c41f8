"""Does the preset, with k left out, find the factors of simulated cohorts that hide them?"""

import argparse

import numpy as np

import factor_traps as traps
from support import quiet_fit

NAMES = ("small_course", "smooth_and_faint", "crossed_levels", "near_copies", "saturating", "clean")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traps", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    print("| Cohort | Right k | Every factor found | Factors wrong | Copies or a curve doubted |")
    for name in given.traps:
        rows = []
        for seed in range(given.seed, given.seed + given.replicates):
            table, loadings = getattr(traps, name)(seed)
            fit = quiet_fit(traps.as_study(table), None, preset="robust", resamples=0, workers=1)
            wrong = traps.recovered(fit, loadings) < 0.85
            doubted = any(doubt.kind in ("near_copies", "curved") for doubt in fit.doubts)
            rows.append((fit.n_factors == len(wrong), not wrong.any(), wrong.sum(), doubted))
        print(f"| {name} | {' | '.join(map(str, np.sum(rows, axis=0)))} |", flush=True)


if __name__ == "__main__":
    main()
