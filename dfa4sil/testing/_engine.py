"""The checks of an engine."""

import tempfile
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from scipy.special import softmax

from dfa4sil.inference.chain import Chain
from dfa4sil.inference.checkpoint import Checkpoint, restore, snapshot
from dfa4sil.inference.driver import engine_step
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.interfaces import Array, Engine, Stop
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.testing import _exact_engine, _recovery
from dfa4sil.testing._examination import Examination, require, require_mean, same

_MOST_ITERATIONS = 5000
_TOLERANCE = 0.1


def check_engine(
    engine: str | Engine | type[Engine], *, steps: int = 1500, seed: int = 0
) -> list[str]:
    """Check that an engine climbs from a poor start, stops, and resumes from a checkpoint.

    If it samples the hyperparameters, its draws for fixed factors are compared with the exact
    posterior, found by quadrature. If it is `deterministic`, the seed must not matter. If it has
    `final_draws`, they must be centred on its loadings, independent, and about as wide as they
    should be. If both, a subject's weight must count as copies of that subject.

    Args:
        engine: The plugin.
        steps: Calls of `resample`. More steps find smaller faults.
        seed: Of the simulations.
    """
    exam, steps = Examination(Engine, engine, seed), check_count("steps", steps, 200)
    plugin = exam.plugin
    study, truth = _recovery.small_study(exam.rng, parameters={"shared": 4.5, "own": 4.5})
    with exam.stage("resuming"):
        _check_resuming(plugin, study, seed)
    if plugin.deterministic:
        with exam.stage("determinism"):
            _exact_engine.check_determinism(plugin, study)
    if plugin.deterministic and supplies_draws(plugin):
        with exam.stage("weights"):
            _exact_engine.check_weights(plugin, study)
    with exam.stage("stopping"):
        chain, stop = _recovery.chain_at(study, _recovery.LOADINGS, seed), None
        while stop is None and chain.iteration < _MOST_ITERATIONS:
            stop = engine_step(plugin, chain)
        require(stop, f"`step` returned no Stop in {_MOST_ITERATIONS} iterations.")
        require(isinstance(stop, Stop) and str(stop.reason).strip(), "its Stop gives no reason.")
    if supplies_draws(plugin):
        with exam.stage("the final draws"):
            _exact_engine.check_final_draws(plugin, chain)
    with exam.stage("the estimate"):
        _check_estimate(chain, truth.factors.to_numpy())
    if plugin.samples_hyperparameters:
        with exam.stage("the stationary distribution"):
            _check_stationary(plugin, steps, exam.rng)
    return _recovery.check_in_a_fit(exam)


def _through_a_file(chain: Chain) -> Chain:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "checkpoint"
        Checkpoint(path).save(lambda: {"chain": snapshot(chain)}, now=True)
        return restore(chain.model, Checkpoint(path).saved["chain"])


def _check_resuming(engine: Engine, study: Study, seed: int) -> None:
    ends = []
    for interrupted in (False, True):
        chain, stop = _recovery.chain_at(study, _recovery.LOADINGS, seed), None
        while stop is None and chain.iteration < 4:
            stop = engine_step(engine, chain)
            chain = _through_a_file(chain) if interrupted else chain
        chain.memory = {}
        for chain.iteration in range(4 * engine.samples_hyperparameters):
            engine.resample(chain, chain.iteration < 2)
            chain = _through_a_file(chain) if interrupted else chain
        ends.append([chain.factors, chain.hyperparameters.kernel, chain.hyperparameters.mean])
    require(
        same(*ends),
        "a run that was saved and resumed differs from an unbroken one with the same seed. Keep "
        "all state in `run.memory`, and draw random numbers from `run.rng` alone.",
    )


def _check_estimate(chain: Chain, factors: Array) -> None:
    """Compare with the estimate that the true factors would give."""
    found, at_lag = chain.hyperparameters.kernel, chain.process.covariance.at_lag
    for _ in range(2):
        chain.adopt(chain.maximise(chain.moments(factors[None]), tolerance=0.01))
    for lag in (0.0, 0.1):
        one, best = at_lag(found, lag), at_lag(chain.hyperparameters.kernel, lag)
        require(
            np.abs(one - best).max() < _TOLERANCE,
            f"from a poor start, it ended with the correlations {one.round(2).tolist()} at the "
            f"scaled lag {lag}, where the true factors give {best.round(2).tolist()}. Does it "
            "`adopt` its estimate, and run for long enough?",
        )


def _exact_moments(chain: Chain) -> Array:
    """The posterior means, and mean squares about them, of two kernel parameters and a mean.

    Θ goes over a grid, and the mean's one coefficient is integrated exactly.
    """
    process, y = chain.process, chain.factors
    axes = [centre + np.linspace(-24, 24, 81) for centre in process.covariance.centre]
    axes[0] = process.covariance.centre[0] + np.linspace(-4, 4, 41)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    heights, means, variances = np.empty((3, len(points)))
    scatters = process.scatters(chain.moments(y[None]), np.zeros((1, 1)))
    for m, point in enumerate(points):
        inverses = process.invert(point, None, chain.threads)
        precision, score = (x.item() for x in process.mean_equations(inverses, y))
        means[m], variances[m] = score / precision, 1 / precision
        heights[m] = process.log_density(inverses, scatters) + process.log_prior(point)
        heights[m] += 0.5 * (score**2 / precision - np.log(precision))
    weights, values = softmax(heights), np.c_[points, means]
    centre = weights @ values
    return np.array([centre, weights @ (values - centre) ** 2 + [0, 0, weights @ variances]])


def _check_stationary(engine: Engine, steps: int, rng: np.random.Generator) -> None:
    loadings = _recovery.LOADINGS[:3, :1]
    changes: dict[str, Any] = {"n_subjects": 25, "kernel": "independent", "nugget": 0.25}
    study, truth = _recovery.small_study(rng, loadings=loadings, **changes)
    chain = _recovery.chain_at(study, loadings, int(rng.integers(2**32)), kernel="independent")
    state = chain.state = attrs.evolve(chain.state, factors=truth.factors.to_numpy().copy())
    (centre, variance), warmup, draws = _exact_moments(chain), 100, []
    for chain.iteration in range(warmup + steps):
        engine.resample(chain, chain.iteration < warmup)
        require(
            np.array_equal(chain.factors, state.factors),
            "`resample` changed the factors. It must draw Θ and the mean given them, at scale 1.",
        )
        draws.append(np.r_[chain.hyperparameters.kernel, chain.hyperparameters.mean.ravel()])
    scores = (np.array(draws[warmup:]) - centre) / np.sqrt(variance)
    for name, z in zip(("a log precision", "a nugget's logit", "the mean"), scores.T, strict=True):
        require(np.ptp(z) > 0, f"`resample` never moved {name}.")
        what = f"for fixed factors, the draws of {name} are not from its posterior: their"
        require_mean(z, 0.0, f"{what} bias, in posterior standard deviations,")
        # A long thin tail is seldom visited, so the variance is only judged where there is none.
        if name != "a nugget's logit":
            require_mean(z**2, 1.0, f"{what} variance over the exact one")
