"""What another method found, in a form that can be scored beside a Fit."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.simulation.parts import numbers
from dfa4sil.study import Study
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import count, listing


def _by_biomarker(label: str, given: Any, low: float = -np.inf, high: float = np.inf) -> Any:
    """A (p, k) DataArray, which has the coordinate `biomarker` if the rows came with names."""
    if isinstance(given, xr.DataArray) and "biomarker" in given.dims and given.ndim == 2:
        given = given.transpose("biomarker", ...).to_pandas()
    values = numbers(f"Estimate({label}=)", given, None, low, high)
    if values.ndim != 2 or 0 in values.shape:
        raise Dfa4silError(f"Estimate({label}=) must be (biomarkers, factors), not {values.shape}.")
    coords: dict[str, Any] = {"factor": np.arange(1, values.shape[1] + 1)}
    if isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        coords["biomarker"] = np.array([as_identifier(name) for name in given.index], dtype=object)
    return xr.DataArray(values, coords, ("biomarker", "factor"))


def _correlation(given: Any, k: int) -> Array:
    matrix = np.atleast_2d(numbers("Estimate(cross_correlation=)", given))
    if matrix.shape != (k, k):
        raise Dfa4silError(
            f"Estimate(cross_correlation=) must have shape {(k, k)}, not {matrix.shape}."
        )
    if np.abs([matrix - matrix.T, np.eye(k) * (matrix - 1)]).max() > 0.01:
        raise Dfa4silError(
            "Estimate(cross_correlation=) must be symmetric, with 1 on its diagonal. Rescale the "
            "factors to unit variance, and multiply the loadings by their standard deviations."
        )
    return matrix


@attrs.frozen(eq=False, repr=False)
class Estimate:
    """The result of a method of your own, for `compare` and `score`.

    Only `loadings` is needed: a score whose input is absent is NaN. The factors may have any
    order and signs, and need not be as many as the truth's. Rows with names are matched by name.
    `loadings()` and `cross_correlation()` answer as a Fit's do, so that one score serves both.

    Attributes:
        loadings: (p, k), in the study's units, for factors of unit variance.
        cross_correlation: (k, k), at lag 0. Give the identity for independent factors.
        inclusion: The probability that each loading is present, (p, k). By default a loading is
            present unless it is exactly 0.
        lower: The lower ends of the loadings' 95% intervals, (p, k).
        upper: Their upper ends.
        factors: (visits, k), in the order of the study's rows. For a design with `truth_times`,
            trajectories are scored at those, and it must be (subjects, times, k).
        details: Anything else, for scores of your own.
        study: The study that was fitted. `compare` fills it in.
    """

    _loadings: Any
    _cross_correlation: Any = None
    _inclusion: Any = attrs.field(default=None, kw_only=True)
    _lower: Any = attrs.field(default=None, kw_only=True)
    _upper: Any = attrs.field(default=None, kw_only=True)
    factors: Any = attrs.field(default=None, kw_only=True)
    details: Any = attrs.field(default=None, kw_only=True)
    study: Study | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self._loadings is None:
            raise Dfa4silError("An Estimate needs loadings, (biomarkers, factors).")
        for name, given in self._tables.items():
            limits = (0, 1) if name == "inclusion" else ()
            object.__setattr__(self, f"_{name}", _by_biomarker(name, given, *limits))
        if self.factors is not None:
            object.__setattr__(self, "factors", numbers("Estimate(factors=)", self.factors))
        if self._cross_correlation is not None:
            matrix = _correlation(self._cross_correlation, self.n_factors)
            object.__setattr__(self, "_cross_correlation", matrix)
        shape, k = self._loadings.shape, self.n_factors
        for name, table in self._tables.items():
            if table.shape != shape:
                raise Dfa4silError(
                    f"Estimate({name}=) has shape {table.shape}, and the loadings {shape}."
                )
        if (self._lower is None) != (self._upper is None):
            raise Dfa4silError("An Estimate takes both `lower` and `upper`, or neither.")
        if self.factors is not None and self.factors.shape[1:][-1:] != (k,):
            raise Dfa4silError(
                f"Estimate(factors=) must have {count(k, 'column')}, as the loadings do, not the "
                f"shape {self.factors.shape}."
            )

    def __repr__(self) -> str:
        p, k = self._loadings.shape
        return f"<Estimate of {count(k, 'factor')} on {count(p, 'biomarker')}>"

    @property
    def _tables(self) -> dict[str, xr.DataArray]:
        names = ("loadings", "inclusion", "lower", "upper")
        return {name: table for name in names if (table := getattr(self, f"_{name}")) is not None}

    @property
    def n_factors(self) -> int:
        """k."""
        return self._loadings.shape[1]

    def loadings(self) -> xr.Dataset:
        """`estimate`, `inclusion`, and any `lower` and `upper`, over (biomarker, factor)."""
        tables = {"inclusion": (self._loadings != 0).astype(float)} | self._tables
        return xr.Dataset({"estimate": tables.pop("loadings")} | tables).copy(deep=True)

    def cross_correlation(self) -> xr.Dataset:
        """`estimate`, over (factor, other_factor). It is NaN if none was given."""
        k, given = self.n_factors, self._cross_correlation
        values = np.full((k, k), np.nan) if given is None else np.array(given)
        coords = dict.fromkeys(("factor", "other_factor"), np.arange(1, k + 1))
        return xr.Dataset({"estimate": (tuple(coords), values)}, coords)

    def _named(self, biomarkers: np.ndarray) -> Self:
        """With these rows. A table without names has the order of the loadings as given."""
        if len(self._loadings) != len(biomarkers):
            raise Dfa4silError(
                f"The Estimate's loadings have shape {self._loadings.shape}, but the study has "
                f"{count(len(biomarkers), 'biomarker')}. Give one row to each."
            )
        given = self._loadings.indexes.get("biomarker", biomarkers)
        changes: dict[str, Any] = {}
        for name, table in self._tables.items():
            own = np.asarray(table.indexes.get("biomarker", given))
            if absent := sorted(set(biomarkers) - set(own)):
                raise Dfa4silError(
                    f"Estimate({name}=) has no row named {listing(absent, 3)}. Name the rows as "
                    "`study.biomarkers`, or give a plain array in that order."
                )
            changes[name] = table.assign_coords(biomarker=own).sel(biomarker=biomarkers)
        return attrs.evolve(self, **changes)

    def _relabelled(self, order: Integers, sign: Array) -> Self:
        """With the old factor `order[a]`, times `sign[a]`, as factor a."""
        tables = {name: t.copy(data=t.to_numpy()[:, order]) for name, t in self._tables.items()}
        changes: dict[str, Any] = {**tables, "loadings": tables["loadings"] * sign}
        if "lower" in tables:
            ends = tables["lower"] * sign, tables["upper"] * sign
            changes |= {"lower": np.minimum(*ends), "upper": np.maximum(*ends)}
        if self._cross_correlation is not None:
            matrix = self._cross_correlation[np.ix_(order, order)]
            changes["cross_correlation"] = matrix * np.outer(sign, sign)
        if self.factors is not None:
            changes["factors"] = self.factors[..., order] * sign
        return attrs.evolve(self, **changes)
