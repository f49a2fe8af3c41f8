"""Some subjects' factors and biomarkers at new times, given their visits and one draw."""

import numpy as np
import pandas as pd

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.factors.visit_patterns import distinct_pairs
from dfa4sil.model.indexing import ranges, running_total
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction import conditioning_loops as loops
from dfa4sil.prediction.own_visits import Cohort, Fitted, OwnVisits
from dfa4sil.prediction.queries import Queries
from dfa4sil.prediction.segments import Segments


class Conditioner(OwnVisits):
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
        study, units, k, self.smooth = cohort.study, draws.units, draws.covariance.k, smooth
        if groups is None:
            chosen, owner = np.unique(subjects, return_inverse=True)
            groups = Segments.whole(study.offsets, chosen), owner
        super().__init__(draws, cohort, groups[0])
        ragged, rows, sizes, owner = self.ragged, groups[0].rows, groups[0].sizes, groups[1]
        counts = np.bincount(owner, minlength=len(sizes))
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
        self.design = design_matrix(mean, self.times, self.queries.covariates(carried=True))
        self._covariates = self.measurement.adjustment.design(
            self.queries.covariates(carried=False)
        )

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
        s, t, same, link_rows = distinct_pairs(s, t, same > 0)
        self.links, self.lag_rows, self.link_rows = (s, t, same), lag_rows[kind], link_rows[kind]
        width = (sizes * k)[owner][query]
        corner = self.gain_offsets[owner][query] + (visit - ragged.offsets[owner][query]) * k
        corner += (query - self.query_offsets[owner][query]) * k * width
        a = np.arange(k)
        self.places = corner[:, None, None] + a[:, None] * width[:, None, None] + a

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
        super()._prepare(kernel)
        process, patterns = self.process, self.process.patterns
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

    def _project(self) -> tuple[Array, Array, Array]:
        cross, shift, spread = self._sandwich(
            self.gains,
            self.posterior.covariances,
            self.own_offsets[:-1],
            self.fitted - self.posterior.prior.mean,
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
            v = self.posterior.covariances[slice(*self.own_offsets[i : i + 2])].reshape(q * k, -1)
            noise = gain @ (np.linalg.cholesky(v) @ rng.standard_normal(q * k))
            out[asked] += (noise + roots[i] @ rng.standard_normal(len(gain))).reshape(-1, k)
        return out[:, self.draw.order] * self.draw.sign
