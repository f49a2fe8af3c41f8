import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from dfa4sil.interfaces import Hyperparameters, Kernel
from dfa4sil.model.factors.covariance import PRIOR_SD
from dfa4sil.runtime.threads import Threads
from dfa4sil_plugins.kernels import ConvolutionProcess
from support import dense_prior, ragged_chain


@attrs.frozen
class Growing(Kernel):
    """Not stationary, and with no gradient of its own."""

    name = "growing"

    def initial(self, correlation):
        return {"mixing": np.linalg.cholesky(correlation), "growth": np.zeros(())}

    def covariance(self, parameters, s, t):
        shape = np.exp(parameters["growth"] * (s + t) - 3 * np.abs(s - t))
        return shape[:, None, None] * (parameters["mixing"] @ parameters["mixing"].T)


KERNELS = [ConvolutionProcess(), Growing(), Growing(nugget=False)]
MANY = (2, 3, 3, *[4, 6, 7] * 20)


def dense_objective(chain, factors, at):
    process = chain.process
    value = multivariate_normal.logpdf(factors.ravel(), *dense_prior(chain, at))
    value += factors.size / 2 * np.log(2 * np.pi) - np.sum(at.mean**2) / 50
    value -= np.sum((at.kernel - process.covariance.centre) ** 2) / (2 * PRIOR_SD**2)
    return value - process.penalty * process.covariance.roughness(at.kernel)


def from_prior(chain):
    mean, covariance = dense_prior(chain)
    draw = mean + np.linalg.cholesky(covariance) @ chain.rng.standard_normal(len(mean))
    return draw.reshape(chain.factors.shape)


def central_differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([function(point + e) - function(point - e) for e in shifts]) / (2 * step)


@pytest.mark.parametrize("kernel", KERNELS)
def test_objective_is_the_ragged_gaussian_density(kernel):
    chain = ragged_chain(np.random.default_rng(0), kernel=kernel, penalty=0.01)
    assert chain.process.covariance.stationary == isinstance(kernel, ConvolutionProcess)
    y, at = from_prior(chain), chain.hyperparameters
    scaled = attrs.evolve(at, scale=np.array([0.5, 1, 2]))
    assert chain.log_likelihood(y[None], scaled) == pytest.approx(
        [dense_objective(chain, y, scaled)]
    )
    value = chain.log_posterior(at.kernel, chain.moments(y[None]))[0]
    assert value == pytest.approx(dense_objective(chain, y, at))


@pytest.mark.parametrize("kernel", KERNELS[:2])
@pytest.mark.parametrize("sizes", [(1, 3, 3, 5, 2), MANY], ids=["every lag", "interpolated"])
def test_gradient_against_finite_differences(kernel, sizes):
    chain = ragged_chain(np.random.default_rng(1), sizes=sizes, kernel=kernel, penalty=0.01)
    process, at, y = chain.process, chain.hyperparameters, from_prior(chain)
    assert (process.patterns.knots is not None) == (sizes == MANY and process.covariance.stationary)
    scale, scatters = np.array([0.8, 1, 1.3]), process.scatters(chain.moments(y[None]), at.mean)

    def objective(x):
        return chain.log_likelihood(y[None], Hyperparameters(x[:-3], at.mean, np.exp(x[-3:])))[0]

    inverses = process.invert(at.kernel, scale, Threads())
    gradient = process.gradient(at.kernel, scale, inverses, scatters, Threads())
    expected = central_differences(objective, np.r_[at.kernel, np.log(scale)])
    assert_allclose(gradient, expected, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("costly", [False, True])
def test_maximiser_cannot_be_improved_by_a_general_optimiser(costly):
    chain = ragged_chain(np.random.default_rng(2), sizes=MANY, k=2, penalty=0.01)
    chain.process.costly = costly
    draws = np.array([1.5 * from_prior(chain) + 0.5 for _ in range(2)])
    best = chain.maximise(chain.moments(draws), tolerance=1e-6)

    def loss(x):
        at = Hyperparameters(x[:-6], x[-6:-2].reshape(2, 2), np.exp(x[-2:]))
        return -chain.log_likelihood(draws, at).mean()

    found = np.r_[best.kernel, best.mean.ravel(), np.log(best.scale)]
    assert loss(found) - minimize(loss, found, method="L-BFGS-B").fun < 1e-3
    assert_allclose(best.scale, 1.5, rtol=0.15)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_lift_is_a_power_of_the_correlations_determinant(kernel):
    chain = ragged_chain(np.random.default_rng(2), kernel=kernel)
    at, moments = chain.hyperparameters.kernel, chain.moments(from_prior(chain))

    def lift(x):
        return -3 * np.linalg.slogdet(chain.process.covariance.at_lag(x, 0.0) + np.eye(3) / 10)[1]

    plain, lifted = (chain.log_posterior(at, moments, lift=power) for power in (0, 3))
    assert lifted[0] - plain[0] == pytest.approx(lift(at))
    assert_allclose(lifted[1] - plain[1], central_differences(lift, at), atol=1e-4)


def test_adopting_moves_the_scale_into_the_loadings():
    chain = ragged_chain(np.random.default_rng(3))
    before, at, scale = chain.state, chain.hyperparameters, np.array([2, 0.5, 1])
    chain.adopt(attrs.evolve(at, scale=scale))
    assert_allclose(chain.state.loadings, before.loadings * scale)
    assert_allclose(chain.factors, before.factors / scale)
    assert_allclose(chain.hyperparameters.mean, at.mean / scale)


def test_information_is_the_variance_of_the_score():
    chain = ragged_chain(np.random.default_rng(4), sizes=(3, 3, 3, 3), k=2)
    kernel = chain.hyperparameters.kernel
    scores = [chain.log_posterior(kernel, chain.moments(from_prior(chain)))[1] for _ in range(1500)]
    data = np.diag(chain.information()) - 1 / PRIOR_SD**2
    assert_allclose(data, np.var(scores, axis=0), rtol=0.3, atol=0.01)


def test_a_warm_start_leaves_a_saddle():
    chain = ragged_chain(np.random.default_rng(5), sizes=MANY, k=2)
    at = chain.hyperparameters
    chain.adopt(attrs.evolve(at, kernel=np.r_[1.2, 1.2, 3, 3, at.kernel[4:]]))
    moments = chain.moments(from_prior(chain))
    chain.adopt(attrs.evolve(at, kernel=np.r_[0, 0, 3, 20, at.kernel[4:]]))
    for _ in range(10):
        chain.adopt(chain.maximise(moments))
    assert chain.process.covariance.at_lag(chain.hyperparameters.kernel, 0)[0, 1] > 0.6
