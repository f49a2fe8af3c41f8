"""Pilots: short runs that fit a kernel to a rotation, and tell close rotations apart."""

from collections.abc import Callable
from functools import partial
from typing import Self

import attrs
import numpy as np

from dfa4sil.inference import mstep
from dfa4sil.inference.chain import Chain, State
from dfa4sil.inference.checkpoint import Tree, restore, snapshot
from dfa4sil.inference.journal import Journal
from dfa4sil.interfaces import Array, Engine, Hyperparameters, Parameters
from dfa4sil.model.residuals.residual_precision import CurrentResiduals
from dfa4sil.model.specification import Model
from dfa4sil.start import weak_factors
from dfa4sil.start.factor_analysis import Evidence, factor_analysis
from dfa4sil.start.rotation import Rotation

_PILOT_ITERATIONS, _ROUGH_ITERATIONS = 4, 1
_PILOT_SWEEPS = 20
_WORTH_A_PILOT = 15.0


@attrs.define
class Pilots:
    """Short runs, each of which hands its residual variances to the next."""

    model: Model
    residual: Parameters
    rng: np.random.Generator
    prepare: Callable[[Chain], None]
    journal: Journal = attrs.Factory(Journal)
    misfit: float = 0.0
    iterations: int = _PILOT_ITERATIONS

    @property
    def _rough(self) -> Self:
        """The pilots by which rivals are ranked."""
        return self

    def _fit_kernel(
        self, loadings: Array, correlation: Array, seed: int, pairs: int, tries: int
    ) -> Chain:
        """EM with the loadings held still, since a wrong kernel would shear them."""
        model, process, rng = self.model, self.model.process, np.random.default_rng(seed)
        covariance, k = process.covariance, process.k
        # Half of each factor starts as nugget, so that the first draws follow the data and not a
        # guess at the smoothness.
        kernel = covariance.pack(covariance.kernel.initial(correlation), nugget=0.5)
        first = Hyperparameters(kernel, np.zeros((process.design.shape[1], k)), np.ones(k))
        shape, loadings = (len(process.design), k), np.ascontiguousarray(loadings)
        state = State(np.zeros(shape), loadings, model.prior.initial(loadings), self.residual)
        chain = Chain(model, state, first, self.rng)
        self.prepare(chain)
        for iteration in range(self.iterations + 1):
            moments = self._moments(chain, pairs, rng)
            if iteration:
                chain.adopt(chain.maximise(moments, tolerance=0.5))
            else:
                peak = mstep.from_scratch(
                    process, moments, first, correlation, tries, chain.threads
                )
                chain.adopt(peak.at)
            chain.on_sweep()
        chain.msteps = 0
        return chain

    def _moments(self, chain: Chain, pairs: int, rng: np.random.Generator) -> Array:
        """Of the factors given the loadings, from so many antithetic pairs of draws."""
        chain.weighting.update(self.residual)
        normals = rng.standard_normal((pairs, *chain.factors.shape))
        draws = [chain.conditional_factors(chain.state.loadings, z) for z in (*normals, *-normals)]
        return chain.moments(np.array(draws))

    def height(self, chain: Chain) -> float:
        """The log-likelihood at the chain's loadings, with the kernel's log prior."""
        height = chain.log_evidence() + chain.process.log_prior(chain.hyperparameters.kernel)
        data = CurrentResiduals(chain.weighting, 0 * chain.factors, chain.state.loadings)
        return height + float(data.log_likelihood(chain.state.residual).sum())

    def evidence(self, chain: Chain) -> Evidence:
        """Regress every biomarker, without shrinkage, on the pilot's factors."""

        def sweep() -> Tree:
            return {"evidence": attrs.asdict(self._evidence(chain)), "chain": snapshot(chain)}

        found = self.journal.once(self.rng, sweep)
        moved = self._restored(found["chain"])
        chain.state, chain.reference, chain.sweeps = moved.state, moved.reference, moved.sweeps
        return Evidence(**found["evidence"])

    def _evidence(self, chain: Chain) -> Evidence:
        draws = chain.draw_factors(_PILOT_SWEEPS)
        k, weighting = draws.shape[2], chain.weighting
        chain.weighting.update(chain.state.residual)
        average = draws.mean(axis=0)
        gram = sum(weighting.for_loadings(draw)[0] / len(draws[::4]) for draw in draws[::4])
        information, score = weighting.for_loadings(average)
        loadings = np.linalg.solve(gram + np.eye(k), score[:, :, None])[:, :, 0].astype(float)
        flat = (draws - chain.process.design @ chain.hyperparameters.mean).reshape(-1, k)
        return Evidence(loadings, information.copy(), (flat.T @ flat + np.eye(k)) / (len(flat) + 1))

    def run(self, rotation: Rotation) -> Chain:
        """A chain that starts at this rotation, with a kernel to match."""
        saved, self.misfit = self.journal.once(
            self.rng, lambda: (snapshot(self._run(rotation)), self.misfit)
        )
        chain = self._restored(saved)
        self.residual = chain.state.residual
        return chain

    def _restored(self, saved: Tree) -> Chain:
        chain = restore(self.model, saved)
        chain.rng = self.rng
        self.prepare(chain)
        return chain

    def _height_of(self, loadings: Array, correlation: Array, seed: int) -> float:
        return self.journal.once(
            self.rng, lambda: self.height(self._fit_kernel(loadings, correlation, seed, 4, 1))
        )

    def _run(self, rotation: Rotation) -> Chain:
        chain = self._fit_kernel(rotation.loadings, rotation.correlation, self._seed(), 1, 2)
        process, at = chain.process, chain.hyperparameters
        normals = self.rng.standard_normal(chain.factors.shape)
        drawn = chain.moments(chain.conditional_factors(chain.state.loadings, normals))
        gaps = process.correlation(drawn, at.mean) - process.implied_correlation(at.kernel)
        self.misfit = float(np.abs(gaps).max())
        for _ in range(_PILOT_ITERATIONS):
            chain.adopt(chain.maximise(chain.moments(chain.draw_factors(2, thin=2)), tolerance=0.5))
        chain.msteps = 0
        return chain

    def _seed(self) -> int:
        return int(self.rng.integers(2**63))

    def rescored(self, rotations: list[Rotation]) -> list[Rotation]:
        """Add to each close rotation's score how well the kernel fits its factors.

        Sparsity alone can hardly place a factor with three biomarkers; its course in time can.
        The unshrunk loadings of all rotations span one space, and the random numbers are shared,
        so their likelihoods differ only through the kernel.
        """
        close = [r for r in rotations if r.score > rotations[0].score - _WORTH_A_PILOT]
        if len(close) == 1:
            return rotations
        active = np.any([r.loadings.any(axis=1, keepdims=True) for r in close], axis=0)
        seed, rescored, rough = self._seed(), [], self._rough
        for rotation in close:
            height = rough._height_of(rotation.unshrunk * active, rotation.correlation, seed)
            rescored.append(attrs.evolve(rotation, score=rotation.score + height))
        return sorted(rescored, key=lambda rotation: -rotation.score)

    def best_of(self, proposals: list[weak_factors.Proposal]) -> weak_factors.Proposal | None:
        """The best proposal, if it calls for a new start."""
        if not proposals:
            return None
        seed = self._seed()

        def score(pilots: Pilots, proposal: weak_factors.Proposal) -> float:
            pilots = attrs.evolve(pilots, residual=proposal.residual)
            rotation = proposal.rotation
            return rotation.score + pilots._height_of(rotation.loadings, rotation.correlation, seed)

        best = max(proposals, key=partial(score, self._rough))
        if best.is_new and self._rough.model is not self.model:
            # A new start is a large step to take on a sketch's word.
            best = max(proposals[0], best, key=partial(score, self))
        return best if best.is_new else None


@attrs.define
class ExactPilots(Pilots):
    """The same with exact moments, for an engine that draws nothing.

    Attributes:
        pooling: As in `Run.improve_residual`.
    """

    pooling: float = 0.0

    @property
    def _rough(self) -> Self:
        if self.model.sketch is self.model:
            return self
        return attrs.evolve(self, model=self.model.sketch, iterations=_ROUGH_ITERATIONS)

    def _moments(self, chain: Chain, pairs: int, rng: np.random.Generator) -> Array:
        return chain.expect().moments

    def height(self, chain: Chain) -> float:
        kernel = chain.hyperparameters.kernel
        return chain.expect().log_likelihood + chain.process.log_prior(kernel)

    def evidence(self, chain: Chain) -> Evidence:
        found, identity = chain.expect(), np.eye(chain.process.k)
        loadings = np.linalg.solve(found.precision + identity, found.score[:, :, None])[:, :, 0]
        centred = found.factors - chain.process.design @ chain.hyperparameters.mean
        weights = chain.e_step.visit_weights
        squares = (centred.T * weights) @ centred + np.tensordot(weights, found.covariances, 1)
        covariance = (squares + identity) / (weights.sum() + 1)
        return Evidence(loadings.astype(float), chain.explained_precision(), covariance)

    def _run(self, rotation: Rotation) -> Chain:
        chain = self._fit_kernel(rotation.loadings, rotation.correlation, 0, 1, 2)
        process, residual = chain.process, self.model.residual
        for _ in range(2):
            moments = chain.expect().moments
            if residual.log_prior(self.residual, self.residual) is not None:
                chain.improve_residual(pooling=self.pooling)
            at = chain.maximise(moments, tolerance=0.5)
            gaps = process.correlation(moments, at.mean) - process.implied_correlation(at.kernel)
            chain.adopt(at)
        chain.msteps, chain.reference = 0, chain.state.loadings
        self.misfit = float(np.abs(gaps).max())
        return chain


def first_look(
    model: Model,
    engine: Engine,
    rng: np.random.Generator,
    prepare: Callable[[Chain], None],
    journal: Journal,
    pooling: float,
) -> tuple[Evidence, Pilots]:
    """A factor analysis, and pilots to suit the engine. `prepare` is applied to their chains."""
    if engine.deterministic:
        rng = np.random.default_rng(0)
    process, guarded = model.process, engine.deterministic and engine.noise_pooling > 0
    evidence, between, within = factor_analysis(
        process.ragged, process.k, rng, pooling, process.weights, guarded
    )

    def guard(chain: Chain) -> None:
        prepare(chain)
        chain.set_blind_visits_aside(True)

    residual = model.residual.initial(between, within)
    arguments = model, residual, rng, guard if guarded else prepare, journal
    if engine.deterministic:
        return evidence, ExactPilots(*arguments, pooling=pooling)
    return evidence, Pilots(*arguments)
