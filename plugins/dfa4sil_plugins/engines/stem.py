"""The paper's engine."""

import attrs
import numpy as np

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Engine, SamplingRun, Stop, at_least, positive
from dfa4sil_plugins.engines.settling import drift_and_error

_FIRST_BURN_IN = 30
_CHECK_EVERY = 30
_AMPLE = 90


@attrs.frozen
class StEM(Engine):
    """Stochastic EM (Celeux and Diebolt, 1985): one draw of the factors, then one M-step.

    The estimate averages the iterations after the burn-in. What is averaged is the sufficient
    statistics of all their sweeps, which one last M-step maximises: unlike a mean of parameters,
    that does not depend on how a kernel is parameterised.

    By default the burn-in is 30 iterations, and the trace is checked after every 30 more. If it
    drifts, the burn-in grows to the whole run so far; otherwise the run goes on until the average
    is precise.

    Attributes:
        iterations: A fixed number of iterations, in place of the checks.
        burn_in: Iterations left out of the average, with `iterations`. The default is half.
        sweeps: Gibbs sweeps between M-steps.
        max_iterations: Where the checks give up.
        tolerance: The most that a correlation may drift between the two halves of the averaged
            iterations, beyond twice their own scatter.
        precision: The Monte Carlo standard error aimed at, averaged over the cross-correlations.
            An average of 90 iterations counts as precise, since its error is then well below
            the statistical one.
    """

    name = "stem"
    iterations: int | None = attrs.field(default=None, validator=at_least(1))
    burn_in: int | None = attrs.field(default=None, validator=at_least(0))
    sweeps: int = attrs.field(default=3, validator=at_least(1))
    max_iterations: int = attrs.field(default=240, validator=at_least(2))
    tolerance: float = attrs.field(default=0.005, validator=positive)
    precision: float = attrs.field(default=0.003, validator=positive)

    def __attrs_post_init__(self) -> None:
        if self.burn_in is not None and self.burn_in >= (self.iterations or 0):
            raise Dfa4silError(
                f"StEM(burn_in={self.burn_in}) needs a larger `iterations`, not {self.iterations}."
            )

    def step(self, run: SamplingRun) -> Stop | None:
        done, last = run.iteration + 1, self.iterations or self.max_iterations
        first = last // 2 if self.iterations else min(_FIRST_BURN_IN, last // 2)
        burn_in = int(run.memory.get("burn_in", first if self.burn_in is None else self.burn_in))
        draws = run.draw_factors(self.sweeps)
        run.record(averaged=done > burn_in)
        if done > burn_in:
            earlier = run.memory["total"] if done > burn_in + 1 else 0
            run.memory["total"] = earlier + run.moments(draws)
        due = not self.iterations and done > burn_in and done % _CHECK_EVERY == 0
        if due or done == last:
            drift, error = drift_and_error(run, burn_in)
            settled = drift <= self.tolerance
            if done == last or (settled and (error <= self.precision or done - burn_in >= _AMPLE)):
                run.adopt(run.maximise(run.memory["total"] / (done - burn_in), tolerance=1e-3))
                return Stop(settled, _reason(settled, done, drift, error))
            if not settled and done <= last - 2 * _CHECK_EVERY:
                run.memory["burn_in"] = np.array(done)
                run.trace["averaged"][:] = [np.zeros(())] * done
        # One draw moves the optimum by about half a unit of log-likelihood for each parameter,
        # so a finer tolerance would only chase noise.
        tolerance = 0.05 * len(run.hyperparameters.kernel)
        run.adopt(run.maximise(run.moments(draws[-1:]), tolerance=tolerance))
        return None


def _reason(settled: bool, done: int, drift: float, error: float) -> str:
    if settled:
        return f"StEM settled within {done} iterations, with a Monte Carlo error of {error:.3f}."
    moving = "a correlation was still drifting" if drift < np.inf else "too few to tell"
    return f"StEM had not settled after {done} iterations: {moving}. Give StEM more `iterations`."
