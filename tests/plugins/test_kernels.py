import numpy as np
import pytest
from scipy.special import gamma, kv

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.testing import check_kernel
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.kernels import (
    ConvolutionProcess,
    Coregionalisation,
    DelayedConvolution,
    Independent,
)

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
LAGS, OPPOSED = np.array([-0.3, -0.05, 0.0, 0.1, 0.45]), 1.4 * np.eye(3) - 0.4
NOISE_TIMES = np.linspace(-6, 6, 24001)
VISITS = RandomVisits(span=50, step=1)


def scattered(kernel, k=3):
    rng = np.random.default_rng(0)
    return {n: v + rng.standard_normal(v.shape) for n, v in kernel.initial(np.eye(k)).items()}


def convolved(log_precision, delay):
    """The covariance of one white noise smoothed by a filter of unit energy for each factor."""

    def filters(t):
        offsets = t - delay[:, None] - NOISE_TIMES
        h = np.exp(-0.5 * np.exp(log_precision)[:, None] * offsets**2)
        return h / np.linalg.norm(h, axis=1, keepdims=True)

    return np.array([filters(0.2 + lag) @ filters(0.2).T for lag in LAGS])


@pytest.mark.parametrize("shared", [1, 3])
@pytest.mark.parametrize("cls", [ConvolutionProcess, DelayedConvolution])
def test_convolution_processes_match_numerical_convolution(cls, shared):
    kernel = cls(shared=shared)
    parameters = scattered(kernel)
    delay = kernel.describe(parameters, 1.0).get("delay", np.zeros((3, 3)))[:, 0]
    wanted, left = 0.0, np.ones(3)
    for angle, log_precision in zip(
        *np.atleast_2d(parameters["angle"], parameters["shared"]), strict=True
    ):
        amplitude, left = left * np.sin(angle), left * np.cos(angle)
        wanted += np.outer(amplitude, amplitude) * convolved(log_precision, delay)
    wanted += np.diag(left**2) * convolved(parameters["own"], np.zeros(3))
    np.testing.assert_allclose(kernel.covariance(parameters, LAGS, 0 * LAGS), wanted, atol=1e-10)


def test_independent_matches_numerical_convolution():
    parameters = scattered(Independent())
    wanted = np.eye(3) * convolved(parameters["own"], np.zeros(3))
    np.testing.assert_allclose(
        Independent().covariance(parameters, LAGS, 0 * LAGS), wanted, atol=1e-10
    )


@pytest.mark.parametrize(
    ("shape", "nu"),
    [("matern12", 0.5), ("matern32", 1.5), ("matern52", 2.5), ("squared_exponential", None)],
)
def test_lmc_has_the_textbook_shapes_in_the_users_unit(shape, nu):
    kernel, lags = Coregionalisation(shape=shape), np.array([-0.3, 0.01, 0.1])
    parameters = scattered(kernel)
    described, wanted = kernel.describe(parameters, 40.0), 0.0
    for q in (1, 2):
        d = 40 * np.abs(lags) / described[f"length_scale_{q}"]
        if nu is None:
            curve = np.exp(-0.5 * d**2)
        else:
            x = np.sqrt(2 * nu) * d
            curve = 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
        wanted += np.outer(curve, described[f"fraction_{q}"])
    found = np.einsum("maa->ma", kernel.covariance(parameters, lags, 0 * lags))
    np.testing.assert_allclose(found, wanted, atol=1e-12)
    assert described["length_scale_1"] > described["length_scale_2"]


def test_lmc_starts_at_any_correlation_matrix():
    matrix, zero = np.corrcoef(np.random.default_rng(0).standard_normal((6, 8))), np.zeros(1)
    kernel = Coregionalisation()
    found = kernel.covariance(kernel.initial(matrix), zero, zero)[0]
    np.testing.assert_allclose(found, matrix, atol=0.011)


@pytest.mark.parametrize("kernel", [ConvolutionProcess(), DelayedConvolution(shared=2)])
@pytest.mark.parametrize("k", [2, 4])
def test_uncorrelated_factors_do_not_start_on_a_saddle(kernel, k):
    start, zero = kernel.initial(np.eye(k)), np.zeros(1)
    np.testing.assert_allclose(kernel.covariance(start, zero, zero)[0], np.eye(k), atol=1e-12)
    slope = kernel.gradient(start, zero, zero, 1 - np.eye(k)[None])["angle"]
    assert (np.abs(np.atleast_2d(slope)).max(axis=1) > 0.5).all()


@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(DelayedConvolution(shared=3), marks=pytest.mark.slow),
        Coregionalisation(components=1, shape="matern12", nugget=False),
        Coregionalisation(components=3, shape="matern52"),
        Coregionalisation(shape="squared_exponential"),
    ],
    ids=repr,
)
def test_gradients_and_the_other_checks_hold_for_other_settings(kernel):
    assert "the gradient" in check_kernel(kernel)


def fitted(covariance, k, kernel):
    design = Design(n_subjects=200, n_factors=k, visits=VISITS, kernel=covariance)
    study, truth = dfa4sil.simulate(design, seed=1)
    short = {"chains": 1, "draws": 20, "warmup": 10, "max_sweeps": 20, "workers": 1}
    fit = dfa4sil.fit(study, k, kernel=kernel, engine=StEM(iterations=30), seed=1, **short)
    return fit.align_to(truth)


@pytest.mark.parametrize("kernel", ["lmc", ConvolutionProcess(shared=2)], ids=str)
def test_three_mutually_negative_factors(kernel):
    fit = fitted(lambda s, t: np.exp(-0.005 * (s - t) ** 2)[:, None, None] * OPPOSED, 3, kernel)
    errors = (fit.cross_correlation()["estimate"].to_numpy() - OPPOSED)[np.triu_indices(3, 1)]
    assert np.abs(errors).mean() < 0.07


def test_a_delay_that_hides_the_correlation_at_lag_0():
    def covariance(s, t):
        lags = (s - t)[:, None, None] - np.array([[0, -10], [10, 0]])
        return np.exp(-0.5 * (lags / 4) ** 2) * [[1, -0.7], [-0.7, 1]]

    fit = fitted(covariance, 2, "cp_delay")
    delay = fit.kernel()["delay"].sel(factor=2, other_factor=1).item()
    assert delay == pytest.approx(10, rel=0.2)
    by_lag = fit.cross_correlation(np.arange(-20, 21))["estimate"].sel(factor=2, other_factor=1)
    assert by_lag.idxmin() == round(delay)


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (ConvolutionProcess, {"shared": 0}),
        (Coregionalisation, {"components": 1.5}),
        (Coregionalisation, {"shape": "matern"}),
    ],
)
def test_bad_settings_are_named(cls, settings):
    with pytest.raises(Dfa4silError, match=f"{cls.__name__}\\({next(iter(settings))}=\\)"):
        cls(**settings)
