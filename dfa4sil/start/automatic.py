"""The automatic start: factor analysis, the sparsest rotation, and a short pilot run.

Only sparsity identifies the rotation, and a chain that starts in a sheared one stays there while
looking converged. So the rotation is searched for twice: on a factor analysis, and again on the
pilot's factors, which are cleaner since they ignore the biomarkers that are only noise.
Close candidates are then told apart by how well the kernel fits each.
"""

import attrs
import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.interfaces import Array
from dfa4sil.model.labels import Match, match
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.start import weak_factors
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.pilots import Pilots
from dfa4sil.start.rotation import Rotation, search_rotations
from dfa4sil.start.smooth_rotation import has_zeros, smooth_rotations

_MOST_ROUNDS = 2


def automatic_start(
    evidence: Evidence, pilots: Pilots, zeros: bool = True
) -> tuple[Chain, RotationCheck]:
    """A chain near the posterior's main mode.

    Without `zeros`, it is known that a dense prior finds none, and the sparse search is spared.
    """
    rng, prior = pilots.rng, pilots.model.prior
    rotations = search_rotations(evidence, rng) if zeros else []
    if prior.dense:
        smooth = smooth_rotations(evidence, prior, rotations[:1])
        if not (zeros and has_zeros(smooth[0])):
            chain = pilots.run(smooth[0])
            return chain, attrs.evolve(rival(smooth), misfit=pilots.misfit, zeros=False)
    for _ in range(_MOST_ROUNDS):
        chain = pilots.run(rotations[0])
        rotations = search_rotations(pilots.evidence(chain), rng)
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
