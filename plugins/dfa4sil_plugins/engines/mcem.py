"""The paper's comparator."""

import math
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtri

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Array, Engine, SamplingRun, Stop, at_least, positive, within
from dfa4sil_plugins.engines.settling import drift_and_error

_MOST_DRIFT = 0.005
_RULES = ("free_scale", "unit_variance")


def _known_rule(engine: Any, field: Any, value: Any) -> None:
    if not isinstance(value, str) or value not in _RULES:
        raise Dfa4silError(f"MCEM(rule=) is {' or '.join(map(repr, _RULES))}, not {value!r}.")


@attrs.frozen
class MCEM(Engine):
    """Ascent-based Monte Carlo EM (Caffo, Jank and Jones, 2005), with DGP4LCF's defaults.

    An iteration maximises the mean log-likelihood Q of a sample of factors. If the lower
    confidence bound on the gain in Q is negative, the step is rejected and more draws are added.
    The trace has `sample_size`, `gain`, `lower_bound` and `accepted`.

    Attributes:
        w: The most increases. The next rejected step ends the run.
        sample_size: The first number of draws, after thinning and burn-in.
        max_iterations: The most iterations, rejected ones included.
        thin: Gibbs sweeps for each draw.
        burn_in: The share of each iteration's sweeps that is discarded.
        growth: The share by which the sample grows.
        confidence: The level of the one-sided bound.
        rule: What becomes of the factors' variances, which the M-step leaves free. With
            "free_scale" they count in the gain and move into the loadings, so every step is a true
            maximum of Q. With "unit_variance" they are reset to 1 before the gain is measured, as
            in DGP4LCF. Then a step can lower Q, more are rejected, and the run ends sooner.
    """

    name = "mcem"
    w: int = attrs.field(default=5, validator=at_least(1))
    sample_size: int = attrs.field(default=10, validator=at_least(2))
    max_iterations: int = attrs.field(default=50, validator=at_least(1))
    thin: int = attrs.field(default=5, validator=at_least(1))
    burn_in: float = attrs.field(default=0.2, validator=within(0, 1))
    growth: float = attrs.field(default=0.5, validator=positive)
    confidence: float = attrs.field(default=0.9, validator=within(0.5, 1))
    rule: str = attrs.field(default="free_scale", validator=_known_rule)

    def step(self, run: SamplingRun) -> Stop | None:
        size = int(run.memory.get("size", self.sample_size))
        increases = int(run.memory.get("increases", 0))
        draws = self._sample(run, size)
        new = run.maximise(run.moments(draws), tolerance=0.1 / size)
        if self.rule == "unit_variance":
            new = attrs.evolve(new, scale=np.ones(len(new.scale)))
        gains = run.log_likelihood(draws, new) - run.log_likelihood(draws, run.hyperparameters)
        bound = gains.mean() - ndtri(self.confidence) * gains.std(ddof=1) / math.sqrt(size)
        run.record(sample_size=size, gain=gains.mean(), lower_bound=bound, accepted=bound > 0)
        if bound > 0:
            run.adopt(new)
        elif increases == self.w:
            return Stop(True, f"MCEM found no gain after {self.w} increases, at {size} draws.")
        if run.iteration + 1 >= self.max_iterations:
            return self._at_cap(run, increases)
        if not bound > 0:
            run.memory["size"] = np.array(math.ceil(size * (1 + self.growth)))
            run.memory["increases"] = np.array(increases + 1)
            run.memory["rejected"] = draws
        return None

    def _sample(self, run: SamplingRun, size: int) -> Array:
        """A rejected step left the hyperparameters as they were, so its draws are still good."""
        if (kept := run.memory.pop("rejected", None)) is not None:
            return np.concatenate([kept, run.draw_factors(size - len(kept), thin=self.thin)])
        burn_in = round(size * self.thin * self.burn_in / (1 - self.burn_in))
        return run.draw_factors(size, thin=self.thin, burn_in=burn_in)

    def _at_cap(self, run: SamplingRun, increases: int) -> Stop:
        # The gain is measured on the draws that were maximised, so with many parameters noise
        # alone passes the test, and the cap is a usual end. The trace tells if it is a good one.
        reached = f"{self.max_iterations} iterations, with {increases} of {self.w} increases"
        if drift_and_error(run, run.iteration // 2)[0] <= _MOST_DRIFT:
            return Stop(True, f"MCEM had settled when it reached its cap of {reached}.")
        return Stop(False, f"MCEM had not settled after {reached}. Raise its `max_iterations`.")
