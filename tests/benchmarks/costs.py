"""`python costs.py CASE...` prints, as JSON, the processor time and the memory of simulated fits.

A case is JSON: `size` is [subjects, visits, biomarkers, k], `iterations` caps the engine's, `gaps`
is the share of empty cells, and the rest are arguments of `fit`. Each runs in a forked process.
"""

import json
import multiprocessing
import re
import sys
import time
import warnings
from pathlib import Path

import attrs
import numpy as np
import psutil

import dfa4sil
from dfa4sil import stages
from dfa4sil.presets import with_preset
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil_plugins.engines import StEM, Variational


def measured(work):
    """The result, the seconds, and the gigabytes added at the peak."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = psutil.Process().memory_info().rss, time.process_time()
    result = work()
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return result, time.process_time() - began, (peak - before) / 1e9


def run(size, iterations=None, gaps=0.0, predict=False, **options):
    n, q, p, k = size
    visits = RandomVisits(counts=np.atleast_1d(q).tolist(), span=100)
    counts = {"likelihood": "counts"} if options.get("likelihood") == "counts" else {}
    design = Design(n_biomarkers=p, n_factors=k, visits=visits, correlation=0.4, **counts)
    study = dfa4sil.simulate(design, n_subjects=n, seed=1)[0]
    if gaps:
        empty = np.random.default_rng(0).random(study.values.shape) < gaps
        study = attrs.evolve(study, values=np.where(empty, np.nan, study.values))
    options = with_preset({"resamples": 0, "workers": 1, "seed": 1, "progress": False} | options)
    if iterations and (engine := options.get("engine")):
        engine = Variational() if engine == "variational" else engine
        options["engine"] = attrs.evolve(engine, max_iterations=iterations)
    elif iterations:
        options |= {"engine": StEM(iterations=iterations), "draws": 8, "max_sweeps": 8, "warmup": 0}
    estimates = []
    stages.check_memory = estimates.append
    fit, seconds, added = measured(lambda: dfa4sil.fit(study, k, **options))
    found = {"seconds": seconds, "gb": added, "estimated_gb": estimates[0] / 1e9}
    if predict:
        # As many predictions as visits, between the visits.
        at = study.to_dataframe()[["subject", "time"]].eval("time = time + 0.1")
        _, found["predict_seconds"], found["predict_gb"] = measured(lambda: fit.predict(at))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [json.loads(text) for text in sys.argv[1:]]
    # Small fits load the compiled code, so that no case is charged for it.
    for small in {json.dumps(case | {"size": [8, 3, 6, 2], "iterations": 2}) for case in cases}:
        run(**json.loads(small))
    for case in cases:
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(json.dumps(pool.apply(run, kwds=case)), flush=True)
