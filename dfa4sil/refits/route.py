"""The one route to a refit, and to many of them: workers, progress, failures and checkpoints."""

import contextlib
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError, TimeLimitError
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.inference.cost import workers_that_fit
from dfa4sil.results import Fit
from dfa4sil.runtime.executors import Failure, Results, run_tasks
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.worker import dumps
from dfa4sil.settings import Settings
from dfa4sil.stages import Plan, run_stages
from dfa4sil.study import Study

# Other processes take a few seconds to start, so a shorter job is quicker here.
_WORTH_PROCESSES = 5.0


def refit(study: Study, settings: Settings, seed: int, start: Fit | None = None) -> Fit:
    """The model of `settings`, whose k and λ are known, on these subjects. It raises no doubts."""
    plan = Plan.of(study, settings.for_refit(seed).replace(start=start))
    return run_stages(plan, Checkpoint(None))


@attrs.frozen(eq=False)
class Runner:
    """Runs named tasks where the settings say. One that the checkpoint holds is not run again.

    Only as many processes are started as can each take `task_memory` bytes.
    """

    settings: Settings
    saved: Checkpoint
    bar: Progress
    task_memory: float = 0.0

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """One step in this process. It gives numbers and arrays, in lists and dicts."""
        if name not in self.saved.folds:
            self.saved.folds[name] = work()
            self.saved.save_again(now=True)
        return self.saved.folds[name]

    def run(
        self,
        label: str,
        function: Callable[..., Any],
        tasks: Mapping[str, tuple[Any, ...]],
        *,
        short: bool = False,
        tolerant: bool = False,
        pause: Callable[[], None] | None = None,
    ) -> dict[str, Any]:
        """`function(*task)` for each name.

        Args:
            label: For the progress bar.
            function: It must reach other processes, and gives what `once` may.
            tasks: The arguments of each call.
            short: The tasks may not be worth other processes; the first one tells.
            tolerant: A task that fails gives a `Failure`. The next call tries it again.
            pause: Called between tasks, in place of saving after every one.
        """
        found, pause = self.saved.folds, pause or partial(self.saved.save_again, now=True)
        # Failures are kept until every task has had its turn, so that a resumed call advances.
        failed = found.setdefault("failed", {})
        names = [name for name in tasks if name not in found and name not in failed]
        results = self._results(function, [tasks[name] for name in names], short)
        try:
            with contextlib.closing(results):
                self.bar.show(label, len(tasks) - len(names), len(tasks))
                for done, (index, result) in enumerate(results, len(tasks) - len(names) + 1):
                    if not isinstance(result, Failure):
                        found[names[index]] = result
                    elif tolerant and not isinstance(result.error, TimeLimitError):
                        failed[names[index]] = _cause(result)
                    else:
                        result.throw()
                    self.bar.show(label, done, len(tasks))
                    if done < len(tasks):
                        pause()
            del found["failed"]
        finally:
            if names:
                self.saved.save_again(now=True)
        return {
            name: Failure("failed", failed[name]) if name in failed else found[name]
            for name in tasks
        }

    def _results(
        self, function: Callable[..., Any], tasks: list[tuple[Any, ...]], short: bool
    ) -> Results:
        executor = self.settings.executor
        workers = workers_that_fit(self.settings.workers, self.task_memory)
        if executor is not None or not short:
            local = workers if executor is None else None
            yield from run_tasks(function, tasks, executor=executor, workers=local)
            return
        began = time.monotonic()
        yield from run_tasks(function, tasks[:1], workers=1)
        long = (time.monotonic() - began) * len(tasks) > _WORTH_PROCESSES
        workers = workers if long and can_travel(self.settings) else 1
        rest = run_tasks(function, tasks[1:], workers=workers, take_part=True)
        with contextlib.closing(rest):
            yield from ((index + 1, result) for index, result in rest)


def _cause(failure: Failure) -> str:
    return str(failure.error) if isinstance(failure.error, Dfa4silError) else failure.message


def can_travel(settings: Settings) -> bool:
    """Whether the plugins can be sent to another process."""
    try:
        dumps(settings.plugins)
    except Exception:
        return False
    return True
