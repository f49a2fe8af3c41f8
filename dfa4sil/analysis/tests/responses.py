"""A fit's factors or biomarkers as the responses of a regression, with their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.indexing import running_total
from dfa4sil.model.observation.sites import Sites
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.deviations import gaussian_cells, unshrunken_scores

# The most numbers in one array.
BUDGET = 4_000_000
DRAWS = 50


def equal_sizes(labels: Integers, width: int = 0) -> Iterator[tuple[Integers, Integers]]:
    """Labels from 0 that occur equally often, q times, and where each does, (labels, q).

    They come few enough at a time for q²·`width` numbers each.
    """
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    starts = running_total(sizes)
    for q in np.unique(sizes[sizes > 0]):
        which = np.flatnonzero(sizes == q)
        for some in np.array_split(
            which, min(len(which), 1 + len(which) * q * q * width // BUDGET)
        ):
            yield some, order[starts[some, None] + np.arange(q)]


class Responses(ABC):
    """What factors and biomarkers share.

    A cell that is not Gaussian enters as its site approximation: a pseudo-value and a variance.

    Attributes:
        names, units: Each response's name, and what one of its standardised units is worth.
        values: (visits, responses), NaN where missing.
        noise: Each cell's variance, (visits, p).
        loadings: Standardised, in the fit's order and signs, (p, k).
    """

    names: list[str]
    units: Array
    values: Array
    noise: Array

    def __init__(self, fit: Fit) -> None:
        self.fit, self._draws = fit, contents(fit).draws
        self._draw = draw = self._draws.typical()
        self._residual = self._draws.plugin("residual")
        self._times = self._draws.units.times(contents(fit).cohort.model_times)
        self.loadings = draw.loadings[:, draw.order] * draw.sign

    def _kernel(self, s: Array, t: Array, same: np.ndarray | bool) -> Array:
        """The factors' covariance at scaled times that broadcast, (..., k, k)."""
        s, t, same = np.broadcast_arrays(s, t, same)
        draw, covariance = self._draw, self._draws.covariance
        table = covariance.table(draw.kernel, s.ravel(), t.ravel(), same.ravel())
        table = table[:, draw.order[:, None], draw.order] * np.outer(draw.sign, draw.sign)
        return table.reshape(*s.shape, *table.shape[1:])

    def _shared(self, rows: Integers) -> Array:
        """The factors' covariance between the visits of each subject, (n, q, q, k, k)."""
        times = self._times[rows]
        return self._kernel(times[:, :, None], times[:, None], np.eye(rows.shape[1], dtype=bool))

    def _own(self, rows: Integers, which: slice) -> Array:
        """That of some biomarkers' residuals, (n, q, q, biomarkers)."""
        times = self._times[rows]
        parameters = {name: value[which] for name, value in self._draw.residual.items()}
        lags, places = np.unique(np.abs(times[:, :, None] - times[:, None]), return_inverse=True)
        table = np.zeros((len(lags), 1)) + self._residual.variances(parameters)[0]
        if (serial := self._residual.serial(parameters, lags)) is not None:
            table += serial
        own, diagonal = table[places.reshape(*rows.shape, -1)], np.arange(rows.shape[1])
        own[:, diagonal, diagonal] += self.noise[:, which][rows]
        return own

    @abstractmethod
    def covariance(self, rows: Integers, which: slice) -> Array:
        """Of some responses, between the (n, q) visits of n subjects, (responses, n, q, q)."""

    def roots(self, visits: Integers, which: slice) -> Iterator[tuple[Integers, Array]]:
        """Some subjects' places among the visits, and the inverse roots of their covariances."""
        width = len(self.loadings) + self.fit.n_factors**2
        for _, places in equal_sizes(self.fit.study.visit_subjects[visits], width):
            seen = np.moveaxis(~np.isnan(self.values[:, which][visits[places]]), -1, 0)
            both = seen[..., :, None] & seen[..., None, :]
            blocks = np.where(both, self.covariance(visits[places], which), np.eye(places.shape[1]))
            yield places, np.asarray(np.linalg.inv(np.linalg.cholesky(blocks)), dtype=np.float64)

    def whitened(
        self,
        visits: Integers,
        which: slice,
        columns: Array,
        roots: Iterable[tuple[Integers, Array]] | None = None,
    ) -> tuple[Array, Array]:
        """Some responses at these visits, and the columns, once their errors are independent.

        The shapes are (responses, visits) and (responses, visits, columns). `columns` may lack
        the first axis. Both are 0 where a response is missing.
        """
        values = self.values[visits, which].T
        table = np.empty((*values.shape, 1 + columns.shape[-1]))
        table[..., 0], table[..., 1:] = values, columns
        table[np.isnan(values)] = 0.0
        for places, root in roots or self.roots(visits, which):
            table[:, places] = root @ table[:, places]
        return table[..., 0], table[..., 1:]

    def pieces(self, numbers: int) -> Iterator[slice]:
        """The responses, few enough at a time for so many numbers each."""
        step = max(BUDGET // numbers, 1)
        return (slice(first, first + step) for first in range(0, len(self.names), step))


class Biomarkers(Responses):
    """Each biomarker's whole value, whose covariance is its factors' plus its residual's."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.names, self.units = list(fit.study.biomarkers), self._draws.units.spread
        self.cells = self._draws.measurement.cells(fit.study, self._draws.units)
        self.plain_noise = self._residual.variances(self._draw.residual)[1]
        self.values, self.noise = (
            self.cells.values,
            np.tile(self.plain_noise, (len(self._times), 1)),
        )

    def use(self, sites: Sites) -> None:
        self.values = np.where(np.isnan(self.values), np.nan, sites.values)
        self.noise[:] = self.plain_noise * sites.scales + sites.extra

    def covariance(self, rows: Integers, which: slice) -> Array:
        loadings, shared = self.loadings[which], self._shared(rows)
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        total = shared.reshape(*shared.shape[:3], -1) @ outer.T + self._own(rows, which)
        return np.moveaxis(total, -1, 0)


class Factors(Responses):
    """Each factor's unshrunken scores, whose covariance is the kernel plus that of their errors."""

    def __init__(self, fit: Fit, draws: int = DRAWS) -> None:
        super().__init__(fit)
        self._chosen = self._draws.spaced(draws)
        k, given = fit.n_factors, (self._draws, contents(fit).cohort, self._draw)
        self.names, self.units = [f"factor{a + 1}" for a in range(k)], np.ones(k)
        values, self.noise = gaussian_cells(*given)
        self.values, self._scorer = unshrunken_scores(*given, values, self.noise)

    def covariance(self, rows: Integers, which: slice) -> Array:
        factors, step = range(len(self.names))[which], max(BUDGET // (rows.size * rows.shape[1]), 1)
        blocks = np.moveaxis(np.diagonal(self._shared(rows), 0, -2, -1), -1, 0)[which].copy()
        for first in range(0, len(self.loadings), step):
            own = self._own(rows, some := slice(first, first + step))
            for block, a in zip(blocks, factors, strict=True):
                weights = self._scorer.coefficients(rows, a)[..., some]
                block += np.einsum("nig,njg,nijg->nij", weights, weights, own)
        return blocks

    def own_kernels(self, visits: Integers, times: Array) -> Array:
        """Each smooth factor's covariance between visits and scaled times, (k, visits, times)."""
        distinct, places = np.unique(self._times[visits], return_inverse=True)
        each = [
            np.diagonal(self._kernel(distinct, time, False), 0, 1, 2) for time in times[:, None]
        ]
        return np.array(each).T[:, places]

    @cached_property
    def mixing(self) -> Array:
        """Plausible errors in the loadings, each as what it mixes into the factors, (draws, k, k).

        They have the mean square of `results.resampled.scatter`. A fit that was not resampled has
        only its posterior draws.
        """
        refits, spread = contents(self.fit).refits, self._draws.units.spread[:, None]
        if refits is None:
            errors = self._draws.loadings[self._chosen] / spread - self.loadings
        else:
            first, second = (refits.loadings[i::2] / spread - self.loadings for i in (0, 1))
            errors = np.sqrt(2) * np.concatenate([(first - second) / 2, (first + second) / 4])
        roots = np.sqrt(self._scorer.weights.mean(axis=0))[:, None]
        return np.linalg.pinv(roots * self.loadings, 1e-6) @ (roots * errors)
