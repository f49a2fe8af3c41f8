"""The search for the sparsest oblique rotation.

In units of its standard error, a biomarker's row of loadings is a point b = Σ_a c_a d_a + N(0, I),
where the unit vectors d_a are the factors' directions. Each c_a has a spike-and-slab prior, and a
set of directions scores the log posterior of every row's best subset. This is the sampler's own
criterion, with the factors' covariance left free. Unlike a criterion on the size of loadings, it
gains nothing by making factors collinear, and a factor with three biomarkers counts in full.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Array
from dfa4sil.interfaces._selection import sweep
from dfa4sil.model.linalg import cholesky, solve_lower, solve_upper
from dfa4sil.runtime.compiling import compiled, leaf
from dfa4sil.runtime.shapes import Mask, Matrix, Vector
from dfa4sil.start.by_level import independence, parted_by_level
from dfa4sil.start.factor_analysis import Evidence

_COST = float(np.log(9.0))  # a loading is non-zero one time in ten
_SLAB_VARIANCE = 0.4
# The time-blind analysis is an approximation, and is not trusted beyond this standard error.
_SMALLEST_ERROR = 0.015
_MOST_ROWS = 400
_RESTARTS = 6
_ROUNDS = 40
# Arithmetic to spend on each restart's proposals.
_BUDGET = 1.2e7


@attrs.frozen(eq=False)
class Rotation:
    """A local optimum: its score in log units, sparse and unshrunk loadings, and correlation."""

    score: float
    loadings: Array
    unshrunk: Array
    correlation: Array


@compiled
def encode(points: Matrix, slabs: Vector, directions: Matrix, inside: Mask, codes: Matrix) -> float:
    """Improve each row's subset `inside` greedily, write its `codes` c, and return the score."""
    m, k = points.shape
    gram, projections = np.empty((k, k)), np.empty((m, k))
    np.dot(directions, directions.T, gram)
    np.dot(points, directions.T, projections)
    matrix, score = np.empty((k + 1, k + 1)), 0.0
    for g in range(m):
        for a in range(k):
            for b in range(k):
                matrix[a, b] = gram[a, b]
            matrix[a, a] += 1.0 / slabs[g]
            matrix[a, k] = matrix[k, a] = projections[g, a]
        matrix[k, k], volume = 0.0, 1.0
        for a in range(k):
            if inside[g, a]:
                volume *= matrix[a, a] * slabs[g]
                sweep(matrix, a, 1.0)
        for _ in range(3 * k):
            best, flip = 1e-9, -1
            for a in range(k):
                fit = 0.5 * matrix[a, k] ** 2 / abs(matrix[a, a])
                if inside[g, a]:
                    gain = 0.0 if fit > 16 else _COST + 0.5 * np.log(-slabs[g] / matrix[a, a]) - fit
                else:
                    gain = (
                        0.0 if fit < _COST else fit - _COST - 0.5 * np.log(slabs[g] * matrix[a, a])
                    )
                if gain > best:
                    best, flip = gain, a
            if flip < 0:
                break
            volume *= matrix[flip, flip] * (-1.0 / slabs[g] if inside[g, flip] else slabs[g])
            sweep(matrix, flip, -1.0 if inside[g, flip] else 1.0)
            inside[g, flip] = not inside[g, flip]
        score -= 0.5 * (matrix[k, k] + np.log(volume))
        for a in range(k):
            codes[g, a] = matrix[a, k] * inside[g, a]
            score -= _COST * inside[g, a]
    return score


@leaf
def _normalise(directions: Matrix) -> None:
    for a in range(len(directions)):
        size = 1e-300
        for c in range(len(directions)):
            size += directions[a, c] ** 2
        for c in range(len(directions)):
            directions[a, c] /= np.sqrt(size)


@compiled
def refine(
    points: Matrix,
    slabs: Vector,
    directions: Matrix,
    inside: Mask,
    codes: Matrix,
    goal: float,
    rounds: int,
) -> float:
    """Alternate least squares for the directions with `encode`, while `goal` is within reach."""
    k = len(directions)
    gram, target = np.empty((k, k)), np.empty((k, k))
    _normalise(directions)
    score = encode(points, slabs, directions, inside, codes)
    for _ in range(rounds):
        np.dot(codes.T, codes, gram)
        np.dot(points.T, codes, target)
        for a in range(k):
            # A direction that no row uses stays where it is.
            gram[a, a] += 1e-3
            for c in range(k):
                target[c, a] += 1e-3 * directions[a, c]
        cholesky(gram, k)
        for c in range(k):
            solve_lower(gram, target[c], k)
            solve_upper(gram, target[c], k)
            for a in range(k):
                # Rows on several factors slow the alternation, so it oversteps.
                directions[a, c] += 1.4 * (target[c, a] - directions[a, c])
        _normalise(directions)
        gain = encode(points, slabs, directions, inside, codes) - score
        score += gain
        if not gain > 0.02 or score + 4 * gain < goal:
            break
    return score


class _Search:
    def __init__(self, evidence: Evidence, rng: np.random.Generator) -> None:
        self.evidence, self.rng = evidence, rng
        information, k = evidence.information, len(evidence.covariance)
        shape = information.mean(axis=0)
        shape = shape + (1e-6 * np.trace(shape) + 1e-9) * np.eye(k)
        self.root = np.linalg.cholesky(shape)
        strength = np.maximum(np.einsum("ab,gba->g", np.linalg.inv(shape), information) / k, 1e-9)
        per_unit = np.trace(np.linalg.solve(evidence.covariance, shape)) / k
        strength = np.minimum(strength, 1 / (_SMALLEST_ERROR**2 * per_unit))
        self.weights = np.sqrt(strength)[:, None]
        self.all_points = evidence.loadings @ self.root * self.weights
        self.all_slabs = _SLAB_VARIANCE * per_unit * strength
        rows = self._informative_rows()
        self.points, self.slabs = self.all_points[rows], self.all_slabs[rows]
        self.parted = parted_by_level(evidence)

    def _prior(self, directions: Array) -> float:
        if not self.parted:
            return 0.0
        mixing = np.linalg.solve(self.root.T, directions.T).T
        return independence(self.evidence, mixing, len(self.points))

    def _informative_rows(self) -> NDArray[np.int64]:
        """Rows that stand out from noise. Of too many, the most unusual and a random rest."""
        points, k = self.all_points, self.all_points.shape[1]
        sizes = (points**2).sum(axis=1)
        rows = np.argsort(-sizes)[: max(3 * k, np.count_nonzero(sizes > 8 + 2 * k))]
        if len(rows) <= _MOST_ROWS:
            return rows
        leverage = (np.linalg.qr(points[rows])[0] ** 2).sum(axis=1)
        unusual, rest = np.split(rows[np.argsort(-leverage)], [_MOST_ROWS // 8])
        return np.r_[unusual, self.rng.choice(rest, _MOST_ROWS - len(unusual), replace=False)]

    def anchors(self, jitter: float) -> Array:
        """k independent rows that many others are parallel to: biomarkers on one factor alone."""
        k = self.points.shape[1]
        sizes = (self.points**2).sum(axis=1) + 1e-12
        units = self.points / np.sqrt(sizes)[:, None]
        apart = (1 - (units @ units.T) ** 2) / (1 / sizes[:, None] + 1 / sizes)
        support = np.exp(-apart / (2 * k)) @ (sizes / (sizes + 30 + 5 * k))
        support *= sizes / (sizes + 30) * np.exp(jitter * self.rng.standard_normal(len(sizes)))
        left, chosen = units.copy(), np.empty((k, k))
        for a in range(k):
            novelty = (left**2).sum(axis=1)
            best = np.argmax(support * novelty * (novelty * sizes > 3 * k) + 1e-6 * novelty)
            chosen[a] = units[best] + 1e-3 * self.rng.standard_normal(k)
            left -= np.outer(left @ left[best], left[best]) / (novelty[best] + 1e-12)
        return chosen

    def climb(self, directions: Array) -> list[tuple[float, Array]]:
        """Turn one direction at a time so that a row loses some loadings; keep what gains."""
        points, slabs, rng = self.points, self.slabs, self.rng
        m, k = points.shape
        inside, codes = np.zeros((m, k), dtype=bool), np.empty((m, k))
        score = refine(points, slabs, directions, inside, codes, -np.inf, _ROUNDS)
        score += self._prior(directions)
        found, waiting = [(score, directions)], self._turns(inside)
        for _ in range(int(np.clip(_BUDGET / (m * k * k * 6), 12 * k, 600))):
            if not waiting:
                break
            g, a = waiting.pop()
            keep = inside[g] if inside[g].sum() < 3 or rng.random() < 0.5 else rng.random(k) < 0.5
            trial, subsets, trial_codes = directions.copy(), inside.copy(), np.empty((m, k))
            trial[a] = (codes[g] * (keep | (np.arange(k) == a))) @ directions
            if not inside[g, a]:
                trial[a] = points[g]
            new = refine(points, slabs, trial, subsets, trial_codes, score - 8, _ROUNDS)
            new += self._prior(trial) if new > score - 8 else 0.0
            if new > score - 8:
                found.append((new, trial))
            if new > score + 0.2:
                score, directions, inside, codes = new, trial, subsets, trial_codes
                waiting = self._turns(inside)
        return found

    def _turns(self, inside: NDArray[np.bool_]) -> list[list[int]]:
        """(row, direction) to try: each factor of a row that has several, and the least used."""
        mixed = inside.sum(axis=1, keepdims=True) > 1
        least = np.arange(inside.shape[1]) == inside.sum(axis=0).argmin()
        return self.rng.permutation(np.argwhere(mixed & (inside | least))).tolist()

    def rotation(self, score: float, directions: Array) -> Rotation:
        inside, codes = np.zeros(self.all_points.shape, dtype=bool), np.empty(self.all_points.shape)
        refine(self.all_points, self.all_slabs, directions.copy(), inside, codes, -np.inf, 0)
        mixing = np.linalg.solve(self.root.T, directions.T).T
        unshrunk = self.evidence.loadings @ np.linalg.pinv(mixing, 1e-4)
        covariance = mixing @ self.evidence.covariance @ mixing.T
        return ordered(score, codes / self.weights, unshrunk, covariance)


def ordered(score: float, loadings: Array, unshrunk: Array, covariance: Array) -> Rotation:
    """At unit variance, the strongest factor first, and each pointing with its largest loadings."""
    sd = np.sqrt(np.diag(covariance))
    # A little shrinkage keeps the correlation positive definite.
    correlation = 0.995 * covariance / np.outer(sd, sd) + 0.005 * np.eye(len(sd))
    loadings = loadings * sd
    order = np.argsort(-(loadings**2).sum(axis=0), kind="stable")
    sign = np.where((loadings**3).sum(axis=0) < 0, -1.0, 1.0)[order]
    return Rotation(
        score,
        np.ascontiguousarray(loadings[:, order] * sign),
        (unshrunk * sd)[:, order] * sign,
        correlation[np.ix_(order, order)] * np.outer(sign, sign),
    )


def search_rotations(evidence: Evidence, rng: np.random.Generator, most: int = 4) -> list[Rotation]:
    """The best distinct local optima, best first. One restart is from the given rotation."""
    search = _Search(evidence, rng)
    found = search.climb(search.root.copy())
    for restart in range(_RESTARTS - 1):
        found += search.climb(search.anchors(0.7 * (restart > 0)))
        peaks = sorted((score for score, _ in found), reverse=True)
        if restart and peaks[0] - found[0][0] < 0.2:
            break
    for turn in search.parted:
        found += search.climb(np.linalg.inv(turn) @ search.root)
    distinct: list[tuple[float, Array]] = []
    for score, directions in sorted(found, key=lambda pair: -pair[0]):
        if len(distinct) < most and all(
            np.abs(directions @ other.T).max(axis=1).min() < 0.985 for _, other in distinct
        ):
            distinct.append((score, directions))
    return [search.rotation(*pair) for pair in distinct]
