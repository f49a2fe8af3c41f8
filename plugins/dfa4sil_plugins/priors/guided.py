"""A prior that ties factors to what is known: pathways, or probabilities of inclusion."""

import os
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np

from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Approximation, Array, Parameters, read_factor_table, read_pathways
from dfa4sil_plugins.priors.spike_slab import SpikeSlab

# As settings, both are nested tuples: (name, members), and (name, ((biomarker, probability), ...)).
Pathways = tuple[tuple[str, tuple[str, ...]], ...]
Inclusion = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]


def _pathways(given: Any) -> Pathways:
    if given is None or (isinstance(given, tuple) and not given):
        return ()
    if isinstance(given, tuple):
        given = dict(given)
    table = read_pathways(given)
    found = {name: tuple(rows) for name, rows in table.groupby("pathway", sort=False)["member"]}
    if isinstance(given, Mapping) and len(found) < len(given):
        raise Dfa4silError("Guided(pathways=) has a pathway with no members, or a name twice.")
    return tuple(found.items())


def _inclusion(given: Any) -> Inclusion:
    if given is None or isinstance(given, tuple):
        return given or ()
    table = read_factor_table(given)
    if len(bad := np.argwhere(((table < 0) | (table > 1)).to_numpy())):
        g, a = bad[0]
        source = os.fspath(given) if isinstance(given, str | os.PathLike) else "Guided(inclusion=)"
        raise Dfa4silError(
            f"{source} has {table.iat[g, a]:g} for {table.index[g]!r} on {table.columns[a]!r}. "
            "A probability is from 0 to 1."
        )
    return tuple((name, tuple(column.dropna().items())) for name, column in table.items())


def _names(given: str | Iterable[object]) -> tuple[str, ...]:
    return tuple(map(str, given)) if isinstance(given, list | tuple) else (str(given),)


def _probability(plugin: Any, field: Any, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise Dfa4silError(f"Guided({field.name}=) must be from 0 to 1, not {value!r}.")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


@attrs.frozen
class Guided(SpikeSlab):
    """Spike-and-slab whose first factors follow pathways or a table, and take their names.

    On such a factor each loading has its own fixed probability of being present. Any further
    factors run free, under the paper's prior. Names are matched whatever their letter case, and
    those that the study lacks are ignored.

    Attributes:
        pathways: A GMT file, a dictionary of members, or a table like `analysis.read_gmt`'s.
        inclusion: Probabilities by biomarker and factor, as a file, DataFrame or DataArray. 0
            rules a loading out. Its factors follow the pathways'.
        use: The pathways or columns to take, in this order. The default is all.
        inside: The probability for a member of a pathway.
        outside: That for any other biomarker, and where the table says nothing.
        biomarkers: The study's. `fit` sets them.
    """

    name = "guided"
    symmetric_hyperprior = True
    pathways: Pathways = attrs.field(default=(), converter=_pathways, kw_only=True, repr=False)
    inclusion: Inclusion = attrs.field(default=(), converter=_inclusion, kw_only=True, repr=False)
    use: tuple[str, ...] = attrs.field(default=(), converter=_names, kw_only=True)
    inside: float = attrs.field(default=0.9, validator=_probability, kw_only=True)
    outside: float = attrs.field(default=0.001, validator=_probability, kw_only=True)
    biomarkers: tuple[str, ...] = attrs.field(
        default=(), converter=_names, kw_only=True, repr=False
    )
    _weights: Array = attrs.field(init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.pathways and self.inside <= self.outside:
            raise Dfa4silError(
                f"Guided(inside={self.inside:g}) must be above outside={self.outside:g}."
            )
        guides = self._guides()
        columns = [self._column(*guide) for guide in guides.items()] if self.biomarkers else []
        weights = np.reshape(columns, (len(columns), len(self.biomarkers))).T
        object.__setattr__(self, "_weights", weights)

    def _guides(self) -> dict[str, dict[str, float]]:
        """Each guided factor's name, and the probabilities that are given for it."""
        guides = {name: dict.fromkeys(members, self.inside) for name, members in self.pathways}
        for name, rows in self.inclusion:
            if name in guides:
                raise Dfa4silError(f"Guided has two factors called {name!r}. Rename one.")
            guides[name] = dict(rows)
        if unknown := [name for name in self.use if name not in guides]:
            raise Dfa4silError(
                f"Guided(use=) names {unknown[0]!r}, which is not among its {len(guides):,} "
                f"pathways and columns, such as {', '.join(map(repr, list(guides)[:5]))}."
            )
        return {name: guides[name] for name in self.use or guides}

    def _column(self, name: str, given: dict[str, float]) -> Array:
        own = set(self.biomarkers)
        loose = {_folded(member): value for member, value in given.items() if member not in own}
        column = np.array([given.get(b, loose.get(_folded(b), np.nan)) for b in self.biomarkers])
        if not (column > 0).any():
            raise Dfa4silError(
                f"{name!r} guides no biomarker of the study: it has "
                f"{', '.join(map(repr, [m for m in given if given[m] > 0][:3])) or 'none'}, and "
                f"the study {', '.join(map(repr, self.biomarkers[:3]))}. Match the names, or "
                "choose others with Guided(use=)."
            )
        return np.where(np.isnan(column), self.outside, column)

    def for_view(self) -> None:  # type: ignore[override]
        """A pathway may span the views."""

    def prepare(self, biomarkers: tuple[str, ...]) -> Self:
        if not self.factor_names():
            warnings.warn(
                "The prior 'guided' has nothing to follow, so all factors run free. Give it "
                "pathways or inclusion, as in Guided(pathways=FILE) or guided:pathways=FILE.",
                Dfa4silWarning,
                stacklevel=2,
            )
        # A fit keeps only the guides that it used, out of what may be a whole database.
        used = self.factor_names()
        return attrs.evolve(
            self,
            pathways=tuple(guide for guide in self.pathways if guide[0] in used),
            inclusion=tuple(guide for guide in self.inclusion if guide[0] in used),
            biomarkers=biomarkers,
        )

    def factor_names(self) -> tuple[str, ...]:
        return tuple(self._guides())

    def _with_fixed_rates(self, parameters: Parameters) -> Parameters:
        """A guided factor has no rate to learn, and reports the mean of its probabilities."""
        rate = parameters["inclusion_rate"].copy()
        rate[: self._weights.shape[1]] = self._weights.mean(axis=0) if self._weights.size else []
        return parameters | {"inclusion_rate": rate}

    def initial(self, loadings: Array) -> Parameters:
        return self._with_fixed_rates(super().initial(loadings))

    def mixture(self, parameters: Parameters) -> tuple[Array, Array]:
        rate, variance = super().mixture(parameters)
        if not self._weights.size:
            return rate, variance
        weight = np.tile(rate, (len(self._weights), 1))
        weight[:, : self._weights.shape[1]] = self._weights
        return weight, variance

    def draw(
        self,
        loadings: Array,
        parameters: Parameters,
        precision: Array,
        score: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Parameters]:
        loadings, parameters = super().draw(loadings, parameters, precision, score, rng)
        return loadings, self._with_fixed_rates(parameters)

    def learn(self, parameters: Parameters, loadings: Approximation) -> tuple[Parameters, float]:
        parameters, density = super().learn(parameters, loadings)
        return self._with_fixed_rates(parameters), density
