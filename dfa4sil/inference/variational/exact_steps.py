"""The part of a `Run` that takes exact moments of the factors, and draws nothing."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import mstep
from dfa4sil.inference.run_state import RunState
from dfa4sil.inference.variational.cell_steps import CellSteps
from dfa4sil.inference.variational.e_step import EStep, PairMoments
from dfa4sil.inference.variational.residual_step import ResidualStep
from dfa4sil.inference.widths import width_for
from dfa4sil.interfaces import Array, Expectation, Hyperparameters, Parameters
from dfa4sil.model.loadings.blind_visits import further_blind
from dfa4sil.model.observation.sites import Sites

# A study's visits over its sample's.
_WORTH_A_REHEARSAL = 3


class ExactSteps(RunState):
    """`interfaces.ExactRun` documents the methods.

    Attributes:
        residual_memory: What the steps keep between calls, and in a checkpoint.
    """

    _e_step: EStep | None = None
    _pair_moments: PairMoments | None = None

    @cached_property
    def residual_memory(self) -> dict[str, Array]:
        return {}

    def measure(self, sites: Sites | None) -> None:
        super().measure(sites)
        self._e_step = None

    def adopt(self, hyperparameters: Hyperparameters) -> None:
        super().adopt(hyperparameters)
        self._pair_moments = None

    @property
    def e_step(self) -> EStep:
        if self._e_step is None:
            self._e_step = EStep(self.process, self.model.residual, self.threads)
            self._e_step.set_aside(self.residual_memory.get("aside"))
            if self.sites is not None:
                self._cell_steps().show(self.sites)
        return self._e_step

    def _cell_steps(self) -> CellSteps:
        assert self.model.cells is not None
        assert self.model.effects is not None
        return CellSteps(self.e_step, self.model.cells, self.model.effects)

    def draw_effects(self, n: int, rng: np.random.Generator) -> Array:
        """Independent draws of the centres and effects about their estimate, (n, m, p)."""
        assert self.sites is not None
        state, steps, kernel = self.state, self._cell_steps(), self.hyperparameters.kernel
        return steps.draw_effects(self.sites, state.residual, state.loadings, kernel, n, rng)

    def update(self, *, loadings: Array | None = None, prior: Parameters | None = None) -> None:
        if loadings is not None:
            loadings = np.array(loadings, dtype=np.float64, order="C")
            if loadings.shape != self.state.loadings.shape or not np.isfinite(loadings).all():
                raise Dfa4silError(
                    f"run.update takes finite loadings of shape {self.state.loadings.shape}; these "
                    f"have shape {loadings.shape}, and {(~np.isfinite(loadings)).sum()} are not."
                )
            self.state, self.reference = attrs.evolve(self.state, loadings=loadings), loadings
        if prior is not None:
            self.state = attrs.evolve(self.state, prior=prior)

    def expect(self, covariance: Array | None = None) -> Expectation:
        state, mean = self.state, self.hyperparameters.mean
        # Here, and not with the effects' own step, since the M-step between must see the factors
        # that its moments came from.
        if self.residual_memory.pop("shift", False) and self.sites is not None:
            self.sites, mean = self._cell_steps().shift(
                self.sites, state.factors, mean, state.loadings, self.inverses
            )
            self.adopt(attrs.evolve(self.hyperparameters, mean=mean))
        self._pair_moments = None
        expectation, self._pair_moments = self.e_step.run(
            state.loadings, covariance, state.residual, self.inverses, mean
        )
        self.state = attrs.evolve(state, factors=expectation.factors.copy())
        self.on_sweep()
        return expectation

    def explained_precision(self) -> Array:
        """The part of the last `expect`'s precision that comes from the factors' means."""
        assert self._pair_moments is not None
        return self.e_step.loading_precision(self.state.residual, self._pair_moments.means)

    def marginal_likelihood(self, kernel: Array) -> tuple[float, Array]:
        process, state, current = self.process, self.state, self.hyperparameters
        inverses = process.invert(kernel, None, self.threads)
        if not inverses.valid:
            return -np.inf, np.zeros(len(kernel))
        found, _ = self.e_step.run(state.loadings, None, state.residual, inverses, current.mean)
        # Fisher's identity: the slope of the complete log-likelihood, at its expected moments.
        scatters = process.scatters(found.moments, current.mean)
        slope = process.gradient(kernel, current.scale, inverses, scatters, self.threads)
        return found.log_likelihood, slope[: len(kernel)] - process.prior_gradient(kernel)

    def improve_residual(self, covariance: Array | None = None, *, pooling: float = 0.0) -> None:
        state, residual = self.state, self.model.residual
        if self._pair_moments is None:
            raise Dfa4silError("Call run.expect before run.improve_residual, and run.adopt after.")
        if residual.log_prior(state.residual, state.residual) is None:
            raise Dfa4silError(
                f"run.improve_residual needs the residual {residual.name!r} to define `log_prior`."
            )
        moments, loadings = self._pair_moments, state.loadings
        if self.sites is not None:
            steps = self._cell_steps()
            self.sites = steps.move_effects(self.sites, state.residual, moments.means, loadings)
        step = ResidualStep(self.e_step, self.residual_memory, moments, loadings, covariance)
        new = step.run(state.residual, pooling)
        if self.sites is not None:
            self.sites = steps.move_sites(self.sites, new, step)
            if steps.effects.adjusts and len(steps.effects.shared):
                self.residual_memory["shift"] = np.array(True)
        self.state = attrs.evolve(state, residual=new)

    def rehearse(self, work: Callable[[Any], object]) -> None:
        model, ragged, k = self.model, self.process.ragged, self.process.k
        visits = ragged.sizes[model.sample_subjects].sum()
        # The sample has only Gaussian guesses at other cells, which would lead elsewhere.
        if len(ragged.times) < _WORTH_A_REHEARSAL * visits or not (
            model.cells is None or model.cells.gaussian
        ):
            return
        width = width_for(ragged.sizes, ragged.values.shape[1], k)
        state = attrs.evolve(self.state, factors=np.zeros((visits, k)))
        sample = type(self)(
            model.on(model.sample_subjects, width), state, self.hyperparameters, self.rng
        )
        sample.threads, sample.on_sweep = self.threads, self.on_sweep
        sample.set_blind_visits_aside("aside" in self.residual_memory)
        work(sample)
        self.state = attrs.evolve(sample.state, factors=self.state.factors)
        self.reference = self.state.loadings
        self.adopt(sample.hyperparameters)
        for stale in ("count", "reach"):
            self.residual_memory.pop(stale, None)

    def set_blind_visits_aside(self, wanted: bool) -> None:
        memory, observed = self.residual_memory, self.process.ragged.observed
        aside = memory.get("aside", np.zeros(len(observed))) > 0
        if not wanted:
            memory.pop("aside", None)
        elif (blind := further_blind(observed, self.state.loadings, aside)).any():
            memory["aside"] = (aside | blind).astype(np.float64)
        self.e_step.set_aside(memory.get("aside"))

    def log_prior(self, *, pooling: float = 0.0) -> float:
        process, at, parameters = self.process, self.hyperparameters, self.state.residual
        total = process.log_prior(at.kernel)
        total -= 0.5 * float(np.vdot(at.mean, process.mean_precision @ at.mean))
        if self.sites is not None and self.model.effects is not None:
            total += self.model.effects.log_prior(self.sites.effects)
        density = self.model.residual.log_prior(parameters, parameters)
        total += 0.0 if density is None else float(density.sum()) / (1 - pooling)
        return total + pooling / (1 - pooling) * float(self.residual_memory.get("pooled", 0.0))

    def transform(self, turn: Array) -> Array:
        process, state, at = self.process, self.state, self.hyperparameters
        loadings, mean = state.loadings @ np.linalg.inv(turn).T, at.mean @ turn
        turned = process.require(process.invert(at.kernel, turn, self.threads))
        self._pair_moments = None
        found = self.e_step.run(loadings, None, state.residual, turned, mean)[0]
        self.state = attrs.evolve(state, factors=found.factors, loadings=loadings)
        sd = np.sqrt(np.diag(turn.T @ process.covariance.at_lag(at.kernel, 0.0) @ turn))
        peak = mstep.afresh(
            process, found.moments, Hyperparameters(at.kernel, mean, sd), self.threads
        )
        self.adopt(peak.at)
        self.reference = self.state.loadings
        return peak.at.scale
