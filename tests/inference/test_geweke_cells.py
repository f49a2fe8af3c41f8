"""Geweke's test for each likelihood, for limits, effects and views, each shown able to fail."""

import attrs
import numpy as np
import pytest

from dfa4sil.inference.chain import Chain
from dfa4sil.model.loadings.view_prior import prior_by_view
from dfa4sil.model.observation.effects import Effects
from dfa4sil.model.observation.hidden_cells import Limits, Linked
from dfa4sil.model.observation.measurement import Cells, Part
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.specification import Model
from dfa4sil_plugins.likelihoods import Counts, StudentT
from geweke import BOUND, PRIOR, RATE, RESIDUALS, SHAPE, Joint, K, P

CASES = {
    "centres": ("intercept", None, False, 1),
    "effects": ("drift", None, False, 3),
    "limits": ("intercept", None, True, 1),
    "student_t": ("intercept", StudentT(4), False, 1),
    "student_t, white": ("white", StudentT(4), False, 1),
    "student_t, limits, drift": ("drift", StudentT(4), True, 2),
    "counts": ("intercept", Counts(depth=1), False, 1),
}
LOWER, UPPER, ORIGIN, SPREAD = -0.2, 1.5, 0.3, 0.5


class Measured(Joint):
    """The chain's own latent values are never shown to it: only what would be measured."""

    def __init__(self, residual, likelihood, censored, m, seed=2004):
        super().__init__(RESIDUALS[residual], seed)
        self.likelihood, self.censored = likelihood, censored
        self.heavy = isinstance(likelihood, StudentT)
        visits = len(self.ragged.times)
        columns = np.c_[np.ones(visits), np.arange(visits) % 3 == 0, self.rng.normal(size=visits)]
        self.design, self.sd = columns[:, :m], np.full((m, P), 0.6)
        self.sd[2:, 0] = 0.0
        self.effects, self.scales = 0 * self.sd, np.ones((visits, P))
        old, cells = self.chain, self.cells(np.full((visits, P), -1.0))
        model = Model(
            old.process, PRIOR, self.residual, cells, Effects(old.process, self.design, self.sd)
        )
        self.chain = Chain(model, old.state, old.hyperparameters, self.rng)
        self.sites = Sites.initial(cells)
        self.chain.measure(self.sites)

    def cells(self, latent):
        observed, hidden = self.ragged.observed, []
        if self.censored:
            sides = (1.0 * (latent > UPPER) - (latent < LOWER)) * observed
            at = tuple(map(np.ascontiguousarray, np.nonzero(sides)))
            hidden.append(Limits(*at, np.where(sides > 0, UPPER, LOWER)[at], sides[at]))
        if isinstance(self.likelihood, Counts):
            at = tuple(map(np.ascontiguousarray, np.nonzero(observed)))
            counts, ones = (
                self.likelihood.simulate(ORIGIN + SPREAD * latent[at], self.rng),
                1 + 0.0 * at[0],
            )
            hidden.append(Linked(*at, counts, ORIGIN * ones, SPREAD * ones, self.likelihood))
        heavy = [Part(self.likelihood, np.arange(P))] * self.heavy
        return Cells(np.where(observed, latent, np.nan), hidden, heavy, self.design)

    def from_prior(self):
        state, self.effects = super().from_prior(), self.rng.normal(0, self.sd)
        if self.heavy:
            self.scales = 4 / self.rng.chisquare(4, self.scales.shape)
        self.latent, self.fresh = self.simulate(state), True
        return state

    def simulate(self, state):
        """Given the chain's scales, so that they carry over from sweep to sweep."""
        noise = state.residual["noise_variance"]
        smooth = attrs.evolve(state, residual=state.residual | {"noise_variance": 1e-9 * noise})
        errors = np.sqrt(noise * self.scales) * self.rng.standard_normal(self.scales.shape)
        return super().simulate(smooth) + errors + self.design @ self.effects

    def show(self, values):
        chain, cells = self.chain, self.cells(values)
        object.__setattr__(chain.model, "cells", cells)
        latent, self.fresh = values * self.ragged.observed, False
        chain.sites = attrs.evolve(
            self.sites, latent=latent, scales=self.scales, effects=self.effects
        )
        chain._draws_of_cells = None
        chain._cell_draws.centres_only = not (self.censored or self.likelihood or len(self.sd) > 1)

    def statistics(self, state):
        if not self.fresh:
            sites = self.chain.sites
            self.latent, self.scales, self.effects = sites.latent, sites.scales, sites.effects
        seen, free = self.ragged.observed, self.sd > 0
        fitted = state.factors @ state.loadings.T + self.design @ self.effects
        latent, left, logs = (
            self.latent[seen],
            (self.latent - fitted)[seen],
            np.log(self.scales[seen]),
        )
        own = [np.tanh(latent).mean(), np.abs(latent).mean(), np.mean(latent < LOWER - 1)]
        own += [np.abs(left).mean(), np.tanh(left[1:] * left[:-1]).mean()]
        own += [logs.mean(), np.mean(logs**2), np.mean(logs * np.tanh(left**2))] * self.heavy
        trade = (self.effects @ state.loadings * (self.design.T @ state.factors)).sum(axis=1)
        effects = self.effects[free]
        return np.r_[super().statistics(state), own, effects, effects**2, np.tanh(trade / 10)]


QUICK = ("limits", "student_t", "counts")


@pytest.mark.parametrize(
    "case", [c if c in QUICK else pytest.param(c, marks=pytest.mark.slow) for c in CASES]
)
def test_sweep_keeps_the_joint_distribution(case):
    assert Measured(*CASES[case]).largest_z(4000 if case in QUICK else 8000) < BOUND


def doubled_variance(draw):
    return lambda self, current, mean, variance, rng: draw(self, current, mean, 2 * variance, rng)


def without_its_proposal(self, current, mean, variance, rng):
    mode, sd = self._peak(mean, variance)
    both = np.array([current, mode + sd * rng.standard_normal(len(mean))])
    heights = self._height(both, mean, variance)
    return np.where(heights[1] - heights[0] > np.log(rng.random(len(mean))), both[1], current)


FAULTS = {
    "limits": (Limits, "draw", doubled_variance(Limits.draw)),
    "counts": (Linked, "draw", without_its_proposal),
    "student_t": (StudentT, "draw_scales", lambda _, s, rng: (4 + s) / rng.chisquare(4, s.shape)),
    "effects": (Effects, "shifted", lambda self, effects, shift, loadings: effects),
}


@pytest.mark.parametrize("case", FAULTS)
def test_fails_under_a_planted_error(case, monkeypatch):
    monkeypatch.setattr(*FAULTS[case])
    assert Measured(*CASES[case]).largest_z(1200) > BOUND


class InViews(Joint):
    VIEWS = np.array([0, 1, 0])

    def __init__(self):
        super().__init__(RESIDUALS["white"], prior=prior_by_view(PRIOR, list("aba")))

    def from_prior(self):
        rng = self.rng
        share, slab = rng.beta(3, 2, (2, K)), RATE / 2 / rng.gamma(SHAPE, size=(2, K))
        loadings = (rng.random((P, K)) < share[self.VIEWS]) * rng.normal(
            0, np.sqrt(slab[self.VIEWS])
        )
        prior = {"inclusion_rate": share, "slab_variance": slab}
        return attrs.evolve(super().from_prior(), loadings=loadings, prior=prior)

    def statistics(self, state):
        flat = {name: value.ravel() for name, value in state.prior.items()}
        return super().statistics(attrs.evolve(state, prior=flat))


@pytest.mark.slow
def test_sweep_is_right_with_a_prior_for_each_view():
    assert InViews().largest_z(4000) < BOUND
