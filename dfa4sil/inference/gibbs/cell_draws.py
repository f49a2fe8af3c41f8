"""The sweep's part for centres, effects, latent values and the weights of heavy-tailed noise."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, ScaleMixture
from dfa4sil.model import moment_loops
from dfa4sil.model.factors.factor_process import Inverses
from dfa4sil.model.observation import cell_loops
from dfa4sil.model.observation.sites import Sites
from dfa4sil.model.residuals.residual_precision import ResidualPrecision
from dfa4sil.model.specification import Model

# Where only the centres move, they hardly hold the rest back.
SWEEPS_PER_CENTRE = 4


class CellDraws:
    """One chain's steps. Each takes the residual precisions from `weighting`, and leaves them."""

    def __init__(self, model: Model, weighting: ResidualPrecision) -> None:
        assert model.cells is not None
        assert model.effects is not None
        self.cells, self.effects, self.weighting = model.cells, model.effects, weighting
        self.process, self.ragged = model.process, model.process.ragged
        self.centres_only = not model.by_pair
        # A subject's cells of one biomarker depend on each other, so visits take turns.
        owners = np.repeat(np.arange(len(self.ragged.sizes)), self.ragged.sizes)
        self._turns = []
        for hidden in self.cells.hidden:
            places = hidden.rows - self.ragged.offsets[owners[hidden.rows]]
            for j in np.unique(places):
                own = hidden.take(np.flatnonzero(places == j))
                self._turns.append((int(j), owners[own.rows], own))

    def show(self, sites: Sites) -> None:
        """Make these the data of the rest of the sweep."""
        values = sites.latent - self.cells.design @ sites.effects
        values *= self.ragged.observed
        self.weighting.use(values, sites.scales if self.cells.heavy else None)

    def draw(
        self,
        sites: Sites,
        factors: Array,
        loadings: Array,
        mean: Array,
        inverses: Inverses,
        rng: np.random.Generator,
    ) -> Sites:
        """`factors` are shifted in place. `mean` is theirs, (visits, k)."""
        ragged, effects, weighting = self.ragged, self.effects, self.weighting
        residuals = (weighting.values - factors @ loadings.T) * ragged.observed
        if weighting.is_serial:
            weighted = moment_loops.multiply(weighting.precisions, residuals, *ragged.pairs)
            equations = effects.gram(weighting.precisions), effects.score(weighted)
        else:
            equations = self._centre_equations(residuals)
        new = effects.step(sites.effects, *equations, rng.standard_normal(equations[1].shape))
        if self.centres_only:
            return attrs.evolve(sites, effects=new)
        residuals -= effects.design @ (new - sites.effects) * ragged.observed
        if len(effects.shared):
            precision, score = effects.shift_equations(new, factors - mean, loadings, inverses)
            score += np.linalg.cholesky(precision) @ rng.standard_normal(len(score))
            shift = np.linalg.solve(precision, score).astype(float).reshape(len(effects.shared), -1)
            factors += effects.design[:, effects.shared] @ shift
            new = effects.shifted(new, shift, loadings)
        latent = self._latent(sites.latent, residuals, rng)
        scales = self._scales(sites.scales, residuals, rng)
        return attrs.evolve(sites, latent=latent, scales=scales, effects=new)

    def _centre_equations(self, residuals: Array) -> tuple[Array, Array]:
        """With an intercept and noise, 1ᵀP = 1ᵀ/(φ² + cσ²) for a subject's c values."""
        ragged, weighting = self.ragged, self.weighting
        inverse = 1 / (weighting.noise + ragged.counts * weighting.intercept)
        sums = np.add.reduceat(residuals, ragged.offsets[:-1])
        precision, score = (np.einsum("ig,ig->g", inverse, x) for x in (ragged.counts, sums))
        return precision[:, None, None], score[:, None]

    def _latent(self, latent: Array, residuals: Array, rng: np.random.Generator) -> Array:
        """Each hidden value given all else. `residuals` follow, in place."""
        latent, ragged = latent.copy() if self._turns else latent, self.ragged
        for j, subjects, hidden in self._turns:
            at, precisions = (hidden.rows, hidden.columns), self.weighting.precisions
            gap, variance = cell_loops.left_out(
                precisions, residuals, ragged.offsets, ragged.pair_offsets, subjects, j, at[1]
            )
            old = latent[at]
            latent[at] = new = hidden.draw(old, old - gap, variance, rng)
            residuals[at] += new - old
        return latent

    def _scales(self, scales: Array, residuals: Array, rng: np.random.Generator) -> Array:
        """The noise within each residual, and then its weight."""
        if not self.cells.heavy:
            return scales
        weighting, normals = self.weighting, rng.standard_normal(residuals.shape)
        noise = cell_loops.draw_noise(
            weighting.precisions, residuals, weighting.noise * scales, normals, self.ragged.offsets
        )
        squares, scales = noise**2 / weighting.noise, scales.copy()
        for part in self.cells.heavy:
            assert isinstance(part.likelihood, ScaleMixture)
            scales[:, part.columns] = part.likelihood.draw_scales(squares[:, part.columns], rng)
        return np.where(self.ragged.observed, scales, 1.0)
