"""The residual precision P_ig of every subject and biomarker, and the sums that it weights."""

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Parameters, Residual
from dfa4sil.model import moment_loops
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.residuals import intercept_loops, serial_loops


def is_serial(residual: Residual) -> bool:
    """Whether residuals depend on time, so that an intercept and noise do not describe them."""
    parameters, times = residual.initial(np.ones(1), np.ones(1)), np.zeros(1)
    return any(part(parameters, times) is not None for part in (residual.serial, residual.trend))


class ResidualPrecision:
    """One chain's residual precisions. Its arrays are reused from sweep to sweep.

    Attributes:
        data: x, which is the ragged data's until `use` gives others.
        values: x, less any trend of the residual.
        weighted: P_ig x_ig, (visits, p).
        precisions: P_ig[j, j'] by pair of visits, (pairs, p); only for serial residuals, or
            when asked for `in_full`, as a series that is cut must be.
        by_clique: Each clique's own.
    """

    def __init__(
        self, ragged: Ragged, residual: Residual, n_factors: int, in_full: bool = False
    ) -> None:
        self.ragged, self.residual, self.k = ragged, residual, n_factors
        self.is_serial = in_full or is_serial(residual)
        p, pairs = ragged.values.shape[1], ragged.pair_offsets[-1]
        self.weighted = np.empty_like(ragged.values)
        self.by_clique = np.empty((ragged.cliques.pair_offsets[-1] if self.is_serial else 0, p))
        self.precisions = self.by_clique
        self._blocks = np.empty((pairs, n_factors**2))
        self._precision = np.empty((p, n_factors**2))
        self._cells = (ragged.observed, ragged.offsets, ragged.counts)
        self._gaps = (ragged.gap_offsets, ragged.gaps, ragged.distinct_sizes, ragged.size_index)
        self.data, self._sums = ragged.values, ragged.sums
        self.scales: Array | None = None
        self._extra: Array | None = None

    def use(self, data: Array, scales: Array | None = None, extra: Array | None = None) -> None:
        """Other values, 0 where missing. With `in_full`, a cell's noise may be φ²·scale + extra."""
        self.data, self.scales, self._extra = data, scales, extra
        if not self.is_serial:
            self._sums = np.add.reduceat(data, self.ragged.offsets[:-1])

    def covariance(self, parameters: Parameters, lags: Array) -> Array:
        """The covariance of two different visits at each lag, (len(lags), p)."""
        intercept, _ = self.residual.variances(parameters)
        drift = self.residual.serial(parameters, lags)
        return np.add(np.zeros((len(lags), 1)) if drift is None else drift, intercept, order="C")

    def serial_arguments(self, parameters: Parameters) -> serial_loops.Arguments:
        ragged, (lags, rows) = self.ragged, self.ragged.lags
        table, noise = self.covariance(parameters, lags), self.residual.variances(parameters)[1]
        noise = np.array(noise, ndmin=2) if self.scales is None else noise * self.scales
        noise = noise if self._extra is None else noise + self._extra
        return serial_loops.by_clique(ragged.cliques, table, rows, noise, ragged.observed)

    def detrended(self, values: Array, parameters: Parameters) -> Array:
        trend = self.residual.trend(parameters, self.ragged.times)
        return values if trend is None else values - trend * self.ragged.observed

    def update(self, parameters: Parameters) -> None:
        self.intercept, self.noise = self.residual.variances(parameters)
        if self.is_serial:
            no_sums = np.empty(0), np.empty(0, dtype=np.int64), 0
            serial_loops.invert(*self.serial_arguments(parameters), *no_sums, self.by_clique)
            self.precisions = self.ragged.cliques.sum_by_pair(self.by_clique)
            self.reweigh(parameters)
        else:
            self.values = self.data
            intercept_loops.weigh(
                self.data, *self._cells, self._sums, self.intercept, self.noise, self.weighted
            )

    def reweigh(self, parameters: Parameters) -> None:
        """`update` for new data alone, where the precisions are held in full."""
        self.values = self.detrended(self.data, parameters)
        self.weighted = moment_loops.multiply(self.precisions, self.values, *self.ragged.pairs)

    def for_factors(self, loadings: Array, subjects: Integers) -> tuple[Array, Array]:
        """The data's precision for the factors, (pairs, k²), and their score, (visits, k).

        The precision is only valid for `subjects`.
        """
        if self.is_serial:
            outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
            np.matmul(self.precisions, outer, out=self._blocks)
        else:
            intercept_loops.factor_blocks(
                loadings,
                self.intercept,
                self.noise,
                subjects,
                *self._cells,
                self.ragged.pair_offsets,
                *self._gaps,
                self._blocks,
            )
        return self._blocks, self.weighted @ loadings

    def for_loadings(self, factors: Array) -> tuple[Array, Array]:
        """The data's precision for each biomarker's loadings, (p, k, k), and score, (p, k)."""
        if self.is_serial:
            products = serial_loops.pair_products(factors, *self.ragged.pairs)
            np.matmul(self.precisions.T, products, out=self._precision)
        else:
            intercept_loops.loading_precision(
                factors, self.intercept, self.noise, *self._cells, *self._gaps, self._precision
            )
        return self._precision.reshape(-1, self.k, self.k), self.weighted.T @ factors


class CurrentResiduals:
    """The `Residuals` that a residual plugin is given. It takes over `weighting.weighted`."""

    def __init__(self, weighting: ResidualPrecision, factors: Array, loadings: Array) -> None:
        ragged, self._weighting = weighting.ragged, weighting
        self.sizes, place, self.subjects = ragged.count_groups
        self.n_subjects, self.n_values = ragged.totals
        self._values = np.matmul(factors, loadings.T, out=weighting.weighted)
        self.uneven = weighting.scales is not None
        self._squares = intercept_loops.summarise(
            weighting.data,
            ragged.observed,
            ragged.offsets,
            ragged.counts,
            ragged.gap_offsets,
            place,
            self._values,
        )

    @property
    def between(self) -> Array:
        return self._unweighted()[0]

    @property
    def within(self) -> Array:
        return self._unweighted()[1]

    def _unweighted(self) -> tuple[Array, Array]:
        if self.uneven:
            raise Dfa4silError(
                f"The residual {self._weighting.residual.name!r} draws from sums of squares that "
                "weigh all cells alike, so it cannot serve a heavy-tailed likelihood. Have it use "
                "`residuals.log_likelihood`, or `by_subject` where `residuals.uneven`."
            )
        return self._squares

    def by_subject(self) -> tuple[Array, Array, Array]:
        ragged, scales = self._weighting.ragged, self._weighting.scales
        weights = ragged.observed / (1.0 if scales is None else scales)
        sizes, sums = (
            np.add.reduceat(x, ragged.offsets[:-1]) for x in (weights, weights * self._values)
        )
        means = sums / np.where(sizes > 0, sizes, 1.0)
        centred = self._values - np.repeat(means, ragged.sizes, axis=0)
        return sizes, means, np.einsum("vg,vg,vg->g", weights, centred, centred)

    def log_likelihood(self, parameters: Parameters) -> Array:
        constant = -0.5 * np.log(2 * np.pi) * self.n_values
        if self._weighting.is_serial:
            arguments = self._weighting.serial_arguments(parameters)
            values = self._weighting.detrended(self._values, parameters)
            return constant + serial_loops.log_likelihoods(values, *arguments, False)[0]
        intercept, noise = self._weighting.residual.variances(parameters)
        total = noise + self.sizes * intercept
        between = self.subjects * np.log(total) + self.sizes * self.between / total
        within = (self.n_values - self.n_subjects) * np.log(noise) + self.within / noise
        return constant - 0.5 * (between.sum(axis=0) + within)
