import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.simulation import Design, RandomVisits, score
from dfa4sil_plugins.engines import MCEM
from support import dense_prior, ragged_chain

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
DESIGN = Design(
    loadings=np.kron(np.eye(2), np.ones((5, 1))), visits=RandomVisits(4, 9, 1), correlation=0.6
)
STUDY, TRUTH = dfa4sil.simulate(DESIGN, 60, seed=1)


def fit(engine, study=STUDY, k=2, **options):
    quick = {"chains": 2, "draws": 50, "warmup": 30, "max_sweeps": 50, "workers": 1, "seed": 1}
    return dfa4sil.fit(study, k, engine=engine, **quick | options)


def test_the_sample_grows_by_half_after_each_rejection_and_keeps_its_draws():
    result = fit(MCEM(w=3, sample_size=8, confidence=0.99))
    trace = result.trace
    sizes, accepted = trace["sample_size"].to_numpy(), trace["accepted"].to_numpy() == 1
    assert sizes[~accepted].tolist() == [8, 12, 18, 27]
    assert not accepted[-1]
    np.testing.assert_array_equal(accepted, trace["lower_bound"] > 0)
    np.testing.assert_array_equal(np.diff(sizes) == 0, accepted[:-1])
    # Five sweeps a draw and a fifth burnt in; after a rejection, only the added draws.
    expected = np.where(accepted[:-1], np.round(6.25 * sizes[1:]), 5 * np.diff(sizes))
    np.testing.assert_allclose(np.diff(trace["sweeps"]), expected, atol=1)
    moved = np.abs(np.diff(trace["cross_correlation"][:, 0, 1])) > 0
    np.testing.assert_array_equal(moved, accepted[1:])
    assert result.diagnostics()["engine_converged"]


@pytest.mark.parametrize("rule", ["free_scale", "unit_variance"])
def test_each_rule_measures_its_own_gain(rule):
    chain = ragged_chain(np.random.default_rng(0), sizes=[3] * 30, k=2)
    before, draws = chain.hyperparameters, 3 * chain.draw_factors(10)
    chain.memory["rejected"], chain.draw_factors = draws, lambda n, thin: draws[:0]
    best = chain.maximise(chain.moments(draws), tolerance=0.01)
    assert (best.scale > 1.5).all()
    step = best if rule == "free_scale" else attrs.evolve(best, scale=np.ones(2))
    squares = [
        multivariate_normal.logpdf(draws.reshape(10, -1), *dense_prior(chain, at)).mean()
        + chain.process.log_prior(at.kernel)
        - np.sum(at.mean**2) / 50
        for at in (step, before)
    ]
    chain.msteps = 0
    MCEM(rule=rule).step(chain)
    assert chain.trace["gain"][0] == pytest.approx(squares[0] - squares[1])


def test_at_unit_variance_it_stops_by_its_own_rule_near_stem():
    stem, mcem = (fit(e).align_to(TRUTH) for e in ("stem", MCEM(rule="unit_variance")))
    assert (mcem.trace["accepted"] == 0).sum() == 6
    assert abs(stem.cross_correlation() - mcem.cross_correlation())["estimate"].max() < 0.04


def test_a_run_cut_short_says_so():
    result = fit(MCEM(max_iterations=3))
    assert result.trace.sizes["iteration"] == 3
    assert not result.diagnostics()["engine_converged"]
    assert "Raise its `max_iterations`" in result.warnings[0]


@pytest.mark.slow
def test_it_agrees_with_stem():
    stem, mcem = (fit(engine).align_to(TRUTH) for engine in ("stem", "mcem"))
    assert abs(stem.cross_correlation() - mcem.cross_correlation())["estimate"].max() < 0.03
    assert score(mcem, TRUTH)["mad"] < 0.1


def test_it_resumes_between_a_rejection_and_its_retry(tmp_path, monkeypatch):
    stops = [True]

    @attrs.frozen
    class Interrupted(MCEM):
        def step(self, run):
            if "rejected" in run.memory and stops:
                stops.clear()
                raise KeyboardInterrupt
            return MCEM.step(self, run)

    monkeypatch.setattr("dfa4sil.inference.checkpoint.SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("dfa4sil.inference.checkpoint.WORK_PER_SAVE", 0)
    engine = Interrupted(w=2, confidence=0.99)
    with pytest.raises(KeyboardInterrupt):
        fit(engine, checkpoint=tmp_path / "checkpoint")
    assert (tmp_path / "checkpoint").exists()
    xr.testing.assert_equal(
        fit(engine, checkpoint=tmp_path / "checkpoint").trace, fit(engine).trace
    )


def test_the_comparator_recipe_and_the_simpler_models():
    design = DESIGN.replace(intercept_sd=0, correlation=None, kernel="independent")
    precisions = np.array([6.0, 18.0])  # far from the start, 50
    design = design.replace(parameters={"own": np.log(precisions)}, nugget=0.05)
    study, truth = dfa4sil.simulate(design, 60, seed=1)
    result = fit("mcem", study, mean="zero", penalty=0, kernel="independent", residual="white")
    found = score(result, truth)
    # The kernel fixes the cross-correlation at 0, so the paths in time are what can go wrong.
    assert found["trajectory_error"] < 0.3
    scales = result.align_to(truth).kernel()["own_length_scale"]
    np.testing.assert_allclose(scales, 9 * np.sqrt(2 / precisions), rtol=0.25)
    assert found["loading_error"] < 0.1
    assert "intercept_variance" not in result.posterior
    assert result.posterior["noise_variance"].mean() == pytest.approx(0.25, abs=0.03)


def test_the_peers_example(reference_data):
    folder = reference_data / "dgp4lcf"
    study = dfa4sil.read_study(folder / "train_irregular.csv", subject="subject", time="time")
    result = fit("mcem", study, 4).align_to(pd.read_csv(folder / "true_loadings.csv"))
    true = pd.read_csv(folder / "true_correlation.csv", index_col=0).to_numpy()[::10, ::10]
    errors = np.abs(result.cross_correlation()["estimate"].to_numpy() - true)
    assert errors.sum() / 12 <= 0.04
    assert result.diagnostics()["engine_converged"]


@pytest.mark.parametrize(
    "setting",
    [
        {"w": 0},
        {"sample_size": 1},
        {"burn_in": 1},
        {"confidence": "high"},
        {"growth": 0},
        {"rule": "free"},
    ],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(Dfa4silError, match=next(iter(setting))):
        MCEM(**setting)
