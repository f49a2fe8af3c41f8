"""`python costs.py CASE...` prints, as JSON, the processor time and the memory of simulated fits.

A case is JSON: `size` is [subjects, visits, biomarkers, k], `iterations` caps the engine's, `gaps`
is the share of empty cells, and the rest are arguments of `fit`. Each runs in a forked process.
"""

import contextlib
import json
import multiprocessing
import re
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
import psutil

import dfa4sil
from dfa4sil import stages
from dfa4sil.inference import cost, widths
from dfa4sil.presets import with_preset
from dfa4sil.refits import route
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil_plugins.engines import StEM, Variational

SMALL = {"size": [8, 3, 6, 2], "iterations": 2, "gaps": 0, "resamples": 0}


def measured(work):
    """The result, the seconds, and the gigabytes added at the peak, with any workers' own."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    own, done, together = psutil.Process(), threading.Event(), [0]

    def watch():
        while not done.wait(0.1):
            with contextlib.suppress(psutil.Error):
                together.append(sum(x.memory_info().rss for x in (own, *own.children(True))))

    before, began = own.memory_info().rss, time.process_time()
    threading.Thread(target=watch).start()
    try:
        result = work()
    finally:
        done.set()
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return result, time.process_time() - began, (max(peak, *together) - before) / 1e9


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

    def workers(wanted, each):
        estimates.append(wanted * (each + cost._PROCESS_BYTES))
        return wanted

    route.workers_that_fit = workers
    fit, seconds, added = measured(lambda: dfa4sil.fit(study, k, **options))
    found = {"seconds": seconds, "gb": added, "estimated_gb": sum(estimates) / 1e9}
    if predict:
        # As many predictions as visits, between the visits.
        at = study.to_dataframe()[["subject", "time"]].eval("time = time + 0.1")
        _, found["predict_seconds"], found["predict_gb"] = measured(lambda: fit.predict(at))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [json.loads(text) for text in sys.argv[1:]]
    # Small fits load the compiled code, so that no case is charged for it.
    for small in {json.dumps(case | SMALL) for case in cases}:
        run(**json.loads(small))
    with mock.patch.object(widths, "_AFFORDABLE", 0):
        run([4, 25, 30, 2], 2, gaps=0.8, preset="robust")
    for case in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            print(json.dumps(pool.submit(run, **case).result()), flush=True)
