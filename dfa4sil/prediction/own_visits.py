"""Some subjects' posterior at their own visits, given one draw.

Given a draw of the loadings and variances everything is Gaussian, so no draw of a factor or of a
subject-biomarker mean is ever stored, and a new subject is treated exactly as a fitted one.
Cells that are not Gaussian get site approximations, which are found once, at the first draw.
"""

from typing import Any, Protocol

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Parameters
from dfa4sil.model.cliques import Width
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.observation.sites import Sites, Slopes, propagated, reach, reweighted
from dfa4sil.model.posterior import FactorPrior, most_visits
from dfa4sil.model.ragged import Ragged, Units
from dfa4sil.model.residuals import serial_loops
from dfa4sil.model.residuals.pair_arrays import Full
from dfa4sil.model.residuals.residual_precision import ResidualPrecision
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction.segments import Segments
from dfa4sil.runtime.threads import Threads
from dfa4sil.study import Study

# Fixed numbers, so that a subject's result does not depend on who else is asked about.
_SITE_STEPS, _FURTHER_SITE_STEPS = 14, 3


@attrs.frozen(eq=False)
class Draw:
    """One draw. Anything indexed by factor is aligned by `x[..., order] * sign`."""

    loadings: Array
    residual: Parameters
    kernel: Array
    mean: Array
    order: Integers
    sign: Array
    effects: Array | None = None


class Fitted(Protocol):
    """What all the draws of a fit share."""

    units: Units
    kernels: Array

    @property
    def covariance(self) -> Covariance: ...

    @property
    def measurement(self) -> Measurement: ...

    def plugin(self, kind: str) -> Any: ...


@attrs.frozen(eq=False)
class Cohort:
    """Subjects to condition on: a study with the fit's biomarkers, and its model times."""

    study: Study
    model_times: Array


class OwnVisits:
    """Call `condition(draw)`, and then ask for the `posterior` or the likelihood.

    Each of the `groups` of the cohort's visits is a series. With a `width`, long ones are cut.
    """

    def __init__(
        self, draws: Fitted, cohort: Cohort, groups: Segments, width: Width | None = None
    ) -> None:
        study, units, k = cohort.study, draws.units, draws.covariance.k
        rows, sizes = groups.rows, groups.sizes
        if width is None and sizes.max() > (most := most_visits(k)):
            raise Dfa4silError(
                f"Subject {study.subjects[groups.subjects[sizes.argmax()]]!r} has {sizes.max()} "
                f"visits. This needs all of them at once, and the limit with {k} factors is "
                f"{most}. Merge close visits with study.bin_times(width)."
            )
        self.units, self.measurement = units, draws.measurement
        self.cells = self.measurement.cells(study, units, rows)
        times = units.times(cohort.model_times[rows])
        self.ragged = ragged = Ragged(self.cells.values, times, groups.offsets, width)
        design = design_matrix(draws.plugin("mean"), times, study.covariates_by_visit.iloc[rows])
        self.sites, self._settled = Sites.initial(self.cells), self.cells.gaussian
        self.process = Process(ragged, draws.covariance, design, np.eye(design.shape[1]))
        self.weighting = ResidualPrecision(ragged, draws.plugin("residual"), k, in_full=True)
        self._kernel: Array | None = None
        self._residual: Parameters | None = None

    def _prepare(self, kernel: Array) -> None:
        """The work that depends on the kernel alone, which most fits hold fixed."""
        self._kernel = kernel
        self.inverses = self.process.require(self.process.invert(kernel, None, Threads()))

    def condition(self, draw: Draw) -> None:
        if not self._settled:
            self.settle(draw)
        self._solve(draw)

    def settle(self, draw: Draw) -> tuple[Sites, Slopes]:
        """Fit the sites to this draw."""
        for step in range(_FURTHER_SITE_STEPS if self._settled else _SITE_STEPS):
            slopes = self._slopes(draw)
            sites = reweighted(self.sites, self.cells, slopes, self.weighting.noise, reach(step))
            self.sites = propagated(sites, self.cells, slopes)
        self._settled = True
        return self.sites, self._slopes(draw)

    def _slopes(self, draw: Draw) -> Slopes:
        self._solve(draw)
        ragged, loadings, block = self.ragged, draw.loadings, self.process.whole
        arrays = Full(ragged.cliques, ragged.observed, block.shares, block.counts)
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        residuals = self.weighting.values - self.fitted @ loadings.T * ragged.observed
        products = arrays.products(self.posterior.by_pair(), outer, residuals)
        return Slopes(*arrays.slopes(self.weighting.by_clique, residuals, products))

    def _solve(self, draw: Draw) -> None:
        if self._kernel is None or not np.array_equal(draw.kernel, self._kernel):
            self._prepare(draw.kernel)
        self.draw, process, ragged = draw, self.process, self.ragged
        everyone = np.arange(len(ragged.sizes))
        values, sites = self.sites.values, self.sites
        if draw.effects is not None:
            values = values - self.cells.design @ draw.effects * ragged.observed
        self.weighting.use(values, sites.scales, sites.extra)
        if self.cells.gaussian and _same(self._residual, draw.residual):
            self.weighting.reweigh(draw.residual)
        else:
            self.weighting.update(draw.residual)
            self._residual = draw.residual
        prior = FactorPrior.of(process, self.inverses, draw.mean)
        self.posterior = prior.given(*self.weighting.for_factors(draw.loadings, everyone)).solve()
        self.fitted = self.posterior.mean

    def log_likelihood(self) -> Array:
        """Each subject's log density in the study's units, with the factors integrated out."""
        ragged, arguments = self.ragged, self.weighting.serial_arguments(self.draw.residual)
        values = ragged.cliques.by_member(self.weighting.values)
        total = serial_loops.log_likelihoods(values, *arguments, True).sum(axis=1)
        total = ragged.cliques.sum_by_subject(total)
        total -= ragged.counts @ np.log(np.sqrt(2 * np.pi) * self.units.spread)
        squares, log_dets = self.posterior.explained, self.posterior.log_dets
        if not self.cells.gaussian:
            # A hidden cell has a probability, which no change of units alters.
            mended = self.sites.correction + self.sites.weight_correction
            for hidden in self.cells.hidden:
                mended += np.bincount(
                    hidden.rows, np.log(self.units.spread)[hidden.columns], len(mended)
                )
            total += np.add.reduceat(mended, ragged.offsets[:-1])
        return total + 0.5 * (np.add.reduceat(squares, ragged.offsets[:-1]) - log_dets)


def _same(old: Parameters | None, new: Parameters) -> bool:
    """An engine that samples nothing gives every draw the same residual."""
    return old is not None and all(np.array_equal(old[name], new[name]) for name in new)
