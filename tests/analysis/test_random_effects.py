"""The variances that each regression learns, on many simulated responses at once."""

import numpy as np
import pytest
from scipy import stats

from dfa4sil.analysis.tests.random_effects import (
    model_freedom,
    shrunken_course,
    with_own_intercepts,
)
from dfa4sil.analysis.tests.regression import Regression


def regression(values, design, units, prior=None, weights=None):
    prior = np.zeros((0, design.shape[-1])) if prior is None else prior
    design = np.broadcast_to(design, (len(values), *design.shape[-2:]))
    return Regression(values, design, prior, units, weights)


def significant(found):
    return np.mean(2 * stats.t.sf(abs(found.value / found.se), found.freedom) < 0.05)


def test_a_balanced_design_gets_the_split_plot_analysis():
    rng, units = np.random.default_rng(0), np.arange(200).repeat(4)
    design = np.c_[np.ones(800), units % 2 - 0.5, np.tile([-1, 1], 400)]
    values = rng.normal(size=(1, 800)) + 0.5 * rng.normal(size=200)[units]
    first = regression(values, design, units)
    mended = regression(*with_own_intercepts(first, np.zeros(1, bool)), units)
    contrasts = np.eye(3)[:, 1:]
    se = np.linalg.norm(mended.estimate(contrasts).expected, axis=1)[0]
    means = values.reshape(200, 4).mean(axis=1)
    between = stats.linregress(np.arange(200) % 2, means).stderr
    left = np.linalg.lstsq(design[:, 2:], values[0] - means[units])[1].item()
    np.testing.assert_allclose(se, [between, np.sqrt(left / 599 / 800)], rtol=0.02)
    np.testing.assert_allclose(model_freedom(mended, [contrasts])[0], [[198, 599]], rtol=1e-6)


def test_single_visits_are_left_as_they_are():
    values, design = np.random.default_rng(0).normal(size=(3, 30)), np.c_[np.ones(30), range(30)]
    plain = regression(values, design, np.arange(30))
    np.testing.assert_allclose(with_own_intercepts(plain, np.zeros(3, bool))[0], values, atol=1e-9)
    np.testing.assert_allclose(model_freedom(plain, [np.eye(2)])[0], 28)


@pytest.mark.parametrize("rho", [0.25, 0.6, 0.9])
def test_no_course_is_shrunk_into_a_false_finding(rho):
    rng, units = np.random.default_rng(0), np.arange(60)
    axes = np.linalg.qr(np.c_[np.ones(60), rng.normal(size=(60, 4))])[0]
    design = np.c_[axes[:, :4], rho * axes[:, 1] + np.sqrt(1 - rho**2) * axes[:, 4]]
    full = np.sqrt(1 / (1 - rho**2))
    for height in (0, 2, 4, 30):
        values = height * axes[:, 1] + rng.normal(size=(1500, 60))
        prior = shrunken_course(regression(values, design, units), [1, 2, 3], [4])
        found = regression(values, design, units, prior).estimate(np.eye(5)[:, 4:])
        assert abs(found.value.mean()) < 0.3 * full
        assert significant(found) < 0.08
        if not height:
            assert found.value.std() < values.dot(axes[:, 4]).std() * full


@pytest.mark.parametrize("slopes", [0.0, 0.3, 1.0])
def test_moderated_errors_keep_their_level_where_subjects_have_own_slopes(slopes):
    rng, units, rates, freedom = np.random.default_rng(0), np.arange(20).repeat(5), [], []
    design = np.c_[np.ones(100), np.tile(np.linspace(-1.4, 1.4, 5), 20)]
    for _ in range(60):
        values = slopes * rng.normal(size=(40, 20))[:, units] * design[:, 1]
        found = regression(values + rng.normal(size=(40, 100)), design, units)
        found = found.estimate(np.eye(2)[:, 1:]).moderated(np.array([79.0]), False)
        rates.append(significant(found))
        freedom.append(found.freedom.mean())
    assert 0.03 < np.mean(rates) < 0.07
    assert np.mean(freedom) > 40


def test_moderation_does_not_hide_a_small_groups_larger_variance():
    rng, small, rates = np.random.default_rng(0), np.arange(20) < 5, []
    for _ in range(300):
        values = (rng.normal(size=(30, 20)) + 0.7 * rng.normal(size=20)) * np.where(small, 2, 1)
        found = regression(values, np.c_[np.ones(20), small], np.arange(20))
        rates.append(significant(found.estimate(np.eye(2)[:, 1:]).moderated(np.array([18]), False)))
    assert np.mean(rates) < 0.095


def test_sampling_weights_give_the_weighted_mean_and_its_error():
    rng, weights = np.random.default_rng(0), np.where(np.arange(100) < 10, 20.0, 1.0)
    values = rng.normal(size=(3000, 100))
    found = regression(values, np.ones((100, 1)), np.arange(100), weights=weights)
    found = found.estimate(np.eye(1))
    np.testing.assert_allclose(found.value[:, 0], np.average(values, 1, weights))
    assert 0.035 < significant(found) < 0.065
    assert found.freedom.max() < 12
