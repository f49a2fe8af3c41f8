"""Starts in which a weak factor takes one biomarker, or none.

An analysis that ignores time cannot see a factor with one biomarker: it finds a biomarker with
small loadings on all the factors that the true one correlates with, and with much noise. What
gives it away is that this noise is smooth in time. The factor left over fits noise, or takes a
part of another factor's biomarkers, which costs nothing in sparsity.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.interfaces import Array, Parameters
from dfa4sil.model.ragged import Ragged
from dfa4sil.start.rotation import Rotation

# A factor is weak if, in what the others cannot say of it, its signal over noise is below this.
_WEAK_SIGNAL = 2.5
# What a factor costs in log prior, for its kernel parameters and the choice of biomarkers.
_FACTOR_COST = 5.0
_SUSPECTS = 3
_NEIGHBOURS = 3
# In median gaps between visits.
_TIME_SCALES = (1.0, 3.0)


@attrs.frozen(eq=False)
class Proposal:
    """A rotation, scored by its prior alone, and the residual parameters to match.

    Attributes:
        is_new: Whether it calls for a new start, or is only there for others to beat.
    """

    rotation: Rotation
    residual: Parameters
    is_new: bool = True


def proposals(chain: Chain, rotation: Rotation) -> list[Proposal]:
    """If a factor is weak: the rotation as it is, without it, and with one biomarker on it."""
    ragged, state, residual = chain.process.ragged, chain.state, chain.model.residual
    intercept, noise = residual.variances(state.residual)
    unique = 1 / np.diag(np.linalg.inv(rotation.correlation))
    signals = unique * (rotation.loadings**2 / noise[:, None]).sum(axis=0)
    signals *= np.count_nonzero(rotation.loadings, axis=0) > 1
    weak = int(signals.argmin())
    if signals[weak] > _WEAK_SIGNAL or len(signals) == 1 or not ragged.typical_gap:
        return []
    members, others = rotation.loadings[:, weak] != 0, np.arange(len(signals)) != weak
    information = (ragged.totals[1] - ragged.totals[0]) / noise
    # A loading is present one time in ten, and comes from a slab much wider than its error.
    cost = np.log(9.0) + 0.5 * np.log1p(0.4 * information)

    def propose(loadings: Array, correlation: Array, noises: Array) -> Proposal:
        prior = -cost @ np.count_nonzero(loadings, axis=1) - _FACTOR_COST * loadings[:, weak].any()
        fresh = residual.initial(intercept, noises)
        mixed = {n: np.where(noises == noise, old, fresh[n]) for n, old in state.residual.items()}
        return Proposal(Rotation(prior, loadings, loadings, correlation), mixed)

    # The other factors take over what they can say about the weak one, and noise takes the rest.
    correlation = rotation.correlation * np.outer(others, others) + np.diag(~others)
    slopes = np.linalg.solve(correlation, rotation.correlation[weak] * others)
    dense = (rotation.unshrunk + np.outer(rotation.unshrunk[:, weak], slopes)) * others
    wider = noise + rotation.loadings[:, weak] ** 2 * unique[weak]
    clear = dense**2 * (information * noise / wider)[:, None] > 2 * cost[:, None]
    loadings = np.where(members[:, None], dense * clear, rotation.loadings)
    # A faint factor is left to the chain, which can empty it or find its biomarkers. A chain
    # cannot join the two halves of a split one.
    is_split = signals[weak] > _WEAK_SIGNAL * unique[weak]
    found = [
        attrs.evolve(propose(rotation.loadings, rotation.correlation, noise), is_new=False),
        attrs.evolve(propose(loadings, correlation, wider), is_new=is_split),
    ]

    z = np.maximum(smoothness(ragged, ragged.values - state.factors @ state.loadings.T), 0)
    # Its other mark is many loadings, some of them too small to have been kept.
    lost = 0.5 * np.einsum("ga,ab,gb->g", dense - loadings, correlation, dense - loadings)
    rankings = (z, 0.5 * z**2 + lost * information + cost * np.count_nonzero(loadings, axis=1))
    suspects = {int(g) for ranking in rankings for g in np.argsort(-ranking)[:_SUSPECTS]}
    for g in sorted(suspects | {int(np.abs(rotation.loadings[:, weak]).argmax())}):
        # Half of the noise goes to the factor, whose nugget takes back what is not smooth.
        noises = np.where(np.arange(len(noise)) == g, 0.5 * wider, wider)
        for kept in _parts_to_keep(loadings[g]):
            moved = dense[g] * (kept == 0)
            size = np.sqrt(moved @ correlation @ moved + noises[g])
            new, linked = loadings.copy(), correlation.copy()
            new[g] = np.where(others, kept, size)
            linked[weak] = linked[:, weak] = np.where(others, correlation @ moved / size, 1.0)
            found.append(propose(new, linked, noises))
    return found


def _parts_to_keep(row: Array) -> Iterator[Array]:
    """None of a biomarker's loadings, or its largest, since it may also be on another factor."""
    yield np.zeros(len(row))
    if np.count_nonzero(row) > 1:
        yield row * (np.arange(len(row)) == np.abs(row).argmax())


def smoothness(ragged: Ragged, residuals: Array) -> Array:
    """A z-score for each biomarker: are its residuals more alike at visits close in time?"""
    subject = np.repeat(np.arange(len(ragged.sizes)), ragged.sizes)
    scales = np.array(_TIME_SCALES)[:, None] * ragged.typical_gap
    # [i, j] holds the sum over pairs of visits of (squared difference)^i × distance^j.
    sums = np.zeros((3, 3, len(scales), residuals.shape[1]))
    for step in range(1, _NEIGHBOURS + 1):
        later = step + np.flatnonzero(subject[step:] == subject[:-step])
        distance = -np.expm1(-(((ragged.times[later] - ragged.times[later - step]) / scales) ** 2))
        powers = distance ** np.arange(3)[:, None, None]
        seen = ragged.observed[later] & ragged.observed[later - step]
        squares = (residuals[later] - residuals[later - step]) ** 2 * seen
        sums += [powers @ seen, powers @ squares, powers @ squares**2]
    n = np.maximum(sums[0, 0], 1)
    means = sums / n
    spreads = (means[0, 2] - means[0, 1] ** 2) * (means[2, 0] - means[1, 0] ** 2)
    z = (means[1, 1] - means[0, 1] * means[1, 0]) * np.sqrt(n / np.maximum(spreads, 1e-12))
    return z.max(axis=0)
