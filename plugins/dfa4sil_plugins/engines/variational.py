"""A deterministic engine."""

import attrs
import numpy as np

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import (
    Approximation,
    Array,
    Engine,
    ExactRun,
    Expectation,
    Prior,
    Residual,
    Stop,
    at_least,
    positive,
    within,
)
from dfa4sil_plugins.engines.variational_state import Stage, State

_FEWEST_LOADINGS = 250
_VALUES_A_LOADING = 400
_NEARLY_ZERO = 0.002


@attrs.frozen
class Variational(Engine):
    """Variational EM: no sampling, and an evidence lower bound (ELBO) that rises.

    Each subject's factors are jointly Gaussian, with the random intercepts integrated out. The
    loadings are independent mixtures, one component for each of the prior's. The kernel, the
    mean, the residual and the prior's parameters are point estimates. The final draws come from
    that approximation, so their intervals are too narrow; `fit(resamples=)` mends that. The trace
    has the ELBO as `bound`, and `stage`.

    With `rotate` or `pooling` there are two stages. The search (1) ends when the loadings stand
    still; its ELBO may dip, as what it is measured against moves too. The refinement (2) holds the
    loadings, and fits the kernel and each biomarker's own residual.

    Attributes:
        rotate: Let the prior alone choose the rotation, as if the kernel could follow any. Else a
            kernel that is a little wrong has a say in what the factors mean.
        pooling: In the first stage, this share of each biomarker's residual covariance is the
            average biomarker's. A cluster of near-copies then cannot take a factor for itself.
            If a dense prior has found real zeros, nothing is pooled. Either way, that stage sets
            aside the visits that lack most of some factor's biomarkers.
        tolerance: A stage ends once an iteration gains, or moves, less than this for each loading.
            A model counts as having at least 250, and one for every 400 values.
        max_iterations: The most iterations in all.
    """

    name = "variational"
    deterministic = True
    scalable = True
    rotate: bool = False
    pooling: float = attrs.field(default=0.0, validator=within(0, 1))
    tolerance: float = attrs.field(default=2e-4, validator=positive)
    max_iterations: int = attrs.field(default=500, validator=at_least(2))

    @property
    def noise_pooling(self) -> float:
        return self.pooling

    def check(self, prior: Prior, residual: Residual) -> None:
        for plugin, method in ((prior, "learn"), (residual, "log_prior")):
            # A subclass that draws in its own way is another model than its parent's method knows.
            owners = [vars(kind) for kind in type(plugin).__mro__]
            if method not in next(own for own in owners if {method, "draw"} & set(own)) or (
                getattr(type(plugin), method) in (Prior.learn, Residual.log_prior)
            ):
                raise Dfa4silError(
                    f"The engine {self.name!r} needs the {plugin.kind} {plugin.name!r} to define "
                    f'`{method}`. Add that, or use engine="stem".'
                )

    def step(self, run: ExactRun) -> Stop | None:
        if not run.memory:
            run.rehearse(self._search)
        state = State.load(run.memory) if run.memory else self._begin(run)
        spent = run.iteration + 1 >= self.max_iterations
        converged = self._iterate(run, state, last=spent)
        if self._searching(state) and (converged or spent):
            self._begin_refinement(run, state)
            converged = False
        state.save(run.memory)
        if converged:
            return Stop(True, f"The variational bound converged in {run.iteration + 1} iterations.")
        if spent:
            return Stop(
                False,
                f"The variational bound was still moving after {self.max_iterations} iterations. "
                "Raise its `max_iterations`, or use fewer factors.",
            )
        return None

    def final_draws(self, run: ExactRun, n: int) -> Array:
        state = State.load(run.memory)
        return state.loadings.draw(n, run.rng) @ state.rotation.T

    def _iterate(self, run: ExactRun, state: State, last: bool = False) -> bool:
        """An E-step and, unless that shows the stage to have converged, the M-steps."""
        expectation, elbo = self._e_step(run, state)
        run.record(bound=elbo, stage=state.stage)
        enough = self._enough(run, state)
        gain = state.loadings_moved if self._searching(state) else abs(elbo - state.elbo)
        converged = max(gain, state.gain / 2) < enough
        state.elbo, state.gain = elbo, gain
        if not (converged or last):
            self._m_steps(run, state, expectation, 0.05 * min(max(gain, enough), 20.0))
        return converged

    def _finish_stage(self, run: ExactRun, state: State) -> None:
        """For a rehearsal, which leaves a large study few iterations of its own to make."""
        for _ in range(self.max_iterations):
            if self._iterate(run, state):
                break
        state.elbo, state.momentum_steps = -np.inf, 0

    def _search(self, run: ExactRun) -> None:
        self._finish_stage(run, state := self._begin(run))
        if self.rotate:
            run.transform(state.rotation)

    def _searching(self, state: State) -> bool:
        """Whether a refinement is to follow."""
        return state.stage is Stage.SEARCH and bool(self.rotate or self.pooling)

    def _enough(self, run: ExactRun, state: State) -> float:
        """The gain below which this stage has converged."""
        values = len(run.factors) * len(run.loadings)
        size = max(run.loadings.size, _FEWEST_LOADINGS, values / _VALUES_A_LOADING)
        if state.stage is Stage.REFINEMENT:
            # With the loadings held, the more biomarkers there are, the sooner the kernel settles.
            size = 5 * max(size, 5 * run.loadings.size)
        return self.tolerance * size

    def _begin(self, run: ExactRun) -> State:
        """Loadings with no uncertainty have no finite ELBO, so this step is not counted."""
        expectation = run.expect()
        zeros = run.prior.dense and np.quantile(np.abs(run.loadings), 0.25) < _NEARLY_ZERO
        # A trend can take most of a factor's variance, and must not make its loadings small.
        data = run.data
        weights = np.repeat(data.weights, np.diff(data.offsets))
        del data  # a copy of all the values
        scale = np.maximum(np.diag(_total_covariance(weights, expectation)), 1.0) ** -0.5
        means = (run.loadings / scale)[:, :, None]
        certain = Approximation(np.ones(means.shape), means, np.zeros(means.shape), np.inf)
        state = State(certain, np.diag(scale), run.hyperparameters.kernel, weights)
        state.pooling = 0.0 if zeros else self.pooling
        self._m_steps(run, state, expectation, self._enough(run, state))
        return state

    def _begin_refinement(self, run: ExactRun, state: State) -> None:
        """Make the rotation that the prior chose the kernel's too, and pool no longer."""
        run.set_blind_visits_aside(False)
        state.rotation = np.diag(run.transform(state.rotation))
        state.stage, state.elbo = Stage.REFINEMENT, -np.inf
        state.momentum_steps, state.pooling = 0, 0.0
        run.rehearse(lambda sample: self._finish_stage(sample, state))

    def _e_step(self, run: ExactRun, state: State) -> tuple[Expectation, float]:
        """The factors' posterior, and the ELBO."""
        expectation = run.expect(state.covariance)
        elbo = expectation.log_likelihood + (state.prior_density - state.loadings.divergence)
        elbo += run.log_prior(pooling=state.pooling)
        if elbo < state.elbo and state.momentum_steps > 1:
            # The kernel's momentum has overshot. Its plain step cannot lower the ELBO.
            run.adopt(attrs.evolve(run.hyperparameters, kernel=state.plain_kernel))
            state.momentum_steps = 0
            return self._e_step(run, state)
        return expectation, elbo

    def _m_steps(
        self, run: ExactRun, state: State, expectation: Expectation, tolerance: float
    ) -> None:
        if state.stage is Stage.SEARCH:
            self._improve_loadings(run, state, expectation)
        run.improve_residual(state.covariance, pooling=state.pooling)
        self._improve_kernel(run, state, expectation, tolerance)
        if state.stage is Stage.SEARCH and self.pooling:
            run.set_blind_visits_aside(True)

    def _improve_loadings(self, run: ExactRun, state: State, expectation: Expectation) -> None:
        prior, parameters, rotation = run.prior, run.prior_parameters, state.rotation

        def likelihood(rotation: Array) -> tuple[Array, Array]:
            return rotation.T @ expectation.precision @ rotation, expectation.score @ rotation

        means = state.loadings.mean
        if self.rotate:
            # Left free, each factor's scale would drift, and with it what the prior calls small.
            total = _total_covariance(state.weights, expectation)
            sd = np.sqrt(np.diag(rotation.T @ total @ rotation))
            rotation, means = rotation / sd, means * sd
            further, means = prior.rotate(
                means, parameters, *likelihood(rotation), rotation.T @ total @ rotation
            )
            rotation = rotation @ further
        precision, score = likelihood(rotation)
        found = prior.approximate(means, parameters, precision, score)
        parameters, state.prior_density = prior.learn(parameters, found) or (parameters, 0.0)
        found = prior.approximate(found.mean, parameters, precision, score)
        step = found.mean - state.loadings.mean
        state.loadings, state.rotation = found, rotation
        state.loadings_moved = float(0.5 * np.einsum("ga,gab,gb->", step, precision, step))
        run.update(loadings=found.mean @ rotation.T, prior=parameters)

    def _improve_kernel(
        self, run: ExactRun, state: State, expectation: Expectation, tolerance: float
    ) -> None:
        new = run.maximise(expectation.moments, tolerance=tolerance)
        state.rotation = state.rotation * new.scale[:, None]
        # EM crawls where a nugget tends to 0, so the kernel is given Nesterov's momentum.
        count = 0 if self._searching(state) else state.momentum_steps
        push = max(count - 1, 0) / (count + 2) * (new.kernel - state.plain_kernel)
        run.adopt(attrs.evolve(new, kernel=new.kernel + np.clip(push, -0.5, 0.5)))
        state.plain_kernel, state.momentum_steps = new.kernel, count + 1


def _total_covariance(weights: Array, expectation: Expectation) -> Array:
    """Of the factors over all visits, with what their mean adds."""
    centred = expectation.factors - np.average(expectation.factors, 0, weights)
    total = (centred.T * weights) @ centred + np.tensordot(weights, expectation.covariances, 1)
    return total / weights.sum()
