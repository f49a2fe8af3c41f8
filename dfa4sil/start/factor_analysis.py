"""Multilevel maximum-likelihood factor analysis: the factor space, in any rotation.

Each subject gives its centred visits and its mean. The levels share the loadings, and have their
own factor covariance and noise, so a subject with one visit takes part too. Time enters only where
the centred visits are parted into fast and slow change.
"""

import attrs
import numpy as np
from scipy import sparse

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.loadings.blind_visits import further_blind
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.residuals.intercept_loops import Mask

_SPARE_FACTORS = 3
_MOST_ITERATIONS = 60
_SMALLEST_NOISE = 1e-4


@attrs.frozen(eq=False)
class Evidence:
    """What the data say about the loadings, once the factors are known up to a rotation.

    Attributes:
        loadings: Unshrunk estimates, (p, k).
        information: The precision of each row of them, (p, k, k).
        covariance: The factors' covariance in this rotation, (k, k).
        within: That of their change within subjects, if it is known.
    """

    loadings: Array
    information: Array
    covariance: Array
    within: Array | None = None


class Level:
    """Rows x ~ N(Ly, diag(noise)) with y ~ N(0, covariance). Rows with the same gaps share work.

    `owners` are the rows' subjects.
    """

    def __init__(self, values: Array, observed: Mask, weights: Array, owners: Integers) -> None:
        self.values, self.observed, self.weights, self.owners = values, observed, weights, owners
        packed = np.packbits(observed, axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
        _, first, self.mask_of = np.unique(keys, return_index=True, return_inverse=True)
        self.masks = observed[first].astype(float)
        self.by_mask = sparse.csr_array(
            (weights, (self.mask_of, np.arange(len(values)))), shape=(len(first), len(values))
        )
        self.mask_weights = np.bincount(self.mask_of, weights, len(first))
        self.counts = self.mask_weights @ self.masks
        self.squares = np.einsum("r,rg,rg->g", weights, values, values)
        self.variance = np.maximum((self.squares + 0.1) / (self.counts + 0.2), _SMALLEST_NOISE)
        self.noise = self.variance.copy()
        self.covariance = np.eye(1)

    def of_subjects(self, members: Mask) -> "Level":
        rows = members[self.owners]
        return Level(self.values[rows], self.observed[rows], self.weights[rows], self.owners[rows])

    def completed(self, loadings: Array) -> Array:
        """The values, with their expectation in the gaps."""
        spread, scores = self._condition(loadings, self.noise, self.covariance)
        means = np.einsum("rab,rb->ra", spread[self.mask_of], scores)
        return np.where(self.observed, self.values, means @ loadings.T)

    def _condition(self, loadings: Array, noise: Array, covariance: Array) -> tuple[Array, Array]:
        """The factors' posterior covariance under each mask, and each row's score."""
        p, k = loadings.shape
        scaled = loadings / noise[:, None]
        if len(self.masks) == 1:
            precision = (scaled.T * self.masks) @ loadings
        else:
            precision = self.masks @ (scaled[:, :, None] * loadings[:, None, :]).reshape(p, -1)
        spread = np.linalg.inv(precision.reshape(-1, k, k) + np.linalg.inv(covariance))
        return spread.astype(float), self.values @ scaled

    def log_likelihood(self, loadings: Array, fitted: "Level") -> float:
        """Of these rows, less a constant, under the noise and covariance of `fitted`."""
        spread, scores = self._condition(loadings, fitted.noise, fitted.covariance)
        explained = self.weights @ np.einsum("ra,rab,rb->r", scores, spread[self.mask_of], scores)
        volumes = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(fitted.covariance)[1]
        alone = self.squares / fitted.noise + self.counts * np.log(fitted.noise)
        return 0.5 * float(explained + self.mask_weights @ volumes - alone.sum())

    def expect(self, loadings: Array) -> None:
        """The E-step. `explained` is the part of `gram` that comes from the posterior means."""
        p, k = loadings.shape
        spread, scores = self._condition(loadings, self.noise, self.covariance)
        means = np.einsum("rab,rb->ra", spread[self.mask_of], scores)
        self.explained = self.by_mask @ (means[:, :, None] * means[:, None, :]).reshape(-1, k * k)
        second = self.explained + self.mask_weights[:, None] * spread.reshape(-1, k * k)
        self.gram = (self.masks.T @ second).reshape(p, k, k)
        self.score = self.values.T @ (means * self.weights[:, None])
        # A few imagined rows keep a level's covariance invertible when it has few real ones.
        total = second.sum(axis=0).reshape(k, k) + 2 * np.eye(k)
        self.covariance = total / (self.weights.sum() + 2)

    def update_noise(self, loadings: Array, pooling: float) -> None:
        fitted = np.einsum("gab,gb->ga", self.gram, loadings)
        left = self.squares + np.einsum("ga,ga->g", fitted - 2 * self.score, loadings)
        # The imagined rows here stop one biomarker from becoming a factor (a Heywood case).
        self.noise = np.maximum((left + self.variance) / (self.counts + 2), _SMALLEST_NOISE)
        self.noise += pooling * (np.average(self.noise, weights=self.counts) - self.noise)


def levels_of(ragged: Ragged, weights: Array | None, timed: bool = False) -> list[Level]:
    """Within and between subjects, with these weights on the subjects.

    If `timed`, the first is fast change alone, and slow change is a third level. A smooth factor
    has most of its change there, where noise has only its share.
    """
    weights = np.ones(len(ragged.sizes)) if weights is None else weights
    counts = np.maximum(ragged.counts, 1)
    means, subject = ragged.sums / counts, np.repeat(np.arange(len(counts)), ragged.sizes)
    keep = np.flatnonzero(ragged.sizes[subject] > 1)
    owner = subject[keep]
    seen = ragged.observed[keep] & (counts > 1)[owner]
    stretch = np.sqrt(counts / np.maximum(counts - 1, 1))
    centred = (ragged.values[keep] - means[owner]) * stretch[owner] * seen
    between = Level(means, ragged.counts > 0, weights, np.arange(len(means)))
    sizes = ragged.sizes[owner]
    if not timed:
        return [Level(centred, seen, weights[owner] * (1 - 1 / sizes), owner), between]
    # The slowest third of a subject's cosine transform, over the order of its visits.
    slow, orders = np.zeros(centred.shape), (sizes + 1) // 3
    first = np.searchsorted(owner, owner)
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        angles = np.pi * (rows[:size] - first[rows[:size]] + 0.5) / size
        basis = np.cos(angles[:, None] * np.arange(1, orders[rows[0]] + 1)) * np.sqrt(2 / size)
        series = centred[rows].reshape(-1, size, centred.shape[1])
        slow[rows] = (basis @ (basis.T @ series)).reshape(len(rows), -1)

    def level(part: Array, freedom: Integers) -> Level:
        rows = freedom > 0
        values = part[rows] * np.sqrt((sizes - 1)[rows] / freedom[rows])[:, None] * seen[rows]
        return Level(values, seen[rows], (weights[owner] * freedom / sizes)[rows], owner[rows])

    return [level(centred - slow, sizes - 1 - orders), between, level(slow, orders)]


def _principal_components(levels: list[Level], k: int, rng: np.random.Generator) -> Array:
    """Leading components, with each biomarker in units of a guess at its own noise."""
    level = max(levels, key=lambda level: level.weights.sum())
    rows = level.values * np.sqrt(level.weights)[:, None] / np.sqrt(level.variance)
    # Slow change comes last, if at all. It has few rows, which count for more so as to be heard.
    for slow in levels[2:]:
        if slow is not level:
            share = np.sqrt(level.weights.sum() / slow.weights.sum())
            own = slow.values * np.sqrt(share * slow.weights[:, None] / slow.variance)
            rows = np.r_[rows, own] / np.sqrt(1 + 1 / share)
    n, p = rows.shape
    unique = np.ones(p)
    if p <= 1000:
        # One less the squared multiple correlation, with a ridge for when p is near n or more.
        ridge = max(p / n, 0.01)
        inverse = np.linalg.inv(rows.T @ rows / level.weights.sum() + ridge * np.eye(p))
        unique = 1 / np.diag(inverse)
        unique /= unique.max()
    rows /= np.sqrt(unique * level.weights.sum())
    basis = rng.standard_normal((p, min(p, 2 * k + 10)))
    for _ in range(4):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    values, vectors = np.linalg.eigh((rows @ basis).T @ (rows @ basis))
    components = basis @ vectors[:, -k:] * np.sqrt(np.maximum(values[-k:], 1e-4))
    return components * np.sqrt(unique * level.variance)[:, None]


def _iterate(levels: list[Level], loadings: Array, most: int, pooling: float) -> Array:
    k = loadings.shape[1]
    for _ in range(most):
        before = np.log([level.noise for level in levels])
        for level in levels:
            level.expect(loadings)
        precision = sum(level.gram / level.noise[:, None, None] for level in levels) + np.eye(k)
        score = sum(level.score / level.noise[:, None] for level in levels)
        loadings = np.linalg.solve(precision, np.asarray(score)[:, :, None])[:, :, 0]
        # Parameter expansion: the levels' average covariance moves into the loadings.
        sizes = [level.weights.sum() for level in levels]
        root = np.linalg.cholesky(np.average([v.covariance for v in levels], 0, sizes))
        inverse = np.linalg.inv(root)
        for level in levels:
            level.update_noise(loadings, pooling)
            level.covariance = inverse @ level.covariance @ inverse.T
        loadings = loadings @ root
        change = np.abs(np.log([level.noise for level in levels]) - before)
        if np.quantile(change, 0.999) < 2e-3:
            break
    return loadings


def fit_levels(
    levels: list[Level],
    k: int,
    rng: np.random.Generator,
    pooling: float,
    spare: int = _SPARE_FACTORS,
    iterations: int = _MOST_ITERATIONS,
) -> tuple[Array, Array]:
    """The loadings and their information. Each level is left with its noise and covariance."""
    p = len(levels[0].noise)
    # A weak factor can rank below noise among the principal components, so spare factors are
    # fitted at first, and the strongest k kept once the noise is known.
    wide = max(k, min(k + spare, p // 3))
    loadings = _principal_components(levels, wide, rng)
    for level in levels:
        level.covariance, level.noise = np.eye(wide), 0.5 * level.variance
    if wide > k:
        loadings = _iterate(levels, loadings, 10, pooling)
        precision = sum(level.counts / level.noise for level in levels)
        keep = np.linalg.eigh((loadings.T * precision) @ loadings)[1][:, -k:]
        loadings = loadings @ keep
        for level in levels:
            level.covariance = keep.T @ level.covariance @ keep
    loadings = _iterate(levels, loadings, iterations, pooling)

    information = np.zeros((p, k, k))
    for level in levels:
        level.expect(loadings)
        information += (level.masks.T @ level.explained).reshape(p, k, k) / level.noise[
            :, None, None
        ]
    return loadings, information


def factor_analysis(
    ragged: Ragged,
    k: int,
    rng: np.random.Generator,
    pooling: float = 0.0,
    weights: Array | None = None,
    guarded: bool = False,
) -> tuple[Evidence, Array, Array]:
    """The evidence on the loadings, and the variances between and within subjects, each (p,).

    With `pooling`, that share of each biomarker's noise is the average biomarker's. `weights` are
    the subjects'. If `guarded`, visits that are blind to a factor are left out.
    """
    kept, aside = ragged, np.zeros(len(ragged.times), dtype=bool)
    while True:
        within, between = levels_of(kept, weights)
        levels = [level for level in (within, between) if level.counts.any()]
        loadings, information = fit_levels(levels, k, rng, pooling)
        if not guarded or not (blind := further_blind(ragged.observed, loadings, aside)).any():
            break
        aside |= blind
        values = np.where(ragged.observed & ~aside[:, None], ragged.values, np.nan)
        kept = Ragged(values, ragged.times, ragged.offsets)
    size = ragged.sizes.mean()
    noise = np.where(within.counts > 0, within.noise, 0.5 * between.noise)
    covariance = between.covariance
    if within.counts.any():
        covariance = covariance + (1 - 1 / size) * within.covariance
    intercept = np.maximum(between.noise - noise / size, 0.1 * between.noise)
    change = within.covariance if within.counts.any() else None
    return Evidence(loadings, information, covariance, change), intercept, noise
