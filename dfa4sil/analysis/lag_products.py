"""What the subjects say of two factors' cross-covariance at each lag, with no kernel assumed.

Write it as C(d) = Σ_j θ_j·B_j(d), with B_j the linear interpolation between knots. For a subject's
unshrunken scores y_a and y_b, with the precisions P_a and P_b of each alone, the products
u_j = y_aᵀ·P_a·B_j·P_b·y_b have the mean Σ_l I_jl·θ_l, where I_jl = tr(P_a·B_j·P_b·B_lᵀ). That holds
whatever the P are (Prentice and Zhao, 1991), so the fit's kernel only sets the weights.
"""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
from scipy.interpolate import BSpline

from dfa4sil.interfaces import Array, Integers
from dfa4sil.prediction.own_visits import Draw
from dfa4sil.results.contents import Contents
from dfa4sil.results.deviations import deviations

_KNOTS = 30
# Each only bounds the cost: longer series are cut, and more clusters are merged.
_LONGEST_RUN, _MOST_CLUSTERS, _NUMBERS_AT_ONCE = 40, 200, 4e6
_MOST_SPLINES, _VISITS_A_SPLINE = 25, 20
_UNSEEN = 1e9


@attrs.frozen(eq=False)
class Series:
    """The subjects who have several visits.

    Attributes:
        runs: Their visits, as (subjects, q) tables of the study's rows.
        clusters: Each visit's, from 0. Different clusters are independent.
        scores: Of the aligned factors, about their means, (visits, k); 0 where there is none.
        errors: The variances of the scores' errors.
        lags: The positive lags between two visits of a subject.
        knots: Where those lie, on both sides of 0.
    """

    held: Contents
    draw: Draw
    runs: list[Integers]
    clusters: Integers
    scores: Array
    errors: Array
    lags: Array
    knots: Array

    @classmethod
    def of(cls, held: Contents) -> Self:
        study, draw = held.cohort.study, held.draws.typical()
        weights = np.ones(study.n_subjects) if held.weights is None else held.weights
        pieces = [
            piece
            for rows in np.split(np.arange(study.n_visits), study.offsets[1:-1])
            for piece in np.array_split(rows, -(-len(rows) // _LONGEST_RUN))
            if len(piece) > 1 and weights[study.visit_subjects[rows[0]]] > 0
        ]
        runs = [np.array([x for x in pieces if len(x) == q]) for q in sorted(set(map(len, pieces)))]
        gaps = [(study.times[run][:, :, None] - study.times[run][:, None]).ravel() for run in runs]
        lags = np.concatenate([[], *(own[own > 0] for own in gaps)])
        knots = np.zeros(1)
        if len(lags):
            later = np.unique(np.quantile(lags, np.linspace(0, 1, _KNOTS), method="nearest"))
            knots = np.concatenate([-later[::-1], knots, later])
        owners = np.arange(study.n_subjects) if held.clusters is None else held.clusters
        owners, used = owners[study.visit_subjects], np.concatenate([[], *pieces]).astype(int)
        clusters = np.full(study.n_visits, -1)
        clusters[used] = np.unique(owners[used], return_inverse=True)[1] % _MOST_CLUSTERS
        scores, errors = _scores(held, weights[study.visit_subjects])
        return cls(held, draw, runs, clusters, scores, errors, lags, knots)

    def _batches(self) -> Iterator[Integers]:
        for run in self.runs:
            size = (run.size * run.shape[1] + len(run) * len(self.knots)) * len(self.knots)
            yield from np.array_split(run, min(len(run), 1 + int(size / _NUMBERS_AT_ONCE)))

    def _precisions(self, rows: Integers, pair: list[int]) -> Array:
        """P_a and P_b, (2, subjects, q, q). The scores' errors last as the residuals do."""
        draws, draw, (m, q) = self.held.draws, self.draw, rows.shape
        times = draws.units.times(self.held.cohort.study.times[rows])
        s, t = np.repeat(times, q, axis=1).ravel(), np.tile(times, q).ravel()
        own = draw.order[pair]
        factors = draws.covariance.table(draw.kernel, s, t, s == t)[:, own, own]
        residual, lags = draws.plugin("residual"), np.linspace(0, 1, _KNOTS) ** 2
        intercept, noise = residual.variances(draw.residual)
        serial = residual.serial(draw.residual, lags)
        lasting = intercept.mean() + (0 * lags if serial is None else serial.mean(axis=1))
        lasting = np.interp(np.abs(s - t), lags, lasting / (lasting[0] + noise.mean()))
        sd = np.sqrt(self.errors[rows][..., pair].transpose(2, 0, 1))
        errors = np.where(s == t, 1.0, lasting).reshape(m, q, q) * sd[..., None] * sd[:, :, None]
        return np.linalg.inv(factors.T.reshape(2, m, q, q) + errors)

    def products(self, a: int, b: int) -> tuple[Array, Array]:
        """Each cluster's u, (clusters, knots), and I, for Cov(factor a at t + d, factor b at t)."""
        study, size = self.held.cohort.study, len(self.knots)
        products = np.zeros((self.clusters.max() + 1, size))
        information = np.zeros((*products.shape, size))
        for rows in self._batches():
            first, second = self._precisions(rows, [a, b])
            lags = study.times[rows][:, :, None] - study.times[rows][:, None]
            places = np.interp(lags, self.knots, np.arange(size))
            basis = np.maximum(1 - np.abs(places[:, None] - np.arange(size)[:, None, None]), 0.0)
            weighted = (first[:, None] @ basis @ second[:, None]).reshape(len(rows), size, -1)
            if self.held.weights is not None:
                weighted *= self.held.weights[study.visit_subjects[rows[:, 0]], None, None]
            outer = self.scores[rows, a][:, :, None] * self.scores[rows, b][:, None]
            owners = self.clusters[rows[:, 0]]
            np.add.at(
                products, owners, np.einsum("mjc,mc->mj", weighted, outer.reshape(len(rows), -1))
            )
            for owner, own in zip(owners, weighted @ basis.reshape(weighted.shape).mT, strict=True):
                information[owner] += own
        return products, information


def _scores(held: Contents, weights: Array) -> tuple[Array, Array]:
    """The factors' deviations, less any course that the fit's mean missed, and their errors."""
    study, (scores, errors) = held.cohort.study, deviations(held.draws, held.cohort)
    errors = np.where(np.isnan(scores), _UNSEEN, errors)
    scores, splines = np.nan_to_num(scores), _splines(study.times)
    for own, root in zip(scores.T, np.sqrt(weights / (1 + errors.T)), strict=True):
        own -= splines @ np.linalg.lstsq(splines * root[:, None], own * root)[0]
    return scores * (errors < _UNSEEN), errors


def _splines(times: Array) -> Array:
    """A cubic basis so flexible that means which peak in turn leave nothing behind."""
    count = np.clip(len(times) // _VISITS_A_SPLINE, 2, _MOST_SPLINES)
    knots = np.unique(np.quantile(times, np.linspace(0, 1, count)))
    if len(knots) < 2:
        return np.ones((len(times), 1))
    return BSpline.design_matrix(times, np.pad(knots, 3, "edge"), 3).toarray()
