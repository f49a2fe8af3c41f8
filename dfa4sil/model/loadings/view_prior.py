"""A prior applied to each view apart, so that a wide view does not set a narrow one's sparsity."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.interfaces import Approximation, Array, Integers, Parameters, Prior
from dfa4sil.interfaces.plugin import vouches_for
from dfa4sil.study.wording import warn


def check_views(prior: Prior, views: Sequence[str]) -> None:
    """Warn if a prior will be one for all views, where its parent has one for each."""
    if len(set(views)) > 1 and not vouches_for(prior, "for_view") and prior.for_view() is not None:
        warn(
            f"{type(prior).__name__} has methods of its own but no `for_view`, so one prior serves "
            "all views, where its parent class has one for each. Define `for_view` to return "
            "`self` for a prior in each view, or None for one in all."
        )


def prior_by_view(prior: Prior, views: Sequence[str]) -> Prior:
    """`views` has each biomarker's."""
    own = prior.for_view() if vouches_for(prior, "for_view") else None
    if own is None or len(set(views)) < 2:
        return prior
    rows = [np.flatnonzero(np.array(views) == view) for view in dict.fromkeys(views)]
    shapes = {name: np.shape(value) for name, value in own.initial(np.ones((3, 2))).items()}
    return ViewPrior(own, rows, shapes)


@attrs.frozen(eq=False)
class ViewPrior(Prior):
    """The views' parameters side by side: by biomarker as they are, and the others as (views, k).

    Attributes:
        rows: Each view's biomarkers.
        shapes: Those of the parameters for 3 biomarkers and 2 factors.
    """

    symmetric_hyperprior = True
    own: Prior
    rows: list[Integers]
    shapes: dict[str, tuple[int, ...]]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.own.name

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.own.dense

    def _views(self, parameters: Parameters) -> Iterator[tuple[Integers, Parameters]]:
        for view, rows in enumerate(self.rows):
            places: dict[tuple[int, ...], Any] = {(): (view, 0, ...), (2,): view}
            yield (
                rows,
                {
                    name: parameters[name][places.get(shape, rows)]
                    for name, shape in self.shapes.items()
                },
            )

    def _by_biomarker(self, parts: Sequence[Any], tail: tuple[int, ...]) -> Array:
        whole = np.empty((sum(map(len, self.rows)), *tail))
        for rows, part in zip(self.rows, parts, strict=True):
            whole[rows] = part
        return whole

    def _joined(self, parts: Sequence[Parameters], k: int) -> Parameters:
        return {
            name: self._by_biomarker([part[name] for part in parts], (k,) * len(shape[1:]))
            if shape[:1] == (3,)
            else np.array([part[name] * np.ones(k) for part in parts])
            for name, shape in self.shapes.items()
        }

    def _tables(self, parts: list[Any], tail: tuple[int, ...]) -> tuple[Array, Array]:
        weights, variances = (self._by_biomarker(one, tail) for one in zip(*parts, strict=True))
        return weights, variances

    def _width(self, parameters: Parameters) -> int:
        return next(
            parameters[name].shape[1] for name, shape in self.shapes.items() if shape != (3,)
        )

    def initial(self, loadings: Array) -> Parameters:
        """Every view starts as the whole table would: a narrow one says little on its own."""
        whole, ones = self.own.initial(loadings), np.ones((len(self.rows), loadings.shape[1]))
        return {
            name: whole[name] if shape[:1] == (3,) else whole[name] * ones
            for name, shape in self.shapes.items()
        }

    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        drawn = [
            self.own.draw(loadings[rows], own, precision[rows], score[rows], rng)
            for rows, own in self._views(parameters)
        ]
        (new, learnt), k = zip(*drawn, strict=True), loadings.shape[1]
        return self._by_biomarker(new, (k,)), self._joined(learnt, k)

    def mixture(self, parameters: Parameters) -> tuple[Array, Array] | None:
        parts = [self.own.mixture(own) for _, own in self._views(parameters)]
        return None if parts[0] is None else self._tables(parts, (self._width(parameters),))

    def slab(self) -> tuple[str, float, float] | None:
        return self.own.slab()

    def included(self, loadings: Array) -> NDArray[np.bool_]:
        return self.own.included(loadings)

    def components(self, parameters: Parameters) -> tuple[Array, Array] | None:
        parts = [self.own.components(own) for _, own in self._views(parameters)]
        if parts[0] is None:
            return None
        return self._tables(parts, (self._width(parameters), np.broadcast(*parts[0]).shape[-1]))

    def learn(
        self, parameters: Parameters, loadings: Approximation
    ) -> tuple[Parameters, float] | None:
        learnt, density = [], 0.0
        for rows, own in self._views(parameters):
            parts = (loadings.shares[rows], loadings.centres[rows], loadings.spreads[rows])
            if (found := self.own.learn(own, Approximation(*parts, 0.0))) is None:
                return None
            learnt.append(found[0])
            density += found[1]
        return self._joined(learnt, loadings.shares.shape[1]), density
