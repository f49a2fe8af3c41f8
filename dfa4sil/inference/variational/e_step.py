"""The exact E-step: the factors' Gaussian posterior, and all that other steps need of it."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.variational.moment_sums import moment_sums
from dfa4sil.inference.variational.precisions import Noise, Precisions
from dfa4sil.interfaces import Array, Expectation, Parameters, Residual
from dfa4sil.model.blocks import Block
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.residuals.residual_precision import is_serial
from dfa4sil.runtime.threads import Threads


@attrs.frozen(eq=False)
class PairMoments:
    """The factors' means, (visits, k), and Cov(y_j, y_j') by pair of visits, (pairs, k²)."""

    means: Array
    covariances: Array


class EStep:
    """The data by pair of visits, which serves every residual alike.

    Attributes:
        data: The ragged data's values, until `use` gives others.
        extra_squares, surplus: Those of `Sites`, the second summed over visits.
    """

    def __init__(self, process: Process, residual: Residual, threads: Threads) -> None:
        self.process, self.residual, self.ragged = process, residual, process.ragged
        self._threads, self._serial = threads, is_serial(residual)
        self.visit_weights = process.visit_weights
        self._n_values = float(self.visit_weights @ self.ragged.observed.sum(axis=1))
        self.data, p = self.ragged.values, self.ragged.values.shape[1]
        self.noise, self._correction = Noise(np.ones((1, p)), np.zeros((1, p))), 0.0
        self.extra_squares: Array | None = None
        self.surplus = np.zeros(p)
        self.kept: Precisions | None = None

    def total(self, function: Callable[[Block], tuple[Any, ...]]) -> list[Any]:
        """The sum over the blocks of each thing that `function` gives."""
        parts = self._threads.map(function, self.process.blocks)
        sums = list(next(parts))
        for part in parts:
            sums = [total + term for total, term in zip(sums, part, strict=True)]
        return sums

    def set_aside(self, visits: Array | None) -> None:
        """Give the cells of the visits marked 1 so much noise that together they say little."""
        if visits is not self.noise.aside:
            self.noise, self.kept = attrs.evolve(self.noise, aside=visits), None

    def use(self, data: Array, sites: Sites) -> None:
        """Other values, 0 where missing, with the noise of these sites."""
        if sites.scales is not self.noise.scales or sites.extra is not self.noise.extra:
            self.noise, self.kept = Noise(sites.scales, sites.extra, self.noise.aside), None
            self.extra_squares = sites.extra_squares if sites.extra_squares.any() else None
            if self.extra_squares is not None:
                self.surplus = self.visit_weights @ sites.surplus
        corrections = sites.correction + sites.weight_correction + sites.anchor / 2
        self.data, self._correction = data, float(self.visit_weights @ corrections)

    def precisions(self, parameters: Parameters) -> Precisions:
        if self.kept is None or self.kept.parameters is not parameters:
            self.kept = Precisions(self.residual, self._serial, parameters, self.noise)
        return self.kept

    def values(self, block: Block, parameters: Parameters) -> Array:
        """The data less the residual's own trend, and zero where missing."""
        trend, data = self.residual.trend(parameters, block.times), self.data[block.visits]
        return data if trend is None else data - trend * block.observed

    def residuals(
        self, block: Block, parameters: Parameters, factors: Array, loadings: Array
    ) -> Array:
        """`values` less the part of these factors, which are the whole study's."""
        return self.values(block, parameters) - factors[block.visits] @ loadings.T * block.observed

    def loading_precision(self, parameters: Parameters, factors: Array) -> Array:
        """Σ_i Y_iᵀP_igY_i for each biomarker, (p, k, k)."""
        precisions = self.precisions(parameters)

        def part(block: Block) -> tuple[Array]:
            squares = block.products(factors[block.visits])
            matrix = block.arrays.matrix(precisions.by_pair(block))
            return (matrix.T @ (squares * block.counts[:, None]),)

        return _symmetric(self.total(part)[0], self.process.k)

    def run(
        self,
        loadings: Array,
        covariance: Array | None,
        residual: Parameters,
        inverses: Inverses,
        mean: Array,
    ) -> tuple[Expectation, PairMoments]:
        """`covariance` is that of each biomarker's loadings, (p, k, k), if they are uncertain."""
        process, (p, k), precisions = self.process, loadings.shape, self.precisions(residual)
        sums = moment_sums(process, inverses, mean)
        outer = loadings[:, :, None] * loadings[:, None, :]
        outer = (outer if covariance is None else outer + covariance).reshape(p, -1)
        means, covariances = (np.empty((len(self.data), width)) for width in (k, k * k))
        pair_covariances = np.empty((self.ragged.pair_offsets[-1], k * k), sums.dtype)

        def part(block: Block) -> tuple[Any, Array, Array, float]:
            by_pair, values = precisions.by_pair(block), self.values(block, residual)
            matrix, weighted = block.arrays.matrix(by_pair), block.arrays.multiply(by_pair, values)
            posterior = sums.posterior(block, matrix @ outer, weighted @ loadings).solve()
            if not np.isfinite(posterior.log_dets).all():
                raise Dfa4silError(
                    "The factors' posterior precision is not positive definite. The loadings may "
                    f"not be finite, or the residual {self.residual.name!r} gave a variance that "
                    "is not positive."
                )
            means[block.visits] = posterior.mean
            pair_covariances[block.pairs] = own = posterior.by_pair()
            covariances[block.visits] = own[block.diagonal]
            squares = (block.products(posterior.mean) + own) * block.counts[:, None]
            fit = posterior.explained - np.vecdot(values, weighted)
            if self.extra_squares is not None:
                fit -= np.vecdot(self.extra_squares[block.visits], block.arrays.diagonal(by_pair))
            twice = block.visit_weights @ fit - block.weights @ posterior.log_dets
            score = weighted.T @ (posterior.mean * block.visit_weights[:, None])
            twice -= precisions.log_dets(block).sum()
            return sums.part(block, posterior), matrix.T @ squares, score, twice

        precision, score, twice = np.zeros((p, k * k)), np.zeros((p, k)), 0.0
        for moments, own_precision, own_score, own in self._threads.map(part, process.blocks):
            sums.add(moments)
            precision, score, twice = precision + own_precision, score + own_score, twice + own
        twice -= float(self.surplus @ self.residual.variances(residual)[1])
        expectation = Expectation(
            means,
            covariances.reshape(-1, k, k),
            sums.moments(means),
            _symmetric(precision, k),
            score,
            0.5 * float(twice - np.log(2 * np.pi) * self._n_values) + self._correction,
        )
        return expectation, PairMoments(means, pair_covariances)


def _symmetric(flat: Array, k: int) -> Array:
    matrices = flat.reshape(-1, k, k)
    return 0.5 * (matrices + matrices.mT)
