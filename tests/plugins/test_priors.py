import numpy as np
import pytest
from scipy.special import softmax

import dfa4sil
from dfa4sil.simulation import Design
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.priors import Horseshoe


@pytest.mark.parametrize("strength", [pytest.param(0.0, marks=pytest.mark.slow), 30.0])
def test_the_horseshoe_matches_importance_sampling_from_its_definition(strength):
    prior, rng = Horseshoe(global_scale=0.2, slab_sd=0.7), np.random.default_rng(0)
    precision = strength * np.tile([[1.0, 0.6], [0.6, 1.0]], (2, 1, 1))
    score = precision[0] @ np.array([[0.7, 0.0], [0.1, -0.3]]).T
    score = np.ascontiguousarray(score.T)

    def summaries(loadings, overall):
        flat = loadings.reshape(len(loadings), -1)
        return np.c_[flat, flat**2, np.abs(flat) < 0.05, np.arctan(overall / 0.2)]

    overall = 0.2 * np.abs(rng.standard_cauchy((400_000, 2)))
    scales = overall[:, None] * np.abs(rng.standard_cauchy((400_000, 2, 2)))
    loadings = rng.standard_normal(scales.shape) * 0.7 * scales / np.hypot(0.7, scales)
    weights = softmax(((score - 0.5 * loadings @ precision[0]) * loadings).sum(axis=(1, 2)))
    exact = summaries(loadings, overall)
    wanted = weights @ exact
    wanted_error = np.sqrt(weights**2 @ (exact - wanted) ** 2)

    draws = [(np.zeros((2, 2)), prior.initial(np.zeros((2, 2))))]
    for _ in range(8000):
        draws.append(prior.draw(*draws[-1], precision, score, rng))
    chain = np.array([d[0] for d in draws[1:]]), np.array([d[1]["global_scale"] for d in draws[1:]])
    batches = summaries(*chain).reshape(40, 200, -1).mean(axis=1)
    error = np.hypot(batches.std(axis=0) / np.sqrt(40), wanted_error)
    assert (np.abs(batches.mean(axis=0) - wanted) < 4 * error).all()
    assert error.max() < 0.03


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
def test_the_horseshoe_selects_biomarkers_in_any_unit():
    study, truth = dfa4sil.simulate(Design(n_subjects=100, correlation=0.5), seed=1)
    table = study.to_dataframe()
    table[list(study.biomarkers)] *= 1e-3
    short = {"chains": 2, "draws": 50, "warmup": 30, "max_sweeps": 50, "workers": 1}
    small = dfa4sil.read_study(table, subject="subject", time="time")
    fit = dfa4sil.fit(small, 2, prior="horseshoe", engine=StEM(iterations=20), seed=1, **short)
    found = fit.align_to(truth).loadings()
    assert (found["estimate"] != 0).all()
    assert np.mean((found["inclusion"] > 0.5).to_numpy() == (truth.loadings != 0).to_numpy()) > 0.95
