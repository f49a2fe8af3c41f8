"""The factors' Gaussian process at a study's visits: its density, gradient and curvature."""

from functools import cached_property

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Hyperparameters
from dfa4sil.model.blocks import Block, blocks_of
from dfa4sil.model.cliques import Cliques
from dfa4sil.model.factors import factor_process_loops as loops
from dfa4sil.model.factors.covariance import PRIOR_SD, Covariance, differences
from dfa4sil.model.factors.information import Series, information, sample_size
from dfa4sil.model.factors.visit_patterns import VisitPatterns
from dfa4sil.model.ragged import Ragged
from dfa4sil.runtime.threads import Threads

_CURVATURE_VISITS = 12
# Σ(visits·k)³ over the patterns, beyond which an M-step takes seconds unless it economises.
_COSTLY = 1e7
# So it does with this many factors, whose k² parameters make each curvature dear.
_COSTLY_FACTORS = 7


@attrs.define(eq=False)
class Inverses:
    """Σ⁻¹ of every pattern, flat, with the table and the arguments that they came from."""

    kernel: Array
    scale: Array | None
    noise: Array | None
    table: Array
    flat: Array
    log_dets: Array
    mean_precision: Array | None = None

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.log_dets).all())


class Process:
    """y_i ~ N(D_i C, Σ_i(Θ)) for every subject, and the penalties on Θ and C.

    Attributes:
        weights: How much each subject counts, (n,). The Gibbs sweep takes them all to be 1.
        held: The cliques whose Σ⁻¹ is kept. They are all, unless the process is `Streamed`.
        shares, members: How much each of those counts, and the sums in each pattern of visits.
        costly: Whether Σ⁻¹ is worth evaluating as seldom as can be.
        multiple: How many like them the held cliques stand for.
    """

    multiple = 1.0

    def __init__(
        self,
        ragged: Ragged,
        covariance: Covariance,
        design: Array,
        mean_precision: Array,
        penalty: float = 0.0,
        weights: Array | None = None,
    ) -> None:
        self.ragged, self.k = ragged, covariance.k
        self.design = np.require(design, np.float64, ["C", "W"])
        self.mean_precision, self.penalty = mean_precision, penalty
        self.weights = np.ones(len(ragged.sizes)) if weights is None else weights
        self.visit_weights = np.repeat(self.weights, ragged.sizes)
        self.held, self.shares = self._hold()
        self.covariance = self._probed(covariance)
        self.patterns = patterns = VisitPatterns(
            ragged.times[self.held.rows], self.held.offsets, self.k, self.covariance.stationary
        )
        self.members = np.bincount(patterns.pattern, self.shares).astype(np.float64)
        self.costly = bool(np.sum((patterns.sizes * float(self.k)) ** 3) > _COSTLY)
        self.costly |= self.k >= _COSTLY_FACTORS or self.multiple > 1
        self.by_subject = (self.held.offsets, patterns.pattern, patterns.matrix_offsets)
        self.by_pattern = (patterns.pair_offsets, patterns.sizes, patterns.matrix_offsets)

    def _hold(self) -> tuple[Cliques, Array]:
        cliques = self.ragged.cliques
        return cliques, self.weights[cliques.subjects] * cliques.signs

    def _probed(self, covariance: Covariance) -> Covariance:
        later, earlier = self.ragged.pairs
        return covariance.probed_at(self.ragged.times[later], self.ragged.times[earlier])

    def _by_member(self, table: Array) -> Array:
        return self.held.by_member(table)

    @cached_property
    def whole(self) -> Block:
        return Block(self.ragged, self.weights, 0, len(self.weights))

    @cached_property
    def blocks(self) -> list[Block]:
        return blocks_of(self.ragged, self.weights, self.k)

    def invert(
        self, kernel: Array, scale: Array | None, threads: Threads, noise: Array | None = None
    ) -> Inverses:
        """`scale` multiplies the factors, (k,), or mixes them from the right, (k, k).

        `noise` is a further covariance at each visit, (k, k).
        """
        patterns = self.patterns
        with np.errstate(all="ignore"):
            table = self.covariance.table(kernel, patterns.s, patterns.t, patterns.same)
            if scale is not None and scale.ndim == 2:
                table = scale.T @ table @ scale
            elif scale is not None:
                table *= scale[:, None] * scale
        if noise is not None:
            table[patterns.same] += noise
        flat, log_dets = np.empty(patterns.matrix_offsets[-1]), np.empty(len(patterns.sizes))
        threads.share(
            loops.invert_patterns,
            patterns.matrix_offsets,
            table,
            patterns.rows,
            *self.by_pattern,
            flat,
            log_dets,
        )
        return Inverses(kernel, scale, noise, table, flat, log_dets)

    def require(self, inverses: Inverses) -> Inverses:
        if not inverses.valid:
            raise Dfa4silError(
                f"The kernel {self.covariance.kernel.name!r} gave a covariance that is not finite "
                "and positive definite. dfa4sil.testing.check_kernel shows where."
            )
        return inverses

    def solve(self, inverses: Inverses, factors: Array) -> Array:
        """Σ_i⁻¹y_i for every subject."""
        solved = loops.apply_inverses(self._by_member(factors), inverses.flat, *self.by_subject)
        return self.held.sum_by_visit(solved)

    def design_precision(self, inverses: Inverses, design: Array) -> Array:
        """Σ_i (D_i ⊗ I)ᵀΣ_i⁻¹(D_i ⊗ I) with the subjects' weights, (mk, mk), for any D."""
        design = np.ascontiguousarray(self._by_member(design))
        return loops.design_precision(design, self.shares, self.k, inverses.flat, *self.by_subject)

    def _add_scatter(self, factors: Array, weight: float, scatters: Array) -> None:
        loops.add_scatter(
            self._by_member(factors), weight * self.shares, *self.by_subject, scatters
        )

    def moments(self, draws: Array) -> Array:
        """The mean of y, then the mean of Σ y_i y_iᵀ within each pattern, in one flat array."""
        draws = np.array(draws, dtype=np.float64, order="C", ndmin=3)
        moments = np.zeros(draws[0].size + self.patterns.matrix_offsets[-1])
        self.add_moments(draws, moments)
        return moments

    def add_moments(self, draws: Array, moments: Array) -> None:
        moments[: draws[0].size] += draws.mean(axis=0).ravel()
        scatters = moments[draws[0].size :]
        for draw in draws:
            self._add_scatter(draw, 1 / len(draws), scatters)

    def average(self, moments: Array) -> Array:
        return moments[: len(self.design) * self.k].reshape(-1, self.k)

    def untilted(self, moments: Array) -> Array:
        """Those for a climb from afar. Only a `Streamed` process's differ."""
        return moments

    def scatters(self, moments: Array, coefficients: Array) -> Array:
        """The same sums of squares, taken about the mean."""
        average = self.average(moments)
        scatters = moments[average.size :].copy()
        if coefficients.size:
            self._add_scatter(average, -1.0, scatters)
            self._add_scatter(average - self.design @ coefficients, 1.0, scatters)
        return scatters

    def correlation(self, moments: Array, coefficients: Array) -> Array:
        """Roughly the factors' lag-0 correlation, positive definite."""
        centred = self.average(moments) - self.design @ coefficients
        centred *= np.sqrt(self.visit_weights)[:, None]
        squares = centred.T @ centred + np.eye(self.k)
        return squares / np.sqrt(np.outer(np.diag(squares), np.diag(squares)))

    def implied_correlation(self, kernel: Array) -> Array:
        """What the kernel expects of `correlation`: its own at lag 0, pooled over the visits."""
        if self.covariance.stationary:
            return self.covariance.at_lag(kernel, 0.0)
        times = self.ragged.times
        table = self.covariance.table(kernel, times, times, np.ones(len(times), dtype=bool))
        total = np.tensordot(self.visit_weights, table, 1)
        return total / np.sqrt(np.outer(np.diag(total), np.diag(total)))

    def mean_equations(self, inverses: Inverses, factors: Array) -> tuple[Array, Array]:
        """The precision (mk, mk) and score (mk,) of the mean's coefficients."""
        if inverses.mean_precision is None:
            data = self.design_precision(inverses, self.design)
            inverses.mean_precision = data + np.kron(self.mean_precision, np.eye(self.k))
        pull = self.solve(inverses, factors) * self.visit_weights[:, None]
        return inverses.mean_precision, (self.design.T @ pull).ravel()

    def best_mean(self, inverses: Inverses, moments: Array) -> tuple[Array, Array]:
        """The `mean_equations` of an M-step."""
        return self.mean_equations(inverses, self.average(moments))

    def log_prior(self, kernel: Array) -> float:
        """The roughness penalty, and the weak prior on Θ."""
        shrinkage = np.sum((kernel - self.covariance.centre) ** 2) / (2 * PRIOR_SD**2)
        with np.errstate(over="ignore"):
            return -shrinkage - (self.penalty and self.penalty * self.covariance.roughness(kernel))

    def log_density(self, inverses: Inverses, scatters: Array) -> float:
        """The log-likelihood, less its constant; −∞ where Σ is not positive definite."""
        if not inverses.valid:
            return -np.inf
        return -0.5 * float(self.members @ inverses.log_dets + inverses.flat @ scatters)

    def objective(self, draws: Array, at: Hyperparameters, threads: Threads) -> Array:
        """The penalised log-likelihood of each draw."""
        inverses = self.require(self.invert(at.kernel, at.scale, threads))
        centred = np.array(draws, ndmin=3) - self.design @ at.mean
        centred *= np.sqrt(self.visit_weights)[:, None]
        squares = np.array([np.vdot(r, self.solve(inverses, r)) for r in centred])
        squares += np.vdot(at.mean, self.mean_precision @ at.mean)
        log_det = self.members @ inverses.log_dets
        return self.log_prior(at.kernel) - 0.5 * (squares + log_det)

    def _roughness_gradient(self, kernel: Array) -> Array:
        gradient, own = np.zeros(len(kernel)), self.covariance.n_own
        if self.penalty:
            gradient[:own] = self.penalty * differences(self.covariance.roughness, kernel[:own])
        return gradient

    def prior_gradient(self, kernel: Array) -> Array:
        """That of `log_prior`."""
        return (self.covariance.centre - kernel) / PRIOR_SD**2 - self._roughness_gradient(kernel)

    def gradient(
        self, kernel: Array, scale: Array, inverses: Inverses, scatters: Array, threads: Threads
    ) -> Array:
        """The gradient of `log_density + log_prior` in Θ and then in the log scales."""
        gradient = self.density_gradient(kernel, scale, inverses, scatters, threads)
        gradient[: len(kernel)] += self.prior_gradient(kernel)
        return gradient

    def density_gradient(
        self, kernel: Array, scale: Array, inverses: Inverses, scatters: Array, threads: Threads
    ) -> Array:
        patterns, k = self.patterns, self.k
        by_pair = np.empty((len(patterns.rows), k, k))
        threads.share(
            loops.weigh_patterns,
            patterns.matrix_offsets,
            inverses.flat,
            scatters,
            self.members,
            *self.by_pattern,
            by_pair,
        )
        flat = loops.sum_by_row(by_pair.reshape(-1, k * k), patterns.rows, len(patterns.s))
        weights = flat.reshape(-1, k, k)
        products = np.einsum("mab,mab->ab", weights, inverses.table)
        weights *= scale[:, None] * scale
        same = np.einsum("maa->a", weights[patterns.same])
        s, t, knots = patterns.s, patterns.t, patterns.knots
        if knots is not None and knots.follow(self.covariance, kernel, inverses.table, scale):
            s, t, weights = knots.lags, np.zeros(len(knots.lags)), knots.gather(weights)
        gradient = self.covariance.gradient(kernel, s, t, weights, same)
        return np.concatenate([gradient, products.sum(axis=0) + products.sum(axis=1)])

    @cached_property
    def _curvature_sample(self) -> list[Series]:
        """The times of a few patterns of every size, each with how many it stands for."""
        patterns, ragged = self.patterns, self.ragged
        most = np.clip(48 // self.k, 4, _CURVATURE_VISITS) if self.costly else _CURVATURE_VISITS
        sizes = np.minimum(patterns.sizes, most)
        count = sample_size(self.covariance, sizes)
        order = np.argsort(patterns.sizes, kind="stable")
        visits = np.cumsum((np.maximum(self.members, 0) * patterns.sizes)[order])
        total = self.members @ patterns.sizes
        picks = order[np.searchsorted(visits, (np.arange(count) + 0.5) / count * visits[-1])]
        sample = []
        for pattern, repeats in zip(*np.unique(picks, return_counts=True), strict=True):
            rows = self.held.rows[self.held.offsets[patterns.leaders[pattern]] :]
            # A clique begins with distant visits, and ends with its own.
            rows = rows[(patterns.sizes[pattern] - sizes[pattern]) * self.held.cut :]
            weight = repeats * total / count / sizes[pattern]
            sample.append(Series(ragged.times[rows[: sizes[pattern]]], weight))
        return sample

    def information(self, kernel: Array) -> Array:
        """Fisher's information in Θ and the log scales, plus the priors' curvature."""
        # A roughness of exp(θ) has its slope as its curvature.
        priors = np.r_[1 / PRIOR_SD**2 + np.abs(self._roughness_gradient(kernel)), np.zeros(self.k)]
        return information(self.covariance, kernel, self._curvature_sample) + np.diag(priors)

    def inverse_information(self, kernel: Array) -> Array:
        return np.linalg.inv(self.information(kernel)).astype(np.float64)
