"""A group's mean factors over time, free of the pull towards the mean that the fit gave everyone.

The group's mean is the fit's plus a shift X(t)·β, a broken line. Given one draw of the loadings
and variances, subject i's data have the score u_i = Σ_i⁻¹(ŷ_i − m_i) for a shift at its visits,
and the information J_i = Σ_i⁻¹ − Σ_i⁻¹·Cov(y_i | data)·Σ_i⁻¹. Generalised least squares gives

    β = H⁻¹ Σ_i X_iᵀu_i,  with H = Σ_i X_iᵀJ_iX_i + P,

where P only bridges knots that lack visits. Each subject's trajectory is then taken about that
mean, and those who are followed at a time are averaged. The variance is a jackknife's over
subjects, so it does not rest on the kernel being right.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.prediction.conditioning import Conditioner

_MOST_KNOTS = 12
# The prior change from one knot to the next, in a factor's standard deviations: all but free.
_STEP_SD = 3.0


def place_knots(times: Array, n_groups: int) -> Array:
    """The times of a schedule that nine visits in ten keep, or else quantiles; and two beyond.

    No visit informs the outer two, so intervals widen outside the study.
    """
    distinct, counts = np.unique(times, return_counts=True)
    chosen = np.flatnonzero(counts >= counts.max() / 4)
    if len(chosen) > _MOST_KNOTS or counts[chosen].sum() < 0.9 * len(times):
        size = int(np.clip(round((len(times) / n_groups) ** (1 / 3)), 3, _MOST_KNOTS))
        # The root keeps a time that everyone shares, such as baseline, from taking most knots.
        mass = np.cumsum(np.sqrt(counts)) - np.sqrt(counts) / 2
        # Knots between whole days would be told apart only by noise, so each goes to a visit.
        chosen = np.abs(mass - np.linspace(mass[0], mass[-1], size)[:, None]).argmin(axis=1)
    knots = distinct[np.unique([0, *chosen, len(distinct) - 1])]
    reach = np.ptp(knots) or 1.0
    return np.r_[knots[0] - reach, knots, knots[-1] + reach]


def broken_line(knots: Array, times: Array, k: int) -> Array:
    """X: from k values at each knot to k at each time, (..., times·k, knots·k)."""
    hats = np.stack([np.interp(times, knots, row) for row in np.eye(len(knots))], axis=-1)
    return np.asarray(np.kron(hats, np.eye(k)), dtype=np.float64)


class Batch(NamedTuple):
    """Subjects with the same number of visits q, under one draw. d = q·k, and r = times·k.

    Attributes:
        places: Their positions among the conditioner's subjects, (n,).
        design: X_i, (n, d, knots·k).
        score: u_i, (n, d, 1).
        information: J_i, (n, d, d).
        cross: G_i, the prior covariance of the asked times with the visits, (n, r, d).
        mean: m_i at the asked times, (n, r, 1).
    """

    places: Integers
    design: Array
    score: Array
    information: Array
    cross: Array
    mean: Array


def batches(conditioner: Conditioner, visits: Array, knots: Array) -> Iterator[Batch]:
    """From a conditioner that asks the same times of everyone. `visits` has its visits' times."""
    ragged, process, k = conditioner.ragged, conditioner.process, conditioner.process.k
    inverse_starts = process.patterns.matrix_offsets[process.patterns.pattern]
    mean = (conditioner.design @ conditioner.draw.mean).reshape(len(ragged.sizes), -1, 1)
    deviations = (conditioner.fitted - conditioner.prior_mean).ravel()
    for q in ragged.distinct_sizes:
        places, d = np.flatnonzero(ragged.sizes == q), q * k
        inverse = _cut(conditioner.inverses.flat, inverse_starts[places], d, d)
        covariance = _cut(conditioner.covariances, conditioner.own_offsets[places], d, d)
        yield Batch(
            places,
            broken_line(knots, visits[ragged.offsets[places, None] + np.arange(q)], k),
            inverse @ _cut(deviations, ragged.offsets[places] * k, d, 1),
            inverse - inverse @ covariance @ inverse,
            _cut(conditioner.cross, conditioner.gain_offsets[places], mean.shape[1], d),
            mean[places],
        )


def _cut(flat: Array, starts: Integers, rows: int, columns: int) -> Array:
    return flat[starts[:, None] + np.arange(rows * columns)].reshape(-1, rows, columns)


@attrs.define(eq=False)
class GroupMean:
    """One group under one draw: `add` every batch, `solve`, then `leave_out` every batch.

    `followed` is (n, r, 1): whether each subject of the batch counts at each time and factor.

    Attributes:
        at: X at the asked times, (r, knots·k).
        sizes: The subjects who count at each, (r, 1), at least 1.
        estimate: θ, (r, 1), once solved.
        pull: ∂θ/∂β, (r, knots·k): how much of a shift the subjects' own data would not show.
    """

    at: Array
    sizes: Array
    penalty: Array
    precision: Array
    score: Array
    estimate: Array
    pull: Array
    _sums: Array

    @classmethod
    def empty(cls, knots: Array, times: Array, sizes: Array, k: int) -> Self:
        at, steps = broken_line(knots, times, k), np.diff(np.eye(len(knots)), axis=0)
        # The ridge keeps H invertible for a factor that nothing loads on.
        each = steps.T @ steps / _STEP_SD**2 + 1e-4 * np.eye(len(knots))
        penalty = np.kron(each, np.eye(k)).astype(np.float64)
        sizes = np.repeat(np.maximum(sizes, 1.0), k)[:, None]
        score, sums = np.zeros((len(penalty), 1)), np.zeros((3, len(at), 1))
        return cls(at, sizes, penalty, penalty.copy(), score, 0 * sizes, at.copy(), sums)

    def add(self, batch: Batch, followed: Array) -> None:
        weighted, share = batch.information @ batch.design, followed / self.sizes
        by_visit = ((0, 1), (0, 1))
        self.precision += np.tensordot(batch.design, weighted, by_visit)
        self.score += np.tensordot(batch.design, batch.score, by_visit)
        self.estimate += (share * (batch.mean + batch.cross @ batch.score)).sum(axis=0)
        self.pull -= np.tensordot(share * batch.cross, weighted, ((0, 2), (0, 1)))

    def solve(self) -> None:
        self.estimate += self.pull @ np.linalg.solve(self.precision, self.score)

    def leave_out(self, batch: Batch, followed: Array) -> None:
        """Record exactly how θ moves without each subject, and how much it would be expected to."""
        design, information, spread = batch.design, batch.information, np.linalg.inv(self.precision)
        shift, reach = spread @ self.score, spread @ design.swapaxes(1, 2)
        # Woodbury's identity gives the residual about the others' mean.
        residual = np.linalg.solve(
            np.eye(design.shape[1]) - information @ (design @ reach),
            batch.score - information @ (design @ shift),
        )
        change = reach @ residual
        own, moved = (
            batch.mean + self.at @ (shift - change) + batch.cross @ residual,
            self.pull @ change,
        )
        moved += followed * (own - self.estimate + moved) / np.maximum(self.sizes - 1, 1)
        weights = self.pull @ reach + followed * batch.cross / self.sizes
        expected = ((weights @ information) * weights).sum(axis=2, keepdims=True)
        self._sums += np.sum([moved**2, expected, expected**2], axis=1)

    def variance(self) -> tuple[Array, Array]:
        """That of θ, and its v²/df for Satterthwaite's rule, each (r, 1).

        The subjects who inform a time count as n = (Σw)²/Σw², by their expected variances w. If
        all count equally this is s²/n on n − 1 degrees of freedom. The prior's part is added.
        """
        squares, total, unevenness = self._sums
        n = np.maximum(total**2 / np.maximum(unevenness, 1e-300), 2.0)
        jackknife, reach = squares * (n - 1) / n, np.linalg.solve(self.precision, self.pull.T)
        unseen = (reach * (self.penalty @ reach)).sum(axis=0)[:, None]
        return jackknife + unseen, jackknife**2 / (n - 1)
