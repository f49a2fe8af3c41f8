"""A deterministic step for any residual's parameters, given the moments of factors and loadings.

It is Fisher scoring, for all biomarkers at once, with derivatives of the plugin's tables taken
numerically. A biomarker whose objective would fall stays where it is, and next tries half as far.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from dfa4sil.inference.variational.e_step import EStep, PairMoments
from dfa4sil.inference.variational.precisions import Precisions, is_kept
from dfa4sil.interfaces import Array, Parameters
from dfa4sil.model.blocks import Block
from dfa4sil.model.lag_knots import LagKnots
from dfa4sil.study.regression import Mask

_DIFFERENCE = 1e-4
# In the logarithm of a variance or a rate.
_LONGEST_STEP = 1.0
_STEPS_PER_CURVATURE = 5
# The curvature only has to be roughly right.
_CURVATURE_PAIRS = 10_000


@attrs.frozen(eq=False)
class ResidualStep:
    """One step of one chain.

    Attributes:
        memory: What is kept from one step to the next, and in a checkpoint.
        covariance: That of each biomarker's loadings, (p, k, k), if they are uncertain.
    """

    e_step: EStep
    memory: dict[str, Array]
    factors: PairMoments
    loadings: Array
    covariance: Array | None
    _kept: dict[Block, Array] = attrs.Factory(dict)

    def run(self, parameters: Parameters, pooling: float) -> Parameters:
        """With `pooling`, that share of each biomarker's evidence is the average biomarker's."""
        if self.e_step.residual.signed and not pooling:
            parameters = self._move_trend(parameters)
        return self._move_covariance(parameters, pooling)

    def residuals(self, block: Block, parameters: Parameters) -> Array:
        return self.e_step.residuals(block, parameters, self.factors.means, self.loadings)

    def products(self, block: Block, parameters: Parameters) -> Array:
        """E r_j·r_j' by pair of visits, once the trend has had its step."""
        if block in self._kept:
            return self._kept[block]
        loadings, by_pair = self.loadings, self.factors.covariances[block.pairs]
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        if self.covariance is not None:
            squares = block.products(self.factors.means[block.visits]) + by_pair
            by_pair = np.hstack([by_pair, squares])
            outer = np.hstack([outer, self.covariance.reshape(outer.shape)])
        products = block.arrays.products(by_pair, outer, self.residuals(block, parameters))
        if is_kept(block):
            self._kept[block] = products
        return products

    def _evidence(self, block: Block, at: Precisions, usual: Array | None, pooling: float) -> Array:
        """The products that the step fits: the biomarker's own, mixed with the `usual` ones."""
        evidence, extra = self.products(block, at.parameters), self.e_step.extra_squares
        if extra is not None:
            evidence = evidence.copy()
            block.arrays.add_to_diagonal(evidence, extra[block.visits])
        return evidence if usual is None else (1 - pooling) * evidence + pooling * usual

    def _moved(self, parameters: Parameters, names: list[str], steps: Array) -> Parameters:
        signed = self.e_step.residual.signed
        return parameters | {
            name: parameters[name] + step if name in signed else parameters[name] * np.exp(step)
            for name, step in zip(names, steps, strict=True)
        }

    def _derivatives(
        self, function: Callable[[Parameters], Array], parameters: Parameters, names: list[str]
    ) -> tuple[Array, Array]:
        """The function, and its derivative in each of these parameters."""
        base = function(parameters)
        moved = [self._moved(parameters, [name], np.array([_DIFFERENCE])) for name in names]
        return base, np.array([(function(one) - base) / _DIFFERENCE for one in moved])

    def _at_knots(self, at: Precisions, names: list[str]) -> tuple[Array, Array] | None:
        """`Precisions.table` and its derivatives at the blocks' knots, if those can follow them."""
        found = (at.lags(block).knots for block in self.e_step.process.blocks)
        if (knots := next(filter(None, found), None)) is None:
            return None
        base, tables = self._derivatives(partial(at.table, knots.probes), at.parameters, names)
        curves = base, tables.swapaxes(0, 1).reshape(len(base), -1)
        rows = np.r_[: len(knots.lags), -1]
        return (base[rows], tables[:, rows]) if all(knots.fit(x[:-1]) for x in curves) else None

    def _newton(
        self, parameters: Parameters, names: list[str], slope: Array, curvature: Array
    ) -> Array:
        """The step, (r, p), once the prior is added to the data's (r, p) and (p, r, r)."""
        here, (r, p) = log_prior(self.e_step, parameters, parameters), slope.shape
        slope, curvature = slope.copy(), curvature + 1e-3 * np.eye(r)
        for u, name in enumerate(names):
            up, down = (
                log_prior(self.e_step, self._moved(parameters, [name], np.array([h])), parameters)
                for h in (_DIFFERENCE, -_DIFFERENCE)
            )
            slope[u] += (up - down) / (2 * _DIFFERENCE)
            curvature[:, u, u] += np.maximum((2 * here - up - down) / _DIFFERENCE**2, 0.0)
        return np.linalg.solve(curvature, slope.T[:, :, None]).reshape(p, r).T.astype(float)

    def _move_trend(self, parameters: Parameters) -> Parameters:
        """Generalised least squares."""
        e_step, names = self.e_step, list(self.e_step.residual.signed)
        precisions = e_step.precisions(parameters)

        def equations(block: Block) -> tuple[Array, Array]:
            by_pair = precisions.by_pair(block)
            basis = -self._derivatives(partial(e_step.values, block), parameters, names)[1]
            weighted = np.array([block.arrays.multiply(by_pair, b) for b in basis])
            weighted *= block.visit_weights[:, None]
            slope = np.einsum("uvg,vg->ug", weighted, self.residuals(block, parameters))
            return slope, np.einsum("uvg,wvg->guw", weighted, basis)

        step = self._newton(parameters, names, *e_step.total(equations))
        e_step.kept = attrs.evolve(precisions, parameters=self._moved(parameters, names, step))
        return e_step.kept.parameters

    def _move_covariance(self, parameters: Parameters, pooling: float) -> Parameters:
        e_step, memory, p = self.e_step, self.memory, len(self.loadings)
        names = [name for name in parameters if name not in e_step.residual.signed]
        old, surplus = e_step.precisions(parameters), (1 - pooling) * e_step.surplus
        count = int(memory.get("count", 0))
        curving = count % _STEPS_PER_CURVATURE == 0 or count < 2
        every = 1 + int(e_step.ragged.pair_offsets[-1]) // _CURVATURE_PAIRS
        usuals: dict[Block, Array] = {}
        at_knots = self._at_knots(old, names)

        def heights(block: Block, at: Precisions, by_pair: Array) -> tuple[Array, Array]:
            """The evidence, and (2, p): the expected log-likelihood of it and of the usual."""
            usual = _expected(block, old, usuals[block], True) if pooling else None
            evidence, fits = self._evidence(block, old, usual, pooling), np.zeros((2, p))
            for fit, products in zip(fits, (evidence, usual), strict=True):
                if products is not None:
                    fit += block.arrays.traces(by_pair, products) + at.log_dets(block)
            return evidence, -0.5 * fits

        def equations(block: Block) -> tuple[Array, Array, Array | float]:
            arrays, own, lags = block.arrays, old.by_clique(block), old.lags(block)
            if (knots := lags.knots if at_knots else None) is None:
                base, tables = self._derivatives(
                    partial(old.table, lags.distinct), parameters, names
                )
            else:
                assert at_knots is not None
                base, tables = at_knots
            usuals[block] = _spread(base.mean(axis=1, keepdims=True), knots)
            evidence, fits = heights(block, old, arrays.summed(own))

            def sums(products: Array, minus: float, some: Mask) -> Array:
                scales = block.rows(old.noise.scales)
                found = arrays.sandwiches(own, products, scales, minus, some, lags.rows)
                return found if knots is None else np.r_[knots.gather(found[:-1]), found[-1:]]

            by_table = sums(evidence, 1.0, block.clique_numbers >= 0)
            if not block.subjects.start:
                by_table[-1] -= 0.5 * surplus
            curvature, some = 0.0, block.clique_numbers % every == 0
            if curving and some.any():
                each = [sums(_expected(block, old, _spread(t, knots)), 0.0, some) for t in tables]
                curvature = every * np.einsum("ulg,wlg->guw", each, tables)
            return fits, np.einsum("lg,ulg->ug", by_table, tables), curvature

        before, slope, curvature = e_step.total(equations)
        if curving:
            memory["curvature"] = curvature
        step = self._newton(parameters, names, slope, memory["curvature"])
        reach = memory.get("reach", 1.0)
        step *= reach / np.maximum(np.abs(step).max(axis=0) / _LONGEST_STEP, 1.0)
        new = old.at(self._moved(parameters, names, step))
        (after,) = e_step.total(lambda block: heights(block, new, new.by_pair(block))[1:])

        def height(at: Precisions, fit: Array) -> Array:
            fit = fit - 0.5 * surplus * e_step.residual.variances(at.parameters)[1]
            return log_prior(e_step, at.parameters, parameters) + fit

        better = height(new, after[0]) >= height(old, before[0])
        memory["count"] = np.array(count + 1)
        memory["reach"] = np.clip(reach * np.where(better, 1.5, 0.5), 0.01, 1.0)
        if pooling:
            # The average biomarker itself moves between steps, so only each step's gain counts.
            gain = np.where(better, after[1] - before[1], 0.0).sum()
            memory["pooled"] = memory.get("pooled", 0.0) + np.array(gain)
        e_step.kept = new.where(better, old)
        return e_step.kept.parameters


def _spread(table: Array, knots: LagKnots | None) -> Array:
    """From the knots to every lag. The last row is the noise."""
    return table if knots is None else np.r_[knots.spreading @ table[:-1], table[-1:]]


def _expected(block: Block, at: Precisions, table: Array, extra: bool = False) -> Array:
    """E r_j·r_j' under a `Precisions.table`, or one column for all; with the sites' `extra` too."""
    products, noise = block.arrays.from_lags(table, at.lags(block).rows), at.noise
    diagonal = table[-1] * block.rows(noise.scales)
    block.arrays.add_to_diagonal(
        products, diagonal + block.rows(noise.extra) if extra else diagonal
    )
    return products


def log_prior(e_step: EStep, parameters: Parameters, current: Parameters) -> Array:
    density = e_step.residual.log_prior(parameters, current)
    assert density is not None
    return density
