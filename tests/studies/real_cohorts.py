"""The robust preset on real cohorts: do its factors come back, and does it predict?"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np

import omics
import reference
from dfa4sil import Dfa4silWarning
from dfa4sil.model.factors.labels import congruence
from support import quiet_fit

ROBUST = {"preset": "robust", "workers": 1}


def promax(study, k):
    """The loadings of the visits' principal components, turned as Hendrickson and White do."""
    values = study.values - np.nanmean(study.values, axis=0)
    values = np.nan_to_num(values / np.nanstd(values, axis=0))
    loadings = values.T @ np.linalg.svd(values, full_matrices=False)[0][:, :k]
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    rows, turn = loadings / (lengths + 1e-12), np.eye(k)
    for _ in range(100):
        turned = rows @ turn
        left, _, right = np.linalg.svd(rows.T @ (turned**3 - turned * (turned**2).mean(axis=0)))
        turn = left @ right
    turned = loadings @ turn
    return turned @ np.linalg.pinv(turned) @ (np.sign(turned) * turned**4)


def halves(names, seeds):
    """Two halves of a cohort, each fitted alone."""
    print("| Cohort | Congruence | Predicted | Promax | Disagreement | Called stable | Came back |")
    for name in names:
        rows, back = [], []
        for seed in seeds:
            parts = omics.two_halves(omics.table(name), seed)
            first, second = (quiet_fit(part, omics.FACTORS[name], **ROBUST) for part in parts)
            found = omics.Agreement.of(first, second)
            both = [first.stability(), second.stability().isel(factor=found.order)]
            predicted = np.mean([one["congruence"] for one in both])
            plain = congruence(*(promax(part, omics.FACTORS[name]) for part in parts)).mean()
            rows.append((found.congruence.mean(), predicted, plain, found.disagreement))
            back += [c >= 0.85 for one in both for c in found.congruence[one["stable"].to_numpy()]]
        figures = " | ".join(f"{value:.3f}" for value in np.mean(rows, axis=0))
        print(f"| {name} | {figures} | {len(back)} | {sum(back)} |", flush=True)


def found(names, seeds):
    """With k left out: the factors that two halves share, beside promax at its best k."""
    print("| Cohort | Shared | Promax at its best k | k of the halves | Stable | Replicated |")
    for name in names:
        pairs = [omics.two_halves(omics.table(name), seed) for seed in seeds]
        shared, sizes, back = [], [], []
        for parts in pairs:
            fits = [quiet_fit(part, None, **ROBUST) for part in parts]
            a, b = (fit.loadings(standardized=True)["estimate"].to_numpy() for fit in fits)
            shared.append((_partners(a, b) >= 0.85).sum())
            sizes.append("/".join(str(fit.n_factors) for fit in fits))
            for fit, cosines in zip(fits, (_partners(a, b), _partners(b, a)), strict=True):
                back += list(cosines[fit.stability()["stable"].to_numpy()] >= 0.85)
        best = max(
            np.mean([(_partners(*(promax(s, k) for s in parts)) >= 0.85).sum() for parts in pairs])
            for k in range(1, min(12, pairs[0][0].n_biomarkers // 3) + 1)
        )
        row = f"{np.mean(shared):.1f} | {best:.1f} | {' '.join(sizes)} | {len(back)} | {sum(back)}"
        print(f"| {name} | {row} |", flush=True)


def _partners(own, other):
    """The congruence of each of `own` with its partner, one to one; 0 where it has none."""
    return congruence(np.c_[other, np.zeros(own.shape)], own)


def whole(names, seeds):
    """The whole cohort with k left out, and then in another order and with another seed."""
    print("| Cohort | k | Stable | Warnings | CPU s | Shuffled: congruence | Correlations |")
    for name in names:
        visits, began = omics.table(name), time.process_time()
        fit = quiet_fit(omics.as_study(visits), None, seed=seeds[0], **ROBUST)
        spent, stable = time.process_time() - began, fit.stability()["stable"].to_numpy()
        shuffled = visits.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=1)
        options = ROBUST | {"seed": seeds[0] + 1, "resamples": 0}
        again = quiet_fit(omics.as_study(shuffled), None, **options)
        if again.n_factors != fit.n_factors:
            print(f"| {name} | {fit.n_factors}, and {again.n_factors} when shuffled |")
            continue
        again = again.align_to(fit)
        a, b = (f.loadings(standardized=True)["estimate"].sortby("biomarker") for f in (fit, again))
        gaps = abs(fit.cross_correlation()["estimate"] - again.cross_correlation()["estimate"])
        least = congruence(a.to_numpy(), b.to_numpy())[stable].min(initial=1)
        most = gaps.to_numpy()[np.ix_(stable, stable)].max(initial=0)
        kinds = ", ".join(doubt.kind for doubt in fit.doubts) or "none"
        row = f"{fit.n_factors} | {stable.sum()} | {kinds} | {spent:.0f} | {least:.3f} | {most:.3f}"
        print(f"| {name} | {row} |", flush=True)


def prediction(names, seeds):
    """One hidden visit a subject. Resampling changes no prediction, and is left out."""
    print("| Cohort | MAE | Coverage | One GP a biomarker |")
    options = ROBUST | {"resamples": 0}
    for name in [name for name in names if name in ("breda", "radboud", "ibd")]:
        rows = [omics.hold_out(name, seed, **options) for seed in seeds]
        print(f"| {name} | {' | '.join(f'{x:.3f}' for x in np.mean(rows, axis=0))} |", flush=True)
    folder = Path(os.environ["DFA4SIL_REFERENCE_DATA"])
    for name, k in (("tongji", 8), ("pbcseq", 3)):
        _, error, coverage = reference.hold_out(folder, f"{name}/train.csv", k, **options)
        print(f"| {name} | {error:.3f} | {coverage:.3f} | |", flush=True)


def main():
    parts = {part.__name__: part for part in (halves, found, whole, prediction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--cohorts", nargs="+", choices=omics.FACTORS, default=list(omics.FACTORS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[100, 101])
    given = parser.parse_args()
    warnings.simplefilter("ignore", Dfa4silWarning)
    parts[given.part](given.cohorts, given.seeds)


if __name__ == "__main__":
    main()
