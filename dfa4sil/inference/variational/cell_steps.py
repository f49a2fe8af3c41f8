"""Deterministic steps for centres, effects and the site approximations."""

import attrs
import numpy as np

from dfa4sil.inference.variational.e_step import EStep
from dfa4sil.inference.variational.residual_step import ResidualStep
from dfa4sil.interfaces import Array, Parameters
from dfa4sil.model.blocks import Block
from dfa4sil.model.factors.factor_process import Inverses
from dfa4sil.model.observation.effects import Effects
from dfa4sil.model.observation.measurement import Cells
from dfa4sil.model.observation.sites import Sites, Slopes, propagated, reach, reweighted
from dfa4sil.runtime.threads import Threads

# A smaller change in the cells' scales is not worth inverting their covariances again.
_SETTLED_WEIGHTS = 0.01


@attrs.frozen(eq=False)
class CellSteps:
    """One chain's steps. Each hands its new sites to `e_step`."""

    e_step: EStep
    cells: Cells
    effects: Effects

    def show(self, sites: Sites) -> Sites:
        """Make these the data of the E-step."""
        own = self.e_step.data if self.e_step.data is not self.e_step.ragged.values else None
        values = np.matmul(self.cells.design, sites.effects, out=own)
        np.subtract(sites.values, values, out=values)
        values *= self.e_step.ragged.observed
        self.e_step.use(values, sites)
        return sites

    def _gram(self, block: Block, by_pair: Array) -> Array:
        return self.effects.gram(block.arrays.matrix(by_pair), block)

    def move_effects(
        self, sites: Sites, residual: Parameters, factors: Array, loadings: Array
    ) -> Sites:
        """Generalised least squares."""
        e_step, effects, precisions = self.e_step, self.effects, self.e_step.precisions(residual)

        def equations(block: Block) -> tuple[Array, Array]:
            by_pair = precisions.by_pair(block)
            residuals = e_step.residuals(block, residual, factors, loadings)
            weighted = block.arrays.multiply(by_pair, residuals)
            return self._gram(block, by_pair), effects.score(weighted, block.visits)

        new = effects.step(sites.effects, *e_step.total(equations))
        return self.show(attrs.evolve(sites, effects=new))

    def move_sites(self, sites: Sites, residual: Parameters, step: ResidualStep) -> Sites:
        """After `step` has given these parameters."""
        if self.cells.gaussian:
            return sites
        e_step, memory, precisions = self.e_step, step.memory, self.e_step.precisions(residual)
        slopes = Slopes(*(tables := np.empty((3, *sites.values.shape))))

        def fill(block: Block) -> tuple[()]:
            moments = step.residuals(block, residual), step.products(block, residual)
            tables[:, block.visits] = block.arrays.slopes(precisions.by_clique(block), *moments)
            return ()

        e_step.total(fill)
        noise = e_step.residual.variances(residual)[1]
        steps = int(memory.get("reweightings", 0))
        new = reweighted(sites, self.cells, slopes, noise, reach(steps), _SETTLED_WEIGHTS)
        memory["reweightings"] = np.array(steps + (new is not sites))
        return self.show(propagated(new, self.cells, slopes))

    def shift(
        self, sites: Sites, factors: Array, mean: Array, loadings: Array, inverses: Inverses
    ) -> tuple[Sites, Array]:
        """The best trade between the effects, the factors and the coefficients of their `mean`.

        The next E-step completes it. In the bound, uncertain loadings make large factors costly,
        and so would hand part of a peak to a drug given during it. That cost would vanish if the
        effects were integrated out too, so the trade ignores it, and the bound may dip a little.
        """
        effects, size = self.effects, len(self.effects.shared)
        score = effects.joint_score(sites.effects, factors, mean, loadings, inverses)
        move = np.linalg.solve(effects.joint_precision(loadings, inverses), score)
        shift, change = np.split(move.astype(float).reshape(-1, loadings.shape[1]), [size])
        new = effects.shifted(sites.effects, shift, loadings)
        return self.show(attrs.evolve(sites, effects=new)), mean + change

    def draw_effects(
        self,
        sites: Sites,
        residual: Parameters,
        loadings: Array,
        kernel: Array,
        n: int,
        rng: np.random.Generator,
    ) -> Array:
        """(n, m, p), for an engine that samples nothing.

        An effect is uncertain through its biomarker's residual, and through the factors: those of
        one plate's visits may differ from the others' by chance.
        """
        effects, (m, p) = self.effects, sites.effects.shape
        precisions = self.e_step.precisions(residual)
        (gram,) = self.e_step.total(lambda block: (self._gram(block, precisions.by_pair(block)),))
        normals = rng.standard_normal((p, m, (n + 1) // 2))
        errors = effects.step(np.zeros((m, p)), gram, np.zeros((p, m)), normals)
        if effects.adjusts and len(effects.shared):
            # The factors are seen only through noise, which hides their changes over short gaps.
            seen = (loadings.T / self.e_step.residual.variances(residual)[1]) @ loadings
            noise = np.linalg.inv(seen + np.eye(len(seen)) / 100).astype(float)
            inverses = effects.process.invert(kernel, None, Threads(), noise)
            root = np.linalg.cholesky(effects.shift_covariance(loadings, inverses))
            shifts = rng.standard_normal((len(errors), len(root))) @ root.T
            shifts = shifts.reshape(len(errors), len(effects.shared), -1)
            # The factors' mean stays as it is in these draws, so the centres must not follow.
            shifts[:, effects.shared == 0] = 0.0
            errors = effects.shifted(errors, shifts, loadings)
        # In opposite pairs, so that their median is the estimate.
        return sites.effects + np.concatenate([errors, -errors])[:n]
