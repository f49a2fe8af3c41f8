"""The start that the user gives: an earlier fit, or a table of loadings."""

from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.chain import Chain, State
from dfa4sil.inference.checkpoint import digest
from dfa4sil.inference.journal import Journal
from dfa4sil.interfaces import Array, Engine, Hyperparameters, Parameters
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.model.factors.labels import match
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.model.specification import Model, Specification
from dfa4sil.results.contents import contents
from dfa4sil.results.fit import Fit, renumbered
from dfa4sil.start.given import rotation_of
from dfa4sil.start.pilots import first_look
from dfa4sil.study.reading.factor_table import read_loadings


@attrs.frozen(eq=False)
class WarmStart:
    """As much of a chain's state as is known, for the standardised biomarkers of a new fit.

    Attributes:
        label: What the fit's settings record of it.
        loadings: (p, k).
        correlation: Of the factors. A table has only the loadings.
        residual, kernel, mean: An earlier fit's, where the new one has the same plugin.
        ordered: Whether the factors are known to be in the order of the new fit's prior.
    """

    label: str
    loadings: Array
    correlation: Array | None = None
    residual: Parameters | None = None
    kernel: Array | None = None
    mean: Array | None = None
    ordered: bool = False

    @classmethod
    def from_table(cls, table: Any, spec: Specification, k: int) -> Self:
        """From (biomarker, factor) loadings in the study's units."""
        loadings = read_loadings(table, spec.study.biomarkers, k)
        return cls(digest(loadings), loadings / spec.units.spread[:, None])

    @classmethod
    def from_fit(cls, fit: Fit, spec: Specification, k: int) -> Self:
        """From the last draw of `fit` or, for an engine that draws nothing, from its mean."""
        if (fit.study.biomarkers, fit.n_factors) != (spec.study.biomarkers, k):
            raise Dfa4silError(
                f"start= takes a Fit with the same biomarkers and {k} factors. For other "
                "biomarkers, give its table: start=fit.loadings()."
            )
        draws = contents(fit).draws
        draw, spread = draws.draw(draws.count - 1), spec.units.spread

        def same(kind: str) -> bool:
            return fit.settings[kind] == describe_plugin(getattr(spec.plugins, kind))

        if spec.plugins.engine.deterministic:
            draw = draws.centred(draw)
        residual, back = draw.residual, np.argsort(draw.order)
        if not same("residual"):
            noise = fit.posterior["noise_variance"].to_numpy()[-1, -1] / spread**2
            residual = spec.plugins.residual.initial(noise, noise)
        aligned = fit.cross_correlation()["estimate"].to_numpy() * np.outer(draw.sign, draw.sign)
        return cls(
            digest(fit.posterior["loadings"][0, -1]),
            draw.loadings * (draws.units.spread / spread)[:, None],
            aligned[np.ix_(back, back)],
            residual,
            draw.kernel if same("kernel") else None,
            draw.mean if same("mean") else None,
            same("prior"),
        )

    def numbered_as(self, earlier: Fit, result: Fit, roles: FactorRoles) -> Fit:
        """The result with the numbers and signs of `earlier`, as far as a new prior allows.

        The run took over the labels of the earlier kernel, which need not be those that it showed.
        """
        found, shown = (
            draws.loadings.mean(axis=0, dtype=np.float64) / draws.units.spread[:, None]
            for draws in (contents(result).draws, contents(earlier).draws)
        )
        if self.ordered:
            return renumbered(result, *match(found, shown))
        return renumbered(result, *roles.match(found, shown[:, roles.order(shown)]))

    def settled(self, model: Model) -> Self:
        """With a correlation, and with its factors in the order that the model's prior prefers."""
        loadings, correlation = self.loadings, self.correlation
        if correlation is None:
            rotation = rotation_of(loadings, model.process.ragged)
            loadings, correlation = rotation.loadings, rotation.correlation
        labels = np.arange(model.process.k)
        order = labels if self.ordered else model.roles.order(loadings)
        return attrs.evolve(
            self,
            loadings=np.ascontiguousarray(loadings[:, order]),
            correlation=correlation[np.ix_(order, order)],
            # Only its plugin knows which of a kernel's parameters belong to which factor.
            kernel=self.kernel if (order == labels).all() else None,
            mean=None if self.mean is None else self.mean[:, order],
            ordered=True,
        )

    def chain(
        self,
        model: Model,
        engine: Engine,
        rng: np.random.Generator,
        prepare: Callable[[Chain], None],
        journal: Journal,
    ) -> Chain:
        start, process, k = self.settled(model), model.process, model.process.k
        loadings, kernel, mean = start.loadings, start.kernel, start.mean
        if start.residual is None:
            # A chain with a guessed kernel would shear the loadings, so a pilot fits it first.
            pilots = first_look(model, engine, rng, prepare, journal, engine.noise_pooling)[1]
            return pilots.run(rotation_of(loadings, process.ragged))
        if kernel is None:
            assert start.correlation is not None
            kernel = process.covariance.pack(process.covariance.kernel.initial(start.correlation))
        if mean is None:
            mean = np.zeros((process.design.shape[1], k))
        factors = np.zeros((len(process.design), k))
        state = State(factors, loadings, model.prior.initial(loadings), start.residual)
        return Chain(model, state, Hyperparameters(kernel, mean, np.ones(k)), rng)
