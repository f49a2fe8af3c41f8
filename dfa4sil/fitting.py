"""`fit`: from a study and settings to a Fit."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from dfa4sil.errors import Dfa4silWarning
from dfa4sil.inference.checkpoint import Checkpoint, fingerprint
from dfa4sil.interfaces import (
    Alignment,
    Engine,
    Kernel,
    Likelihood,
    Mean,
    Prior,
    Residual,
    TimeGrid,
)
from dfa4sil.model.specification import Plugins
from dfa4sil.results.fit import Fit
from dfa4sil.runtime.arguments import check_amount
from dfa4sil.runtime.files import PathLike
from dfa4sil.selection.search import Search
from dfa4sil.stages import Limits, Plan, run_stages
from dfa4sil.study import Study


def fit(
    study: Study,
    n_factors: int,
    *,
    seed: int | None = None,
    kernel: str | Kernel = "cp",
    mean: str | Mean = "constant",
    prior: str | Prior = "spike_slab",
    engine: str | Engine = "stem",
    alignment: str | Alignment = "rsp",
    time_grid: str | TimeGrid = "exact",
    residual: str | Residual = "intercept",
    likelihood: str | Likelihood | Mapping[str, str | Likelihood] = "gaussian",
    adjust: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    penalty: float | Literal["cv"] | None = None,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 100,
    max_sweeps: int | None = None,
    start: Any = None,
    weights: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> Fit:
    """Fit the dynamic factor model: find a start, estimate the kernel, and sample the rest.

    Each plugin argument takes a registered name or a configured instance. Whatever casts doubt
    on the result is raised as a `Dfa4silWarning`, and kept in `Fit.diagnostics()`.

    Args:
        study: The data, from `read_study`.
        n_factors: k, from 1 to one less than the number of biomarkers.
        seed: Fixes the result, whatever `workers` is. By default one is drawn and recorded.
        kernel: The covariance of the factors.
        mean: The mean of the factors.
        prior: The prior on the loadings.
        engine: How the kernel and the mean are estimated.
        alignment: How the factors' signs and labels are matched between draws.
        time_grid: Where the model places the visits.
        residual: What the factors leave of each biomarker.
        likelihood: How values are measured: "gaussian", "student_t" or "counts", or a dict of
            those by view.
        adjust: Covariates, of subjects or of visits, whose effect on each biomarker is estimated
            within the model, or a dict of them by view. `Fit.effects` has the result.
        penalty: λ, the weight of the kernel's roughness, or "cv" to cross-validate it.
        chains: The number of Gibbs chains.
        draws: Draws kept from each chain.
        warmup: Sweeps discarded at the start of each chain.
        max_sweeps: Chains that disagree are doubled, and thinned to `draws`, up to this many
            sweeps each. The default is from 2 to 32 times `draws`: the cheaper a sweep, the more.
        start: In place of the automatic start, an earlier fit with the same biomarkers and k, or
            (biomarker, factor) loadings in the study's units, as a table, an array or a file.
        weights: How many subjects each one counts as, for `engine="variational"`: in the order of
            `study.subjects`, by subject, or as the name of a covariate.
        workers: Threads. The default is one for each core.
        checkpoint: A file to save progress in. The same call resumes from it.
        time_limit: Seconds after which `TimeLimitError` is raised, checked after each sweep.
            The search of `penalty="cv"` does not count.
        progress: Whether to show a bar on a terminal or in a notebook.
    """
    plugins = Plugins.resolve(
        kernel=kernel,
        mean=mean,
        prior=prior,
        engine=engine,
        alignment=alignment,
        time_grid=time_grid,
        residual=residual,
        likelihood=likelihood,
        adjust=adjust,
    )
    plan = Plan.of(study, n_factors, plugins, chains, draws, warmup, max_sweeps, start, weights)
    limits = Limits.of(workers, time_limit, progress)
    if penalty != "cv":
        penalty = 0.0 if penalty is None else check_amount('penalty (or "cv")', penalty)
    saved = Checkpoint(checkpoint)
    seed = saved.seed(seed)
    covariates = np.append(plan.spec.design, plan.spec.measurement.numbers(study))
    saved.claim(plan.settings(seed, penalty) | {"data": fingerprint(study, covariates)})
    curve = None
    if penalty == "cv":
        asked = Search.of(study, [plan.k], None, seed, plugins.options())
        curve = asked.run(saved, None, limits.workers, progress)
        penalty = float(curve["best_penalty"])
    result = run_stages(plan, seed, penalty, limits, saved, curve)
    for doubt in result.warnings:
        warnings.warn(doubt, Dfa4silWarning, stacklevel=2)
    return result
