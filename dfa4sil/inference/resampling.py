"""Refits on random halves of the subjects.

A half's estimate scatters about the whole's as the whole's does about the truth, and two halves
with no subject in common show how well a factor replicates. Each refit finds its own start: one
that began at the whole's answer would hide its rivals.
"""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.chain import Chain
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.inference.driver import Driver
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.interfaces import Array
from dfa4sil.model.halves import halves
from dfa4sil.model.outcome import Refits, RotationCheck
from dfa4sil.model.specification import Specification
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.executors import Failure, Results, run_tasks
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study

# As `start.starting.start_chain`, with `zeros` filled in.
Start = Callable[..., tuple[Chain, RotationCheck]]

FEWEST_SUBJECTS = 6
_FEWEST_SPLITS = 2
_AVERAGED_SWEEPS = 60
# Other processes take a few seconds to start, so a shorter job is quicker here.
_WORTH_PROCESSES = 5.0


def check_resamples(resamples: Any, study: Study, k: int) -> int:
    """The number of refits, if this study can bear them."""
    if not check_count("resamples", resamples, 0):
        return 0
    if resamples % 2 or resamples < 2 * _FEWEST_SPLITS:
        raise Dfa4silError(
            f"resamples counts halves of the subjects, which come in pairs. Give an even number "
            f"of {2 * _FEWEST_SPLITS} or more, such as 20, or 0; not {resamples}."
        )
    smaller = np.sort(np.diff(study.offsets))[::-1][1::2].sum()
    if study.n_subjects < FEWEST_SUBJECTS or smaller < k + 2:
        raise Dfa4silError(
            f"Resampling fits halves of the study, and needs {FEWEST_SUBJECTS} subjects and "
            f"{k + 2} visits in each half; there are {study.n_subjects} subjects and {smaller} "
            "visits in a half. Use resamples=0, and go without stability."
        )
    return int(resamples)


@attrs.frozen(eq=False)
class Resampler:
    """The refits of one fit. Those that are finished are kept in the driver's checkpoint."""

    spec: Specification
    driver: Driver
    start: Start
    executor: Any

    def run(self, resamples: int, rng: np.random.Generator) -> Refits:
        spec, driver, process = self.spec, self.driver, self.driver.model.process
        members = halves(np.diff(spec.study.offsets), resamples // 2, rng)
        seeds = rng.integers(2**63, size=members.shape[:2])
        names = {place: "half/{}/{}".format(*place) for place in np.ndindex(seeds.shape)}
        found = driver.checkpoint.folds
        waiting = [place for place, name in names.items() if name not in found]
        tasks = [
            (spec, members[place], process.k, process.penalty, int(seeds[place]), self.start)
            for place in waiting
        ]
        results, label = self._results(tasks), "Refitting halves of the subjects"
        try:
            with contextlib.closing(results):
                driver.progress.show(label, resamples - len(tasks), resamples)
                for done, (index, result) in enumerate(results, resamples - len(tasks) + 1):
                    if isinstance(result, Failure):
                        result.throw()
                    found[names[waiting[index]]] = result
                    driver.progress.show(label, done, resamples)
                    if done < resamples:
                        driver.pause()
        finally:
            driver.checkpoint.save_again(now=True)
        driver.lap("resampling")
        return _gathered(members, [found[name] for name in names.values()])

    def _results(self, tasks: list[tuple[Any, ...]]) -> Results:
        """Without an executor, the first refit shows whether other processes are worth starting."""
        if self.executor is not None:
            yield from run_tasks(refit, tasks, executor=self.executor)
            return
        began = time.monotonic()
        yield from run_tasks(refit, tasks[:1], workers=1)
        long = (time.monotonic() - began) * len(tasks) > _WORTH_PROCESSES
        workers = self.driver.workers if long else 1
        rest = run_tasks(refit, tasks[1:], workers=workers, take_part=True)
        with contextlib.closing(rest):
            yield from ((index + 1, result) for index, result in rest)


def _gathered(members: np.ndarray, results: list[Any]) -> Refits:
    """A split is of no use without both its halves."""
    errors = [result for result in results if isinstance(result, str)]
    pairs = list(zip(results[::2], results[1::2], strict=True))
    kept = [not any(isinstance(half, str) for half in pair) for pair in pairs]
    if sum(kept) < _FEWEST_SPLITS:
        raise Dfa4silError(
            f"{len(errors)} of the {len(results)} refits on halves of the subjects failed. Use "
            f"fewer factors, or resamples=0. The first said: {errors[0]}"
        )
    pairs = [pair for pair, keep in zip(pairs, kept, strict=True) if keep]
    # A half with no gaps may have no centres to estimate, and so leaves them at 0.
    zeros = {name: 0 * value for pair in pairs for half in pair for name, value in half.items()}
    values = {
        name: np.array([[half.get(name, zero) for half in pair] for pair in pairs])
        for name, zero in zeros.items()
    }
    return Refits(members[kept], values, errors)


def refit(
    spec: Specification, members: np.ndarray, k: int, penalty: float, seed: int, start: Start
) -> dict[str, Array] | str:
    """These subjects' point estimate, named as the chains' draws are, or why there is none."""
    engine = spec.plugins.engine
    try:
        with one_blas_thread(), Progress(False) as quiet:
            model = spec.subset(members).model(k, penalty)
            driver = Driver(model, engine, 1, quiet, Checkpoint(None), None)
            chain = driver.estimate(
                partial(start, model, engine, None, np.random.default_rng(seed))
            )
            seen = [_values(chain)]
            for _ in range(0 if supplies_draws(engine) else _AVERAGED_SWEEPS):
                chain.draw_factors()
                seen.append(_values(chain))
    except Dfa4silError as error:
        return str(error)
    assert driver.stop is not None
    estimate = {name: np.mean([values[name] for values in seen], axis=0) for name in seen[0]}
    return estimate | {"settled": np.array(driver.stop.converged)}


def _values(chain: Chain) -> dict[str, Array]:
    state, at = chain.state, chain.hyperparameters
    values = {"loadings": state.loadings, "kernel": at.kernel, "mean": at.mean}
    if chain.sites is not None:
        values["effects"] = chain.sites.effects
    return values | {f"residual_{name}": value for name, value in state.residual.items()}
