"""Coverage of predict(history=) on pbcseq, for patients whom the fit never saw.

Every patient is held out once, in five folds. One of its visits is hidden, and predicted from its
others: a random one, and then the last. The transform is learnt from the training patients.
"""

import argparse
import warnings

import numpy as np

import dfa4sil
from dfa4sil.refits.scoring import pooled

FOLDS = 5


def marks(fit, test, hidden):
    """Each hidden visit's number of values, number covered, and summed absolute error."""
    visits, names = test.to_dataframe(), list(test.biomarkers)
    history = dfa4sil.read_study(
        visits.drop(index=hidden), subject="patient", time="day", biomarkers=names
    )
    found = fit.predict(visits.loc[hidden], history=history.prepare_like(fit.study))
    values = test.prepare_like(fit.study).values[hidden]
    covered = (found["lower"].to_numpy() <= values) & (values <= found["upper"].to_numpy())
    errors = np.abs(values - found["estimate"].to_numpy()) / np.nanstd(fit.study.values, axis=0)
    return np.nansum([np.isfinite(values), covered, errors], axis=2)


def held_out(study, transform, k, seed, workers):
    rng, found = np.random.default_rng(seed), {"random": [], "last": []}
    fold = rng.permutation(study.n_subjects) % FOLDS
    for f in range(FOLDS):
        train = study.select(fold != f).transform(transform)
        test = study.select((fold == f) & (np.diff(study.offsets) > 1))
        fit = dfa4sil.fit(train, k, seed=seed, workers=workers, progress=False)
        found["random"].append(marks(fit, test, rng.integers(test.offsets[:-1], test.offsets[1:])))
        found["last"].append(marks(fit, test, test.offsets[1:] - 1))
    return {visit: np.hstack(parts) for visit, parts in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1)
    parser.add_argument("--n-factors", type=int, default=2)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
    print("| Scale | Seed | Hidden visit | Values | 95% coverage (SE) | Error, in SDs |")
    print("| --- | --- | --- | --- | --- | --- |")
    study = dfa4sil.datasets.pbcseq()
    for transform in ("normal_scores", "log"):
        for seed in range(1, options.replicates + 1):
            found = held_out(study, transform, options.n_factors, seed, options.workers)
            for visit, (counts, covered, errors) in found.items():
                coverage, error = pooled(covered, counts)
                print(
                    f"| {transform} | {seed} | {visit} | {counts.sum():,.0f} | "
                    f"{coverage:.3f} ({error:.3f}) | {errors.sum() / counts.sum():.3f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
