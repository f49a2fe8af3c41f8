"""A fully Bayesian engine."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Engine, SamplingRun, Stop, at_least, within

_TARGET_ACCEPTANCE = 0.8
_SWEEPS_PER_CURVATURE = 10
# No trajectory that could be accepted moves a parameter this far in one step.
_WILDEST_STEP = 30.0
# Where the data are silent, such as on a nugget near 0, the plateau ends in a steep wall. A
# parameter as light as the prior alone makes it would hit that wall in most trajectories.
_LEAST_MASS = 2.0


@attrs.frozen
class Bayes(Engine):
    """Sample the kernel and the mean too, so that cross-correlations have intervals.

    A short stochastic EM finds a start. Then every Gibbs sweep of every chain is followed by a
    draw of the mean and a Hamiltonian step (Neal, 2011) for Θ given the factors. The prior on Θ is
    the core's weak normal, times exp(−λ·roughness). The mass is Fisher's information averaged
    over the warm-up; it and the step size are fixed after that.

    Attributes:
        iterations: Stochastic EM iterations before the chains start.
        leapfrogs: Steps in each Hamiltonian trajectory.
        lift: The prior is also multiplied by |R + I/10|^−lift, for the lag-0 correlation R: a
            bounded form of Jeffreys' prior. Far more values of Θ give a weak correlation than a
            strong one, so at 0 the posterior lies about half its standard deviation too near zero.
    """

    name = "bayes"
    samples_hyperparameters = True
    iterations: int = attrs.field(default=30, validator=at_least(1))
    leapfrogs: int = attrs.field(default=5, validator=at_least(1))
    lift: float = attrs.field(default=3.0, validator=within(0, 100))

    def step(self, run: SamplingRun) -> Stop | None:
        run.adopt(run.maximise(run.moments(run.draw_factors(thin=3)), tolerance=0.3))
        if run.iteration + 1 < self.iterations:
            return None
        # This is only a start: it is the chains' R-hat that can fail.
        return Stop(True, "The kernel and the mean were sampled in every chain.")

    def resample(self, run: SamplingRun, tuning: bool) -> None:
        memory = run.memory
        if not memory or (tuning and run.iteration % _SWEEPS_PER_CURVATURE == 0):
            _learn_mass(run)
        run.adopt(attrs.evolve(run.hyperparameters, mean=run.draw_mean()))
        # The curvature differs from place to place. Short steps now and then free a chain from
        # a place where the usual ones fail.
        size = np.exp(memory["log_step"]) * (1.3 - run.rng.random() ** 2 * 1.2)
        proposal, acceptance = self._trajectory(run, memory["root"] * size)
        if run.rng.random() < acceptance:
            run.adopt(attrs.evolve(run.hyperparameters, kernel=proposal))
        if tuning:
            change = (acceptance - _TARGET_ACCEPTANCE) / (1 + run.iteration) ** 0.6
            memory["log_step"] = np.minimum(memory["log_step"] + change, 0.0)

    def _trajectory(self, run: SamplingRun, stride: Array) -> tuple[Array, float]:
        """A proposal and its acceptance probability. `stride` turns a momentum into a move."""
        position, moments = run.hyperparameters.kernel, run.moments(run.factors[None])
        momentum = run.rng.standard_normal(len(position))
        height, slope = run.log_posterior(position, moments, lift=self.lift)
        before = height - 0.5 * momentum @ momentum
        for _ in range(self.leapfrogs):
            momentum = momentum + 0.5 * slope @ stride
            move = stride @ momentum
            if not (np.abs(move) < _WILDEST_STEP).all():
                return position, 0.0
            position = position + move
            height, slope = run.log_posterior(position, moments, lift=self.lift)
            if not np.isfinite(height):
                return position, 0.0
            momentum = momentum + 0.5 * slope @ stride
        gain = float(height - 0.5 * momentum @ momentum - before)
        return position, float(np.exp(min(gain, 0.0))) if np.isfinite(gain) else 0.0


def _learn_mass(run: SamplingRun) -> None:
    """Add the curvature here to the mass M, and keep a root of M⁻¹."""
    memory = run.memory
    memory["count"] = np.asarray(memory.get("count", 0) + 1)
    memory["total"] = memory.get("total", 0) + run.information()
    mass = memory["total"] / memory["count"] + _LEAST_MASS * np.eye(len(memory["total"]))
    memory["root"] = np.linalg.inv(np.linalg.cholesky(mass)).T
    memory.setdefault("log_step", np.array(np.log(0.5)))
