"""The exact E-step: the factors' Gaussian posterior, and all that other steps need of it."""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Expectation, Parameters, Residual
from dfa4sil.model import moment_loops
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.posterior import FactorPrior
from dfa4sil.model.residuals import serial_loops
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.runtime.threads import Result, Threads

# A noise variance of p leaves p standardised cells the weight of one. Fewer get this much.
_LEAST_ADDED_NOISE = 100


@attrs.frozen(eq=False)
class Precisions:
    """The residual precisions P_ig under one value of the residual's parameters.

    Attributes:
        by_pair: P_ig[j, j'], zero at missing cells, (pairs, p).
        log_dets: Each biomarker's weighted sum of log det P_ig⁻¹, (p,).
    """

    parameters: Parameters
    by_pair: Array
    log_dets: Array


@attrs.frozen(eq=False)
class PairMoments:
    """The factors' means, (visits, k), and by pair of visits Cov(y_j, y_j') and E y_j y_j'ᵀ."""

    means: Array
    covariances: Array
    squares: Array


class EStep:
    """The data by pair of visits, which serves every residual alike.

    Attributes:
        lags, lag_rows: The lags at which the residual's covariance is needed, and each pair's.
        counts: How often each pair stands in its subject's matrix, times the subject's weight.
        data: The ragged data's values, until `use` gives others.
        scales, extra: A cell's noise is φ²·scale + extra, as in `Sites`.
        extra_squares, surplus: Those of `Sites`, the second summed over visits.
        aside: 1 for each visit that `set_aside` named.
    """

    def __init__(self, process: Process, residual: Residual, threads: Threads) -> None:
        self.process, self.residual, self.ragged = process, residual, process.ragged
        self._threads = threads
        ragged, (later, earlier) = self.ragged, self.ragged.pairs
        self.lags, self.lag_rows = (
            ragged.lags if is_serial(residual) else (np.zeros(1), np.zeros(len(later), np.int64))
        )
        self.visit_weights = np.repeat(process.weights, ragged.sizes)
        self.counts = self.visit_weights[later] * (1.0 + (later != earlier))
        self.n_values = self.visit_weights @ ragged.observed
        self.kept: Precisions | None = None
        self.data, p = ragged.values, ragged.values.shape[1]
        self.scales, self.extra, self._correction = np.ones((1, p)), np.zeros((1, p)), 0.0
        self.extra_squares: Array | None = None
        self.surplus = np.zeros(p)
        self.aside: Array | None = None

    def halves(self, function: Callable[[slice], Result], size: int) -> list[Result]:
        """`Threads.halves`, for work on every pair of visits and biomarker."""
        return self._threads.halves(function, size, len(self.counts) * self.data.shape[1])

    def product(self, by_pair: Array, right: Array) -> Array:
        """by_pair @ right."""
        out = np.empty((len(by_pair), right.shape[1]))
        self.halves(lambda rows: np.matmul(by_pair[rows], right, out=out[rows]), len(out))
        return out

    def set_aside(self, visits: Array | None) -> None:
        """Give the cells of the visits marked 1 so much noise that together they say little."""
        if visits is not self.aside:
            self.aside, self.kept = visits, None

    def use(self, data: Array, sites: Sites) -> None:
        """Other values, 0 where missing, with the noise of these sites."""
        if sites.scales is not self.scales or sites.extra is not self.extra:
            self.scales, self.extra, self.kept = sites.scales, sites.extra, None
            self.extra_squares = sites.extra_squares if sites.extra_squares.any() else None
            if self.extra_squares is not None:
                self.surplus = self.visit_weights @ sites.surplus
        self.data, self._correction = (
            data,
            float(
                self.visit_weights @ (sites.correction + sites.weight_correction + sites.anchor / 2)
            ),
        )

    def table(self, parameters: Parameters) -> Array:
        """The residual's covariance at each lag and, in a last row, its noise, (lags + 1, p)."""
        intercept, noise = self.residual.variances(parameters)
        serial = self.residual.serial(parameters, self.lags)
        table = np.empty((len(self.lags) + 1, len(noise)))
        table[:-1], table[-1] = intercept if serial is None else intercept + serial, noise
        return table

    def usual_products(self, parameters: Parameters) -> Array:
        """The average biomarker's E r_j·r_j' for each pair of visits, (pairs,)."""
        usual, (later, earlier) = self.table(parameters).mean(axis=1), self.ragged.pairs
        return usual[self.lag_rows] + usual[-1] * (later == earlier)

    def usual_excess(self, parameters: Parameters) -> Array:
        """What the sites add to the average biomarker's noise, (visits, p) or (1, p)."""
        return self.residual.variances(parameters)[1].mean() * (self.scales - 1) + self.extra

    def invert(self, parameters: Parameters) -> Precisions:
        ragged, table, weights = self.ragged, self.table(parameters), self.process.weights
        noise = table[-1] * self.scales + self.extra
        if self.aside is not None:
            noise = noise + self.aside[:, None] * max(len(table[0]), _LEAST_ADDED_NOISE)
        by_pair, weighted = np.empty((len(self.counts), len(table[0]))), bool((weights != 1).any())

        def invert_some(subjects: slice) -> Array:
            ends = slice(subjects.start, subjects.stop + 1)
            offsets = ragged.offsets[ends]
            visits = slice(offsets[0], offsets[-1])
            arguments = (
                table,
                self.lag_rows,
                noise[visits] if len(noise) > 1 else noise,
                ragged.observed[visits],
                offsets - offsets[0],
                ragged.pair_offsets[ends],
            )
            zeros = np.zeros(ragged.values[visits].shape)
            logs = serial_loops.log_likelihoods(zeros, *arguments, weighted)
            serial_loops.invert_and_weigh(ragged.values[visits], *arguments, by_pair, zeros)
            return weights[subjects] @ logs if weighted else logs[0]

        logs = np.sum(self.halves(invert_some, len(weights)), axis=0)
        return Precisions(parameters, by_pair, -2 * logs)

    def precisions(self, parameters: Parameters) -> Precisions:
        if self.kept is None or self.kept.parameters is not parameters:
            self.kept = self.invert(parameters)
        return self.kept

    def values(self, parameters: Parameters) -> Array:
        """The data less the residual's own trend, and zero where missing."""
        trend, ragged = self.residual.trend(parameters, self.ragged.times), self.ragged
        return self.data if trend is None else self.data - trend * ragged.observed

    def loading_precision(self, parameters: Parameters, squares: Array) -> Array:
        """Σ P_ig[j, j']·y_j y_j'ᵀ for each biomarker, (p, k, k), from those products by pair."""
        k, by_pair = self.process.k, self.precisions(parameters).by_pair
        parts = self.halves(
            lambda rows: by_pair[rows].T @ (squares[rows] * self.counts[rows, None]), len(by_pair)
        )
        precision = np.sum(parts, axis=0).reshape(-1, k, k)
        return 0.5 * (precision + precision.mT)

    def run(
        self,
        loadings: Array,
        covariance: Array | None,
        residual: Parameters,
        inverses: Inverses,
        mean: Array,
    ) -> tuple[Expectation, PairMoments]:
        """`covariance` is that of each biomarker's loadings, (p, k, k), if they are uncertain."""
        process, ragged, k, (p, _) = self.process, self.ragged, self.process.k, loadings.shape
        precisions, values = self.precisions(residual), self.values(residual)
        weighted = moment_loops.multiply(precisions.by_pair, values, *ragged.pairs)
        outer = loadings[:, :, None] * loadings[:, None, :] + (
            0 if covariance is None else covariance
        )
        prior = FactorPrior.of(process, inverses, mean)
        data_precision = self.product(precisions.by_pair, outer.reshape(p, -1))
        posterior = prior.given(data_precision, weighted @ loadings).solve()
        means, log_dets = posterior.mean, posterior.log_dets
        if not np.isfinite(log_dets).all():
            raise Dfa4silError(
                "The factors' posterior precision is not positive definite. The loadings may not "
                f"be finite, or the residual {self.residual.name!r} gave a variance that is not "
                "positive."
            )
        moments = process.moments(means)
        by_pair = posterior.by_pair(moments[means.size :])
        later, earlier = ragged.pairs
        squares = (means[later][:, :, None] * means[earlier][:, None, :]).reshape(-1, k * k)
        squares += by_pair

        fit = posterior.explained - np.vecdot(values, weighted)
        twice = self.visit_weights @ fit - process.weights @ log_dets - precisions.log_dets.sum()
        if self.extra_squares is not None:
            twice -= self.visit_weights @ np.vecdot(
                self.extra_squares, precisions.by_pair[later == earlier]
            )
            twice -= self.surplus @ self.residual.variances(residual)[1]
        expectation = Expectation(
            means,
            by_pair[later == earlier].reshape(-1, k, k),
            moments,
            self.loading_precision(residual, squares),
            weighted.T @ (means * self.visit_weights[:, None]),
            0.5 * float(twice - np.log(2 * np.pi) * self.n_values.sum()) + self._correction,
        )
        return expectation, PairMoments(means, by_pair, squares)
