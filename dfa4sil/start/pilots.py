"""The automatic start: factor analysis, the sparsest rotation, and a short pilot run.

Only sparsity identifies the rotation, and a chain that starts in a sheared one stays there while
looking converged. So the rotation is searched for twice: on a factor analysis, and again on the
pilot's factors, which are cleaner since they ignore the biomarkers that are only noise.
Close candidates are then told apart by how well the kernel fits each.
"""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.inference import mstep
from dfa4sil.inference.chain import Chain, State
from dfa4sil.interfaces import Array, Hyperparameters, Parameters
from dfa4sil.model.labels import Match, match
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.residual_precision import CurrentResiduals
from dfa4sil.model.specification import Model
from dfa4sil.start import weak_factors
from dfa4sil.start.factor_analysis import Evidence, factor_analysis
from dfa4sil.start.rotation import Rotation, search_rotations

_PILOT_ITERATIONS = 4
_PILOT_SWEEPS = 20
_MOST_ROUNDS = 2
_WORTH_A_PILOT = 15.0


def automatic_start(
    model: Model, rng: np.random.Generator, prepare: Callable[[Chain], None]
) -> tuple[Chain, RotationCheck]:
    """A chain near the posterior's main mode. `prepare` is applied to each chain that is made."""
    evidence, between, within = factor_analysis(model.process.ragged, model.process.k, rng)
    pilots = Pilots(model, model.residual.initial(between, within), rng, prepare)
    rotations = search_rotations(evidence, rng)
    for _ in range(_MOST_ROUNDS):
        chain = pilots.run(rotations[0])
        rotations = search_rotations(evidence_of(chain), rng)
        if same(rotations[0].loadings, chain.reference):
            break
    rotations = pilots.rescored(rotations)
    if revived := pilots.best_of(weak_factors.proposals(chain, rotations[0])):
        # The rivals differed in what the weak factor did, which is now settled.
        rotations, pilots.residual = [revived.rotation], revived.residual
    if revived or not same(rotations[0].loadings, chain.reference):
        chain = pilots.run(rotations[0])
    return chain, attrs.evolve(rival(rotations), misfit=pilots.misfit)


def same(loadings: Array, reference: Array, match: Match = match) -> bool:
    order, sign = match(loadings, reference)
    error = ((loadings[:, order] * sign - reference) ** 2).sum(axis=0)
    return bool((error <= 0.05 * (reference**2).sum(axis=0) + 0.02).all())


def rival(rotations: list[Rotation], match: Match = match) -> RotationCheck:
    best, *others = rotations
    for other in others:
        order, sign = match(other.loadings, best.loadings)
        correlation = other.correlation[np.ix_(order, order)] * np.outer(sign, sign)
        difference = float(np.abs(correlation - best.correlation).max())
        if difference > 0.15:
            return RotationCheck(best.score - other.score, difference)
    return RotationCheck()


@attrs.define
class Pilots:
    """Short runs, each of which hands its residual variances to the next."""

    model: Model
    residual: Parameters
    rng: np.random.Generator
    prepare: Callable[[Chain], None]
    misfit: float = 0.0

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
        chain.weighting.update(self.residual)
        for iteration in range(_PILOT_ITERATIONS + 1):
            normals = rng.standard_normal((pairs, *shape))
            draws = [
                chain.conditional_factors(chain.state.loadings, z) for z in (*normals, *-normals)
            ]
            moments = chain.moments(np.array(draws))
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

    def run(self, rotation: Rotation) -> Chain:
        chain = self._fit_kernel(rotation.loadings, rotation.correlation, self._seed(), 1, 2)
        process, at = chain.process, chain.hyperparameters
        normals = self.rng.standard_normal(chain.factors.shape)
        drawn = chain.moments(chain.conditional_factors(chain.state.loadings, normals))
        gaps = process.correlation(drawn, at.mean) - process.covariance.at_lag(at.kernel, 0.0)
        self.misfit = float(np.abs(gaps).max())
        for _ in range(_PILOT_ITERATIONS):
            chain.adopt(chain.maximise(chain.moments(chain.draw_factors(2, thin=2)), tolerance=0.5))
        chain.msteps, self.residual = 0, chain.state.residual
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
        seed, rescored = self._seed(), []
        for rotation in close:
            chain = self._fit_kernel(rotation.unshrunk * active, rotation.correlation, seed, 4, 1)
            fit = chain.log_evidence() + chain.process.log_prior(chain.hyperparameters.kernel)
            rescored.append(attrs.evolve(rotation, score=rotation.score + fit))
        return sorted(rescored, key=lambda rotation: -rotation.score)

    def best_of(self, proposals: list[weak_factors.Proposal]) -> weak_factors.Proposal | None:
        """The best proposal, if it calls for a new start."""
        if not proposals:
            return None
        seed, scores = self._seed(), []
        for proposal in proposals:
            rotation, pilots = proposal.rotation, attrs.evolve(self, residual=proposal.residual)
            chain = pilots._fit_kernel(rotation.loadings, rotation.correlation, seed, 4, 1)
            fit = chain.log_evidence() + chain.process.log_prior(chain.hyperparameters.kernel)
            data = CurrentResiduals(chain.weighting, 0 * chain.factors, rotation.loadings)
            scores.append(rotation.score + fit + data.log_likelihood(proposal.residual).sum())
        best = proposals[int(np.argmax(scores))]
        return best if best.is_new else None


def evidence_of(chain: Chain) -> Evidence:
    """Regress every biomarker, without shrinkage, on the pilot's factors."""
    draws = chain.draw_factors(_PILOT_SWEEPS)
    k, weighting = draws.shape[2], chain.weighting
    chain.weighting.update(chain.state.residual)
    average = draws.mean(axis=0)
    gram = sum(weighting.for_loadings(draw)[0] / len(draws[::4]) for draw in draws[::4])
    information, score = weighting.for_loadings(average)
    loadings = np.linalg.solve(gram + np.eye(k), score[:, :, None])[:, :, 0].astype(float)
    flat = (draws - chain.process.design @ chain.hyperparameters.mean).reshape(-1, k)
    return Evidence(loadings, information.copy(), (flat.T @ flat + np.eye(k)) / (len(flat) + 1))
