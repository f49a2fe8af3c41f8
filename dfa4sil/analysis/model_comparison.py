"""`compare_models`: named settings, on the same held-out subjects of one study."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from dfa4sil.analysis.checks import check_study
from dfa4sil.contenders import contenders
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.fitting import fit_with
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.interfaces import Array
from dfa4sil.refits.choice import CLEAR
from dfa4sil.refits.folds import Prepare
from dfa4sil.refits.held_out import SHORT_CHAINS, for_prediction, held_out
from dfa4sil.refits.route import Runner
from dfa4sil.refits.scoring import BASELINES, SCORES, Exam, pooled
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.executors import check_executor
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.progress import Progress
from dfa4sil.settings import Settings
from dfa4sil.stages import check_size, refit_memory
from dfa4sil.study import Study
from dfa4sil.study.wording import count, quote, warn

_PAIR = ("setting", "other_setting")


def compare_models(
    study: Study,
    n_factors: int | None,
    settings: Mapping[str, Mapping[str, Any]],
    *,
    folds: int = 5,
    seed: int | None = None,
    prepare: Prepare | None = None,
    level: float = 0.95,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Score named settings on the same held-out subjects, and give their paired differences.

    The folds and the scores are those of `cross_validate`, as are the arguments that are not
    described here. Standard errors treat subjects as the sample. Those of differences are paired,
    and so much smaller than the scores' own.

    Args:
        study: The data.
        n_factors: k, unless a setting has its own. With None, each fold chooses it.
        settings: From each name to arguments of `fit`, such as
            `{"cp": {}, "lmc": {"kernel": "lmc"}, "robust": {"preset": "robust"}}`.
        time_limit: Seconds for each fit.
        **options: Arguments of `fit` for all settings. The default is one chain of 100 draws.
            No fit is resampled, since that changes no prediction. Engines run as they are given.

    Returns:
        Over setting: `mae`, `log_density`, `coverage` and `joint_log_density`, each with `_se`;
        `n_factors`, the mean over folds; and `unsettled`. Over (setting, other_setting): each
        score's `_difference`, the first less the second, and `_difference_se`. Also
        `baseline_mae`, `fold` and the attribute `verdict`. `cross_validation_table` tabulates it.
    """
    check_study(study)
    check_executor(executor, workers)
    probabilities(level)
    saved = Checkpoint(checkpoint)
    seed = saved.seed(seed)
    shared = {"seed": seed, "weights": options.pop("weights", None), "time_limit": time_limit}
    shared |= {"executor": executor, "workers": workers, "progress": progress}
    shared["cluster"] = options.pop("cluster", None)
    chosen = _settings(study, settings, SHORT_CHAINS | {"n_factors": n_factors} | options, shared)
    held, exams = held_out(study, folds, models := list(chosen.values()), prepare)
    for name, one in chosen.items():
        with _naming(name):
            one.plugins.engine.check(one.plugins.prior, one.plugins.residual)
            for part in held.parts:
                check_size(part.train, one, one.n_factors or 1)
    if saved.path is not None:
        described = {name: one.record() for name, one in chosen.items()}
        saved.claim({"settings": described, "seed": seed, "level": float(level)} | held.identity())

    # Fold by fold, so that a setting that fails does so early.
    tasks = {
        f"{f}/{name}": (name, part.train, exams[f], one.for_refit(held.seeds[f]), level)
        for f, part in enumerate(held.parts)
        for name, one in chosen.items()
    }
    with Progress(progress) as bar:
        label = f"Cross-validating: {count(len(tasks), 'fit')}"
        memory = max(refit_memory(held.parts[0].train, one, one.n_factors or 1) for one in models)
        found = Runner(models[0], saved, bar, memory).run(label, _mark, tasks)
    runs = {name: [found[f"{f}/{name}"] for f in range(len(held.parts))] for name in chosen}
    result = _summarise(runs, exams)
    result["fold"] = xr.DataArray(held.assigned + 1, {"subject": np.array(study.subjects, object)})
    result.attrs = {"folds": len(held.parts), "seed": str(seed), "level": float(level)}
    doubts = [*held.doubts, *_doubts(result)]
    result.attrs["verdict"] = " ".join([*_findings(result), *doubts])
    for doubt in doubts:
        warn(doubt)
    return result


def _settings(
    study: Study, settings: Any, options: dict[str, Any], shared: dict[str, Any]
) -> dict[str, Settings]:
    chosen = {}
    for name, setting in contenders(settings, options).items():
        if setting.function is not None:
            raise Dfa4silError(
                f"The setting {name!r} is a function. compare_models takes only arguments of fit, "
                "since it must predict new subjects; dfa4sil.compare takes functions."
            )
        with _naming(name):
            if setting.arguments["cluster"] is not None:
                raise Dfa4silError("All settings share the folds, so give cluster= beside them.")
            arguments = setting.arguments | shared | {"resamples": 0}
            chosen[name] = for_prediction(Settings.of(study, **arguments))
    return chosen


@contextmanager
def _naming(setting: str) -> Iterator[None]:
    try:
        yield
    except Dfa4silError as error:
        raise type(error)(f"In the setting {setting!r}: {error}") from None


def _mark(
    name: str, train: Study, exam: Exam, settings: Settings, level: float
) -> tuple[Array, int, bool]:
    """One fold's marks, its k, and whether its engine failed to settle."""
    with _naming(name), warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # of a fold, they would only repeat
        one = fit_with(train, settings, Checkpoint(None))
        marks = exam.mark(one, level, settings.draws)
    return marks, one.n_factors, not one.diagnostics()["engine_converged"]


def _summarise(runs: dict[str, list[tuple[Array, int, bool]]], exams: list[Exam]) -> xr.Dataset:
    sums = np.array([np.hstack([marks for marks, *_ in own]) for own in runs.values()])
    counts = np.hstack([exam.counts() for exam in exams])
    found: dict[str, Any] = {}

    def add(name: str, dims: Any, pair: tuple[Array, Array]) -> None:
        found[name], found[f"{name}_se"] = (dims, pair[0]), (dims, pair[1])

    for j, name in enumerate(SCORES):
        add(name, "setting", pooled(sums[:, j], counts[j]))
        add(f"{name}_difference", _PAIR, pooled(sums[:, None, j] - sums[:, j], counts[j]))
    baselines = np.hstack([exam.baselines() for exam in exams])
    add("baseline_mae", "baseline", pooled(baselines, counts[0]))
    found["n_factors"] = "setting", [np.mean([run[1] for run in own]) for own in runs.values()]
    found["unsettled"] = "setting", [sum(run[2] for run in own) for own in runs.values()]
    coords = dict.fromkeys(_PAIR, np.array(list(runs), dtype=object))
    return xr.Dataset(found, coords | {"baseline": np.array(BASELINES, dtype=object)})


def _findings(result: xr.Dataset) -> list[str]:
    """Each setting against the first, in sentences."""
    first, *others = result["setting"].to_numpy()
    mean, line = result["baseline_mae"].to_numpy()
    said = [
        f"{quote(first)} has a mean absolute error of {float(result['mae'][0]):.3f} standard "
        f"deviations, against {mean:.3f} for the subject's mean and {line:.3f} for interpolation."
    ]
    for name in others:
        pair, parts = result.sel(setting=name, other_setting=first), []
        for score, words, sign in (("mae", "error", -1), ("joint_log_density", "density", 1)):
            gap, error = (float(pair[f"{score}_difference{end}"]) for end in ("", "_se"))
            clear = abs(gap) > CLEAR * error
            judged = ("better" if sign * gap > 0 else "worse") if clear else "not clearly different"
            parts.append(f"{judged} in {words} ({gap:+.4f} ± {error:.4f})")
        said.append(f"Against {quote(first)}, {quote(name)} is {parts[0]}, and {parts[1]}.")
    return said


def _doubts(result: xr.Dataset) -> list[str]:
    folds = result.attrs["folds"]
    return [
        f"The engine of {quote(name)} did not settle in {bad} of {folds} folds. Give it more "
        "iterations, with engine=."
        for name, bad in result["unsettled"].to_pandas().items()
        if 2 * bad > folds
    ]
