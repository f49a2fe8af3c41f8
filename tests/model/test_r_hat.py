import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from dfa4sil.model.r_hat import r_hat_and_ess


@pytest.mark.parametrize("length", [101, 400])
def test_agrees_with_arviz(length):
    rng = np.random.default_rng(length)
    noise = rng.standard_normal((4, length))
    sticky = lfilter([1], [1, -0.9], noise)
    cases = [
        noise,
        sticky,
        lfilter([1], [1, 0.5], noise),
        noise + np.arange(4)[:, None],
        noise * np.arange(1, 5)[:, None],
        np.where(sticky > 3, noise, 0.0),
    ]
    r_hat, ess = r_hat_and_ess(np.stack(cases, axis=-1))
    assert_allclose(r_hat, [array_stats.rhat(x) for x in cases], rtol=1e-4)
    assert_allclose(ess, [array_stats.ess(x, method="bulk") for x in cases], rtol=0.02)


def test_a_loading_that_is_always_zero_has_converged():
    assert r_hat_and_ess(np.zeros((2, 10, 1))) == ([1.0], [20.0])


def test_chains_stuck_at_different_values_have_not():
    assert r_hat_and_ess(np.arange(2.0)[:, None, None] * np.ones((2, 10, 1)))[0] > 100
