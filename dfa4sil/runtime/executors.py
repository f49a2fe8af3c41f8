"""Many independent calls: here, on local processes, or through any executor or Dask client.

Whichever thread, process or Dask worker is given a task only relays it to a child process of its
own. So a task has one thread, sees the caller's plugins, and can be stopped alone.
"""

import collections
import contextlib
import pickle
import queue
import secrets
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime import cancelling
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.inheritance import INHERITED
from dfa4sil.runtime.worker import Child, Failure, dumps, unpack

__all__ = ["Failure", "check_executor", "run_tasks"]

Results = Generator[tuple[int, Any], None, None]

_IDLE_SECONDS = 10.0
# Tasks are pickled and handed over this far ahead, so that a long study is never all in memory.
_AHEAD = 1024


def check_executor(executor: Any, workers: int | None) -> None:
    """Refuse what `run_tasks` cannot use, before any long work."""
    if workers is not None:
        check_count("workers", workers, 1)
    if executor is None:
        return
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise Dfa4silError(
            f"executor= takes a concurrent.futures.Executor or a Dask Client, not {executor!r}. "
            "For a number of local processes, use workers=."
        )
    if workers is not None:
        raise Dfa4silError("Give executor= or workers=, not both: an executor has its own workers.")


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    *,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    prepare: Callable[[], object] | None = None,
    take_part: bool = False,
) -> Results:
    """Yield `(i, function(*tasks[i]))` as each call ends, or `(i, Failure)`.

    Closing the generator stops what is left. A call whose process dies is tried once more.

    Args:
        function: What to call.
        tasks: The arguments of each call.
        executor: A `concurrent.futures.Executor` or a Dask client. It is left open.
        workers: Without an executor, the number of processes; by default one for each core.
            With 1 and no `timeout`, the calls run in this process.
        timeout: Seconds after which a call's process is killed.
        prepare: Called once in each process before its first task, outside the timeout.
        take_part: Make this process one of the local `workers`. It needs no time to start, but
            has no `timeout` or `prepare`.
    """
    check_executor(executor, workers)
    if not tasks:
        return
    if workers == 1 and timeout is None:
        yield from _run_here(function, tasks, prepare)
        return
    setup = _pack(_set_up, (_pack_inheritance(), prepare))
    job = _Job(secrets.token_hex(8), setup, tuple(map(str, sys.path)), timeout)
    with contextlib.ExitStack() as stack:
        ahead = _AHEAD
        if executor is None:
            from dfa4sil.runtime.threads import available_cores

            count = int(workers or available_cores())
            executor, ahead = stack.enter_context(ThreadPoolExecutor(count)), 2 * count
        stack.callback(_children.end, job.token)
        if take_part:
            yield from _run_beside(executor, count - 1, job, function, tasks)
        else:
            yield from _run_on(executor, job, function, tasks, ahead)


def _run_here(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    prepare: Callable[[], object] | None,
) -> Results:
    if prepare is not None:
        prepare()
    for index, arguments in enumerate(tasks):
        yield index, _call(function, arguments)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return Failure.of(error)


def _run_beside(
    pool: ThreadPoolExecutor,
    helpers: int,
    job: "_Job",
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
) -> Results:
    """This process and so many children each take the next task as they come free."""
    waiting = collections.deque(range(len(tasks)))
    ended: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

    def in_a_child(*arguments: Any) -> Any:
        return unpack(_relay(job, _pack(function, arguments)))

    def take_one(call: Callable[..., Any]) -> bool:
        try:
            index = waiting.popleft()
        except IndexError:
            return False
        ended.put((index, _call(call, tasks[index])))
        return True

    def keep_helping() -> None:
        while take_one(in_a_child):
            pass

    try:
        for _ in range(min(helpers, len(tasks) - 1)):
            pool.submit(keep_helping)
        for _ in tasks:
            if ended.empty():
                take_one(function)
            yield _next(ended)
    finally:
        waiting.clear()


def _next(ended: queue.SimpleQueue[tuple[int, Any]]) -> tuple[int, Any]:
    """In short waits, since Ctrl-C does not break a long one on Windows."""
    while True:
        with contextlib.suppress(queue.Empty):
            return ended.get(timeout=0.2)


def _run_on(
    executor: Any,
    job: "_Job",
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    ahead: int,
) -> Results:
    # Dask would otherwise take two equal tasks for one.
    options = {"pure": False} if hasattr(executor, "get_executor") else {}
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    pending: dict[int, Any] = {}

    def collect() -> tuple[int, Any]:
        index = -1
        while index not in pending:
            try:
                index = ended.get(timeout=1)
            except queue.Empty:  # a Dask client that has closed calls no callbacks
                index = next((i for i, future in pending.items() if future.done()), -1)
        future = pending.pop(index)
        try:
            answer = future.result()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a cancellation is not always an Exception
            return index, _lost(error)
        return index, unpack(answer)

    try:
        for index, arguments in enumerate(tasks):
            call = _pack(function, arguments)
            try:
                pending[index] = executor.submit(_relay, job, call, **options)
            except Exception as error:
                yield index, _lost(error)
                continue
            pending[index].add_done_callback(lambda _, index=index: ended.put(index))
            while pending and (len(pending) >= ahead or next(iter(pending.values())).done()):
                yield collect()
        while pending:
            yield collect()
    finally:
        cancelling.cancel(list(pending.values()), job.flag)


def _lost(error: BaseException) -> Failure:
    return Failure("lost", f"The executor gave no result. {type(error).__name__}: {error}")


def _pack(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    try:
        return dumps((function, arguments))
    except Exception as error:
        raise Dfa4silError(
            f"A plugin, design or setting cannot be sent to another process: {error}. Keep open "
            "files and locks out of it, or use workers=1."
        ) from error


def _pack_inheritance() -> list[bytes]:
    """One call that cannot travel matters only if a task needs it."""
    packed = []
    for calls in INHERITED:
        for call in calls():
            with contextlib.suppress(Exception):
                packed.append(dumps(call))
    return packed


def _set_up(inherited: list[bytes], prepare: Callable[[], object] | None) -> None:
    for packed in inherited:
        with contextlib.suppress(Exception):
            pickle.loads(packed)()
    if prepare is not None:
        prepare()


@attrs.frozen
class _Job:
    """What the tasks of one `run_tasks` share. Children never outlive it into another."""

    token: str
    setup: bytes
    path: tuple[str, ...]
    timeout: float | None
    flag: str = attrs.Factory(cancelling.new_flag)


def _relay(job: _Job, call: bytes) -> bytes | Failure:
    answer = _attempt(job, call)
    if isinstance(answer, Failure) and answer.status == "crashed":
        return _attempt(job, call)
    return answer


def _attempt(job: _Job, call: bytes) -> bytes | Failure:
    child, new = _children.take(job)
    try:
        with cancelling.on_cancel(job.flag, child.kill) as cancelled:
            answer = (new and _start(child, job)) or child.call(call, job.timeout)
        if cancelled.is_set():
            raise Dfa4silError("The job was cancelled.")
        return answer
    except BaseException:  # also Ctrl-C in a pool's process, with the child still at work
        child.close()
        raise
    finally:
        _children.give_back(job.token, child)


def _start(child: Child, job: _Job) -> Failure | None:
    if not isinstance(ready := unpack(child.call(job.setup)), Failure):
        return None
    child.close()
    status: Any = "crashed" if ready.status == "crashed" else "lost"
    return Failure(status, f"The worker could not start. {ready.message}")


class _Children:
    """This process's children. A remote worker is not told when a job ends, so idle ones expire."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: dict[Child, str] = {}
        self._idle: dict[Child, tuple[str, threading.Timer]] = {}
        self._ended: set[str] = set()

    def take(self, job: _Job) -> tuple[Child, bool]:
        """A child for this job, and whether it is new."""
        with self._lock:
            if job.token in self._ended:
                raise Dfa4silError("The job was cancelled.")
            mine = (c for c, (token, _) in self._idle.items() if token == job.token and c.alive)
            if (idle := next(mine, None)) is not None:
                self._idle.pop(idle)[1].cancel()
            child = idle or Child(job.path)
            self._busy[child] = job.token
            return child, idle is None

    def give_back(self, token: str, child: Child) -> None:
        with self._lock:
            del self._busy[child]
            if token in self._ended or not child.alive:
                child.close()
                return
            timer = threading.Timer(_IDLE_SECONDS, self._expire, [child])
            timer.daemon = True
            self._idle[child] = token, timer
            timer.start()

    def _expire(self, child: Child) -> None:
        with self._lock:
            if self._idle.pop(child, None):
                child.close()

    def end(self, token: str) -> None:
        with self._lock:
            self._ended.add(token)
            for child in [child for child, owner in self._busy.items() if owner == token]:
                child.kill()
            for child in [child for child, (owner, _) in self._idle.items() if owner == token]:
                self._idle.pop(child)[1].cancel()
                child.close()


_children = _Children()
