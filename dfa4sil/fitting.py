"""`fit`: from a study and settings to a Fit."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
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
from dfa4sil.presets import takes_preset
from dfa4sil.results.fit import Fit
from dfa4sil.runtime.arguments import check_amount
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.selection.dimension import choose_dimension
from dfa4sil.selection.search import Search
from dfa4sil.stages import Limits, Plan, run_stages
from dfa4sil.study import Study


@takes_preset
def fit(
    study: Study,
    n_factors: int | None = None,
    *,
    preset: str = "paper",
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
    resamples: int = 0,
    start: Any = None,
    weights: Any = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> Fit:
    """Fit the dynamic factor model: find a start, estimate the kernel, and sample the rest.

    Each plugin argument takes a registered name or a configured instance. Whatever casts doubt
    on the result is raised as a `Dfa4silWarning`, and kept in `Fit.diagnostics()`.

    Args:
        study: The data, from `read_study`.
        n_factors: k, from 1 to one less than the number of biomarkers. If it is left out, it is
            chosen from the data.
        preset: The defaults of the other arguments. "paper" is the paper's model, as the
            signature shows it. "robust" suits real data: see the manual. A given argument wins.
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
        resamples: Refits on random halves of the subjects, an even number. They give
            `Fit.stability`, and widen the intervals by the doubt about the rotation and the model.
        start: In place of the automatic start, an earlier fit with the same biomarkers and k, or
            (biomarker, factor) loadings in the study's units, as a table, an array or a file.
        weights: How many subjects each one counts as, for `engine="variational"`: in the order of
            `study.subjects`, by subject, or as the name of a covariate.
        workers: Threads, and processes for the refits. The default is one for each core.
        executor: A `concurrent.futures.Executor` or a Dask client, for the refits and the search
            of `penalty="cv"`.
        checkpoint: A file to save progress in. The same call resumes from it.
        time_limit: Seconds after which `TimeLimitError` is raised, checked after each sweep;
            with a checkpoint, after each step that can be saved, so that every call advances.
            The searches for k and for `penalty="cv"` do not count.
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
    limits = Limits.of(workers, time_limit, progress, executor)
    asked = plugins, chains, draws, warmup, max_sweeps, start, weights, resamples, preset
    searches = {}
    if n_factors is None:
        n_factors, searches["choice_of_k"] = _choose_k(study, asked, progress)
    plan = Plan.of(study, n_factors, *asked)
    if penalty != "cv":
        penalty = 0.0 if penalty is None else check_amount('penalty (or "cv")', penalty)
    saved = Checkpoint(checkpoint)
    seed = saved.seed(seed)
    covariates = np.append(plan.spec.design, plan.spec.measurement.numbers(study))
    saved.claim(plan.settings(seed, penalty) | {"data": fingerprint(study, covariates)})
    if penalty == "cv":
        search = Search.of(study, [plan.k], None, seed, plugins.options())
        curve = search.run(saved, executor, None if executor else limits.workers, progress)
        searches["cross_validation"], penalty = curve, float(curve["best_penalty"])
    result = run_stages(plan, seed, penalty, limits, saved, searches)
    for doubt in result.warnings:
        warnings.warn(doubt, Dfa4silWarning, stacklevel=3)
    return result


def _choose_k(study: Study, asked: tuple[Any, ...], progress: bool) -> tuple[int, xr.Dataset]:
    """`asked` holds the arguments of `Plan.of`. Where nothing is shared, k is 1 all the same."""
    plugins, start = asked[0], asked[5]
    if start is not None:
        raise Dfa4silError("start= has a number of factors. Give it as n_factors too.")
    least = max(1, len(plugins.prior.factor_names()))
    # Whatever else is wrong should be said before the search, and only once.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        spec = Plan.of(study, least, *asked).spec
    with one_blas_thread(), Progress(progress) as bar:
        found = choose_dimension(spec, lambda k: bar.show("Choosing k: trying", k))
    return max(found.k, least), found.curves()
