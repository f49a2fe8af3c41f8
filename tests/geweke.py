"""Geweke's (2004) joint-distribution test, for any part of the sweep.

Alternating "simulate the data" with a sweep leaves the joint distribution of the unknowns and the
data unchanged only if every step is right. The study has missing cells, a tie in time and a mean
that is not zero. It has three factors, since with two a shear has no cross terms.
"""

from itertools import combinations

import attrs
import numpy as np
from scipy.stats import rankdata

from dfa4sil.inference.chain import State
from dfa4sil_plugins.priors import SpikeSlab
from dfa4sil_plugins.residuals import Drift, Intercept, White
from support import dense_prior, dense_residuals, ragged_chain, residual_trend

P, K, BATCHES = 3, 3, 40
SHAPE, RATE = 4.0, 3.0
# The largest of about 60 z-scores passes this about once in 200 runs.
BOUND = 4.4
PRIOR = SpikeSlab(included_count=3, excluded_count=2, slab_shape=SHAPE, slab_rate=RATE / 2)
RESIDUALS = {
    "intercept": Intercept(SHAPE, RATE, SHAPE, RATE),
    "white": White(SHAPE, RATE),
    "drift": Drift(floor=0.5, rate_weight=2, steps=2),
}
FIRST, SECOND = np.array(list(combinations(range(K), 2))).T


class Joint:
    """The model written as a simulation, beside a chain that should agree with it.

    For another likelihood, override `show`; for more unknowns, `from_prior` and `statistics`.
    """

    def __init__(self, residual, seed=2004, sizes=(1, 2, 2, 3, 2), level=0.0, **plugins):
        self.rng, self.residual = np.random.default_rng(seed), residual
        plugins = {"prior": PRIOR, "residual": residual} | plugins
        self.chain = chain = ragged_chain(self.rng, sizes=sizes, p=P, k=K, **plugins)
        # A small mean and a large nugget keep the chain mixing, and so the test sharp.
        kernel = np.array(chain.hyperparameters.kernel)
        kernel[:K], kernel[-K:] = (1.3, -1.2, 1.1), -1.0
        mean = np.array([[0.5, -0.4, 0.3], [0.3, 0.2, -0.2]])
        mean[0] += level
        chain.adopt(attrs.evolve(chain.hyperparameters, kernel=kernel, mean=mean))
        self.mean, covariance = dense_prior(chain)
        self.root, self.ragged = np.linalg.cholesky(covariance), chain.process.ragged
        self.whitener = np.linalg.inv(self.root)

    def from_prior(self):
        rng = self.rng
        share, slab = rng.beta(3, 2, K), RATE / 2 / rng.gamma(SHAPE, size=K)
        loadings = (rng.random((P, K)) < share) * rng.normal(0, np.sqrt(slab), (P, K))
        residual = {name: RATE / rng.gamma(SHAPE, size=P) for name in self.chain.state.residual}
        if "drift_rate" in residual:
            # The density v^(−1/2)·exp(−v/2 − 1/(2v)) is that of one over an inverse Gaussian.
            residual = {name: 1 / rng.wald(1, 1, P) for name in residual}
            residual["level"], residual["slope"] = rng.normal(0, 0.5, (2, P))
            spread = np.sqrt(0.5 / rng.gamma(3.0))
            centre = rng.normal(0, spread / 2**0.5)
            residual["drift_rate"] = 3.0 * np.exp(rng.normal(centre, spread, P))
        factors = (self.mean + self.root @ rng.standard_normal(len(self.mean))).reshape(-1, K)
        prior = {"inclusion_rate": share, "slab_variance": slab}
        return State(factors, loadings, prior, residual)

    def simulate(self, state):
        """Gaussian values for every cell, (visits, P), given the unknowns."""
        roots = np.linalg.cholesky(dense_residuals(self.chain, state.residual))
        noise = roots @ self.rng.standard_normal((P, len(self.ragged.times), 1))
        trend = residual_trend(self.residual, state.residual, self.ragged.times)
        return state.factors @ state.loadings.T + noise[:, :, 0].T + trend

    def show(self, values):
        """Make these the chain's data."""
        self.ragged.values[:] = values * self.ragged.observed
        self.ragged.sums[:] = np.add.reduceat(self.ragged.values, self.ragged.offsets[:-1])

    def statistics(self, state):
        y, loadings = state.factors, state.loadings
        logs = np.array(
            [v if n in ("level", "slope") else np.log(v) for n, v in state.residual.items()]
        )
        white = (self.whitener @ (y.ravel() - self.mean)).reshape(-1, K)
        return np.concatenate(
            [
                *(y.mean(axis=0), (y**2).mean(axis=0), y[0], y[1] * y[2], y[-1] * y[-2]),
                *((y.T @ y)[FIRST, SECOND], (loadings.T @ loadings)[FIRST, SECOND]),
                *((white**2).mean(axis=0), [np.mean(white**2)]),
                *((loadings != 0).mean(axis=0), np.abs(loadings).mean(axis=0), loadings[0]),
                [np.mean((loadings != 0).all(axis=1))],
                np.abs(loadings).mean(axis=0) * np.abs(y).mean(axis=0),
                *(state.prior["inclusion_rate"], np.log(state.prior["slab_variance"])),
                *(logs.mean(axis=1), (logs**2).mean(axis=1)),
            ]
        )

    def largest_z(self, sweeps):
        """How far, in standard errors, the chain's statistics are from the prior's."""
        chain, visited = self.chain, []
        direct = np.array([self.statistics(self.from_prior()) for _ in range(sweeps // 2)])
        chain.state = self.from_prior()
        for _ in range(sweeps):
            self.show(self.simulate(chain.state))
            chain.sweep()
            visited.append(self.statistics(chain.state))
        batches = np.reshape(visited, (BATCHES, sweeps // BATCHES, -1)).mean(axis=1)
        error = np.sqrt(batches.var(axis=0, ddof=1) / BATCHES + direct.var(axis=0) / len(direct))
        return np.abs((batches.mean(axis=0) - direct.mean(axis=0)) / error).max()

    def largest_z_of_moves(self, starts, repeats=5):
        """The same for the shears and rescalings alone, which the rest of a sweep soon covers up.

        Each start is an exact draw of the unknowns and the data, so the moves must leave the
        distribution of any statistic as it was. Repeating them compounds a fault. The statistics
        are ranked, since a fault can throw a few starts so far that they swamp the standard error.
        """
        chain, weighting, pairs = self.chain, self.chain.weighting, []

        def measured(state):
            precision, score = weighting.for_loadings(state.factors)
            misfit = np.vdot(weighting.weighted, weighting.values)
            misfit -= 2 * np.vdot(state.loadings, score)
            misfit += np.einsum("ga,gab,gb->", state.loadings, precision, state.loadings)
            return np.append(self.statistics(state), misfit), precision, score

        for _ in range(starts):
            state = self.from_prior()
            self.show(self.simulate(state))
            weighting.update(state.residual)
            (before, precision, score), prior = measured(state), state.prior
            for _ in range(repeats):
                prior = chain.move(state.factors, state.loadings, precision, score, prior)
            pairs += [before, measured(attrs.evolve(state, prior=prior))[0]]
        ranks = rankdata(pairs, axis=0)
        changes = ranks[1::2] - ranks[::2]
        error = changes.std(axis=0, ddof=1) / np.sqrt(starts) + 1e-12
        return np.abs(changes.mean(axis=0) / error).max()
