"""The checks of what an engine may promise: to be deterministic, and to supply the final draws."""

import copy

import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.inference.driver import engine_step
from dfa4sil.interfaces import Array, Engine
from dfa4sil.model.indexing import ranges, running_total
from dfa4sil.study import Study
from dfa4sil.testing import _recovery
from dfa4sil.testing._examination import finite_array, require, same

_DRAWS = 400
# An approximation may be narrow, but not by more than this factor in a standard deviation.
_MOST_RATIO = 3.0


def _after_a_few_steps(
    engine: Engine, study: Study, seed: int, weights: Array | None = None
) -> list[Array]:
    chain, stop = _recovery.chain_at(study, _recovery.LOADINGS, seed, weights), None
    while stop is None and chain.iteration < 4:
        stop = engine_step(engine, chain)
    correlation = chain.process.covariance.at_lag(chain.hyperparameters.kernel, 0.0)
    return [chain.loadings, correlation, *chain.variances]


def check_determinism(engine: Engine, study: Study) -> None:
    require(
        same(*(_after_a_few_steps(engine, study, seed) for seed in (1, 2))),
        "it is `deterministic`, but two seeds give two estimates. Take `run.expect` in place of "
        "`run.draw_factors`, and leave `run.rng` alone in `step`.",
    )


def check_weights(engine: Engine, study: Study) -> None:
    """A subject of weight 4 must count as four copies of it."""
    weights = np.where(np.arange(study.n_subjects) % 10, 1, 4)
    owners = np.repeat(np.arange(study.n_subjects), weights)
    sizes = np.diff(study.offsets)[owners]
    rows = ranges(study.offsets[owners], sizes)
    copies = Study(
        subjects=range(len(owners)),
        biomarkers=study.biomarkers,
        offsets=running_total(sizes),
        times=study.times[rows],
        values=study.values[rows],
    )
    wanted = _after_a_few_steps(engine, copies, 0)
    gap, effect = (
        np.linalg.norm(np.concatenate([np.ravel(a - b) for a, b in zip(one, wanted, strict=True)]))
        for one in (_after_a_few_steps(engine, study, 0, w) for w in (1.0 * weights, None))
    )
    require(
        gap < 0.1 * effect,
        f"weights of 4 differ from four copies of those subjects by {gap:.2g}, and no weights by "
        f"{effect:.2g}. Whatever it sums from `run.data` must be weighted by `run.data.weights`.",
    )


def check_final_draws(engine: Engine, chain: Chain) -> None:
    """Against the exact posterior of the clear loadings, given the factors' moments."""
    before, loadings = copy.deepcopy(chain.rng), chain.loadings
    draws = engine.final_draws(chain, _DRAWS)
    draws = finite_array(draws, (_DRAWS, *loadings.shape), "the result of `final_draws`")
    chain.rng = before
    require(
        same(draws, np.asarray(engine.final_draws(chain, _DRAWS))),
        "`final_draws` gave two results from one seed. Draw random numbers from `run.rng` alone.",
    )
    state, clear = chain.state, np.abs(loadings) > 0.3
    errors = np.einsum("gaa->ga", chain.expect().precision) ** -0.5
    chain.state = state
    worst = np.unravel_index((np.abs(draws.mean(axis=0) - loadings) / errors).argmax(), clear.shape)
    require(
        abs(draws.mean(axis=0)[worst] - loadings[worst]) < 3 * errors[worst],
        f"the draws of a loading average {draws.mean(axis=0)[worst]:.2f}, where `run.loadings` has "
        f"{loadings[worst]:.2f}. They must have its order, signs and scale.",
    )
    ratio = np.median(draws.std(axis=0)[clear] / errors[clear])
    require(
        1 / _MOST_RATIO < ratio < _MOST_RATIO,
        f"the draws of the large loadings have {ratio:.2g} times the standard deviation that "
        "`run.expect().precision` gives them. The fit's intervals are their quantiles.",
    )
    scores = (draws - draws.mean(axis=0))[:, clear] / errors[clear]
    carried = np.vdot(scores[1:], scores[:-1]) / np.vdot(scores, scores)
    require(
        abs(carried) < 5 / np.sqrt(_DRAWS),
        f"one draw correlates with the next by {carried:.2f}. They must be independent, since a "
        "prediction takes only some of them.",
    )
