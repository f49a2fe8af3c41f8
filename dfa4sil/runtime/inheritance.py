"""What a worker process must repeat to be like its parent, such as registering plugins."""

from collections.abc import Callable, Iterable

# Each entry gives calls that are pickled in the parent and made in every new worker.
INHERITED: list[Callable[[], Iterable[Callable[[], object]]]] = []
