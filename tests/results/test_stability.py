"""Stability and widened intervals, on loadings whose sampling error is known."""

import numpy as np
import pytest

from dfa4sil.model.factors.labels import congruence
from dfa4sil.model.halves import halves
from dfa4sil.results.resampled import sure_of_sign, widened
from dfa4sil.results.stability import findings, stability


def estimates(truth, noise, rng, splits=10):
    """The whole's estimate, with this error, and those of complementary halves."""
    whole = truth + noise * rng.standard_normal(truth.shape)
    apart = noise * rng.standard_normal((splits, *truth.shape))
    return whole, np.stack([whole + apart, whole - apart], axis=1)


def test_the_congruence_is_that_of_a_new_cohort():
    rng = np.random.default_rng(0)
    truth, noise = rng.standard_normal((2000, 4)), np.array([0.1, 0.25, 0.45, 0.7])
    whole, parts = estimates(truth, noise, rng)
    found = stability(whole, parts)
    real = congruence(estimates(truth, noise, rng)[0], whole)
    # Splits of one cohort share its error, which then looks like signal. That is second order.
    np.testing.assert_allclose(found["congruence"], real, atol=0.04)
    assert found["stable"].to_numpy().tolist() == [True, True, False, False]
    assert findings(found) == ["Factors 1, 2 are stable; 3, 4 are not."]


def test_factors_that_turn_within_a_stable_space():
    rng = np.random.default_rng(1)
    whole, parts = estimates(rng.standard_normal((300, 4)), np.array([0.1, 0.1, 1.5, 0.1]), rng)
    for place in np.ndindex(parts.shape[:2]):
        angle = (-1) ** place[1] * rng.uniform(0.3, 0.7)
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        parts[place][:, [1, 3]] = parts[place][:, [1, 3]] @ turn
    found = stability(whole, parts)
    assert found["space"].to_numpy().tolist() == [0, 1, 0, 1]
    assert found["space_congruence"].sel(factor=2) > 0.98
    first, second = findings(found)
    assert first == "Factor 1 is stable; 2–4 are not."
    assert second.startswith("Factors 2, 4 span a stable space")


def test_halves_that_agree_on_another_factor_say_nothing_for_this_one():
    rng = np.random.default_rng(2)
    _, parts = estimates(rng.standard_normal((200, 1)), 0.05, rng)
    found = stability(rng.standard_normal((200, 1)), parts)
    assert found["congruence"].item() < 0.3
    assert findings(found)[0].startswith("No factor is stable")


def test_an_empty_factor_is_unstable():
    assert not stability(np.zeros((5, 2)), np.zeros((3, 2, 5, 2)))["stable"].any()


@pytest.mark.parametrize("splits", [3, 10])
def test_intervals_of_a_mean_cover(splits):
    rng = np.random.default_rng(3)
    values = rng.standard_normal((60, 20_000))
    members = halves(np.ones(60, int), splits, rng).reshape(-1, 60)
    estimate, parts = values.mean(axis=0), members @ values / 30
    _, lower, upper = widened(estimate[None], parts, 0.95)
    assert np.mean((lower < 0) & (upper > 0)) == pytest.approx(0.95, abs=0.012)
    assert np.mean(sure_of_sign(estimate, parts) > 0.8) == pytest.approx(0.2, abs=0.02)


def test_a_wider_posterior_is_kept_and_a_missing_half_left_out():
    bounds, values = np.array([[0.0, 0.0], [-9, -0.1], [0.1, 0.1]]), np.array([1, -1, 5, np.nan])
    found = widened(bounds, np.c_[values, values], 0.5)
    np.testing.assert_allclose(found, [[0, 0], [-9, -1], [1, 1]])


@pytest.mark.parametrize("n", [6, 7, 41])
def test_halves_are_complementary_and_alike(n):
    rng = np.random.default_rng(n)
    visits = rng.integers(1, 12, n)
    members = halves(visits, 30, rng)
    assert (members.sum(axis=1) == 1).all()
    assert np.ptp(members.sum(axis=2), axis=1).max() <= 1
    assert np.ptp(members @ visits, axis=1).max() <= visits.max()
    assert len(np.unique(members[:, 0], axis=0)) > 5
