"""The rotation under a prior whose small loadings need not be zero.

The sparsest rotation is right where the zeros are real, and an accident of the sample where they
are not. So it competes with smooth climbs from several turns, each with the prior's parameters
learnt along the way, and the prior's own bound decides.
"""

import numpy as np

from dfa4sil.interfaces import Array, Prior
from dfa4sil.model.factors.labels import congruence
from dfa4sil.start.by_level import independence, parted_by_level
from dfa4sil.start.factor_analysis import Evidence
from dfa4sil.start.rotation import Rotation, ordered

_TURNS = 4
_MOST_ROUNDS = 12
_SETTLED = 0.1
_ALIKE = 0.98


def smooth_rotations(evidence: Evidence, prior: Prior, sparse: list[Rotation]) -> list[Rotation]:
    """The peaks that are reached from `sparse` and from orthogonal factors, best first."""
    k, rng = len(evidence.covariance), np.random.default_rng(0)
    # Principal axes, so that nothing depends on the rotation that the evidence came in.
    axes = evidence.loadings @ np.linalg.cholesky(evidence.covariance)
    axes = axes @ np.linalg.eigh(axes.T @ axes)[1]
    axes *= np.where((axes**3).sum(axis=0) < 0, -1.0, 1.0)
    turns = [np.linalg.qr(rng.standard_normal((k, k)))[0] for _ in range(_TURNS if k > 1 else 1)]
    starts = [(axes @ turn, axes @ turn) for turn in turns]
    parted = parted_by_level(evidence)
    starts += [(evidence.loadings @ turn,) * 2 for turn in parted]
    starts += [(rotation.loadings, rotation.unshrunk) for rotation in sparse]
    climbs = [_Climb(evidence, prior, *start, bool(parted)) for start in starts]
    for _ in range(_MOST_ROUNDS):
        for climb in climbs:
            climb.step()
        climbs.sort(key=lambda climb: -climb.height)
        # Most climbs soon join a higher one, or fall too far behind to catch up.
        climbs = [c for i, c in enumerate(climbs) if not any(c.joins(o) for o in climbs[:i])]
        for climb in climbs:
            climb.settled |= climb.height + _MOST_ROUNDS * climb.gain < climbs[0].height
    return [climb.rotation() for climb in climbs]


def has_zeros(rotation: Rotation) -> bool:
    """Whether the prior has shrunk the small loadings to nearly nothing."""
    shrunk, free = np.quantile(np.abs([rotation.loadings, rotation.unshrunk]), 0.25, axis=(1, 2))
    return bool(shrunk < 0.1 * free)


class _Climb:
    """From `loadings`, in the rotation of the evidence that comes nearest to `unshrunk`."""

    def __init__(
        self, evidence: Evidence, prior: Prior, loadings: Array, unshrunk: Array, parted: bool
    ) -> None:
        self.evidence, self.prior, self.loadings, self.parted = evidence, prior, loadings, parted
        back = np.linalg.lstsq(evidence.loadings, unshrunk, rcond=None)[0]
        turn = np.linalg.inv(back.T @ back + 1e-6 * np.eye(len(back))) @ back.T
        variances = np.einsum("ab,bc,ac->a", turn, evidence.covariance, turn)
        self.turn = turn.T / np.sqrt(variances + 1e-12)
        self.score = (evidence.information @ evidence.loadings[:, :, None])[:, :, 0]
        self.parameters, self.settled = prior.initial(loadings), False
        self.height, self.gain = -np.inf, np.inf

    def _terms(self) -> tuple[Array, Array]:
        return self.turn.T @ self.evidence.information @ self.turn, self.score @ self.turn

    def _covariance(self) -> Array:
        return self.turn.T @ self.evidence.covariance @ self.turn

    def _unshrunk(self) -> Array:
        return self.evidence.loadings @ np.linalg.pinv(self.turn).T

    def step(self) -> None:
        if self.settled:
            return
        prior, parameters = self.prior, self.parameters
        further, loadings = prior.rotate(
            self.loadings, parameters, *self._terms(), self._covariance()
        )
        self.turn = self.turn @ further
        terms = self._terms()
        for _ in range(3):
            found = prior.approximate(loadings, parameters, *terms)
            parameters, density = prior.learn(parameters, found) or (parameters, 0.0)
            loadings = found.mean
        height = found.bound(*terms) + density
        if self.parted:
            height += independence(self.evidence, self.turn.T, len(loadings))
        self.gain = height - self.height
        self.settled = self.gain < _SETTLED * max(1, loadings.size / 250)
        self.loadings, self.parameters, self.height = loadings, parameters, height

    def joins(self, other: "_Climb") -> bool:
        return bool(congruence(self._unshrunk(), other._unshrunk()).min() > _ALIKE)

    def rotation(self) -> Rotation:
        return ordered(self.height, self.loadings, self._unshrunk(), self._covariance())
