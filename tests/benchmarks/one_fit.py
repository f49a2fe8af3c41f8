"""`python one_fit.py n p k visits [engine]` fits simulated data, and prints JSON."""

import json
import re
import resource
import sys
import time
from pathlib import Path

import psutil

import dfa4sil
from dfa4sil import stages
from dfa4sil.simulation import Design, RandomVisits
from reference import errors
from support import as_study, quick_fit, quiet_fit, small_table


def peak_bytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts at the peak of the parent process.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


n, p, k = map(int, sys.argv[1:4])
visits = RandomVisits(counts=[int(count) for count in sys.argv[4].split(",")], span=100)
design = Design(n_biomarkers=p, n_factors=k, visits=visits, correlation=0.4)
engine = sys.argv[5] if sys.argv[5:] else "stem"
quick_fit(
    as_study(small_table()), **({"engine": engine} if sys.argv[5:] else {})
)  # loads the compiled code
before = psutil.Process().memory_info().rss
study, truth = dfa4sil.simulate(design, n_subjects=n, seed=1)
estimates = []
stages.check_memory = estimates.append
began = time.perf_counter()
fit = quiet_fit(study, k, engine=engine)
found = {"seconds": time.perf_counter() - began}
peak = peak_bytes()
found |= {"peak_gb": peak / 1e9, "added_gb": (peak - before) / 1e9}
found["estimated_gb"] = estimates[0] / 1e9
found |= dict(
    zip(("mad", "loading_rmse"), errors(fit, truth.loadings, truth.cross_correlation), strict=True)
)
found |= {"sweeps": int(fit.diagnostics()["sweeps"]), "warnings": fit.warnings}
print(json.dumps(found))
