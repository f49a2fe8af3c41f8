"""`fit`: from a study and settings to a Fit."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference.checkpoint import Checkpoint, digest, fingerprint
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
from dfa4sil.presets import takes_preset
from dfa4sil.refits.dimension import choose_dimension
from dfa4sil.refits.halves import check_halves, refit_halves
from dfa4sil.refits.long_fits import announce_if_long
from dfa4sil.refits.route import Runner
from dfa4sil.refits.search import choose_penalty
from dfa4sil.results.fit import Fit
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.settings import Settings
from dfa4sil.stages import Plan, run_stages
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
    exact: bool = False,
    start: Any = None,
    weights: Any = None,
    cluster: str | None = None,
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
        likelihood: How values are measured: "gaussian", "student_t", "counts" or "bernoulli", or a
            dict of those by view.
        adjust: Covariates, of subjects or of visits, whose effect on each biomarker is estimated
            within the model, or a dict of them by view. `Fit.effects` has the result.
        penalty: λ, the weight of the kernel's roughness, or "cv" to cross-validate it.
        chains: The number of Gibbs chains.
        draws: Draws kept from each chain.
        warmup: Sweeps discarded at the start of each chain.
        max_sweeps: Chains that disagree are doubled, and thinned to `draws`, up to this many
            sweeps each. The default is from 2 to 32 times `draws`: the cheaper a sweep, the more.
        resamples: Refits on random halves of the subjects, an even number. They give
            `Fit.stability`, and widen the intervals by as much as the halves differ.
        exact: Keep long series whole, at a cost that is cubic in their visits. Otherwise the
            variational engine may cut those of over 20 visits: see `settings["approximation"]`.
        start: In place of the automatic start, an earlier fit with the same biomarkers and k, or
            (biomarker, factor) loadings in the study's units, as a table, an array or a file.
        weights: How many subjects each one counts as, for `engine="variational"`: in the order of
            `study.subjects`, by subject, or as the name of a covariate.
        cluster: A covariate, such as the family or the site, whose subjects are not independent.
            They stay together in the refits and the folds, and count as one in standard errors.
        workers: Threads, and processes for the refits. The default is one for each core.
        executor: A `concurrent.futures.Executor` or a Dask client, for the refits and the search
            of `penalty="cv"`.
        checkpoint: A file to save progress in. The same call resumes from it.
        time_limit: Seconds after which `TimeLimitError` is raised, checked after each sweep;
            with a checkpoint, after each step that can be saved, so that every call advances.
            Refits count. The searches for k and for `penalty="cv"` do not, though without a
            checkpoint each fit of the latter is held to the limit.
        progress: Whether to show a bar on a terminal or in a notebook.
    """
    arguments = dict(locals())
    saved = Checkpoint(arguments.pop("checkpoint"))
    arguments["seed"] = saved.seed(seed)
    result = fit_with(study, Settings.of(**arguments), saved)
    for doubt in result.warnings:
        warnings.warn(doubt, Dfa4silWarning, stacklevel=3)
    return result


def fit_with(study: Study, settings: Settings, saved: Checkpoint) -> Fit:
    """`fit`, without raising its doubts: choose k and λ where they are open, and run the stages."""
    searches = {}
    if settings.n_factors is None:
        plan, searches["choice_of_k"] = _choose_k(study, settings, saved)
    else:
        plan = _plan(study, settings)
        saved.claim(_identity(plan, settings))
    announce_if_long(plan)
    if settings.penalty == "cv":
        searches["cross_validation"] = curve = choose_penalty(
            study, settings.replace(n_factors=plan.k, consensus=plan.settings.consensus), saved
        )
        best = plan.settings.replace(penalty=float(curve["best_penalty"]))
        plan = attrs.evolve(plan, settings=best)
    return run_stages(plan, saved, searches, refit_halves)


def _choose_k(study: Study, settings: Settings, saved: Checkpoint) -> tuple[Plan, xr.Dataset]:
    """The plan at the chosen k, and the curves behind it. Where nothing is shared, k is 1."""
    if settings.start is not None:
        raise Dfa4silError("start= has a number of factors. Give it as n_factors too.")
    least = max(1, len(settings.plugins.prior.factor_names()))
    # Whatever else is wrong should be said before the search, and only once.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        plan = _plan(study, settings.replace(n_factors=least))
    saved.claim(_identity(plan, settings))
    with one_blas_thread(), Progress(settings.progress) as bar:
        found = choose_dimension(plan.spec, Runner(settings, saved, bar))
    plan = _plan(study, settings.replace(n_factors=max(found.k, least)))
    return found.starting(plan), found.curves()


def _plan(study: Study, settings: Settings) -> Plan:
    plan = Plan.of(study, settings)
    check_halves(plan)
    return plan


def _identity(plan: Plan, given: Settings) -> dict[str, Any]:
    """What a checkpoint must share with this call. It is known before k is."""
    spec = plan.spec
    data = fingerprint(spec.study, np.append(spec.design, spec.measurement.numbers(spec.study)))
    clusters = given.clusters_of(spec.study)
    data += "" if clusters is None else digest(clusters)
    as_given = {"n_factors": given.n_factors, "max_sweeps": given.max_sweeps}
    return plan.record() | as_given | {"data": data}
