"""The part of a `Run` that draws: the Gibbs sweep, and the likelihood of its draws."""

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.gibbs.cell_draws import SWEEPS_PER_CENTRE, CellDraws
from dfa4sil.inference.gibbs.moves import move_factors
from dfa4sil.inference.run_state import RunState, State
from dfa4sil.interfaces import Array, Hyperparameters, Parameters
from dfa4sil.model.factors.labels import relabel_prior
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.posterior import Posterior
from dfa4sil.model.residuals.residual_precision import CurrentResiduals, ResidualPrecision


class GibbsSteps(RunState):
    """`interfaces.SamplingRun` documents the methods."""

    _weighting: ResidualPrecision | None = None
    _draws_of_cells: CellDraws | None = None

    def measure(self, sites: Sites | None) -> None:
        super().measure(sites)
        self._weighting = self._draws_of_cells = None

    @property
    def weighting(self) -> ResidualPrecision:
        """Made at first use, since it is large, and a deterministic engine has no need of it."""
        if self._weighting is None:
            in_full = self.sites is not None and self.model.by_pair
            process = self.process
            self._weighting = ResidualPrecision(
                process.ragged, self.model.residual, process.k, in_full
            )
        return self._weighting

    @property
    def _cell_draws(self) -> CellDraws:
        assert self.sites is not None
        if self._draws_of_cells is None:
            self._draws_of_cells = CellDraws(self.model, self.weighting)
            self._draws_of_cells.show(self.sites)
        return self._draws_of_cells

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
            mean = self.factor_prior.mean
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
        weight, variance = np.empty((2, *loadings.shape))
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
            self.factor_prior.score,
            self.inverses.flat,
            *self.process.by_subject,
            float(shape),
            pull,
            self.rng,
        )
        return prior | {slab[0]: prior[slab[0]] / scales**2} if slab else prior

    def _posterior(self, loadings: Array) -> Posterior:
        terms = self.weighting.for_factors(loadings, self.model.groups.leaders)
        return self.factor_prior.given(*terms)

    def conditional_factors(self, loadings: Array, normals: Array) -> Array:
        """A draw of Y made from these standard normals, under the current `weighting`."""
        return self._posterior(loadings).draw(normals, self.model.groups, self.threads)[0]

    def log_evidence(self) -> float:
        """log p(X | L, Θ, C, variances), less a term in the variances alone."""
        prior, groups = self.factor_prior, self.model.groups
        self.weighting.update(self.state.residual)
        posterior = self._posterior(self.state.loadings)
        mean, log_dets = posterior.draw(np.zeros(prior.mean.shape), groups, self.threads)
        squares = float(np.vdot(posterior.score, mean) - np.vdot(prior.score, prior.mean))
        squares -= float(self.process.members @ self.inverses.log_dets)
        return 0.5 * float(squares - np.diff(groups.offsets) @ log_dets)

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
        if (order != np.arange(len(order))).any() or (sign < 0).any():
            self.state = State(
                np.ascontiguousarray(state.factors[:, order] * sign),
                np.ascontiguousarray(state.loadings[:, order] * sign),
                relabel_prior(state.prior, order),
                state.residual,
            )
        self.reference = 0.9 * self.reference + 0.1 * self.state.loadings

    def moments(self, draws: Array) -> Array:
        return self.process.moments(draws)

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

    def draw_mean(self) -> Array:
        mean = self.hyperparameters.mean
        if not mean.size:
            return mean
        precision, score = self.process.mean_equations(self.inverses, self.state.factors)
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(len(score))
        return np.linalg.solve(precision, score + noise).astype(float).reshape(mean.shape)
