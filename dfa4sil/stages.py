"""One fit at a known k and λ, through its stages: start, engine, chains and results."""

from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import budget
from dfa4sil.inference.checkpoint import Checkpoint, digest
from dfa4sil.inference.driver import Driver
from dfa4sil.inference.gibbs.final_chains import Sampler
from dfa4sil.inference.resampling import Resampler, check_resamples
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.inference.weights import subject_weights
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.model.loadings.factor_roles import prepared
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.model.specification import Plugins, Specification
from dfa4sil.results.assembly import assemble
from dfa4sil.results.fit import Fit
from dfa4sil.runtime.arguments import check_amount, check_count
from dfa4sil.runtime.compile_ahead import compile_ahead
from dfa4sil.runtime.executors import check_executor
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import available_cores, one_blas_thread
from dfa4sil.start.loops_used import loops_used
from dfa4sil.start.starting import start_chain
from dfa4sil.start.warm import WarmStart
from dfa4sil.study import Study


@attrs.frozen(eq=False)
class Plan:
    """What decides a fit's result, besides its seed and λ. `of` checks it before any work."""

    spec: Specification
    k: int
    chains: int
    draws: int
    warmup: int
    max_sweeps: int
    storage: budget.Storage
    start: Any
    warm: WarmStart | None
    resamples: int
    preset: str

    @classmethod
    def of(
        cls,
        study: Study,
        n_factors: int,
        plugins: Plugins,
        chains: int,
        draws: int,
        warmup: int,
        max_sweeps: int | None,
        start: Any,
        weights: Any = None,
        resamples: int = 0,
        preset: str = "paper",
    ) -> Self:
        if not isinstance(study, Study):
            raise Dfa4silError(
                f"fit takes a Study, not a {type(study).__name__}. Make one with "
                "dfa4sil.read_study."
            )
        if isinstance(n_factors, bool) or not isinstance(n_factors, Integral):
            raise Dfa4silError(f"n_factors must be a whole number, not {n_factors!r}.")
        k = int(n_factors)
        budget.check_size(study, k)
        chains, warmup = check_count("chains", chains, 1), check_count("warmup", warmup, 0)
        draws = check_count("draws", draws, 8)
        measurement = Measurement.of(study, plugins.likelihood, plugins.adjust)
        serial = is_serial(plugins.residual) or measurement.by_pair(study)
        if max_sweeps is None:
            max_sweeps = budget.most_sweeps(study, k, serial, draws)
        max_sweeps = check_count("max_sweeps", max_sweeps, draws)
        plugins = attrs.evolve(plugins, prior=prepared(plugins.prior, study.biomarkers, k))
        plugins.engine.check(plugins.prior, plugins.residual)
        chains = 1 if supplies_draws(plugins.engine) else chains
        # An alignment that cannot serve this k should say so now, not after the sampling.
        plugins.alignment.align(np.eye(k)[None], np.eye(k))
        storage = _storage(study, k, plugins, measurement, chains, draws)
        budget.check_memory(budget.memory_needed(study, k, serial, chains, storage.size))
        spec = Specification.of(study, plugins, subject_weights(weights, study, plugins.engine))
        lengths = chains, draws, warmup, max_sweeps
        warm, resamples = _warm(start, spec, k), check_resamples(resamples, study, k)
        return cls(spec, k, *lengths, storage, start, warm, resamples, preset)

    def settings(self, seed: int, penalty: float | str) -> dict[str, Any]:
        settings: dict[str, Any] = {"n_factors": self.k, "seed": seed, "penalty": penalty}
        settings |= {name: getattr(self, name) for name in ("chains", "draws", "warmup")}
        settings |= {name: getattr(self, name) for name in ("max_sweeps", "resamples", "preset")}
        settings |= {kind: describe_plugin(plugin) for kind, plugin in self.spec.plugins.items()}
        settings["adjust"] = self.spec.plugins.adjust
        settings["start"] = "automatic" if self.warm is None else self.warm.label
        if self.spec.weights is not None:
            settings["weights"] = digest(self.spec.weights)
        return settings


@attrs.frozen
class Limits:
    """How a fit may use the machine. None of it changes the result."""

    workers: int
    time_limit: float | None
    progress: bool
    executor: Any

    @classmethod
    def of(
        cls, workers: int | None, time_limit: float | None, progress: bool, executor: Any = None
    ) -> Self:
        check_executor(executor, None)
        workers = available_cores() if workers is None else check_count("workers", workers, 1)
        if time_limit is not None:
            check_amount("time_limit", time_limit)
        return cls(workers, time_limit, progress, executor)


def run_stages(
    plan: Plan,
    seed: int,
    penalty: float,
    limits: Limits,
    checkpoint: Checkpoint,
    searches: dict[str, xr.Dataset] | None = None,
) -> Fit:
    """The fit, without raising its warnings. `searches` chose k and λ, and are kept in it."""
    spec, plugins = plan.spec, plan.spec.plugins
    first, *rngs, last = np.random.default_rng(seed).spawn(2 + plan.chains)
    with one_blas_thread(), Progress(limits.progress) as bar, ExitStack() as stack:
        model = spec.model(plan.k, penalty)
        loops = loops_used(model, plugins.engine, searches=plan.start is None)
        stack.enter_context(compile_ahead(loops, limits.workers))
        driver = Driver(model, plugins.engine, limits.workers, bar, checkpoint, limits.time_limit)
        source = driver.estimate(partial(start_chain, model, plugins.engine, plan.warm, first))
        if supplies_draws(plugins.engine):
            outcome = driver.take_draws(source, plan.storage, reorder=plan.start is None)
        else:
            sampler = Sampler(
                source,
                plugins.engine,
                plugins.alignment,
                plugins.mean.sampled,
                plan.warmup,
                plan.storage,
                plan.max_sweeps,
            )
            cost = budget.sweep_cost(spec.study, plan.k, source.weighting.is_serial)
            outcome = driver.sample(sampler, rngs, cost)
        refits = None
        if plan.resamples:
            cold = partial(start_chain, zeros=outcome.rotation.zeros)
            refits = Resampler(spec, driver, cold, limits.executor).run(plan.resamples, last)
        tree = assemble(spec, outcome, refits, plan.settings(seed, penalty), searches or {})
        return Fit(tree, spec.study, plugins)


def _storage(
    study: Study, k: int, plugins: Plugins, measurement: Measurement, chains: int, draws: int
) -> budget.Storage:
    loadings = np.zeros((study.n_biomarkers, k))
    ones = np.ones(study.n_biomarkers)
    parameters = (*plugins.prior.initial(loadings).values(), ones, ones)
    parameters += tuple(plugins.residual.initial(ones, ones).values())
    if (effects := measurement.effect_sd(study)).any():
        parameters += (effects,)
    return budget.Storage.plan(loadings.size + sum(map(np.size, parameters)), chains, draws)


def _warm(start: Any, spec: Specification, k: int) -> WarmStart | None:
    if start is None:
        return None
    return (WarmStart.from_fit if isinstance(start, Fit) else WarmStart.from_table)(start, spec, k)
