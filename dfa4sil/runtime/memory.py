"""How much memory this process may still take."""

import sys
from pathlib import Path

import psutil


def memory_available() -> float:
    """Free memory, within any limit on this container or process."""
    limits = [float(psutil.virtual_memory().available)]
    used = psutil.Process().memory_info()
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(float(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    if sys.platform == "linux":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - used.vms)
    return min(limits)
