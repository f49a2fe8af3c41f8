import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import dfa4sil
from dfa4sil.model.factors.labels import match
from dfa4sil.model.ragged import Ragged
from dfa4sil.simulation import get_design
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.rotation import encode, search_rotations
from dfa4sil.start.weak_factors import smoothness
from dfa4sil_plugins.engines import StEM
from reference import errors
from support import quiet_fit


def test_score_is_the_log_posterior_of_each_rows_subset():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((3, 3)))[0] + 0.3
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = (rng.normal(0, 12, (30, 3)) * (rng.random((30, 3)) < 0.4)) @ directions
    points += rng.standard_normal(points.shape)
    slabs, inside = rng.uniform(50, 200, 30), rng.random((30, 3)) < 0.5
    score = encode(points, slabs, directions, inside, np.empty((30, 3)))

    def gain(g, subset):
        used = directions[np.array(subset)]
        slab = multivariate_normal.logpdf(points[g], cov=np.eye(3) + slabs[g] * used.T @ used)
        return slab - multivariate_normal.logpdf(points[g], cov=np.eye(3)) - np.log(9) * len(used)

    assert score == pytest.approx(sum(gain(g, inside[g]) for g in range(30)))
    for g, flip in itertools.product(range(30), np.eye(3, dtype=bool)):
        assert gain(g, inside[g] ^ flip) <= gain(g, inside[g])


@pytest.mark.parametrize(("k", "p"), [(2, 12), (4, 60), (20, 200)])
def test_search_undoes_a_shear(k, p):
    rng = np.random.default_rng(k)
    present = np.eye(k)[np.arange(p) % k] + (rng.random((p, k)) < 0.4 / k) > 0
    loadings, correlation = present * rng.uniform(0.5, 1, (p, k)), 0.5 + 0.5 * np.eye(k)
    root = np.linalg.cholesky(correlation) @ np.linalg.qr(rng.standard_normal((k, k)))[0]
    noisy = loadings @ root + 0.03 * rng.standard_normal((p, k))
    evidence = Evidence(noisy, np.tile(np.eye(k) / 0.03**2, (p, 1, 1)), np.eye(k))
    best = search_rotations(evidence, rng)[0]
    order, sign = match(best.loadings, loadings)
    assert_allclose(best.loadings[:, order] * sign, loadings, atol=0.2)
    assert_allclose(
        best.correlation[np.ix_(order, order)] * np.outer(sign, sign), correlation, atol=0.1
    )


def test_smoothness_marks_only_residuals_that_follow_time():
    rng = np.random.default_rng(0)
    times = np.sort(rng.random((200, 5)), axis=1)
    values = rng.standard_normal((200, 5, 50)) + rng.normal(0, 3, (200, 1, 50))
    values[:, :, 7] += 1.5 * np.sin(8 * times + rng.uniform(0, 7, (200, 1)))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, :, 9] = np.nan
    ragged = Ragged(values.reshape(-1, 50), times.ravel(), np.arange(0, 1001, 5))
    z = smoothness(ragged, ragged.values)
    assert z[7] > 4 > np.abs(np.delete(z, 7)).max()


SHORT = {"chains": 1, "draws": 40, "warmup": 20, "max_sweeps": 40, "engine": StEM(iterations=20)}


def _paper_design(counts):
    loadings = np.zeros((60, 4))
    loadings[np.arange(sum(counts)), np.repeat(np.arange(4), counts)] = 0.85
    return get_design("paper").replace(loadings=loadings, n_biomarkers=60)


def test_a_factor_with_one_biomarker_is_found():
    """Nearly always; without the proposals for a weak factor, one time in three."""
    found = 0
    for seed in range(7):
        study, truth = dfa4sil.simulate(_paper_design([10, 10, 1, 10]), seed=seed)
        fit = quiet_fit(study, 4, **SHORT)
        close = errors(fit, truth.loadings, truth.cross_correlation)[0] < 0.15
        found += bool(close and fit.align_to(truth).loadings()["inclusion"][20, 2] > 0.95)
    assert found >= 5


def test_a_surplus_factor_takes_few_biomarkers_and_leaves_the_true_ones_whole():
    studies = [dfa4sil.simulate(_paper_design([10, 10, 0, 10]), seed=seed)[0] for seed in range(5)]
    counts = [quiet_fit(study, 4, **SHORT).diagnostics()["n_biomarkers"] for study in studies]
    spare, *true = np.median(np.sort(counts), axis=0)
    assert spare <= 3
    assert min(true) >= 9
