"""One fit at a known k and λ, through its stages: start, engine, chains and results."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from dfa4sil.inference import budget
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.inference.cost import Cost, check_memory
from dfa4sil.inference.driver import Driver
from dfa4sil.inference.gibbs.final_chains import Sampler
from dfa4sil.inference.supplied import is_scalable, supplies_draws
from dfa4sil.inference.widths import width_for
from dfa4sil.model.cliques import LONGEST_SHORT
from dfa4sil.model.loadings.factor_roles import prepared
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.outcome import Outcome, Refits
from dfa4sil.model.specification import Model, Plugins, Specification
from dfa4sil.results.assembly import assemble
from dfa4sil.results.fit import Fit
from dfa4sil.runtime.compile_ahead import compile_ahead
from dfa4sil.runtime.progress import Progress
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.settings import Settings
from dfa4sil.start.consensus.search import Recipe, can_anchor
from dfa4sil.start.large_study import start_any_size
from dfa4sil.start.loops_used import loops_used
from dfa4sil.start.warm import WarmStart
from dfa4sil.study import Study


@attrs.frozen(eq=False)
class Plan:
    """Settings applied to a study. `of` checks them before any work.

    Attributes:
        settings: With the number of chains and of sweeps that this study and engine get.
        warm: Where the fit starts, if it need not search.
    """

    spec: Specification
    settings: Settings
    storage: budget.Storage
    cost: Cost
    warm: WarmStart | None

    @classmethod
    def of(cls, study: Study, settings: Settings) -> Self:
        k, plugins, draws = settings.n_factors, settings.plugins, settings.draws
        assert k is not None
        check_size(study, settings, k)
        measurement = Measurement.of(study, plugins.likelihood, plugins.adjust)
        cost = _cost(study, settings, k, measurement)
        max_sweeps = settings.max_sweeps or budget.most_sweeps(study, k, cost.serial, draws)
        plugins = attrs.evolve(plugins, prior=prepared(plugins.prior, study.biomarkers, k))
        plugins.engine.check(plugins.prior, plugins.residual)
        chains = 1 if supplies_draws(plugins.engine) else settings.chains
        # An alignment that cannot serve this k should say so now, not after the sampling.
        plugins.alignment.align(np.eye(k)[None], np.eye(k))
        storage = _storage(study, k, plugins, measurement, chains, draws)
        check_memory(cost.memory(chains, settings.workers, storage.size))
        spec = Specification.of(study, plugins, settings.weights_of(study))
        settings = settings.replace(chains=chains, max_sweeps=max_sweeps)
        return cls(spec, settings, storage, cost, _warm(settings.start, spec, k))._anchored()

    def _anchored(self) -> Self:
        """Factors that were chosen for recurring are sought again, or kept from the `start`."""
        start, recipe = self.settings.start, self.settings.consensus
        if isinstance(start, Fit) and "consensus" in start.settings:
            recipe = Recipe(**start.settings["consensus"])
        if recipe is None or not can_anchor(self.spec):
            return attrs.evolve(self, settings=self.settings.replace(consensus=None))
        plan = attrs.evolve(self, settings=self.settings.replace(consensus=recipe))
        if self.warm is None:
            return attrs.evolve(plan, spec=plan.searched(self.spec))
        return attrs.evolve(plan, spec=attrs.evolve(self.spec, anchor=self.warm.loadings))

    def searched(self, spec: Specification) -> Specification:
        """Some of its subjects, with any anchor that they give by themselves."""
        if (recipe := self.settings.consensus) is None:
            return spec
        with one_blas_thread():
            return recipe.anchored(spec, self.k, self.settings.clusters_of(spec.study))

    @property
    def k(self) -> int:
        assert self.settings.n_factors is not None
        return self.settings.n_factors

    @property
    def penalty(self) -> float:
        return float(self.settings.penalty)

    @property
    def approximation(self) -> dict[str, Any] | None:
        if not (long := _long_series(self.spec.study, self.settings)):
            return None
        return {"subjects": long, "cliques": self.cost.width and attrs.asdict(self.cost.width)}

    def model(self, spec: Specification) -> Model:
        """For its own subjects, or for some of them."""
        return spec.model(self.k, self.penalty, self.cost.width, is_scalable(spec.plugins.engine))

    def record(self) -> dict[str, Any]:
        """`Fit.settings`. Its plugins hold what they learnt from the study."""
        given = self.warm.label if self.warm and self.settings.start is not None else "automatic"
        record = self.settings.replace(plugins=self.spec.plugins).record()
        return record | {"start": given, "approximation": self.approximation}


def run_stages(
    plan: Plan,
    checkpoint: Checkpoint,
    searches: dict[str, xr.Dataset] | None = None,
    resample: Callable[[Plan, Driver, np.random.Generator], Refits] | None = None,
) -> Fit:
    """The fit, without raising its warnings. `searches` chose k and λ, and are kept in it."""
    spec, settings = plan.spec, plan.settings
    first, *rngs, last = np.random.default_rng(settings.seed).spawn(2 + settings.chains)
    with one_blas_thread(), Progress(settings.progress) as bar, ExitStack() as stack:
        driver = Driver(spec.plugins.engine, settings.workers, bar, checkpoint, settings.time_limit)
        outcome = _infer(plan, driver, first, rngs, stack)
        refits = resample(plan, driver, last) if resample and settings.resamples else None
        tree = assemble(spec, outcome, refits, plan.record(), searches or {})
        result = Fit(tree, spec.study, spec.plugins)
    if isinstance(settings.start, Fit) and plan.warm is not None:
        return plan.warm.numbered_as(settings.start, result, outcome.roles)
    return result


def _infer(
    plan: Plan,
    driver: Driver,
    first: np.random.Generator,
    rngs: list[np.random.Generator],
    stack: ExitStack,
) -> Outcome:
    """The start, the engine and the chains, whose memory is free again once this returns."""
    spec, settings, engine, model = plan.spec, plan.settings, driver.engine, plan.model(plan.spec)
    loops = loops_used(model, engine, searches=plan.warm is None)
    stack.enter_context(compile_ahead(loops, settings.workers))
    source = driver.estimate(model, partial(start_any_size, model, engine, plan.warm, first))
    if supplies_draws(engine):
        return driver.take_draws(source, plan.storage, reorder=settings.start is None)
    assert settings.max_sweeps is not None
    sampler = Sampler(
        source,
        engine,
        spec.plugins.alignment,
        spec.plugins.mean.sampled,
        settings.warmup,
        plan.storage,
        settings.max_sweeps,
    )
    cost = budget.sweep_cost(spec.study, plan.k, source.weighting.is_serial)
    return driver.sample(sampler, rngs, cost)


def check_size(study: Study, settings: Settings, k: int) -> None:
    budget.check_size(study, k, _long_series(study, settings) > 0)


def refit_memory(study: Study, settings: Settings, k: int) -> float:
    """An upper bound in bytes for one refit on any of these subjects, with its copy of them."""
    plugins = settings.plugins
    measurement = Measurement.of(study, plugins.likelihood, plugins.adjust)
    cost = _cost(study, settings, k, measurement)
    chains = 1 if supplies_draws(plugins.engine) else settings.chains
    plugins = attrs.evolve(plugins, prior=prepared(plugins.prior, study.biomarkers, k))
    stored = _storage(study, k, plugins, measurement, chains, settings.draws).size
    return cost.memory(chains, 1, stored) + 3 * study.values.nbytes


def _long_series(study: Study, settings: Settings) -> int:
    """The number of those that may be approximated."""
    may = is_scalable(settings.plugins.engine) and not settings.exact
    return may * int(np.count_nonzero(np.diff(study.offsets) > LONGEST_SHORT))


def _cost(study: Study, settings: Settings, k: int, measurement: Measurement) -> Cost:
    width = width_for(np.diff(study.offsets), study.n_biomarkers, k)
    return Cost.of(
        study, k, settings.plugins, measurement, width if _long_series(study, settings) else None
    )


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
