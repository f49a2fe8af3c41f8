"""One Markov chain: the Gibbs sweep, and the operations that engines call."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import mstep
from dfa4sil.inference.gibbs.cell_draws import SWEEPS_PER_CENTRE, CellDraws
from dfa4sil.inference.gibbs.moves import move_factors
from dfa4sil.inference.variational.exact_steps import ExactSteps, State
from dfa4sil.interfaces import Array, Hyperparameters, Parameters
from dfa4sil.model.factors.factor_process import Inverses
from dfa4sil.model.factors.labels import relabel_prior
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.posterior import draw_factors
from dfa4sil.model.residuals.residual_precision import CurrentResiduals, Weighting
from dfa4sil.model.specification import Model
from dfa4sil.runtime.threads import Threads

_MSTEPS_PER_CURVATURE = 15
_FRESH_STARTS = (8, 24, 72)
_CLEAR_GAIN = 3.0


class Chain(ExactSteps):
    """The `Run` that engines are given."""

    def __init__(
        self, model: Model, state: State, hyperparameters: Hyperparameters, rng: np.random.Generator
    ) -> None:
        self.model, self.process, self.state, self.rng = model, model.process, state, rng
        self.weighting = Weighting(self.process.ragged, model.residual, self.process.k)
        self.threads = Threads()
        self.on_sweep: Callable[[], None] = lambda: None
        self.iteration = self.sweeps = self.msteps = 0
        self.memory: dict[str, Array] = {}
        self.residual_memory = {}
        self.trace: dict[str, list[Array]] = {}
        self.reference = state.loadings
        self.spread: Array = np.empty((0, 0))
        self._mixture = np.empty((2, *state.loadings.shape))
        self._log_dets = np.empty(len(model.groups.leaders))
        self._labels = np.arange(self.process.k)
        self._last: tuple[Array, Inverses] | None = None
        self.adopt(hyperparameters)

    @property
    def n_subjects(self) -> int:
        return len(self.process.ragged.sizes)

    @property
    def factors(self) -> Array:
        return self.state.factors

    def measure(self, sites: Sites | None) -> None:
        """Go over from the start's Gaussian guesses to the cells as they were measured."""
        if sites is not None:
            model, self.sites = self.model, sites
            self.weighting = Weighting(
                self.process.ragged, model.residual, self.process.k, model.by_pair
            )
            for made in ("e_step", "_cell_draws"):
                vars(self).pop(made, None)

    @cached_property
    def _cell_draws(self) -> CellDraws:
        assert self.sites is not None
        draws = CellDraws(self.model, self.weighting)
        draws.show(self.sites)
        return draws

    def loading_precision(self) -> Array:
        """Of each loading given all else, (p, k)."""
        if self.sites is not None:
            self._cell_draws.show(self.sites)  # a restored chain has not yet
        self.weighting.update(self.state.residual)
        return np.einsum("gaa->ga", self.weighting.for_loadings(self.state.factors)[0])

    def sweep(self) -> None:
        """Draw Y, then L, move along the unidentified directions, and draw the variances.

        The subject-biomarker means are integrated out throughout.
        """
        model, state, weighting, rng = self.model, self.state, self.weighting, self.rng
        cells = None if self.sites is None else self._cell_draws
        weighting.update(state.residual)
        factors = self.conditional_factors(state.loadings, rng.standard_normal(state.factors.shape))
        precision, score = weighting.for_loadings(factors)
        loadings, prior = model.prior.draw(state.loadings, state.prior, precision, score, rng)
        loadings = np.array(loadings, dtype=np.float64, order="C")
        if loadings.shape != score.shape or not np.isfinite(loadings.sum() + score[0, 0]):
            raise self._breakdown(factors, loadings)
        # Moving in every other sweep gives more effective draws a second.
        if self.sweeps % 2 == 0:
            prior = self.move(factors, loadings, precision, score, prior)
        if cells and self.sites and not (cells.centres_only and self.sweeps % SWEEPS_PER_CENTRE):
            mean = self.process.design @ self.hyperparameters.mean
            self.sites = cells.draw(self.sites, factors, loadings, mean, self.inverses, rng)
            cells.show(self.sites)
        residuals = CurrentResiduals(weighting, factors, loadings)
        residual = model.residual.draw(state.residual, residuals, rng)
        self.state = State(factors, loadings, prior, residual)
        self.sweeps += 1
        self.on_sweep()

    def move(
        self, factors: Array, loadings: Array, precision: Array, score: Array, prior: Parameters
    ) -> Parameters:
        """Shear and rescale the arrays in place, and return the prior's parameters to match."""
        mixture, slab = self.model.prior.mixture(prior), self.model.prior.slab()
        if mixture is None:
            return prior
        weight, variance = self._mixture
        weight[:], variance[:] = mixture
        # Each view has a row of slab variances, and all of them move with the factor.
        pulls = np.atleast_2d(slab[2] / prior[slab[0]] if slab else np.zeros(self.process.k))
        shape, pull = len(pulls) * slab[1] if slab else 0, pulls.sum(axis=0)
        scales = move_factors(
            factors,
            loadings,
            precision,
            score,
            weight,
            variance,
            self._pull,
            self.inverses.flat,
            *self.process.by_subject,
            float(shape),
            pull,
            self.rng,
        )
        return prior | {slab[0]: prior[slab[0]] / scales**2} if slab else prior

    def conditional_factors(self, loadings: Array, normals: Array) -> Array:
        """A draw of Y made from these standard normals, under the current `weighting`."""
        groups = self.model.groups
        blocks, factors = self.weighting.for_factors(loadings, groups.leaders)
        factors += self._pull
        self.threads.share(
            draw_factors,
            groups.work,
            groups.offsets,
            groups.subjects,
            self.inverses.flat,
            *self.process.by_subject,
            blocks,
            self.process.ragged.pair_offsets,
            normals,
            factors,
            self._log_dets,
        )
        return factors

    def log_evidence(self) -> float:
        """log p(X | L, Θ, C, variances), less a term in the variances alone."""
        process, state, groups = self.process, self.state, self.model.groups
        self.weighting.update(state.residual)
        mean = self.conditional_factors(state.loadings, np.zeros(state.factors.shape))
        squares = np.vdot(self.weighting.weighted @ state.loadings + self._pull, mean)
        squares -= np.vdot(self._pull, process.design @ self.hyperparameters.mean)
        log_dets = process.members @ self.inverses.log_dets
        return 0.5 * float(squares - log_dets - np.diff(groups.offsets) @ self._log_dets)

    def _breakdown(self, factors: Array, loadings: Array) -> Dfa4silError:
        if not np.isfinite(factors).all():
            return Dfa4silError(
                "The factors' posterior precision is not positive definite. A biomarker may be "
                f"an exact copy of others, or the residual {self.model.residual.name!r} gave a "
                "variance that is not positive. Remove the copies, or use fewer factors."
            )
        return Dfa4silError(
            f"`draw` of the prior {self.model.prior.name!r} must return finite loadings of shape "
            f"{self.state.loadings.shape}; it returned shape {loadings.shape} with "
            f"{np.count_nonzero(~np.isfinite(loadings))} entries that are not finite."
        )

    def draw_factors(self, n: int = 1, *, thin: int = 1, burn_in: int = 0) -> Array:
        draws = np.empty((n, *self.state.factors.shape))
        for d in range(n):
            for _ in range(thin + burn_in * (d == 0)):
                self.sweep()
            self._keep_labels()
            draws[d] = self.state.factors
        return draws

    def _keep_labels(self) -> None:
        """Undo any switch since the last draw, so that draws and their moments can be averaged."""
        state = self.state
        order, sign = self.model.roles.match(state.loadings, self.reference)
        if (order != self._labels).any() or (sign < 0).any():
            self.state = State(
                np.ascontiguousarray(state.factors[:, order] * sign),
                np.ascontiguousarray(state.loadings[:, order] * sign),
                relabel_prior(state.prior, order),
                state.residual,
            )
        self.reference = 0.9 * self.reference + 0.1 * self.state.loadings

    def moments(self, draws: Array) -> Array:
        return self.process.moments(draws)

    def maximise(self, moments: Array, *, tolerance: float = 0.1) -> Hyperparameters:
        process, current, moments = self.process, self.hyperparameters, np.array(moments, float)
        if self.msteps % _MSTEPS_PER_CURVATURE == 0:
            self.spread = process.spread(current.kernel)
        self.msteps += 1
        peak = mstep.maximise(
            process, moments, current, self.inverses, self.spread, tolerance, self.threads
        )
        # A warm start can sit on a saddle or a lower peak for good, and look settled there.
        if self.msteps in _FRESH_STARTS:
            correlation = process.correlation(moments, current.mean)
            fresh = mstep.from_scratch(process, moments, current, correlation, 1, self.threads)
            if fresh.value > peak.value + _CLEAR_GAIN:
                peak, self.spread = fresh, process.spread(fresh.at.kernel)
        return peak.at

    def _invert(self, kernel: Array) -> Inverses:
        """A sampler adopts the value that it has just evaluated, so the last one is kept."""
        if self._last is None or not np.array_equal(self._last[0], kernel):
            self._last = kernel.copy(), self.process.invert(kernel, None, self.threads)
        return self._last[1]

    def adopt(self, hyperparameters: Hyperparameters) -> None:
        scale, state, self._pair_moments = hyperparameters.scale, self.state, None
        self.inverses = self.process.require(self._invert(hyperparameters.kernel))
        self.hyperparameters = Hyperparameters(
            np.array(hyperparameters.kernel), hyperparameters.mean / scale, np.ones(len(scale))
        )
        self.state = attrs.evolve(
            state, factors=state.factors / scale, loadings=state.loadings * scale
        )
        self._pull = self.process.solve(
            self.inverses, self.process.design @ self.hyperparameters.mean
        )

    def log_likelihood(self, draws: Array, hyperparameters: Hyperparameters) -> Array:
        return self.process.objective(draws, hyperparameters, self.threads)

    def log_posterior(
        self, kernel: Array, moments: Array, *, lift: float = 0.0
    ) -> tuple[float, Array]:
        process, current, inverses = self.process, self.hyperparameters, self._invert(kernel)
        scatters = process.scatters(moments, current.mean)
        value = process.log_density(inverses, scatters) + process.log_prior(kernel)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(kernel))
        value -= 0.5 * float(np.vdot(current.mean, process.mean_precision @ current.mean))
        gradient = process.gradient(kernel, current.scale, inverses, scatters, self.threads)
        height, slope = process.covariance.collinearity(kernel) if lift else (0.0, 0.0)
        return value + lift * height, gradient[: len(kernel)] + lift * slope

    def information(self) -> Array:
        kernel = self.hyperparameters.kernel
        return self.process.information(kernel)[: len(kernel), : len(kernel)]

    def draw_mean(self) -> Array:
        mean = self.hyperparameters.mean
        if not mean.size:
            return mean
        precision, score = self.process.mean_equations(self.inverses, self.state.factors)
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(len(score))
        return np.linalg.solve(precision, score + noise).astype(float).reshape(mean.shape)

    def record(self, **values: ArrayLike) -> None:
        for name, value in values.items():
            self.trace.setdefault(name, []).append(np.array(value, dtype=np.float64))
