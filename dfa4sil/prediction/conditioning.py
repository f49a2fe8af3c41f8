"""Some subjects' factors and biomarkers at new times, given their visits and one draw.

Given a draw of the loadings and variances everything is Gaussian, so no draw of a factor or of a
subject-biomarker mean is ever stored, and a new subject is treated exactly as a fitted one.
Cells that are not Gaussian get site approximations, which are found once, at the first draw.
"""

from typing import Any, Protocol

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Parameters
from dfa4sil.model import moment_loops
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.observation.sites import Sites, Slopes, propagated, reach, reweighted
from dfa4sil.model.posterior import FactorPrior, most_visits
from dfa4sil.model.ragged import Ragged, Units, ranges, running_total
from dfa4sil.model.residuals import serial_loops
from dfa4sil.model.residuals.residual_precision import ResidualPrecision
from dfa4sil.model.segments import Segments
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction import conditioning_loops as loops
from dfa4sil.prediction.queries import Queries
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


class Conditioner:
    """Call `condition(draw)`, and then ask for factors, biomarkers or the likelihood.

    Args:
        draws: The fit's draws.
        cohort: Where the subjects come from.
        subjects: Each query's subject, as a position in the cohort, never falling.
        times: Each query's time, in the user's unit.
        smooth: Leave the nugget out. Otherwise a query at a visit's time shares that visit's.
        given: Covariates at the queries, one row each.
        groups: In place of each subject's whole series, groups of visits and each query's group,
            never falling.
    """

    def __init__(
        self,
        draws: Fitted,
        cohort: Cohort,
        subjects: Integers,
        times: Array,
        smooth: bool = False,
        given: pd.DataFrame | None = None,
        groups: tuple[Segments, Integers] | None = None,
    ) -> None:
        study, units, self.covariance = cohort.study, draws.units, draws.covariance
        self.units, self.smooth, k = units, smooth, draws.covariance.k
        if groups is None:
            chosen, owner = np.unique(subjects, return_inverse=True)
            groups = Segments.whole(study.offsets, chosen), owner
        rows, sizes, owner = groups[0].rows, groups[0].sizes, groups[1]
        counts = np.bincount(owner, minlength=len(sizes))
        if sizes.max() > (most := most_visits(k)):
            raise Dfa4silError(
                f"Subject {study.subjects[groups[0].subjects[sizes.argmax()]]!r} has {sizes.max()} "
                f"visits. This needs all of them at once, and the limit with {k} factors is "
                f"{most}. Merge close visits with study.bin_times(width)."
            )
        self.measurement = draws.measurement
        self.cells = self.measurement.cells(study, units, rows)
        self.ragged = ragged = Ragged(
            self.cells.values,
            units.times(cohort.model_times[rows]),
            running_total(sizes),
        )
        self.query_offsets = running_total(counts)
        self.own_offsets = running_total((sizes * k) ** 2)
        self.gain_offsets = running_total(counts * sizes * k * k)

        # A query moves with the visits around it, so that results stay in the user's times.
        visits, shifts, moved = (
            study.times[rows],
            (cohort.model_times - study.times)[rows],
            times.copy(),
        )
        for i in np.flatnonzero(np.add.reduceat(np.abs(shifts), ragged.offsets[:-1])):
            own, asked = slice(*ragged.offsets[i : i + 2]), slice(*self.query_offsets[i : i + 2])
            moved[asked] += np.interp(times[asked], visits[own], shifts[own])
        self.times = units.times(moved)

        mean, self.queries = draws.plugin("mean"), Queries.of(study, subjects, times, given)
        design = design_matrix(mean, ragged.times, study.covariates_by_visit.iloc[rows])
        self.design = design_matrix(mean, self.times, self.queries.covariates(carried=True))
        self._covariates = self.measurement.adjustment.design(
            self.queries.covariates(carried=False)
        )
        self.sites, self._settled = Sites.initial(self.cells), self.cells.gaussian
        self.process = Process(ragged, self.covariance, design, np.eye(design.shape[1]))
        self.weighting = ResidualPrecision(ragged, draws.plugin("residual"), k, in_full=True)

        # One link for each query and visit of its subject.
        query = np.repeat(np.arange(len(times)), sizes[owner])
        visit = ranges(ragged.offsets[owner], sizes[owner])
        s, t = self.times[query], ragged.times[visit]
        same = (np.abs(times[query] - visits[visit]) <= 1e-12 * units.span) & (not smooth)
        # Links are many and their times often few, so those are found by hashing, and then sorted.
        pair, distinct = pd.factorize(s + 1j * t)
        kind, kinds = pd.factorize(2 * pair + same)
        s, t, same = distinct.real[kinds // 2], distinct.imag[kinds // 2], kinds % 2
        self.lags, lag_rows = np.unique(np.abs(s - t), return_inverse=True)
        # A kernel that was stationary at the fitted visits need not be so at these times.
        pairs = np.unique(np.r_[distinct, pd.unique(self.times) * (1 + 1j)])
        self.covariance = self.process.covariance.checked_at(
            pairs.real.copy(), pairs.imag.copy(), draws.kernels[:: max(len(draws.kernels) - 1, 1)]
        )
        if self.covariance.stationary:
            s, t = np.round(s - t, 12), np.zeros(len(s))
        keys, link_rows = np.unique(np.stack([s, t, same], 1), axis=0, return_inverse=True)
        self.lag_rows, self.link_rows = lag_rows[kind], link_rows.ravel()[kind]
        self.links = keys[:, 0].copy(), keys[:, 1].copy(), keys[:, 2] > 0
        width = (sizes * k)[owner][query]
        corner = self.gain_offsets[owner][query] + (visit - ragged.offsets[owner][query]) * k
        corner += (query - self.query_offsets[owner][query]) * k * width
        a = np.arange(k)
        self.places = corner[:, None, None] + a[:, None] * width[:, None, None] + a
        self._kernel: Array | None = None
        self._residual: Parameters | None = None

    def _sandwich(self, left: Array, matrices: Array, starts: Integers, centred: Array) -> tuple:
        return loops.sandwich(
            left,
            self.gain_offsets,
            matrices,
            starts,
            self.ragged.offsets,
            self.query_offsets,
            centred,
        )

    def _prepare(self, kernel: Array) -> None:
        """The work that depends on the kernel alone, which most fits hold fixed."""
        process, patterns = self.process, self.process.patterns
        self._kernel = kernel
        self.inverses = process.require(process.invert(kernel, None, Threads()))
        self.cross = np.empty(self.gain_offsets[-1])
        self.cross[self.places] = self.covariance.table(kernel, *self.links)[self.link_rows]
        self.gains, _, explained = self._sandwich(
            self.cross,
            self.inverses.flat,
            patterns.matrix_offsets[patterns.pattern],
            np.zeros((len(self.ragged.times), process.k)),
        )
        t = self.times[:1] if self.covariance.stationary else self.times
        self.unexplained = self.covariance.table(kernel, t, t, np.full(len(t), not self.smooth))
        self.unexplained = self.unexplained - explained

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
        ragged, loadings, by_pair = self.ragged, draw.loadings, self.posterior.by_pair()
        products = (
            by_pair @ (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1).T
        )
        residuals = self.weighting.values - self.fitted @ loadings.T * ragged.observed
        moment_loops.add_products(residuals, *ragged.pairs, products)
        return Slopes.of(ragged.offsets, self.weighting.precisions, residuals, products)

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
        self.prior_mean, self.fitted = prior.mean, self.posterior.mean
        self.covariances = self.posterior.covariances

    def _project(self) -> tuple[Array, Array, Array]:
        cross, shift, spread = self._sandwich(
            self.gains, self.covariances, self.own_offsets[:-1], self.fitted - self.prior_mean
        )
        return self.design @ self.draw.mean + shift, self.unexplained + spread, cross

    def factor_moments(self) -> tuple[Array, Array]:
        """The factors' mean (queries, k) and covariance (queries, k, k), in the draw's labels."""
        return self._project()[:2]

    def factors(self) -> tuple[Array, Array]:
        """The aligned factors' mean and variance at the queries, each (queries, k)."""
        mean, covariance, _ = self._project()
        order = self.draw.order
        return mean[:, order] * self.draw.sign, np.maximum(covariance[:, order, order], 1e-14)

    def biomarkers(self) -> tuple[Array, Array]:
        """A new standardised latent value's mean and variance, each (queries, p)."""
        draw, ragged, weighting = self.draw, self.ragged, self.weighting
        (p, k), (factors, covariances, cross) = draw.loadings.shape, self._project()
        outer = (draw.loadings[:, :, None] * draw.loadings[:, None, :]).reshape(p, -1).T
        mean, variance = factors @ draw.loadings.T, covariances.reshape(-1, k * k) @ outer
        variance += weighting.covariance(draw.residual, np.zeros(1)) + weighting.noise
        loops.add_residual_moments(
            cross[self.places].reshape(-1, k * k) @ outer,
            self.posterior.by_pair() @ outer,
            weighting.values - self.fitted @ draw.loadings.T,
            weighting.precisions,
            ragged.pair_offsets,
            ragged.offsets,
            self.query_offsets,
            weighting.covariance(draw.residual, self.lags),
            self.lag_rows,
            mean,
            variance,
        )
        if (trend := weighting.residual.trend(draw.residual, self.times)) is not None:
            mean += trend
        if draw.effects is not None:
            mean += draw.effects[0] + np.nan_to_num(self._covariates) @ draw.effects[1:]
            variance += self.measurement.adjustment.unknown_variance(
                self._covariates, draw.effects[1:]
            )
        return mean, np.maximum(variance, weighting.noise)

    def log_likelihood(self) -> Array:
        """Each subject's log density in the study's units, with the factors integrated out."""
        ragged, arguments = self.ragged, self.weighting.serial_arguments(self.draw.residual)
        total = serial_loops.log_likelihoods(self.weighting.values, *arguments, True).sum(axis=1)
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

    def sample(self, rng: np.random.Generator, roots: dict[int, Array]) -> Array:
        """One joint draw of the aligned smooth factors, (queries, k). `roots` is a cache."""
        k, out = self.process.k, self._project()[0]
        for i, q in enumerate(self.ragged.sizes):
            asked, own = slice(*self.query_offsets[i : i + 2]), slice(*self.gain_offsets[i : i + 2])
            gain = self.gains[own].reshape(-1, q * k)
            if i not in roots:
                t = self.times[asked]
                pairs = np.repeat(t, len(t)), np.tile(t, len(t)), np.zeros(len(t) ** 2, dtype=bool)
                prior = self.covariance.table(self.draw.kernel, *pairs).reshape(len(t), -1, k, k)
                left = prior.transpose(0, 2, 1, 3).reshape(len(gain), -1)
                left = left - gain @ self.cross[own].reshape(-1, q * k).T
                roots[i] = np.linalg.cholesky(left + 1e-7 * np.eye(len(gain)))
            v = self.covariances[slice(*self.own_offsets[i : i + 2])].reshape(q * k, -1)
            noise = gain @ (np.linalg.cholesky(v) @ rng.standard_normal(q * k))
            out[asked] += (noise + roots[i] @ rng.standard_normal(len(gain))).reshape(-1, k)
        return out[:, self.draw.order] * self.draw.sign


def _same(old: Parameters | None, new: Parameters) -> bool:
    """An engine that samples nothing gives every draw the same residual."""
    return old is not None and all(np.array_equal(old[name], new[name]) for name in new)
