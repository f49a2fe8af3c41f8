"""A deterministic engine."""

import attrs
import numpy as np

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import (
    Approximation,
    Array,
    Engine,
    Expectation,
    Prior,
    Residual,
    Run,
    Stop,
    at_least,
    positive,
    within,
)

_FEWEST_LOADINGS = 250
_VALUES_A_LOADING = 400
_NEARLY_ZERO = 0.002
_PARTS = ("shares", "centres", "spreads", "divergence")


@attrs.frozen
class Variational(Engine):
    """Variational EM: no sampling, and a bound on the log posterior that never falls.

    Each subject's factors are jointly Gaussian, with the subject-biomarker means integrated out.
    The loadings are independent mixtures, one component for each of the prior's. The kernel, the
    mean, the residual and the prior's parameters are point estimates. The final draws come from
    that approximation, so their intervals are too narrow; `fit(resamples=)` mends that. The trace
    has `bound`, and `stage`.

    With `rotate` or `pooling` there are two stages. The first ends when the loadings stand still;
    its bound may dip, as what it is measured against moves too. The second holds the loadings, and
    fits the kernel and each biomarker's own residual.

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

    def step(self, run: Run) -> Stop | None:
        memory = run.memory
        if not memory:
            self._begin(run)
        expectation, bound = self._expect(run)
        if bound < memory["bound"] and memory["run_up"] > 1:
            # The kernel's momentum has overshot. Its plain step cannot lower the bound.
            run.adopt(attrs.evolve(run.hyperparameters, kernel=memory["plain"]))
            memory["run_up"] = np.array(0)
            expectation, bound = self._expect(run)
        run.record(bound=bound, stage=memory["stage"])
        searching, enough = self._searching(run), self._enough(run)
        gain = float(memory["move"] if searching else abs(bound - memory["bound"]))
        settled = max(gain, float(memory["gain"]) / 2) < enough
        memory["bound"], memory["gain"] = np.array(bound), np.array(gain)
        spent = run.iteration + 1 >= self.max_iterations
        if searching and (settled or spent):
            self._hold_loadings(run)
            settled = False
        elif not (settled or spent):
            self._improve(run, expectation, 0.05 * min(max(gain, enough), 20.0))
        if settled:
            return Stop(True, f"The variational bound settled in {run.iteration + 1} iterations.")
        if spent:
            return Stop(
                False,
                f"The variational bound was still moving after {self.max_iterations} iterations. "
                "Raise its `max_iterations`, or use fewer factors.",
            )
        return None

    def _begin(self, run: Run) -> None:
        """Loadings with no uncertainty have no finite bound, so this step is not counted."""
        expectation = run.expect()
        zeros = run.prior.dense and np.quantile(np.abs(run.loadings), 0.25) < _NEARLY_ZERO
        run.memory["pooling"] = np.array(0.0 if zeros else self.pooling)
        # A trend can take most of a factor's variance, and must not make its loadings small.
        total = np.diag(_total_covariance(run, expectation))
        run.memory |= {"turn": np.diag(np.maximum(total, 1.0) ** -0.5), "stage": np.array(1)}
        run.memory |= {"bound": np.array(-np.inf), "gain": np.array(np.inf), "run_up": np.array(0)}
        self._improve(run, expectation, self._enough(run))

    def final_draws(self, run: Run, n: int) -> Array:
        return _approximation(run).draw(n, run.rng) @ run.memory["turn"].T

    def _searching(self, run: Run) -> bool:
        """Whether this is the first of two stages."""
        return bool(run.memory["stage"] == 1 and (self.rotate or self.pooling))

    def _enough(self, run: Run) -> float:
        values = len(run.factors) * len(run.loadings)
        size = max(run.loadings.size, _FEWEST_LOADINGS, values / _VALUES_A_LOADING)
        if run.memory["stage"] == 2:
            # With the loadings held, the more biomarkers there are, the sooner the kernel settles.
            size = 5 * max(size, 5 * run.loadings.size)
        return self.tolerance * size

    def _expect(self, run: Run) -> tuple[Expectation, float]:
        """The E-step, and the bound."""
        memory = run.memory
        expectation = run.expect(_covariance(_approximation(run), memory["turn"]))
        bound = expectation.log_likelihood + float(memory["prior_density"] - memory["divergence"])
        return expectation, bound + run.log_prior(pooling=float(memory["pooling"]))

    def _improve(self, run: Run, expectation: Expectation, tolerance: float) -> None:
        """One step each for the loadings, the residual and the kernel.

        The prior sees the factors y·turn. The turn takes up each change of scale that the M-step
        makes, and any rotation, so that neither can lower the bound.
        """
        memory, stage = run.memory, int(run.memory["stage"])
        if stage == 1:
            self._improve_loadings(run, expectation)
        covariance = _covariance(_approximation(run), memory["turn"])
        run.improve_residual(covariance, pooling=float(memory["pooling"]))
        new = run.maximise(expectation.moments, tolerance=tolerance)
        memory["turn"] = memory["turn"] * new.scale[:, None]
        # EM crawls where a nugget tends to 0, so the kernel is given Nesterov's momentum.
        count = 0 if self._searching(run) else int(memory["run_up"])
        push = max(count - 1, 0) / (count + 2) * (new.kernel - memory.get("plain", new.kernel))
        run.adopt(attrs.evolve(new, kernel=new.kernel + np.clip(push, -0.5, 0.5)))
        memory["plain"], memory["run_up"] = new.kernel, np.array(count + 1)
        if stage == 1 and self.pooling:
            run.set_blind_visits_aside(True)

    def _improve_loadings(self, run: Run, expectation: Expectation) -> None:
        memory, prior, parameters = run.memory, run.prior, run.prior_parameters
        turn = memory["turn"]
        before = _approximation(run).mean if "shares" in memory else run.loadings / np.diag(turn)
        means = before
        if self.rotate:
            # Left free, each factor's scale would drift, and with it what the prior calls small.
            total = _total_covariance(run, expectation)
            sd = np.sqrt(np.diag(turn.T @ total @ turn))
            turn, means = turn / sd, means * sd
            terms = turn.T @ expectation.precision @ turn, expectation.score @ turn
            further, means = prior.rotate(means, parameters, *terms, turn.T @ total @ turn)
            turn = turn @ further
        precision, score = turn.T @ expectation.precision @ turn, expectation.score @ turn
        found = prior.approximate(means, parameters, precision, score)
        parameters, density = prior.learn(parameters, found) or (parameters, 0.0)
        found = prior.approximate(found.mean, parameters, precision, score)
        memory |= {name: np.asarray(getattr(found, name)) for name in _PARTS}
        memory |= {"turn": turn, "prior_density": np.array(density)}
        step = found.mean - before
        memory["move"] = np.array(0.5 * np.einsum("ga,gab,gb->", step, precision, step))
        run.update(loadings=found.mean @ turn.T, prior=parameters)

    def _hold_loadings(self, run: Run) -> None:
        memory = run.memory
        run.set_blind_visits_aside(False)
        scale = run.transform(memory["turn"])
        memory |= {"turn": np.diag(scale), "stage": np.array(2), "bound": np.array(-np.inf)}
        memory |= {"run_up": np.array(0), "pooling": np.array(0.0)}


def _approximation(run: Run) -> Approximation:
    return Approximation(*(run.memory[name] for name in _PARTS))  # type: ignore[arg-type]


def _covariance(loadings: Approximation, turn: Array) -> Array:
    return (turn * loadings.variance[:, None, :]) @ turn.T


def _total_covariance(run: Run, expectation: Expectation) -> Array:
    """Of the factors over all visits, with what their mean adds."""
    data = run.data
    weights = np.repeat(data.weights, np.diff(data.offsets))
    centred = expectation.factors - np.average(expectation.factors, 0, weights)
    total = (centred.T * weights) @ centred + np.tensordot(weights, expectation.covariances, 1)
    return total / weights.sum()
