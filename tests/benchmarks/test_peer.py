"""A whole default fit beside MEFISTO's fastest mode, on the same data and cores."""

import contextlib
import io
import time

import numpy as np
import pytest
from mofapy2.run.entry_point import entry_point
from threadpoolctl import threadpool_limits

from reference import DGP4LCF, read, recovery, scores
from support import quiet_fit


def mefisto(study, k):
    """Subjects as groups, each centred, with no kernel between groups."""
    cuts, model = study.offsets[1:-1], entry_point()
    model.set_data_options(center_groups=True)
    model.set_data_matrix([np.split(np.array(study.values), cuts)])
    model.set_model_options(factors=k)
    model.set_train_options(seed=1)
    model.set_covariates(np.split(np.array(study.times)[:, None], cuts))
    model.set_smooth_options(model_groups=False)
    model.build()
    model.run()
    return model


def mefisto_error(model, study, test):
    times, place = np.unique(test["time"].to_numpy(float), return_inverse=True)
    model.predict_factor(new_covariates=times[:, None], uncertainty=False)
    factors = model.Zpredictions["mean"].reshape(study.n_subjects, len(times), -1)
    rows = [study.subjects.index(name) for name in test["subject"]]
    frame = study.to_dataframe()
    means = frame.groupby("subject")[list(study.biomarkers)].mean().fillna(0).loc[test["subject"]]
    weights = model.model.getExpectations()["W"][0]["E"]
    predicted = means.to_numpy() + factors[rows, place] @ weights.T
    return np.nanmean(np.abs(predicted - test[list(study.biomarkers)].to_numpy()))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("table", "k", "rounds"),
    [(DGP4LCF, 4, 5), ("tongji/train.csv", 8, 2)],
    ids=["dgp4lcf", "tongji"],
)
def test_whole_fit(benchmark, figures, reference_data, table, k, rounds):
    study, test = read(reference_data, table)
    peers, seeds = [], iter(range(1, 100))

    def peer():
        """Runs before each of our rounds, so that both meet the same load."""
        began = time.perf_counter()
        # Its matrices are small, and BLAS threads only slow it.
        with threadpool_limits(1):
            model = mefisto(study, k)
        peers.append((time.perf_counter() - began, model))

    with contextlib.redirect_stdout(io.StringIO()):
        fit = benchmark.pedantic(
            lambda: quiet_fit(study, k, seed=next(seeds)), setup=peer, rounds=rounds
        )
        theirs = mefisto_error(peers[-1][1], study, test)
    seconds, peer_seconds = benchmark.stats["median"], np.median([spent for spent, _ in peers])
    (error, coverage), found = scores(fit, test), fit.diagnostics()
    ess = float(found["ess_bulk"].where(fit.loadings()["inclusion"] > 0.5).quantile(0.05))
    figures(seconds=seconds, mefisto_seconds=peer_seconds, ratio=seconds / peer_seconds)
    figures(mae=error, mefisto_mae=theirs, coverage=coverage, r_hat=float(found["r_hat"].max()))
    figures(ess_5th_percentile=ess, effective_draws_a_second=ess / seconds)
    if table == DGP4LCF:
        figures(mad=recovery(reference_data, fit)[0])
    assert error < theirs
