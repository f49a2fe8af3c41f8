"""How much memory this process may still take."""

import sys

import psutil

from dfa4sil.runtime import cgroups


def memory_available() -> float:
    """Free memory, within any limit on this container, job or process."""
    limits = [float(psutil.virtual_memory().available), cgroups.memory_left()]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - taken)
    return min(limits)
