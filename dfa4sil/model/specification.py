"""A study and its plugins, made into the model that the sampler runs."""

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import (
    Alignment,
    Array,
    Data,
    Engine,
    Integers,
    Kernel,
    Likelihood,
    Mean,
    Plugin,
    Prior,
    Residual,
    TimeGrid,
)
from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.cliques import Width
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.factors.streamed import Streamed, process_of
from dfa4sil.model.indexing import ranges, running_total
from dfa4sil.model.loadings.anchor import Anchored
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.model.loadings.view_prior import check_views, prior_by_view
from dfa4sil.model.observation.adjustment import Adjust, plain_adjust
from dfa4sil.model.observation.effects import Effects, first_effects
from dfa4sil.model.observation.measurement import Cells, Measurement
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.posterior import Groups
from dfa4sil.model.ragged import Ragged, Units
from dfa4sil.study import Study

# A sketch's new visits in a clique, times the factors.
_SKETCH_SIZE = 16
# A larger study's start is found on a sample of its subjects.
START_VISITS, START_SUBJECTS = 10_000, 100

KINDS: dict[str, Any] = {
    base.kind: base
    for base in (Kernel, Mean, Prior, Residual, Likelihood, Engine, Alignment, TimeGrid)
}


@attrs.frozen
class Plugins:
    """One configured plugin of each kind, and the covariates of `adjust=`."""

    kernel: Kernel
    mean: Mean
    prior: Prior
    residual: Residual
    engine: Engine
    alignment: Alignment
    time_grid: TimeGrid
    likelihood: Likelihood | ByView = attrs.Factory(
        lambda: resolve(KINDS["likelihood"], "gaussian")
    )
    adjust: Adjust = attrs.field(default=None, converter=plain_adjust, hash=False)

    @classmethod
    def resolve(cls, adjust: object = None, **choices: object) -> Self:
        plugins = {kind: resolve(KINDS[kind], choice) for kind, choice in choices.items()}
        return cls(**plugins, adjust=adjust)

    def items(self) -> list[tuple[str, Any]]:
        return [(kind, getattr(self, kind)) for kind in KINDS]

    def options(self) -> dict[str, Any]:
        """All of it as arguments of `fit`, from which `Plugins(**options)` makes it again."""
        return attrs.asdict(self, recurse=False)


def _refuse(plugin: Plugin, method: str, wanted: str) -> Dfa4silError:
    return Dfa4silError(f"`{method}` of the {plugin.kind} {plugin.name!r} must return {wanted}.")


def prepared_kernel(kernel: Kernel, origin: float, span: float) -> Kernel:
    """The kernel once it has been told how times are scaled."""
    prepared = kernel.prepare(origin, span)
    if not isinstance(prepared, Kernel):
        raise _refuse(kernel, "prepare", "a kernel, such as attrs.evolve(self, ...)")
    return prepared


def model_times(grid: TimeGrid, study: Study) -> Array:
    """Where the model places the study's visits, in the user's unit."""
    times = np.array(grid.assign(study.times, study.offsets), dtype=np.float64)
    if (
        times.shape != study.times.shape
        or not np.isfinite(times).all()
        or (np.delete(np.diff(times), study.offsets[1:-1] - 1) < 0).any()
    ):
        raise _refuse(grid, "assign", "a finite time for each visit, in each subject's order")
    return times


def first_data(
    study: Study, measurement: Measurement, units: Units, times: Array, weights: Array | None = None
) -> Data:
    """What a mean learns from, with a guess for each cell that is not Gaussian."""
    shares = np.ones(study.n_subjects) if weights is None else weights
    return Data(units.values(measurement.tamed(study)), units.times(times), study.offsets, shares)


def design_matrix(mean: Mean, times: Array, covariates: pd.DataFrame) -> Array:
    design = np.array(mean.design(times, covariates), dtype=np.float64, order="C")
    if design.ndim != 2 or len(design) != len(times) or not np.isfinite(design).all():
        raise _refuse(mean, "design", f"a finite matrix of {len(times)} rows, not {design.shape}")
    return design


@attrs.frozen(eq=False, slots=False)
class Model:
    """What all the chains of a fit share.

    Attributes:
        process: Its ragged data are Gaussian guesses, less the effects, which serve the start.
        cells, effects, sites: The cells as they were measured, and their first state. They are
            None for a complete Gaussian table with nothing to adjust for.
    """

    process: Process
    prior: Prior
    residual: Residual
    cells: Cells | None = None
    effects: Effects | None = None
    sites: Sites | None = None

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.process, alone=bool(self.cells and self.cells.heavy))

    @property
    def by_pair(self) -> bool:
        """Whether the cells need each residual precision in full, and not only their centres."""
        return self.cells is not None and (
            not self.cells.gaussian or self.cells.design.shape[1] > 1
        )

    @cached_property
    def sample_subjects(self) -> Integers:
        """All of a small study's. No seed changes them, as none may change some estimates."""
        sizes = self.process.ragged.sizes
        if sizes.sum() <= START_VISITS or len(sizes) <= START_SUBJECTS:
            return np.arange(len(sizes))
        order = np.random.default_rng(0).permutation(np.flatnonzero(self.process.weights > 0))
        size = 1 + np.searchsorted(np.cumsum(sizes[order]), START_VISITS)
        # A few very long series are all needed, to tell their levels from their factors.
        return np.sort(order[: max(size, START_SUBJECTS)])

    def on(self, subjects: Integers, width: Width | None) -> "Model":
        """A cheaper model: these subjects' Gaussian guesses, perhaps cut finer."""
        old, ragged = self.process, self.process.ragged
        rows, sizes = (
            ranges(ragged.offsets[subjects], ragged.sizes[subjects]),
            ragged.sizes[subjects],
        )
        values = np.where(ragged.observed[rows], ragged.values[rows], np.nan)
        process = process_of(
            Ragged(values, ragged.times[rows], running_total(sizes), width),
            old.covariance,
            old.design[rows],
            old.mean_precision,
            old.penalty,
            old.weights[subjects],
            may_stream=isinstance(old, Streamed),
        )
        return Model(process, self.prior, self.residual)

    @cached_property
    def sketch(self) -> "Model":
        """Itself or, if it is costly, with small cliques: enough for exact steps to rank starts."""
        ragged, half = self.process.ragged, max(_SKETCH_SIZE // self.process.k, 2)
        if not self.process.costly or ragged.cliques.sizes.max() <= 2 * half:
            return self
        return self.on(np.arange(len(ragged.sizes)), Width(half, half, 2 * half))

    @cached_property
    def roles(self) -> FactorRoles:
        """Whatever permutes the factors must ask these."""
        return FactorRoles.of(self.prior, self.process.ragged.values.shape[1], self.process.k)


@attrs.frozen(eq=False)
class Specification:
    """A study with its units, model times and mean design, and plugins that have seen it.

    Attributes:
        anchor: Standardised loadings that were found in these subjects, for the fit to keep to.
    """

    study: Study
    plugins: Plugins
    units: Units
    times: Array
    design: Array
    measurement: Measurement
    weights: Array | None = None
    anchor: Array | None = None

    @classmethod
    def of(cls, study: Study, plugins: Plugins, weights: Array | None = None) -> Self:
        check_views(plugins.prior, study.biomarker_views)
        measurement = Measurement.of(study, plugins.likelihood, plugins.adjust)
        units, grid = measurement.units(study, weights), plugins.time_grid.prepare(study.times)
        times = model_times(grid, study)
        scaled, covariates = units.times(times), study.covariates_by_visit
        data = first_data(study, measurement, units, times, weights)
        mean = plugins.mean.learn(data, covariates).prepare(scaled, covariates)
        kernel = prepared_kernel(plugins.kernel, units.origin, units.span)
        plugins = attrs.evolve(plugins, kernel=kernel, mean=mean, time_grid=grid)
        design = design_matrix(mean, scaled, covariates)
        return cls(study, plugins, units, times, design, measurement, weights)

    def subset(self, subjects: np.ndarray) -> Self:
        """The subjects of this mask, with the units and plugins that all of them gave."""
        rows = subjects[self.study.visit_subjects]
        return attrs.evolve(
            self,
            study=self.study.select(subjects=subjects),
            times=self.times[rows],
            design=self.design[rows],
            weights=None if self.weights is None else self.weights[subjects],
            anchor=None,
        )

    def guesses(self) -> Array:
        """Standardised Gaussian guesses at the cells, less the effects; NaN where missing."""
        return self._first_state()[0]

    def _first_state(self) -> tuple[Array, Array, Cells | None, Sites | None]:
        study, units = self.study, self.units
        values = units.values(self.measurement.tamed(study))
        sd, cells, sites = self.measurement.effect_sd(study, self.weights), None, None
        if sd.any():
            cells = self.measurement.cells(study, units)
            sites = Sites.initial(cells)
            for hidden in cells.hidden:
                values[hidden.rows, hidden.columns] = sites.latent[hidden.rows, hidden.columns]
            sites = attrs.evolve(
                sites, effects=first_effects(cells.design, sd, values, self.design)
            )
            values -= cells.design @ sites.effects
        return values, sd, cells, sites

    def model(
        self, k: int, penalty: float, width: Width | None = None, may_stream: bool = False
    ) -> Model:
        """With a `width`, long series are cut. Only the exact steps can take either option."""
        study, plugins = self.study, self.plugins
        values, sd, cells, sites = self._first_state()
        process = process_of(
            Ragged(values, self.units.times(self.times), study.offsets, width),
            Covariance(plugins.kernel, k),
            self.design,
            plugins.mean.precision(self.design.shape[1]),
            penalty,
            self.weights,
            may_stream=may_stream,
        )
        effects = None if cells is None else Effects(process, cells.design, sd)
        prior = prior_by_view(plugins.prior, study.biomarker_views)
        if self.anchor is not None:
            prior = Anchored(prior, self.anchor, guessed=cells is not None and not cells.gaussian)
        return Model(process, prior, plugins.residual, cells, effects, sites)
