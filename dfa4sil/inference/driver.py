"""The stages of a fit (start, engine, chains), with progress, time limit and checkpoints."""

import time
from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError, TimeLimitError
from dfa4sil.inference.budget import Storage
from dfa4sil.inference.chain import Chain
from dfa4sil.inference.checkpoint import Checkpoint, Tree, restore, snapshot
from dfa4sil.inference.gibbs.final_chains import Sampler
from dfa4sil.inference.journal import Journal
from dfa4sil.inference.supplied import supplied_draws
from dfa4sil.interfaces import Engine, Integers, Stop
from dfa4sil.model.outcome import Outcome, RotationCheck
from dfa4sil.model.specification import Model
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import Threads

# Given what to apply to each chain that it makes, it returns the one to go on with.
Start = Callable[[Callable[[Chain], None], Journal], tuple[Chain, RotationCheck]]

_BLOCK_COST = 5e7
# A cheaper sweep is mostly Python, where threads only queue for the interpreter.
_WORTH_THREADS = 3.5e5


def engine_step(engine: Engine, chain: Chain) -> Stop | None:
    """One iteration of an engine, and the core's part of its trace."""
    stop = engine.step(chain)
    if not (stop is None or isinstance(stop, Stop)):
        raise Dfa4silError(
            f"`step` of the engine {engine.name!r} must return None to go on, or a Stop; it "
            f"returned {stop!r}."
        )
    covariance, kernel = chain.process.covariance, chain.hyperparameters.kernel
    chain.record(
        cross_correlation=covariance.at_lag(kernel, 0.0),
        autocorrelation=np.diag(covariance.at_lag(kernel, chain.process.ragged.typical_gap)),
        sweeps=chain.sweeps,
    )
    chain.iteration += 1
    for name, values in chain.trace.items():
        if len(values) != chain.iteration or np.shape(values[-1]) != np.shape(values[0]):
            raise Dfa4silError(
                f"The engine {engine.name!r} must record {name!r} once in every iteration, with "
                f"one shape; it did not in iteration {chain.iteration}."
            )
    return stop


@attrs.define
class Driver:
    """Carries one fit through its stages, from wherever its checkpoint left off.

    Attributes:
        seconds: The time that each stage took in this process, and the engine's processor time.
    """

    engine: Engine
    workers: int
    progress: Progress
    checkpoint: Checkpoint
    time_limit: float | None
    began: float = attrs.Factory(time.monotonic)
    seconds: dict[str, float] = attrs.Factory(dict)
    rotation: RotationCheck = attrs.Factory(RotationCheck)
    stop: Stop | None = None

    def _overdue(self) -> bool:
        return self.time_limit is not None and time.monotonic() - self.began > self.time_limit

    def _out_of_time(self, advice: str) -> TimeLimitError:
        return TimeLimitError(f"The fit passed its time limit of {self.time_limit:g} s. {advice}")

    def guard(self) -> None:
        """Within a step. With a checkpoint the step may end, or a short limit would never pass."""
        if self.checkpoint.path is None and self._overdue():
            raise self._out_of_time(
                "Raise `time_limit`, or give `checkpoint=`, so that the next call goes on."
            )

    def pause(self, contents: Callable[[], Tree] | None = None) -> None:
        """After a step: save if that is due, and always before stopping."""
        self.guard()
        overdue = self._overdue()
        if contents is None:
            self.checkpoint.save_again(now=overdue)
        else:
            self.checkpoint.save(contents, now=overdue)
        if overdue and self.checkpoint.path is not None:
            raise self._out_of_time("Its progress is saved: repeat the call to go on from here.")

    def lap(self, stage: str) -> None:
        earlier = sum(spent for name, spent in self.seconds.items() if name != "engine_cpu")
        self.seconds[stage] = time.monotonic() - self.began - earlier

    def _contents(self, chain: Chain) -> Tree:
        stop = None if self.stop is None else [bool(self.stop.converged), self.stop.reason]
        return {"source": snapshot(chain), "doubts": attrs.astuple(self.rotation), "stop": stop}

    def estimate(self, model: Model, start: Start) -> Chain:
        """Find a start, and run the engine to its end."""
        threads, saved = Threads(self.workers), self.checkpoint.saved

        def prepare(chain: Chain) -> None:
            chain.threads, chain.on_sweep = threads, self.guard

        try:
            self.progress.show("Finding a start")
            if "source" in saved:
                chain, self.rotation = (
                    restore(model, saved["source"]),
                    RotationCheck(*saved["doubts"]),
                )
                self.stop = saved["stop"] and Stop(*saved["stop"])
            else:
                journal = Journal(saved.get("start", []))
                if self.checkpoint.path is not None:
                    journal.on_step = lambda: self.pause(lambda: {"start": journal.steps})
                chain, self.rotation = start(prepare, journal)
                chain.sweeps = 0
            prepare(chain)
            self.lap("start")
            processor = time.process_time()
            while self.stop is None:
                self.progress.show(f"Engine {self.engine.name}: iteration", chain.iteration + 1)
                self.stop = engine_step(self.engine, chain)
                self.pause(lambda: self._contents(chain))
            self.lap("engine")
            self.seconds["engine_cpu"] = time.process_time() - processor
        finally:
            threads.close()
        chain.threads = Threads()
        return chain

    def sample(self, sampler: Sampler, rngs: list[np.random.Generator], cost: float) -> Outcome:
        """Run the chains. `cost` is that of a sweep, from `budget.sweep_cost`."""
        block = int(np.clip(_BLOCK_COST / cost, 4, 200))
        workers = self.workers if cost > _WORTH_THREADS else 1

        def contents() -> Tree:
            return self._contents(sampler.source) | {"sampler": sampler.snapshot()}

        def pause() -> None:
            self.progress.show(f"Sampling {len(rngs)} chains", sampler.done, sampler.total)
            self.pause(contents)

        sampler.begin(rngs, self.checkpoint.saved.get("sampler"))
        sampler.run(workers, block, self.guard, pause)
        self.checkpoint.save(contents, now=True)
        self.lap("chains")
        self.progress.show("Aligning and checking the draws")
        sweeps = sampler.source.sweeps + len(rngs) * sampler.done
        return self._outcome(sampler.source, sampler.draws, sweeps, sampler.thin)

    def take_draws(self, source: Chain, storage: Storage, reorder: bool) -> Outcome:
        """The engine's own draws, as one chain. With `reorder`, the strongest factor is first."""
        self.checkpoint.save(lambda: self._contents(source), now=True)
        draws, source.reference = (
            supplied_draws(self.engine, source, storage),
            source.state.loadings,
        )
        self.lap("chains")
        order = (
            source.model.roles.by_strength(source.strengths())
            if reorder
            else np.arange(source.process.k)
        )
        return self._outcome(source, draws, source.sweeps, 1, order)

    def _outcome(
        self,
        source: Chain,
        draws: dict[str, np.ndarray],
        sweeps: int,
        thin: int,
        order: Integers | None = None,
    ) -> Outcome:
        assert self.stop is not None
        return Outcome(
            draws,
            source.reference,
            source.hyperparameters,
            source.process.covariance,
            source.trace,
            self.stop,
            self.rotation,
            sweeps,
            thin,
            self.seconds,
            source.model.roles,
            source.inflation(),
            order,
        )
