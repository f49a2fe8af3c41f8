"""Fits under priors that treat factors differently."""

import numpy as np
import pytest

import dfa4sil
from dfa4sil.simulation import Design
from outside_priors import MaskInDraw, MaskInMixture
from support import quick_fit

BLOCKS = np.repeat(np.eye(3), 6, axis=0)
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
# Every biomarker is on two factors, so sparsity alone prefers no rotation to the true one.
OVERLAPS = BLOCKS + np.roll(BLOCKS, 1, axis=1)


def simulated(loadings, seed):
    design = Design(n_subjects=80, loadings=loadings, kernel="lmc", correlation=CORRELATION)
    return dfa4sil.simulate(design, seed=seed)


def errors(fit, truth):
    """Of the loadings and the correlations, in the truth's order, without `align_to`."""
    found, true = fit.loadings()["estimate"].to_numpy(), truth.loadings.to_numpy()
    sign = np.sign((found * true).sum(axis=0))
    gaps = fit.cross_correlation()["estimate"] * np.outer(sign, sign) - CORRELATION
    return np.abs(found * sign - true).mean(), float(np.abs(gaps).max())


def assert_recovered(*pairs):
    loadings, correlations = np.mean([errors(*pair) for pair in pairs], axis=0)
    assert loadings < 0.05
    assert correlations < 0.25


@pytest.fixture(scope="module")
def blocks():
    # The strongest factor comes last, and the sparsest rotation would put it first.
    return simulated(BLOCKS * [0.7, 0.9, 1.2], 1)


@pytest.mark.parametrize("kind", [MaskInMixture, MaskInDraw])
def test_the_true_pattern_of_zeros_gives_the_truth(blocks, kind):
    fit = quick_fit(blocks[0], 3, prior=kind(BLOCKS), kernel="lmc")
    assert_recovered((fit, blocks[1]))
    assert not fit.posterior["loadings"].to_numpy()[..., BLOCKS == 0].any()


def test_a_mask_settles_a_rotation_that_sparsity_does_not():
    sizes = np.random.default_rng(0).uniform(0.5, 1.0, OVERLAPS.shape)
    loadings = OVERLAPS * sizes * np.where(BLOCKS, 1, [[1], [-1]] * 9)
    options = {"prior": MaskInMixture(OVERLAPS), "kernel": "lmc"}
    cases = [simulated(loadings, seed) for seed in range(4)]
    assert_recovered(*((quick_fit(study, 3, **options), truth) for study, truth in cases))


def test_a_given_start_is_put_in_the_priors_order(blocks):
    study, truth = blocks
    earlier = quick_fit(study, 3, kernel="lmc")
    for start in (earlier, truth.loadings.to_numpy()[:, [1, 2, 0]]):
        fit = quick_fit(study, 3, prior=MaskInMixture(BLOCKS), kernel="lmc", start=start)
        assert_recovered((fit, truth))
