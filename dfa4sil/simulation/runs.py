"""One run of a comparison: simulate, fit and score."""

import copy
import time
import warnings
from functools import cache
from typing import Any

from dfa4sil.errors import Dfa4silWarning, TimeLimitError
from dfa4sil.fitting import fit
from dfa4sil.interfaces import Engine, Run, Stop
from dfa4sil.interfaces.registry import find
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.simulation.design import Design
from dfa4sil.simulation.scores import SCORES, score
from dfa4sil.simulation.simulating import simulate

Record = dict[str, Any]

METRICS = SCORES | {
    "seconds": "wall-clock time of the whole fit",
    "cpu_seconds": "processor time of the whole fit",
    "engine_seconds": "wall-clock time of the engine, without the start and the final chains",
    "engine_cpu_seconds": "processor time of the engine",
    "sweeps": "Gibbs sweeps of the engine and the final chains",
    "engine_sweeps": "Gibbs sweeps of the engine",
    "iterations": "iterations of the engine",
    "engine_converged": "1 if the engine met its own stopping rule",
    "converged": "1 if the fit passed every diagnostic",
}


def run(
    design: Design, n_subjects: int, seed: int, options: dict[str, Any], time_limit: float | None
) -> Record:
    """The status, a message, and the `METRICS` of a fit that finished."""
    with one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # the record keeps them
        study, truth = simulate(design, n_subjects, seed=seed)
        if design.effects:
            study = study.regress_out(*design.effects)
        options = {"n_factors": design.shape[1]} | options
        options["engine"], laps = _timed(options["engine"])
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            result = fit(
                study, seed=seed, workers=1, time_limit=time_limit, progress=False, **options
            )
        except TimeLimitError:
            return {"status": "timeout", "message": f"It passed the limit of {time_limit:g} s."}
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        scores = score(result, truth)
    stages, found, trace = result._tree["sample_stats"].attrs, result.diagnostics(), result.trace
    return {
        "status": "ok",
        "message": " ".join(result.warnings),
        **scores,
        "seconds": wall,
        "cpu_seconds": cpu,
        "engine_seconds": float(stages["seconds_engine"]),
        "engine_cpu_seconds": sum(laps[-trace.sizes["iteration"] :]),
        "engine_sweeps": float(trace["sweeps"][-1]),
        "iterations": float(trace.sizes["iteration"]),
        **{name: float(found[name]) for name in ("sweeps", "engine_converged", "converged")},
    }


def _timed(engine: Engine) -> tuple[Engine, list[float]]:
    """The same engine, and a list that gains the processor time of each of its iterations."""
    laps: list[float] = []

    def step(self: Engine, run: Run) -> Stop | None:
        began = time.process_time()
        stop = type(engine).step(self, run)
        laps.append(time.process_time() - began)
        return stop

    timed, base = copy.copy(engine), type(engine)
    subclass = type(base.__name__, (base,), {"__slots__": (), "step": step})
    object.__setattr__(timed, "__class__", subclass)
    return timed, laps


@cache
def warm_up() -> None:
    """Load the compiled code, so that no run's time or time limit includes that."""
    engine = find("engine", "stem").cls(iterations=2)  # type: ignore[call-arg]
    options = {"engine": engine, "chains": 1, "draws": 8, "warmup": 0, "max_sweeps": 8}
    run(Design(n_biomarkers=8), 12, 0, options, None)
