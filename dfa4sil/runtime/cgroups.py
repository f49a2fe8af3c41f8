"""Linux's caps on memory and processor time, as containers, Slurm and systemd set them.

A cap may sit on this process's control group or on any above it. Both versions of the interface
are read, since a machine may mix them.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# The files of the cap and of the use, and the prefix in memory.stat, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _folders(controller: str) -> Iterator[Path]:
    """This process's groups, and those above them as far as they are mounted."""
    groups = {}
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, names, group = line.split(":", 2)
        if not names or controller in names.split(","):
            groups["cgroup" if names else "cgroup2"] = PurePosixPath(group)
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if kind in groups and (kind == "cgroup2" or controller in options):
            top, shown = _ROOT / mount[4].lstrip("/"), mount[3].replace("\\134", "\\")
            # A container may have only its own part of the tree mounted.
            own = groups[kind]
            below = own.relative_to(shown) if own.is_relative_to(shown) else PurePosixPath()
            yield from (top / group for group in (below, *below.parents))


def memory_left() -> float:
    """Bytes until the nearest cap, which the group's other processes share."""
    left = math.inf
    for folder in _folders("memory"):
        for cap, use, prefix in _MEMORY_FILES:
            with contextlib.suppress(ValueError):  # no such file, or "max"
                limit, used = int(_read(folder / cap)), int(_read(folder / use) or 0)
                stat = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
                # Cached files count as used, and are given up on demand.
                cached = sum(int(stat.get(f"{prefix}{a}active_file", 0)) for a in ("", "in"))
                left = min(left, limit - max(used - cached, 0))
    return left


def cpu_quota() -> float:
    """How many cores' worth of time this process may use."""
    cores = math.inf
    for folder in _folders("cpu"):
        old = f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
        for text in (_read(folder / "cpu.max"), old):
            with contextlib.suppress(ValueError):
                quota, period = map(int, text.split())
                if quota > 0:
                    cores = min(cores, quota / period)
    return cores
