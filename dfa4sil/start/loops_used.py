"""The compiled loops that a fit is sure to call, so that they can be compiled side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dfa4sil.inference.gibbs.moves import move_factors
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.interfaces import Engine
from dfa4sil.interfaces._mean_field import ascend
from dfa4sil.interfaces._selection import draw_loadings
from dfa4sil.model import moment_loops, r_hat
from dfa4sil.model.clique_loops import chain_posteriors
from dfa4sil.model.factors import factor_process_loops
from dfa4sil.model.posterior_loops import (
    add_covariances,
    draw_factors,
    gather_covariances,
    posterior_covariances,
)
from dfa4sil.model.residuals import intercept_loops, serial_loops
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.model.specification import Model
from dfa4sil.prediction.conditioning_loops import mixture_quantiles, sandwich
from dfa4sil.start import rotation

Loops = list[Callable[..., Any]]

# What the trajectories of any fit call.
TRAJECTORY_LOOPS: Loops = [
    sandwich,
    serial_loops.invert,
    moment_loops.multiply,
    posterior_covariances,
    mixture_quantiles,
]


def loops_used(model: Model, engine: Engine, *, searches: bool) -> Loops:
    """In the order of their first use. `searches` is whether the start looks for a rotation."""
    loops: Loops = [rotation.refine] * searches + [ascend] * (searches and model.prior.dense)
    if engine.deterministic:
        loops += _exact(model)
    return list(dict.fromkeys(loops + ([] if supplies_draws(engine) else _sampling(model))))


def _exact(model: Model) -> Loops:
    process = factor_process_loops
    loops: Loops = [process.invert_patterns, process.apply_inverses]
    loops += [serial_loops.invert, moment_loops.multiply, posterior_covariances]
    loops += [chain_posteriors] * model.process.ragged.cliques.cut
    loops += [gather_covariances, add_covariances, process.add_scatter]
    loops += [process.design_precision] * bool(model.process.design.shape[1])
    loops += [process.weigh_patterns, process.sum_by_row, moment_loops.add_products]
    return [*loops, moment_loops.sandwiches, moment_loops.traces, ascend]


def _sampling(model: Model) -> Loops:
    """Those of the sweep, the M-step and the verdict."""
    process, prior = factor_process_loops, model.prior
    loops: Loops = [process.invert_patterns, process.apply_inverses]
    later: Loops = [intercept_loops.loading_precision]
    if is_serial(model.residual):
        loops += [serial_loops.invert, moment_loops.multiply]
        later = [serial_loops.pair_products]
    else:
        loops += [intercept_loops.weigh, intercept_loops.factor_blocks]
    loops += [draw_factors, process.add_scatter]
    if model.process.design.shape[1]:
        loops += [process.design_precision]
    loops += [process.weigh_patterns, process.sum_by_row, *later]
    if (
        prior.mixture(prior.initial(np.ones((len(model.process.ragged.values.T), model.process.k))))
        is not None
    ):
        loops += [draw_loadings, move_factors]
    return [*loops, intercept_loops.summarise, r_hat.score_rows]
