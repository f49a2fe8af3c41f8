"""A deterministic step for any residual's parameters, given the moments of factors and loadings.

It is Fisher scoring, for all biomarkers at once, with derivatives of the plugin's tables taken
numerically. A biomarker whose objective would fall stays where it is, and next tries half as far.
"""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.inference.variational.e_step import EStep, PairMoments, Precisions
from dfa4sil.interfaces import Array, Integers, Parameters
from dfa4sil.model import moment_loops

_DIFFERENCE = 1e-4
# In the logarithm of a variance or a rate.
_LONGEST_STEP = 1.0
_STEPS_PER_CURVATURE = 5
# The curvature only has to be roughly right.
_CURVATURE_SUBJECTS = 500


@attrs.frozen(eq=False)
class ResidualStep:
    """One chain's step.

    Attributes:
        memory: What is kept from one step to the next, and in a checkpoint.
    """

    e_step: EStep
    memory: dict[str, Array]

    def run(
        self,
        parameters: Parameters,
        factors: PairMoments,
        loadings: Array,
        covariance: Array | None,
        fitted: Array,
        pooling: float,
    ) -> tuple[Parameters, Array, Array]:
        """The new parameters, the residuals' means, and their expected products by pair.

        `fitted` is the factors' part of each value. With `pooling`, that share of each
        biomarker's evidence is the average biomarker's.
        """
        e_step, p = self.e_step, len(loadings)
        if e_step.residual.signed and not pooling:
            parameters = self._move_trend(parameters, e_step.values(parameters) - fitted)
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(p, -1)
        if covariance is None:
            products = e_step.product(factors.covariances, outer.T)
        else:
            both = np.hstack([outer, covariance.reshape(p, -1)])
            products = e_step.product(np.hstack([factors.covariances, factors.squares]), both.T)
        later, earlier = e_step.ragged.pairs
        residuals = e_step.values(parameters) - fitted
        moment_loops.add_products(residuals, later, earlier, products)
        evidence, surplus = products, (1 - pooling) * e_step.surplus
        if e_step.extra_squares is not None:
            evidence = products.copy()
            evidence[later == earlier] += e_step.extra_squares
        if not pooling:
            return self._move_covariance(parameters, evidence, surplus), residuals, products
        usual, evidence = np.empty(products.shape), (1 - pooling) * evidence
        usual[:] = e_step.usual_products(parameters)[:, None]
        usual[later == earlier] += e_step.usual_excess(parameters)
        evidence += pooling * usual
        before = e_step.precisions(parameters)
        parameters = self._move_covariance(parameters, evidence, surplus)
        # The average biomarker itself moves between steps, so only what each step gains counts.
        gain = self._fit(e_step.precisions(parameters), usual) - self._fit(before, usual)
        self.memory["pooled"] = self.memory.get("pooled", 0.0) + np.array(gain.sum())
        return parameters, residuals, products

    def _fit(self, at: Precisions, products: Array) -> Array:
        """Each biomarker's expected log-likelihood of residuals with these products."""
        return -0.5 * (moment_loops.traces(at.by_pair, products, self.e_step.counts) + at.log_dets)

    def _moved(self, parameters: Parameters, names: list[str], steps: Array) -> Parameters:
        signed = self.e_step.residual.signed
        return parameters | {
            name: parameters[name] + step if name in signed else parameters[name] * np.exp(step)
            for name, step in zip(names, steps, strict=True)
        }

    def _derivatives(
        self, function: Callable[[Parameters], Array], parameters: Parameters, names: list[str]
    ) -> Array:
        base = function(parameters)
        moved = [self._moved(parameters, [name], np.array([_DIFFERENCE])) for name in names]
        return np.array([(function(one) - base) / _DIFFERENCE for one in moved])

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

    def _move_trend(self, parameters: Parameters, residuals: Array) -> Parameters:
        """Generalised least squares."""
        e_step, names = self.e_step, list(self.e_step.residual.signed)
        precisions, weights = e_step.precisions(parameters), e_step.visit_weights[:, None]
        basis = -self._derivatives(e_step.values, parameters, names)
        weighted = np.array(
            [moment_loops.multiply(precisions.by_pair, b, *e_step.ragged.pairs) for b in basis]
        )
        weighted *= weights
        slope = np.einsum("uvg,vg->ug", weighted, residuals)
        step = self._newton(parameters, names, slope, np.einsum("uvg,wvg->guw", weighted, basis))
        parameters = self._moved(parameters, names, step)
        e_step.kept = attrs.evolve(precisions, parameters=parameters)
        return parameters

    def _sandwiches(
        self, precisions: Precisions, products: Array, rows: Integers, diagonal: Array, every: int
    ) -> Array:
        """For the gradient if `every` is 0, and else for the curvature, from every so many."""
        e_step, ragged = self.e_step, self.e_step.ragged
        subjects = np.arange(0, len(ragged.sizes), max(every, 1))

        def over(some: slice) -> Array:
            return moment_loops.sandwiches(
                precisions.by_pair,
                products,
                rows,
                diagonal,
                e_step.scales,
                float(not every),
                subjects[some],
                e_step.process.weights,
                ragged.offsets,
                ragged.pair_offsets,
                e_step.lag_rows,
                len(e_step.lags),
            )

        return max(every, 1) * np.sum(e_step.halves(over, len(subjects)), axis=0)

    def _move_covariance(
        self, parameters: Parameters, products: Array, surplus: Array
    ) -> Parameters:
        e_step, memory, (pairs, p) = self.e_step, self.memory, products.shape
        names = [name for name in parameters if name not in e_step.residual.signed]
        old, tables = (
            e_step.precisions(parameters),
            self._derivatives(e_step.table, parameters, names),
        )
        count = int(memory.get("count", 0))
        if count % _STEPS_PER_CURVATURE == 0 or count < 2:
            every = 1 + len(e_step.ragged.sizes) // _CURVATURE_SUBJECTS
            sums = [self._sandwiches(old, t, e_step.lag_rows, t[-1], every) for t in tables]
            memory["curvature"] = np.einsum("ulg,wlg->guw", np.array(sums), tables)
        by_table = self._sandwiches(old, products, np.arange(pairs), np.zeros(p), 0)
        by_table[-1] -= 0.5 * surplus
        slope = np.einsum("lg,ulg->ug", by_table, tables)
        step, reach = (
            self._newton(parameters, names, slope, memory["curvature"]),
            memory.get("reach", 1.0),
        )
        step *= reach / np.maximum(np.abs(step).max(axis=0) / _LONGEST_STEP, 1.0)
        new = e_step.invert(self._moved(parameters, names, step))

        def height(at: Precisions) -> Array:
            fit = (
                self._fit(at, products)
                - 0.5 * surplus * e_step.residual.variances(at.parameters)[1]
            )
            return log_prior(e_step, at.parameters, parameters) + fit

        better = height(new) >= height(old)
        memory["count"] = np.array(count + 1)
        memory["reach"] = np.clip(reach * np.where(better, 1.5, 0.5), 0.01, 1.0)
        np.copyto(new.by_pair, old.by_pair, where=~better)
        kept = {
            name: np.where(better, new.parameters[name], parameters[name]) for name in parameters
        }
        e_step.kept = Precisions(kept, new.by_pair, np.where(better, new.log_dets, old.log_dets))
        return kept


def log_prior(e_step: EStep, parameters: Parameters, current: Parameters) -> Array:
    density = e_step.residual.log_prior(parameters, current)
    assert density is not None
    return density
