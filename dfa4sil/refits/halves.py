"""Refits on random halves of the subjects.

A half's estimate scatters about the whole's as the whole's does about the truth, and two halves
with no subject in common show how well a factor replicates. Each refit finds its own start: one
that began at the whole's answer would hide its rivals. It keeps the whole's units and knots, so
that its numbers can be set beside the whole's.
"""

import time
from functools import partial
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.chain import Chain
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.inference.driver import Driver
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.halves import halves
from dfa4sil.model.outcome import Refits
from dfa4sil.refits.route import Runner, can_travel
from dfa4sil.runtime.executors import Failure
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.settings import FEWEST_SPLITS
from dfa4sil.stages import Plan
from dfa4sil.start.large_study import start_any_size

FEWEST_SUBJECTS = 6
_AVERAGED_SWEEPS = 60


def check_clusters(clusters: Integers | None, task: str, way_out: str) -> None:
    if clusters is not None and (found := clusters.max() + 1) < FEWEST_SUBJECTS:
        raise Dfa4silError(
            f"{task} parts the clusters into halves, and needs {FEWEST_SUBJECTS} of them; cluster= "
            f"gives {found}. {way_out}. Or, for a few sites, use adjust= in place of cluster=."
        )


def check_halves(plan: Plan) -> None:
    """Refuse refits that cannot be made, before the whole study is fitted."""
    study, k, settings = plan.spec.study, plan.k, plan.settings
    if not settings.resamples:
        return
    clusters, visits = settings.clusters_of(study), np.diff(study.offsets)
    check_clusters(clusters, "Resampling", "Use resamples=0, and go without stability")
    sizes = visits if clusters is None else np.bincount(clusters, visits)
    smaller = int(np.sort(sizes)[::-1][1::2].sum())
    if study.n_subjects < FEWEST_SUBJECTS or smaller < k + 2:
        raise Dfa4silError(
            f"Resampling fits halves of the study, and needs {FEWEST_SUBJECTS} subjects and "
            f"{k + 2} visits in each half; there are {study.n_subjects} subjects and {smaller} "
            "visits in a half. Use resamples=0, and go without stability."
        )
    if settings.executor is not None and not can_travel(settings):
        raise Dfa4silError(
            "A plugin cannot be sent to another process. Keep open files and locks out of it, or "
            "leave executor= out."
        )


def refit_halves(plan: Plan, driver: Driver, rng: np.random.Generator) -> Refits:
    """The refits of the fit that `driver` has made, within its time limit and its checkpoint."""
    settings, study = plan.settings, plan.spec.study
    clusters = settings.clusters_of(study)
    members = halves(np.diff(study.offsets), settings.resamples // 2, rng, clusters)
    seeds = rng.integers(2**63, size=members.shape[:2])
    # With a checkpoint a refit may end, or a short limit would never let one pass.
    limit = settings.time_limit if driver.checkpoint.path is None else None
    began = time.time() - (time.monotonic() - driver.began)
    tasks = {}
    for place in np.ndindex(seeds.shape):
        own = settings.for_refit(int(seeds[place])).replace(time_limit=limit)
        half = attrs.evolve(plan, settings=own, warm=None)
        tasks["half/{}/{}".format(*place)] = half, members[place], driver.rotation.zeros, began
    memory = plan.cost.share(0.6).memory(0, 1, 0.0) + 3 * plan.spec.study.values.nbytes
    found = Runner(settings, driver.checkpoint, driver.progress, memory).run(
        "Refitting halves of the subjects",
        estimate,
        tasks,
        short=True,
        tolerant=True,
        pause=driver.pause,
    )
    driver.lap("resampling")
    return _gathered(members, list(found.values()))


def _gathered(members: np.ndarray, results: list[Any]) -> Refits:
    """A split is of no use without both its halves, nor is one split alone."""
    errors = [result.message for result in results if isinstance(result, Failure)]
    pairs = list(zip(results[::2], results[1::2], strict=True))
    kept = [not any(isinstance(half, Failure) for half in pair) for pair in pairs]
    if sum(kept) < FEWEST_SPLITS:
        return Refits(members[:0], {}, errors)
    pairs = [pair for pair, keep in zip(pairs, kept, strict=True) if keep]
    # A half with no gaps may have no centres to estimate, and so leaves them at 0.
    zeros = {name: 0 * value for pair in pairs for half in pair for name, value in half.items()}
    values = {
        name: np.array([[half.get(name, zero) for half in pair] for pair in pairs])
        for name, zero in zeros.items()
    }
    return Refits(members[kept], values, errors)


def estimate(plan: Plan, members: np.ndarray, zeros: bool, began: float) -> dict[str, Array]:
    """These subjects' point estimate, named as the chains' draws are.

    `zeros` is as in `start_chain`. The time limit runs from `began`, a `time.time()`, which is
    the same in every process.
    """
    settings, engine = plan.settings, plan.spec.plugins.engine
    with one_blas_thread(), Progress(False) as quiet:
        model = plan.model(plan.searched(plan.spec.subset(members)))
        began += time.monotonic() - time.time()
        driver = Driver(engine, 1, quiet, Checkpoint(None), settings.time_limit, began)
        rng = np.random.default_rng(settings.seed)
        chain = driver.estimate(
            model, partial(start_any_size, model, engine, None, rng, zeros=zeros)
        )
        seen = [_values(chain)]
        for _ in range(0 if supplies_draws(engine) else _AVERAGED_SWEEPS):
            chain.draw_factors()
            seen.append(_values(chain))
    assert driver.stop is not None
    means = {name: np.mean([values[name] for values in seen], axis=0) for name in seen[0]}
    return means | {"settled": np.array(driver.stop.converged)}


def _values(chain: Chain) -> dict[str, Array]:
    state, at = chain.state, chain.hyperparameters
    values = {"loadings": state.loadings, "kernel": at.kernel, "mean": at.mean}
    if chain.sites is not None:
        values["effects"] = chain.sites.effects
    return values | {f"residual_{name}": value for name, value in state.residual.items()}
