"""One run of a comparison: simulate, fit and score."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import attrs
import numpy as np

from dfa4sil.contenders import Contender, contenders
from dfa4sil.errors import Dfa4silError, Dfa4silWarning, TimeLimitError
from dfa4sil.fitting import fit
from dfa4sil.interfaces import ScaleMixture
from dfa4sil.interfaces.registry import find
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.runtime.executors import Failure
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.simulation.design import Design
from dfa4sil.simulation.estimate import Estimate
from dfa4sil.simulation.own_simulator import Simulator
from dfa4sil.simulation.scores import SCORES, aligned_to, score
from dfa4sil.simulation.simulating import simulate
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study

Record = dict[str, Any]
Scores = Mapping[str, Callable[[Any, Any], float]]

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
    design: Design | Simulator,
    n_subjects: int,
    seed: int,
    setting: Contender,
    time_limit: float | None,
    scores: Scores,
) -> Record:
    """The status, a message, and the `METRICS` and `scores` of a fit that finished."""
    with one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # the record keeps them
        study, truth, given = draw(design, n_subjects, seed)
        if isinstance(design, Design) and (effects := _to_regress_out(design, setting)):
            study = study.regress_out(*effects)
        arguments = {"n_factors": truth and truth.loadings.shape[1]} | setting.arguments
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            result = _fitted(study, seed, arguments, setting.function, time_limit)
        except TimeLimitError:
            if time_limit is None:
                raise
            return {"status": "timeout", "message": f"It passed the limit of {time_limit:g} s."}
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        record = {"status": "ok", "message": "", "seconds": wall, "cpu_seconds": cpu}
        if truth is not None:
            record |= score(result, truth)
            result = aligned_to(result, truth) if scores else result
        record |= _own_scores(scores, result, given)
    return record | _of_the_engine(result) if isinstance(result, Fit) else record


def draw(design: Design | Simulator, n_subjects: int, seed: int) -> tuple[Study, Truth | None, Any]:
    """The study, the truth for the built-in scores, and that for the user's."""
    if isinstance(design, Simulator):
        return design.draw(seed)
    study, truth = simulate(design, n_subjects, seed=seed)
    return study, truth, truth


def _to_regress_out(design: Design, setting: Contender) -> list[str]:
    """The design's effects that the setting does not adjust for. Counts must stay counts."""
    if not isinstance(design._likelihood, ScaleMixture):
        return []
    adjust = setting.arguments.get("adjust", [])
    adjusted = set().union(*adjust.values()) if isinstance(adjust, dict) else adjust
    return [name for name in design.effects if name not in adjusted]


def _fitted(
    study: Study,
    seed: int,
    arguments: dict[str, Any],
    function: Callable[..., Any] | None,
    time_limit: float | None,
) -> Fit | Estimate:
    if function is None:
        return fit(study, seed=seed, workers=1, time_limit=time_limit, progress=False, **arguments)
    began = time.monotonic()
    result = function(study, arguments["n_factors"], seed)
    # It cannot be stopped in time, but is held to the same limit as the others.
    if time_limit is not None and time.monotonic() - began > time_limit:
        raise TimeLimitError
    if not isinstance(result, Fit | Estimate):
        raise Dfa4silError(
            "A function must return a dfa4sil.simulation.Estimate or a Fit, not "
            f"{type(result).__name__}."
        )
    return attrs.evolve(result, study=study) if isinstance(result, Estimate) else result


def _of_the_engine(result: Fit) -> Record:
    stages = contents(result).tree["sample_stats"].attrs
    found, trace = result.diagnostics(), result.trace
    return {
        "message": " ".join(result.warnings),
        "engine_seconds": float(stages["seconds_engine"]),
        "engine_cpu_seconds": float(stages["seconds_engine_cpu"]),
        "engine_sweeps": float(trace["sweeps"][-1]),
        "iterations": float(trace.sizes["iteration"]),
        **{name: float(found[name]) for name in ("sweeps", "engine_converged", "converged")},
    }


def _own_scores(scores: Scores, result: Fit | Estimate, truth: Any) -> Record:
    """A score that fails is NaN, and costs the run no other."""
    if not scores:
        return {}
    found, status = {}, {}
    for name, function in scores.items():
        try:
            found[name], status[name] = _one_number(function(result, truth)), "ok"
        except Exception as error:
            found[name], status[name] = np.nan, Failure.of(error).message
    return found | {"score_status": json.dumps(status)}


def _one_number(value: Any) -> float:
    array = np.asarray(np.nan if value is None else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        what = f"shape {array.shape}" if array.size != 1 else f"{value!r:.40}"
        raise Dfa4silError(f"A score must return one number, not {what}.")
    return float(array.item())


def score_status(record: Record) -> dict[str, str]:
    """For each of the user's scores that a run has tried, "ok" or its error."""
    return json.loads(record.get("score_status") or "{}")


def compiled_code(settings: Iterable[Contender]) -> frozenset[tuple[bool, bool]]:
    """For `warm_up`: whether each engine is deterministic, and its residual serial."""
    return frozenset(
        (setting.arguments["engine"].deterministic, is_serial(setting.arguments["residual"]))
        if setting.function is None
        else (False, False)
        for setting in settings
    )


@cache
def warm_up(needed: frozenset[tuple[bool, bool]]) -> None:
    """Load the compiled code, so that no run's time or time limit includes that."""
    short = {"chains": 1, "draws": 8, "warmup": 0, "max_sweeps": 8}
    for deterministic, serial in needed:
        engine: Any = find("engine", "variational" if deterministic else "stem").cls
        plugins = {
            "engine": engine(max_iterations=2),
            "residual": "drift" if serial else "intercept",
        }
        (setting,) = contenders({"warm-up": plugins}, short).values()
        run(Design(n_biomarkers=8), 12, 0, setting, None, {})
