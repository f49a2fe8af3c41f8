"""What every run has: a point of the model, its hyperparameters, and the M-step."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dfa4sil.inference import mstep
from dfa4sil.interfaces import Array, Data, Hyperparameters, Parameters, Prior
from dfa4sil.model.factors.factor_process import Inverses
from dfa4sil.model.loadings.blind_visits import inflation
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.posterior import FactorPrior
from dfa4sil.model.specification import Model
from dfa4sil.runtime.threads import Threads

_MSTEPS_PER_CURVATURE = 15
_FRESH_STARTS = (8, 24, 72)
_CLEAR_GAIN = 3.0


@attrs.frozen(eq=False)
class State:
    """A point of the chain, for standardised biomarkers: Y (visits, k), L (p, k) and the rest."""

    factors: Array
    loadings: Array
    prior: Parameters
    residual: Parameters


class RunState:
    """The base of `Chain`. `interfaces.BaseRun` documents the methods.

    Attributes:
        sites: None while the run is on the Gaussian guesses of the start, or if all is Gaussian.
        reference: The loadings whose signs and order the draws keep.
        inverse_information: That of the kernel and the scales, from which an M-step starts.
    """

    def __init__(
        self, model: Model, state: State, hyperparameters: Hyperparameters, rng: np.random.Generator
    ) -> None:
        self.model, self.process, self.state, self.rng = model, model.process, state, rng
        self.sites: Sites | None = None
        self.threads = Threads()
        self.on_sweep: Callable[[], None] = lambda: None
        self.iteration = self.sweeps = self.msteps = 0
        self.memory: dict[str, Array] = {}
        self.trace: dict[str, list[Array]] = {}
        self.reference = state.loadings
        self.inverse_information: Array = np.empty((0, 0))
        self._last: tuple[Array, Inverses] | None = None
        self.adopt(hyperparameters)

    @property
    def n_subjects(self) -> int:
        return len(self.process.ragged.sizes)

    @property
    def factors(self) -> Array:
        return self.state.factors

    @property
    def data(self) -> Data:
        ragged = self.process.ragged
        values = np.where(ragged.observed, ragged.values, np.nan)
        return Data(values, ragged.times.copy(), ragged.offsets.copy(), self.process.weights.copy())

    @property
    def prior(self) -> Prior:
        return self.model.prior

    @property
    def prior_parameters(self) -> Parameters:
        return self.state.prior

    @property
    def loadings(self) -> Array:
        return self.state.loadings.copy()

    @property
    def variances(self) -> tuple[Array, Array]:
        return self.model.residual.variances(self.state.residual)

    def measure(self, sites: Sites | None) -> None:
        """Go over from the start's Gaussian guesses to the cells as they were measured."""
        self.sites = sites

    def strengths(self) -> Array:
        """Each factor's sum of squared loadings times its variance, that of its mean included."""
        mean = self.process.design @ self.hyperparameters.mean
        return (self.state.loadings**2).sum(axis=0) * (1 + mean.var(axis=0))

    def inflation(self) -> Array:
        state, process = self.state, self.process
        deviations = state.factors - process.design @ self.hyperparameters.mean
        return inflation(process.ragged.observed, state.loadings, deviations)

    def maximise(self, moments: Array, *, tolerance: float = 0.1) -> Hyperparameters:
        process, current, moments = (
            self.process,
            self.hyperparameters,
            np.require(moments, float, ["C", "W"]),
        )
        if self.msteps % _MSTEPS_PER_CURVATURE == 0:
            self.inverse_information = process.inverse_information(current.kernel)
        self.msteps += 1

        def climb(moments: Array) -> mstep.Peak:
            rest = self.inverses, self.inverse_information, tolerance, self.threads
            return mstep.maximise(process, moments, current, *rest)

        peak = climb(moments)
        # A warm start can sit on a saddle or a lower peak for good, and look settled there.
        if self.msteps in _FRESH_STARTS:
            correlation = process.correlation(moments, current.mean)
            fresh = mstep.from_scratch(process, moments, current, correlation, 1, self.threads)
            warm = peak if (plain := process.untilted(moments)) is moments else climb(plain)
            if fresh.value > warm.value + _CLEAR_GAIN * process.multiple**2:
                peak, self.inverse_information = fresh, process.inverse_information(fresh.at.kernel)
        return peak.at

    def _invert(self, kernel: Array) -> Inverses:
        """A sampler adopts the value that it has just evaluated, so the last one is kept."""
        if self._last is None or not np.array_equal(self._last[0], kernel):
            self._last = kernel.copy(), self.process.invert(kernel, None, self.threads)
        return self._last[1]

    def adopt(self, hyperparameters: Hyperparameters) -> None:
        scale, state = hyperparameters.scale, self.state
        self.inverses = self.process.require(self._invert(hyperparameters.kernel))
        self.hyperparameters = Hyperparameters(
            np.array(hyperparameters.kernel), hyperparameters.mean / scale, np.ones(len(scale))
        )
        self.state = attrs.evolve(
            state, factors=state.factors / scale, loadings=state.loadings * scale
        )
        self._factor_prior: FactorPrior | None = None

    @property
    def factor_prior(self) -> FactorPrior:
        if self._factor_prior is None:
            mean = self.hyperparameters.mean
            self._factor_prior = FactorPrior.of(self.process, self.inverses, mean)
        return self._factor_prior

    def information(self) -> Array:
        kernel = self.hyperparameters.kernel
        return self.process.information(kernel)[: len(kernel), : len(kernel)]

    def record(self, **values: ArrayLike) -> None:
        for name, value in values.items():
            self.trace.setdefault(name, []).append(np.array(value, dtype=np.float64))
