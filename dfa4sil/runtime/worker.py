"""A child process that runs pickled calls, so that one which hangs or crashes harms no other.

It is started as a plain subprocess, not by multiprocessing or loky: those cannot have children
inside a Dask worker, and lose the whole pool when one member is killed.
"""

import contextlib
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from types import FunctionType
from typing import IO, Any, Literal, NoReturn

import attrs
import cloudpickle

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime import notices

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Ctrl-C reaches the whole process group, and is the parent's to handle. The path is the parent's
# in full, but a stray signal.py or random.py in the working folder must not pass for Python's own.
_START = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "own = [p for p in sys.path if p.startswith(os.path.dirname(os.__file__)) "
    "and 'site-packages' not in p]; sys.path[:] = own + sys.argv[1:]; "
    "from dfa4sil.runtime.worker import serve; serve()"
)
_pickling = threading.Lock()


@attrs.frozen
class Failure:
    """Why a task has no result.

    Attributes:
        status: "failed" if it raised, "timeout" if it was stopped, "crashed" if its process died,
            or "lost" if the executor never delivered it.
        message: The cause, in a line.
        error: What it raised, if that could be carried back.
    """

    status: Literal["failed", "timeout", "crashed", "lost"]
    message: str
    error: BaseException | None = None

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls("failed", f"{type(error).__name__}: {error}", error)

    def throw(self) -> NoReturn:
        raise self.error or Dfa4silError(self.message)


class _Pickler(cloudpickle.Pickler):
    """Notes the modules that this process holds but no other could import."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.strays: set[str] = set()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | FunctionType):
            name = obj.__module__
            if name != "__main__" and name in sys.modules and not _importable(name):
                self.strays.add(name)
        return super().reducer_override(obj)


def _importable(module: str) -> bool:
    top = module.partition(".")[0]
    finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return top in sys.stdlib_module_names or any(f.find_spec(top, None) for f in finders)


def dumps(value: Any) -> bytes:
    """Pickle, by value for code from a script, a notebook or a module loaded from its path."""
    with _pickling, contextlib.ExitStack() as undo:
        while True:
            pickler = _Pickler(file := io.BytesIO())
            pickler.dump(value)
            if not (strays := pickler.strays - cloudpickle.list_registry_pickle_by_value()):
                return file.getvalue()
            for name in strays:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])


def _send(stream: IO[bytes], message: bytes) -> None:
    stream.write(len(message).to_bytes(8, "little"))
    stream.write(message)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    header = stream.read(8)
    message = stream.read(size := int.from_bytes(header, "little"))
    if len(header) < 8 or len(message) < size:
        raise EOFError
    return message


def _answer(call: bytes) -> bytes:
    """b"+" and the result, or b"-" and a Failure."""
    try:
        function, arguments = pickle.loads(call)
        return b"+" + dumps(function(*arguments))
    except (Exception, SystemExit) as error:
        failure = Failure.of(error)
        if not isinstance(error, Dfa4silError):
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(answer := dumps(failure))
    except Exception:
        answer = dumps(attrs.evolve(failure, error=None))
    return b"-" + answer


def serve() -> None:
    """Answer calls until the parent closes the pipe or dies."""
    # What a plugin prints or reads must not meet the messages.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing if sys.stderr is None else 2, 1)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(_receive(incoming))
        finally:
            os._exit(0)

    sending = threading.Lock()

    def send(message: bytes) -> None:
        with sending:
            _send(outgoing, message)

    notices.redirect(lambda text: send(b"!" + text.encode()))
    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = _answer(calls.get())
        sys.stdout.flush()
        send(answer)


class Child:
    """The parent's end. The child imports from this process's path, and then from `path`."""

    def __init__(self, path: Sequence[str]) -> None:
        folders = dict.fromkeys(map(str, [*sys.path, *path]))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *folders],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
        )
        self._overdue = False

    @property
    def alive(self) -> bool:
        return not self._overdue and self._process.poll() is None

    def call(self, call: bytes, timeout: float | None = None) -> bytes | Failure:
        """The answer to a pickled `(function, arguments)`, for `unpack`; or why there is none."""
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), self._expire)
        timer.daemon = True
        if timeout is not None:
            timer.start()
        try:
            _send(self._process.stdin, call)
            while (answer := _receive(self._process.stdout))[:1] == b"!":
                notices.notify(answer[1:].decode())
            return answer
        except (EOFError, OSError):
            if self._overdue:
                return Failure("timeout", f"It hung, and was stopped after {timeout:g} s.")
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            self.kill()
            return Failure("crashed", _cause_of_death(self._process.wait()))
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self._overdue = True
        self.kill()

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass


def _cause_of_death(code: int) -> str:
    if code == -9:
        return "Its process was killed (signal 9), as happens when the memory runs out."
    if code < 0:
        return f"Its process crashed (signal {-code})."
    return f"Its process ended with exit code {code}. Any cause is in the error output."


def unpack(answer: bytes | Failure) -> Any:
    """What `Child.call` gave, as a result or a Failure."""
    if isinstance(answer, Failure):
        return answer
    try:
        return pickle.loads(answer[1:])
    except Exception as error:
        return Failure.of(error)
