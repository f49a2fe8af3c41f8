"""Which factors a prior tells apart, and which loadings it would rather see on each.

Most priors are exchangeable, and their factors may be relabelled freely. Under any other, only
factors that the prior treats alike may change places. A prior need not say which it is: its
`mixture` is read, and its `draw` is tried on data that are the same for every factor.
"""

from itertools import combinations
from typing import Self

import attrs
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Alignment, Array, Integers, Prior
from dfa4sil.interfaces.plugin import vouches_for
from dfa4sil.model.factors import labels

_REPLICATES, _STEPS = 160, 3
# A sum of symmetric terms, over the root of their squares, passes this 3 times in 10⁸.
_CLEAR = 6.0
# No loading is taken to be impossible, so that two orders that both break a mask can be compared.
_SURPRISE = 1e-4


@attrs.frozen(eq=False)
class FactorRoles:
    """A prior's view of the k factors. All loadings are of standardised biomarkers.

    Attributes:
        classes: (k,), equal for factors that the prior treats alike.
        weight, variance: (p, k). A loading is roughly N(0, variance) with this probability, or 0.
    """

    classes: Integers
    weight: Array
    variance: Array

    @classmethod
    def of(cls, prior: Prior, p: int, k: int, *, trust: bool = True) -> Self:
        """Ask or probe the prior. Without `trust`, its `symmetric_hyperprior` is ignored."""
        tables = _mixture_tables(prior, p, k)
        shown = np.zeros((k, k), dtype=bool)
        for a, b in combinations(range(k), 2):
            shown[a, b] = not np.allclose(tables[..., a], tables[..., b], rtol=1e-9, atol=0)
        weight, variance = tables[0, 0], tables[1, 1]
        differ = shown.copy()
        promised = (
            trust and prior.symmetric_hyperprior and vouches_for(prior, "symmetric_hyperprior")
        )
        if not promised and not shown[np.triu_indices(k, 1)].all():
            drawn, *found = _probe(prior, p, k)
            differ |= drawn
            if (_classes(differ) != _classes(shown)).any():
                weight, variance = found
        differ[: len(prior.factor_names())] = True
        return cls(_classes(differ), weight, variance)

    @property
    def exchangeable(self) -> bool:
        return not self.classes.any()

    @property
    def favour(self) -> Array:
        """(p, k): a loading's prior variance, from 0 at its factor's least to 1 at its greatest.

        It is 0 throughout for a factor on which the prior favours no biomarker over another.
        """
        size = self.weight * self.variance
        least, most = size.min(axis=0), size.max(axis=0)
        return np.where(most > 2 * least, (size - least) / np.maximum(most - least, 1e-300), 0.0)

    def log_prior(self, loadings: Array, error: float = 0.1) -> Array:
        """The log density, (k,), of (p, k) or (p, 1) estimates with this standard error."""

        def normal(variance: Array | float) -> Array:
            return np.exp(-0.5 * loadings**2 / variance) / np.sqrt(2 * np.pi * variance)

        spike, slab = normal(error**2), normal(self.variance + error**2)
        density = (1 - self.weight) * spike + self.weight * slab
        return np.log(density + _SURPRISE / (1 + loadings**2)).sum(axis=0)

    def order(self, loadings: Array) -> Integers:
        """The order under which `loadings[:, order]` suit the prior best."""
        k = len(self.classes)
        if self.exchangeable:
            return np.arange(k)
        suits = np.array([self.log_prior(loadings[:, [b]]) for b in range(k)]).T
        order = linear_sum_assignment(suits + 1e-6 * np.eye(k), maximize=True)[1]
        for members in self._members():
            order[members] = np.sort(order[members])
        return order

    def by_strength(self, strengths: Array) -> Integers:
        """The order that puts stronger factors first, among those that may change places."""
        order = np.arange(len(self.classes))
        for members in self._members():
            order[members] = members[np.argsort(-strengths[members], kind="stable")]
        return order

    def match(self, loadings: Array, reference: Array) -> tuple[Integers, Array]:
        """As `labels.match`, but a factor changes places only with one of its class."""
        if self.exchangeable:
            return labels.match(loadings, reference)
        order, sign = np.arange(len(self.classes)), np.ones(len(self.classes))
        for members in self._members():
            within, sign[members] = labels.match(loadings[:, members], reference[:, members])
            order[members] = members[within]
        return order, sign

    def align(
        self, alignment: Alignment, loadings: np.ndarray, reference: Array
    ) -> tuple[Integers, Array]:
        """As `labels.align`, for (draws, p, k), with the plugin given one class at a time."""
        if self.exchangeable:
            return labels.align(alignment, loadings, reference)
        order = np.empty((len(loadings), len(self.classes)), dtype=np.int64)
        sign = np.empty(order.shape)
        for members in self._members():
            within, sign[:, members] = labels.align(
                alignment, loadings[:, :, members], reference[:, members]
            )
            order[:, members] = members[within]
        return order, sign

    def _members(self) -> list[Integers]:
        return [np.flatnonzero(self.classes == c) for c in range(self.classes.max() + 1)]


def prepared(prior: Prior, biomarkers: tuple[str, ...], k: int) -> Prior:
    """The prior for these biomarkers, if it can serve k factors."""
    prior = prior.prepare(biomarkers)
    if (named := len(prior.factor_names())) > k:
        raise Dfa4silError(
            f"The prior {prior.name!r} names {named} factors, and n_factors is {k}. Ask for at "
            f"least {named}, or give the prior fewer; factors beyond those that it names run free."
        )
    return prior


def _classes(differ: np.ndarray) -> Integers:
    """From the upper triangle of `differ`, a number for each class. The first factor's is 0."""
    return connected_components(np.triu(~differ, 1), directed=False)[1].astype(np.int64)


def _mixture_tables(prior: Prior, p: int, k: int) -> Array:
    """The mixture where all loadings are 0, and where all are large: (2, weight|variance, p, k)."""
    tables = np.ones((2, 2, p, k))
    for table, size in zip(tables, (0.0, 0.5), strict=True):
        if (mixture := prior.mixture(prior.initial(np.full((p, k), size)))) is not None:
            try:
                table[0], table[1] = mixture
            except ValueError:
                raise Dfa4silError(
                    f"`mixture` of the prior {prior.name!r} has the shapes {np.shape(mixture[0])} "
                    f"and {np.shape(mixture[1])}, which do not suit {p} biomarkers and {k} factors."
                ) from None
    return tables


def _probe(prior: Prior, p: int, k: int) -> tuple[np.ndarray, Array, Array]:
    """Which pairs of factors `draw` tells apart, and each loading's weight and variance.

    Short independent runs start from equal columns, and see weak data that are the same for all.
    Under an exchangeable prior, the difference between two columns is then symmetric about 0.
    """
    rng = np.random.default_rng(0)
    precision, score = np.tile(np.eye(k), (p, 1, 1)), np.zeros((p, k))
    present, squares, runs = np.zeros((p, k)), np.zeros((p, k)), []
    for replicate in range(_REPLICATES):
        loadings, sizes = np.full((p, k), 0.5 * (replicate % 2)), np.zeros((p, k))
        parameters = prior.initial(loadings)
        for _ in range(_STEPS):
            loadings, parameters = prior.draw(loadings, parameters, precision, score, rng)
            if np.shape(loadings) != (p, k) or not np.isfinite(loadings).all():
                # The sampler's own first sweep says what is wrong.
                return np.zeros((k, k), dtype=bool), np.ones((p, k)), np.ones((p, k))
            present += loadings != 0
            squares += loadings**2
            sizes += np.sqrt(np.abs(loadings))
        own = [np.arctan(v) for v in parameters.values() if np.shape(v) == (k,)]
        runs.append(np.vstack([sizes, sizes.sum(axis=0), *own]).astype(np.float32))
    found, differ = np.array(runs), np.zeros((k, k), dtype=bool)
    for a, b in combinations(range(k), 2):
        gaps = found[..., a] - found[..., b]
        # Half of the runs say where to look, so that many small differences add up in the rest.
        first, second = np.array_split(gaps, 2)
        pooled = second @ (_z(first) / (gaps.std(axis=0) + 1e-9))
        differ[a, b] = max(np.abs(_z(gaps)).max(), _z(pooled)) > _CLEAR
    variance = np.where(present > 0, squares / np.maximum(present, 1), 1.0)
    return differ, present / (_REPLICATES * _STEPS), variance


def _z(terms: np.ndarray) -> Array:
    return terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1e-12)
