"""The start under a prior that treats factors differently.

The sparsest rotation knows nothing of such a prior: its factors come in any order, and may not be
those that the prior describes. So it is put in the prior's order, and competes with starts that
are built from the biomarkers that the prior favours.
"""

import attrs
import numpy as np
from scipy.linalg import eigh

from dfa4sil.inference.chain import Chain
from dfa4sil.interfaces import Array
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.ragged import Ragged
from dfa4sil.start.automatic import rival, same
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.given import rotation_of
from dfa4sil.start.pilots import Pilots
from dfa4sil.start.rotation import Rotation, search_rotations


def guided_start(evidence: Evidence, pilots: Pilots) -> tuple[Chain, RotationCheck]:
    """A chain near the posterior's main mode, with its factors in the prior's order."""
    ragged, roles, rng = pilots.model.process.ragged, pilots.model.roles, pilots.rng
    runs: list[tuple[Rotation, Chain, float]] = []

    def run(start: Rotation) -> None:
        if not any(same(start.loadings, end.loadings, roles.match) for end, _, _ in runs):
            own = attrs.evolve(pilots)
            chain = own.run(start)
            runs.append((_reached(chain, own.height(chain)), chain, own.misfit))
            runs.sort(key=lambda found: -found[0].score)

    for start in candidates(roles, search_rotations(evidence, rng, 2), ragged):
        run(start)
    # The best pilot's factors are cleaner, and may show a sparser rotation.
    run(_allowed(roles, search_rotations(pilots.evidence(runs[0][1]), rng)[0]))
    best, chain, misfit = runs[0]
    others = [end for end, _, _ in runs if not same(end.loadings, best.loadings, roles.match)]
    return chain, attrs.evolve(rival([best, *others], chain, roles.match), misfit=misfit)


def candidates(roles: FactorRoles, sparse: list[Rotation], ragged: Ragged) -> list[Rotation]:
    """Starts worth trying, each in the prior's order, given the sparsest rotations, best first."""
    found, favour = list(sparse), roles.favour
    if (guided := favour.any(axis=0)).any():
        targets = favour[:, guided].T
        turned = [_turned_towards(sparse[0].unshrunk, target) for target in targets]
        seeded = [_component(ragged, target) for target in targets]
        for columns in (turned, seeded):
            loadings = np.zeros(favour.shape)
            loadings[:, guided] = np.transpose(columns)
            loadings[:, ~guided] = _rest(sparse[0].loadings, loadings[:, guided])
            found.append(rotation_of(loadings, ragged))
    return [_allowed(roles, rotation) for rotation in found]


def _allowed(roles: FactorRoles, rotation: Rotation) -> Rotation:
    """In the prior's order, and without the loadings that it rules out."""
    order = roles.order(rotation.loadings)
    loadings = np.ascontiguousarray(rotation.loadings[:, order] * (roles.weight > 0))
    correlation = rotation.correlation[np.ix_(order, order)]
    return Rotation(rotation.score, loadings, rotation.unshrunk[:, order], correlation)


def _turned_towards(space: Array, favour: Array) -> Array:
    """The column in the span of `space` with the largest share on the favoured biomarkers."""
    total = space.T @ space
    total += 1e-6 * (1 + np.trace(total)) * np.eye(len(total))
    return _pointed(favour * (space @ eigh((space.T * favour) @ space, total)[1][:, -1]))


def _component(ragged: Ragged, favour: Array) -> Array:
    """What the favoured biomarkers share, though it be too weak for the factor analysis to see."""
    members = np.flatnonzero(favour > 0.5)
    values = ragged.values[:, members]
    shared = values.T @ values
    np.fill_diagonal(shared, 0.0)
    column = np.zeros(len(favour))
    column[members] = np.linalg.eigh(shared)[1][:, -1]
    return _pointed(column)


def _pointed(column: Array) -> Array:
    """Pointing with its largest loadings, and with the smallest set to 0."""
    column = column * (np.abs(column) > 0.1 * np.abs(column).max())
    return -column if (column**3).sum() < 0 else column


def _rest(sparse: Array, taken: Array) -> Array:
    """The columns of `sparse` that add most to those `taken`, to make up their number."""
    chosen: list[int] = []
    for _ in range(sparse.shape[1] - taken.shape[1]):
        basis = np.c_[taken, sparse[:, chosen]]
        left = ((sparse - basis @ np.linalg.lstsq(basis, sparse, rcond=None)[0]) ** 2).sum(axis=0)
        left[chosen] = -1.0
        chosen.append(int(left.argmax()))
    return sparse[:, chosen]


def _reached(chain: Chain, height: float) -> Rotation:
    """Where a pilot ended, scored by its log posterior."""
    state, process, kernel = chain.state, chain.process, chain.hyperparameters.kernel
    score = height + chain.model.roles.log_prior(state.loadings, len(state.factors) ** -0.5).sum()
    return Rotation(score, state.loadings, state.loadings, process.covariance.at_lag(kernel, 0.0))
