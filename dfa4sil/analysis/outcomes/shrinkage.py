"""A generalised linear model with many columns, each shrunk as far as the data warrant.

Coefficient j of block b has a horseshoe prior (Carvalho, Polson and Scott, 2010), lighter in tail,

    w_j ~ N(0, s_b·λ_j²),  λ_j ~ half-t with 2 degrees of freedom,

with λ on a grid. So a few columns may carry the outcome, as with the lasso, or many, as with
ridge regression. Each s_b maximises the marginal likelihood (MacKay, 1992), which turns a useless
block off. The posterior is found by expectation propagation on the likelihood's quadratic
approximation: each prior is replaced by a normal site that gives the same mean and variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular
from scipy.special import softmax

from dfa4sil.interfaces import Array, Integers

# From η and the degrees of freedom used, the log-likelihood's slope and curvature in each η.
Family = Callable[[Array, float], tuple[Array, Array]]

DRAWS = 200
_HORSESHOE = 4.0 ** np.arange(-3, 7)
# The prior variances of an intercept, which is column 0, and of the other columns of block 0.
_INTERCEPT, _COVARIATE = 100.0, 4.0
# The variance that a block adds to η at the start, and the degrees of freedom that this guess has.
_GUESS, _GUESS_WEIGHT = 0.3, 0.05
_MOST_STEPS, _TOLERANCE = 40, 0.01


class Weights(NamedTuple):
    """The posterior mean and then `DRAWS` draws, (1 + DRAWS, columns), and the df that it used."""

    values: Array
    freedom: float


def shrink(
    x: Array, blocks: Integers, family: Family, *, sparse: bool = True, seed: int = 0
) -> Weights:
    """The coefficients of x, whose block 0 is hardly shrunk. Unless `sparse`, priors are normal."""
    grid = _HORSESHOE if sparse else np.ones(1)
    log_prior = np.log(np.sqrt(grid) / (1 + grid) ** 1.5)
    free = blocks > 0
    own = np.unique(blocks[free], return_inverse=True)[1]
    usual = softmax(log_prior) @ grid
    scale = guess = _GUESS / usual / np.bincount(own, x.var(axis=0)[free])
    site_mean, site_variance = np.zeros(len(blocks)), np.full(len(blocks), _COVARIATE)
    site_variance[0], site_variance[free] = _INTERCEPT, scale[own] * usual
    eta, freedom = np.zeros(len(x)), 0.0
    for _ in range(_MOST_STEPS):
        slope, curvature = family(eta, freedom)
        root = np.sqrt(np.maximum(curvature, 1e-12))
        system = _System(x, root, site_variance)
        shift = system.solve(root * (eta - x @ site_mean) + slope / root)
        mean, learnt = site_mean + shift, system.learnt()
        step, freedom = x @ mean - eta, float(learnt.sum())
        # Far from the optimum the quadratic misleads, and an exponential would overflow.
        eta = eta + step / max(1.0, np.abs(step).max() / 3)
        if np.sqrt(np.mean(step**2)) < _TOLERANCE * max(eta.std(), 0.1):
            break

        # The cavity: what the data alone say of each coefficient, given the others' sites.
        learnt = np.clip(learnt[free], 1e-12, 1 - 1e-9)
        centre = site_mean[free] + shift[free] / learnt
        variance = site_variance[free] * (1 - learnt) / learnt
        for _ in range(2):
            total = scale[own, None] * grid + variance[:, None]
            kept = scale[own, None] * grid / total
            chance = softmax(log_prior - 0.5 * (np.log(total) + centre[:, None] ** 2 / total), 1)
            share = (chance * kept).sum(axis=1)
            found = np.bincount(own, (chance * kept / total).sum(axis=1) * centre**2)
            found += _GUESS_WEIGHT * guess / scale
            scale = scale * np.sqrt(found / (np.bincount(own, share) + _GUESS_WEIGHT))
        # The posterior's variance over the cavity's. Sites go half way, and keep a precision.
        ratio = share + centre**2 / variance * ((chance * kept**2).sum(axis=1) - share**2)
        ratio = (np.minimum(ratio, 0.99) + learnt) / 2
        site_variance[free] = variance * ratio / (1 - ratio)
        site_mean[free] = ((share * centre + mean[free]) / 2 - ratio * centre) / (1 - ratio)
    draws = system.deviations(np.random.default_rng(seed))
    return Weights(mean + np.vstack([np.zeros(len(mean)), draws]), freedom)


class _System:
    """Ridge regression on A = diag(root)·x·diag(√variance), solved in the smaller dimension."""

    def __init__(self, x: Array, root: Array, variance: Array) -> None:
        self.sd, self.wide = np.sqrt(variance), x.shape[0] < x.shape[1]
        self.a = a = x * root[:, None]
        a *= self.sd
        gram = a @ a.T if self.wide else a.T @ a
        self.factor = cho_factor(gram + np.eye(len(gram)), lower=True, check_finite=False)

    def _ridge(self, targets: Array) -> Array:
        if self.wide:
            return self.a.T @ cho_solve(self.factor, targets)
        return cho_solve(self.factor, self.a.T @ targets)

    def solve(self, targets: Array) -> Array:
        return self.sd * self._ridge(targets)

    def learnt(self) -> Array:
        """The share of each coefficient's prior variance that the data remove."""
        if self.wide:
            return (solve_triangular(self.factor[0], self.a, lower=True) ** 2).sum(axis=0)
        return 1 - (np.tril(lapack.dtrtri(self.factor[0], lower=True)[0]) ** 2).sum(axis=0)

    def deviations(self, rng: np.random.Generator) -> Array:
        """Draws about the posterior mean. If wide, as by Bhattacharya and others (2016)."""
        if not self.wide:
            normal = rng.standard_normal((len(self.sd), DRAWS))
            return self.sd * solve_triangular(self.factor[0], normal, trans="T", lower=True).T
        prior, noise = (rng.standard_normal((size, DRAWS)) for size in self.a.shape[::-1])
        return self.sd * (prior - self._ridge(self.a @ prior + noise)).T
