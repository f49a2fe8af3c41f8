"""Deterministic steps for centres, effects and the site approximations."""

import attrs
import numpy as np

from dfa4sil.inference.variational.e_step import EStep
from dfa4sil.interfaces import Array, Parameters
from dfa4sil.model import moment_loops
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
        values = sites.values - self.cells.design @ sites.effects
        values *= self.e_step.ragged.observed
        self.e_step.use(values, sites)
        return sites

    def move_effects(self, sites: Sites, residual: Parameters, fitted: Array) -> Sites:
        """Generalised least squares, given the factors' part `fitted`, (visits, p)."""
        e_step, effects = self.e_step, self.effects
        by_pair = e_step.precisions(residual).by_pair
        weighted = moment_loops.multiply(
            by_pair, e_step.values(residual) - fitted, *e_step.ragged.pairs
        )
        new = effects.step(sites.effects, effects.gram(by_pair), effects.score(weighted))
        return self.show(attrs.evolve(sites, effects=new))

    def move_sites(
        self,
        sites: Sites,
        residual: Parameters,
        residuals: Array,
        products: Array,
        memory: dict[str, Array],
    ) -> Sites:
        """Given the residuals' means, and their expected products by pair of visits."""
        if self.cells.gaussian:
            return sites
        e_step = self.e_step
        slopes = Slopes.of(e_step.ragged, e_step.precisions(residual).by_pair, residuals, products)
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
        gram = effects.gram(self.e_step.precisions(residual).by_pair)
        normals = rng.standard_normal((p, m, (n + 1) // 2))
        errors = effects.step(np.zeros((m, p)), gram, np.zeros((p, m)), normals)
        if effects.adjusts and len(effects.shared):
            # The factors are seen only through noise, which hides their changes over short gaps.
            seen = (loadings.T / self.e_step.residual.variances(residual)[1]) @ loadings
            noise = np.linalg.inv(seen + np.eye(len(seen)) / 100)
            inverses = effects.process.invert(kernel, None, Threads(), noise)
            root = np.linalg.cholesky(effects.shift_covariance(loadings, inverses))
            shifts = rng.standard_normal((len(errors), len(root))) @ root.T
            shifts = shifts.reshape(len(errors), len(effects.shared), -1)
            # The factors' mean stays as it is in these draws, so the centres must not follow.
            shifts[:, effects.shared == 0] = 0.0
            errors = effects.shifted(errors, shifts, loadings)
        # In opposite pairs, so that their median is the estimate.
        return sites.effects + np.concatenate([errors, -errors])[:n]
