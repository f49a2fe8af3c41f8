"""`cross_validate`: choosing k and λ by predicting subjects that a fit never saw."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from dfa4sil.analysis.checks import check_study
from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.model.specification import KINDS
from dfa4sil.refits.folds import Prepare
from dfa4sil.refits.held_out import SHORT_CHAINS
from dfa4sil.refits.search import Search
from dfa4sil.runtime.executors import check_executor
from dfa4sil.runtime.files import PathLike
from dfa4sil.settings import Settings
from dfa4sil.study import Study
from dfa4sil.study.wording import listing, suggest

_OPTIONS: tuple[str, ...] = ("preset", *KINDS, "adjust", "weights", "cluster")
_OPTIONS += (*SHORT_CHAINS, "max_sweeps", "time_limit")


def cross_validate(
    study: Study,
    n_factors: int | Iterable[int],
    penalty: float | Iterable[float] | None = None,
    *,
    folds: int = 5,
    seed: int | None = None,
    prepare: Prepare | None = None,
    level: float = 0.95,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **fit_options: Any,
) -> xr.Dataset:
    """Score each k and λ on held-out subjects, and recommend one of each.

    Each visit of a held-out subject is predicted in turn from its other visits. Scores are means
    over values, in the training subjects' standard deviations. The study's normal scores and
    regressions are undone, and learnt again from each fold's training subjects.

    The recommended k is the smallest whose joint log density, at the smallest λ, is within three
    standard errors of the best k's, or two if it is over 0.01 below. The recommended λ has the
    least mean absolute error at that k; but 0, if it was tried, gives way only to a λ that is
    better by two standard errors.

    Args:
        study: The data.
        n_factors: One k or several.
        penalty: One λ or several, each tried with every k. The default is the paper's 17
            `PENALTIES` beside 0. Only the recommended k gets them all; other cells are NaN.
        folds: The number of groups of subjects.
        seed: Fixes the folds and the fits, whatever runs them.
        prepare: Further steps, from Study to Study, to be learnt within each fold.
        level: The probability within the intervals whose coverage is measured.
        executor: Any `concurrent.futures.Executor`, or a Dask client.
        workers: Without an executor, the number of processes. The default is one for each core.
        checkpoint: A file to keep each finished fold in. The same call resumes from it.
        progress: Whether to show a bar on a terminal or in a notebook.
        **fit_options: The `preset`, plugins, `adjust`, `weights`, `chains`, `draws`, `warmup`,
            `max_sweeps` and `time_limit` of each fit. The default is one chain of 100 draws. No
            fit is resampled, since that changes no prediction. Weights count in the scores too.
            With `cluster`, whole clusters are held out, and are the sample of the standard errors.

    Returns:
        Over (n_factors, penalty): `mae`, `log_density` and `coverage` of the hidden visits and
        `joint_log_density` of whole subjects, each with `_se`; `mae_excess_se`, that of the
        difference from the best λ; and `unsettled`, the folds whose engine did not converge.
        Over n_factors: `deficit` from the best joint log density, with `_se`. Over baseline:
        `baseline_mae`, with `_se`. Over subject: `fold`, from 1, or 0 if never held out. Also
        `best_n_factors`, `best_penalty`, and the attribute `verdict`.
    """
    check_study(study)
    saved = Checkpoint(checkpoint)
    check_executor(executor, workers)
    for name in fit_options:
        if name not in (*_OPTIONS, "resamples"):
            raise Dfa4silError(
                f"cross_validate has no argument {name!r}.{suggest(name, _OPTIONS)} It passes "
                f"{listing(_OPTIONS, len(_OPTIONS))} on to each fit."
            )
    running = {"executor": executor, "workers": workers, "progress": progress, "resamples": 0}
    settings = Settings.of(study, seed=saved.seed(seed), **SHORT_CHAINS | fit_options | running)
    search = Search.of(study, n_factors, penalty, settings, folds, prepare, level)
    if saved.path is not None:
        saved.claim(search.identity())
    return search.run(saved)
