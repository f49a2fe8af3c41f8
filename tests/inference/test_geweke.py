"""Geweke's (2004) joint-distribution test of the whole sweep.

Alternating "simulate the data" with a sweep leaves the prior unchanged only if every step of the
sweep is right. The study has missing cells, a tie in time and a mean that is not zero.
"""

import attrs
import numpy as np
import pytest

from dfa4sil.inference.chain import State
from dfa4sil_plugins.priors import SpikeSlab
from dfa4sil_plugins.residuals import Drift, Intercept, White
from support import dense_prior, dense_residuals, ragged_chain, residual_trend

P, K, BATCHES = 3, 2, 40
SHAPE, RATE = 4.0, 3.0
# The largest of about 40 z-scores passes this less than once in 200 runs.
BOUND = 4.3
PRIOR = SpikeSlab(included_count=3, excluded_count=2, slab_shape=SHAPE, slab_rate=RATE / 2)
RESIDUALS = {
    "intercept": Intercept(SHAPE, RATE, SHAPE, RATE),
    "white": White(SHAPE, RATE),
    "drift": Drift(floor=0.5, rate_weight=2, steps=2),
}


def from_prior(chain, mean, root, rng):
    share, slab = rng.beta(3, 2, K), RATE / 2 / rng.gamma(SHAPE, size=K)
    loadings = (rng.random((P, K)) < share) * rng.normal(0, np.sqrt(slab), (P, K))
    residual = {name: RATE / rng.gamma(SHAPE, size=P) for name in chain.state.residual}
    if "drift_rate" in residual:
        # The density v^(−1/2)·exp(−v/2 − 1/(2v)) is that of one over an inverse Gaussian.
        residual = {name: 1 / rng.wald(1, 1, P) for name in residual}
        residual["level"], residual["slope"] = rng.normal(0, 0.5, (2, P))
        spread = np.sqrt(0.5 / rng.gamma(3.0))
        residual["drift_rate"] = 3.0 * np.exp(rng.normal(rng.normal(0, spread / 2**0.5), spread, P))
    factors = (mean + root @ rng.standard_normal(len(mean))).reshape(-1, K)
    return State(factors, loadings, {"inclusion_rate": share, "slab_variance": slab}, residual)


def statistics(state):
    y, loadings = state.factors, state.loadings
    logs = np.array(
        [v if n in ("level", "slope") else np.log(v) for n, v in state.residual.items()]
    )
    return np.concatenate(
        [
            *(y.mean(axis=0), (y**2).mean(axis=0), y[0], y[1] * y[2], y[-1] * y[-2]),
            [np.mean(y[:, 0] * y[:, 1]), np.mean(loadings[:, 0] * loadings[:, 1])],
            *((loadings != 0).mean(axis=0), np.abs(loadings).mean(axis=0), loadings[0]),
            [np.mean((loadings != 0).all(axis=1))],
            np.abs(loadings).mean(axis=0) * np.abs(y).mean(axis=0),
            *(state.prior["inclusion_rate"], np.log(state.prior["slab_variance"])),
            *(logs.mean(axis=1), (logs**2).mean(axis=1)),
        ]
    )


def largest_z(residual, sweeps, plant=None):
    rng = np.random.default_rng(2004)
    chain = ragged_chain(rng, sizes=(1, 2, 2, 3, 2), p=P, k=K, prior=PRIOR, residual=residual)
    # A small mean and a large nugget keep the chain mixing, and so the test sharp.
    kernel = np.array(chain.hyperparameters.kernel)
    kernel[:K], kernel[-K:] = (0.9, -0.8), -1.0
    mean = np.array([[0.5, -0.4], [0.3, 0.2]])
    chain.adopt(attrs.evolve(chain.hyperparameters, kernel=kernel, mean=mean))
    mean, covariance = dense_prior(chain)
    root, ragged = np.linalg.cholesky(covariance), chain.process.ragged
    direct = np.array([statistics(from_prior(chain, mean, root, rng)) for _ in range(sweeps // 2)])

    chain.state, visited = from_prior(chain, mean, root, rng), []
    if plant:
        plant(chain)
    for _ in range(sweeps):
        noise = np.linalg.cholesky(dense_residuals(chain)) @ rng.standard_normal(
            (P, len(ragged.times), 1)
        )
        values = chain.state.factors @ chain.state.loadings.T + noise[:, :, 0].T
        values += residual_trend(residual, chain.state.residual, ragged.times)
        ragged.values[:] = values * ragged.observed
        ragged.sums[:] = np.add.reduceat(ragged.values, ragged.offsets[:-1])
        chain.sweep()
        visited.append(statistics(chain.state))
    batches = np.reshape(visited, (BATCHES, sweeps // BATCHES, -1)).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / BATCHES + direct.var(axis=0) / len(direct))
    return np.abs((batches.mean(axis=0) - direct.mean(axis=0)) / error).max()


@pytest.mark.parametrize("residual", RESIDUALS)
def test_sweep_keeps_the_joint_distribution(residual):
    assert largest_z(RESIDUALS[residual], 16_000) < BOUND


def test_fails_when_the_mean_is_left_out_as_in_the_paper():
    assert largest_z(RESIDUALS["intercept"], 2000, lambda chain: chain._pull.fill(0)) > BOUND


def test_sweep_is_right_for_a_prior_that_does_not_name_its_slab(monkeypatch):
    monkeypatch.setattr(SpikeSlab, "slab", lambda self: None)
    assert largest_z(RESIDUALS["white"], 8000) < BOUND


def test_fails_when_the_rescaling_has_a_wrong_jacobian(monkeypatch):
    monkeypatch.setattr(SpikeSlab, "slab", lambda self: ("slab_variance", SHAPE + 1, RATE / 2))
    assert largest_z(RESIDUALS["intercept"], 6000) > BOUND


def test_fails_when_the_variances_count_a_subject_too_many():
    def plant(chain):
        chain.process.ragged.count_groups[2][-1] += 1

    assert largest_z(RESIDUALS["intercept"], 2000, plant) > BOUND
