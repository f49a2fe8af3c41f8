"""MEFISTO enters `compare` as a plain function, on clean data and with heavy tails and drop-out.

    pip install mofapy2
    python examples/compare_mefisto.py --quick     # under a minute
    python examples/compare_mefisto.py             # 20 replicates

The data are simulated from dfa4sil's own model, which favours it. MEFISTO takes its factors to be
independent, so the score `span` asks only for the right space, in any rotation.
"""

import argparse
import contextlib
import io

import numpy as np
from mofapy2.run.entry_point import entry_point
from scipy.linalg import subspace_angles

import dfa4sil
from dfa4sil.simulation import Estimate, comparison_table, get_design


def mefisto(study, n_factors, seed):
    """Subjects as groups, each centred, with no kernel between groups: MEFISTO's fastest mode."""
    cuts = study.offsets[1:-1]
    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_options(center_groups=True)
        model.set_data_matrix([np.split(np.array(study.values), cuts)])
        model.set_model_options(factors=n_factors)
        model.set_train_options(seed=seed)
        model.set_covariates(np.split(np.array(study.times)[:, None], cuts))
        model.set_smooth_options(model_groups=False)
        model.build()
        model.run()
    found = model.model.getExpectations()
    factors, weights = found["Z"]["E"], found["W"][0]
    return Estimate(
        loadings=weights["E"] * factors.std(axis=0),  # for factors of unit variance
        cross_correlation=np.corrcoef(factors.T),
        inclusion=weights["EB"],
    )


def span(fit, truth):
    """The mean cosine of the angles between the spaces of the fitted and the true loadings."""
    return np.cos(subspace_angles(fit.loadings()["estimate"], truth.loadings)).mean()


def untidy(rng, study, truth):
    """Add noise with heavy tails, and let subjects leave after any visit from their third."""
    values = study.values + 0.3 * rng.standard_t(3, study.values.shape)
    visit = np.arange(len(values)) - study.offsets[study.visit_subjects]
    stays = rng.integers(3, 9, study.n_subjects)[study.visit_subjects]
    values[visit >= stays] = np.nan
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="2 replicates of 12 subjects")
    parser.add_argument("--replicates", type=int, help="data sets of each design (20)")
    parser.add_argument("--workers", type=int, help="local processes (one for each core)")
    given = parser.parse_args()
    result = dfa4sil.compare(
        ["paper", get_design("paper").replace(name="untidy", observe=untidy)],
        {"variational": {"engine": "variational"}, "MEFISTO": mefisto},
        scores={"span": span},
        n_subjects=12 if given.quick else 25,
        replicates=given.replicates or (2 if given.quick else 20),
        seed=1,
        workers=given.workers,
    )
    table = comparison_table(result, ["span", "loading_error", "mad", "cpu_seconds"])
    print(table[["runs", "mean", "se"]].round(3).to_string())


if __name__ == "__main__":
    main()
