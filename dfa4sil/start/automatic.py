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
from dfa4sil.model.factors.labels import Match, congruence, match
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.start import weak_factors
from dfa4sil.start.by_level import parted_by_level
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.pilots import Pilots
from dfa4sil.start.rotation import Rotation, search_rotations
from dfa4sil.start.smooth_rotation import has_zeros, smooth_rotations

_MOST_ROUNDS = 2
# The congruence below which a rival has another factor in the place of one.
_SAME_FACTOR = 0.9


def smooth_start(
    evidence: Evidence, pilots: Pilots, zeros: bool
) -> tuple[Chain, RotationCheck] | None:
    """The start under a dense prior, or None if it finds the small loadings to be real zeros.

    Without `zeros`, it is known that they are not, and the sparse search is spared.
    """
    sparse = search_rotations(evidence, pilots.rng, 1) if zeros else []
    rotations = smooth_rotations(evidence, pilots.model.prior, sparse)
    if zeros and has_zeros(rotations[0]):
        return None
    chain, correlation = pilots.run(rotations[0]), rotations[0].correlation
    # The kernel has not shaped this rotation, and need only be able to express it.
    covariance = chain.process.covariance
    nearest = covariance.at_lag(covariance.pack(covariance.kernel.initial(correlation), 1e-3), 0.0)
    misfit = min(pilots.misfit, float(np.abs(nearest - correlation).max()))
    return chain, attrs.evolve(rival(rotations, chain), misfit=misfit, zeros=False)


def automatic_start(evidence: Evidence, pilots: Pilots) -> tuple[Chain, RotationCheck]:
    """A chain near the posterior's main mode."""
    rng = pilots.rng
    rotations = search_rotations(evidence, rng)
    if parted_by_level(evidence):
        # A pilot's factors do not show the levels, and its kernel fits their mixtures as well.
        chain = pilots.run(rotations[0])
        return chain, attrs.evolve(rival(rotations, chain), misfit=pilots.misfit)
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
    return chain, attrs.evolve(rival(rotations, chain), misfit=pilots.misfit)


def same(loadings: Array, reference: Array, match: Match = match) -> bool:
    order, sign = match(loadings, reference)
    error = ((loadings[:, order] * sign - reference) ** 2).sum(axis=0)
    return bool((error <= 0.05 * (reference**2).sum(axis=0) + 0.02).all())


def rival(rotations: list[Rotation], chain: Chain, match: Match = match) -> RotationCheck:
    """The nearest rival of the first rotation, which the chain has in labels of its own."""
    best, *others = rotations
    for other in others:
        order, sign = match(other.loadings, best.loadings)
        correlation = other.correlation[np.ix_(order, order)] * np.outer(sign, sign)
        difference = float(np.abs(correlation - best.correlation).max())
        if difference > 0.15:
            cosines = congruence(other.unshrunk, best.unshrunk)
            cosines = cosines[match(best.loadings, chain.reference)[0]]
            contested = np.flatnonzero(cosines < _SAME_FACTOR).tolist()
            return RotationCheck(best.score - other.score, difference, contested=contested)
    return RotationCheck()
