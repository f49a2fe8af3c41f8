import attrs
import numpy as np
import pytest
from scipy.special import expit, softmax

import dfa4sil
from dfa4sil.model.factors.covariance import PRIOR_SD
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.testing._recovery import chain_at
from dfa4sil_plugins.engines import Bayes

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
SHORT = {"chains": 2, "draws": 100, "warmup": 50, "max_sweeps": 100, "seed": 1}


@pytest.fixture
def chain():
    """One factor, held at its true values, for 20 subjects with the same five visits."""
    design = Design(
        n_subjects=20,
        visits=(0, 0.05, 0.2, 0.5, 1),
        loadings=np.ones((3, 1)),
        kernel="independent",
        nugget=0.3,
        factor_mean=lambda t, rows: np.full((len(t), 1), 0.5),
    )
    study, truth = dfa4sil.simulate(design, seed=1)
    chain = chain_at(study, np.ones((3, 1)), 0, kernel="independent")
    chain.state = attrs.evolve(chain.state, factors=truth.factors.to_numpy().copy())
    return chain


@pytest.mark.slow
def test_the_draws_match_a_posterior_written_out_in_full(chain):
    y, times = chain.factors.reshape(20, 5), np.array([0, 0.05, 0.2, 0.5, 1])
    grid = np.meshgrid(np.linspace(-2, 22, 97), np.linspace(-22, 18, 101), indexing="ij")
    log_b, logit = (axis.reshape(-1, 1, 1) for axis in grid)
    smooth = np.exp(-0.25 * np.exp(log_b) * (times[:, None] - times) ** 2)
    nugget = 1e-6 + expit(logit)
    covariance = (1 - nugget) * smooth + nugget * np.eye(5)
    means = np.linspace(-0.5, 1.5, 41)
    scatters = np.array([(y - c).T @ (y - c) for c in means])
    heights = -0.5 * np.einsum("gij,cij->gc", np.linalg.inv(covariance), scatters)
    heights -= 10 * np.linalg.slogdet(covariance)[1][:, None] + means**2 / 50
    distance = (log_b - np.log(50)) ** 2 + (logit - np.log(0.05 / 0.95)) ** 2
    weights = softmax(heights - distance[:, 0] / (2 * PRIOR_SD**2)).ravel()

    def summaries(log_b, nugget, mean):
        values = np.array(np.broadcast_arrays(np.tanh(log_b - 4), nugget, mean)).reshape(3, -1)
        return np.vstack([values, values**2, values[0] * values[1]])

    wanted = summaries(log_b[:, 0], nugget[:, 0], means) @ weights
    engine, draws = Bayes(leapfrogs=3), []
    for chain.iteration in range(3100):
        engine.resample(chain, chain.iteration < 100)
        draws.append([*chain.hyperparameters.kernel, chain.hyperparameters.mean.item()])
    log_b, logit, mean = np.array(draws[100:]).T
    batches = summaries(log_b, expit(logit), mean).reshape(7, 30, -1).mean(axis=2)
    error = batches.std(axis=1) / np.sqrt(30)
    assert (np.abs(batches.mean(axis=1) - wanted) < 4 * error).all()
    assert error.max() < 0.025


def test_nothing_adapts_after_the_warm_up(chain):
    for chain.iteration in range(25):
        Bayes().resample(chain, True)
    tuned = {name: value.copy() for name, value in chain.memory.items()}
    assert tuned["log_step"] != np.log(0.5)
    for chain.iteration in range(25, 50):
        Bayes().resample(chain, False)
    np.testing.assert_equal(chain.memory, tuned)


@pytest.mark.slow
def test_correlations_and_delays_have_intervals_whatever_the_workers():
    def covariance(s, t):
        lags = (s - t)[:, None, None] - np.array([[0, -3], [3, 0]])
        return np.exp(-0.5 * (lags / 5) ** 2) * [[1, 0.7], [0.7, 1]]

    design = Design(n_subjects=160, visits=RandomVisits(span=30, step=1), kernel=covariance)
    study, truth = dfa4sil.simulate(design, seed=1)
    one, two = (
        dfa4sil.fit(study, 2, engine="bayes", kernel="cp_delay", workers=w, **SHORT) for w in (1, 2)
    )
    assert one.posterior.equals(two.posterior)
    fit = one.align_to(truth)
    assert fit.loadings()["estimate"].shape == (30, 2)
    peak = fit.cross_correlation(3, level=0.999).sel(factor=2, other_factor=1)
    assert 0.4 < peak["lower"] < 0.7 < peak["upper"] < 0.9
    delay = fit.kernel(level=0.999).sel(factor=2, other_factor=1)
    assert 0 < delay["delay_lower"] < 3 < delay["delay_upper"] < 6
