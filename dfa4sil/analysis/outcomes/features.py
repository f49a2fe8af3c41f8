"""The columns from which an outcome is predicted."""

import json
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.analysis.outcomes import courses
from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.covariates import Covariates
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.study.wording import as_names, check_choice

_SHARED_BLOCKS = ("factors", "levels", "extremes", "gaps")
RISK_BLOCKS, PREDICTOR_BLOCKS = (*_SHARED_BLOCKS, "slopes"), (*_SHARED_BLOCKS, "averages")
# The baseline's one block, in which the fit has no say.
LAST_VALUES = ["last values"]
# A column is held within the range of all but this share of the training rows, at either end.
_TAIL = 0.005
_NODES = 4
# A slope is the change that is forecast over this share of the fitted study's times.
_AHEAD = 0.25


def check_use(use: Any, known: Sequence[str]) -> list[str]:
    names = list(known) if use is None else as_names(use)
    for name in names:
        check_choice("use", name, known)
    if not names:
        raise Dfa4silError(f"use= is empty. Choose from {', '.join(map(repr, known))}.")
    return [name for name in known if name in names]


def _blocks(fit: Fit, views: Views, use: list[str], smooth: bool) -> list[Array]:
    if use == LAST_VALUES:
        return [np.nan_to_num(views.values(fit))]
    scores, levels, spreads = courses.biomarkers(fit, views, smooth)
    if views.alone:
        # With no other visit to steady it, a measured value is best left as it is.
        levels = np.where(np.isnan(values := views.values(fit)), levels, values)
    found = {"factors": scores, "levels": levels, "extremes": levels**2 / 2, "gaps": spreads}
    if "slopes" in use:
        later = attrs.evolve(views, times=views.times + _AHEAD * np.ptp(fit.study.times))
        found["slopes"] = courses.factors(fit, later, smooth)[0] - scores
    if "averages" in use:
        began, total = views.study.times[views.first], np.zeros(levels.shape)
        for share in np.arange(_NODES) / _NODES:
            earlier = attrs.evolve(views, times=began + share * (views.times - began))
            total += courses.biomarkers(fit, earlier, smooth)[1]
        found["averages"] = total / _NODES
    return [found[name] for name in use]


def _raw(fit: Fit, views: Views, covariates: Covariates, use: list[str], smooth: bool) -> Array:
    return np.hstack([covariates.columns(views), *_blocks(fit, views, use, smooth)])


@attrs.frozen(eq=False)
class Features:
    """An intercept and the covariates, which are block 0, and then each block of `use`.

    Attributes:
        smooth: Leave out the factors' nugget, even at the time of a visit.
        bounds: Each column's least value, mean and greatest, (3, columns). A column that did not
            vary in training is dropped.
    """

    covariates: Covariates
    use: list[str]
    smooth: bool
    bounds: Array

    @classmethod
    def learn(
        cls, fit: Fit, views: Views, adjust: list[str], use: list[str], smooth: bool
    ) -> tuple[Self, Array]:
        """The features, and their columns for these views."""
        covariates = Covariates.of(views, adjust)
        x, own = _raw(fit, views, covariates, use, smooth), len(covariates.labels)
        low, high = np.quantile(x, [_TAIL, 1 - _TAIL], axis=0)
        # A covariate goes on acting beyond its range, as it does in any regression.
        low[:own], high[:own] = -np.inf, np.inf
        bounds = np.array([low, x.clip(low, high, out=x).mean(axis=0), high])
        features = cls(covariates, use, smooth, bounds)
        return features, features._centred(x)

    def columns(self, fit: Fit, views: Views) -> Array:
        return self._centred(_raw(fit, views, self.covariates, self.use, self.smooth))

    @property
    def _varies(self) -> np.ndarray:
        return self.bounds[2] - self.bounds[0] > 1e-6

    def _centred(self, x: Array) -> Array:
        """It overwrites x, which may be large."""
        (low, centre, high), found = self.bounds, np.ones((len(x), 1 + self._varies.sum()))
        x.clip(low, high, out=x)
        x -= centre
        x[np.isnan(x)] = 0.0
        found[:, 1:] = x if self._varies.all() else x[:, self._varies]
        return found

    def layout(self, fit: Fit) -> pd.DataFrame:
        """Each column's `name`, `kind` and `block`, but for the intercept."""
        factors = [f"factor{a + 1}" for a in range(fit.n_factors)]
        rows = [(name, "covariate", "levels") for name in self.covariates.labels]
        for block in self.use:
            if block == "factors":
                rows += [(name, "factor", "levels") for name in factors]
            elif block == "slopes":
                rows += [(name, "factor", block) for name in factors]
            else:
                rows += [(name, "biomarker", block) for name in fit.study.biomarkers]
        return pd.DataFrame(rows, columns=["name", "kind", "block"])[self._varies]

    def blocks(self, fit: Fit) -> Integers:
        table = self.layout(fit)
        codes = pd.factorize(table["kind"] + table["block"])[0] + 1
        return np.r_[0, np.where(table["kind"] == "covariate", 0, codes)]

    def importance(self, fit: Fit, effects: Array) -> pd.DataFrame:
        """From `effects_of`, one row for each biomarker, factor and covariate."""
        table = self.layout(fit).assign(weight=effects[0], share=effects[1])
        keys = ["name", "kind"]
        shares = table.pivot_table("share", keys, "block", "sum", fill_value=0.0)
        weights = table[table["block"] == "levels"].groupby(keys)["weight"].sum()
        found = pd.DataFrame({"weight": weights, "share": shares.sum(axis=1)})
        found = found.join(shares[[b for b in (*RISK_BLOCKS, "averages") if b in shares]])
        return found.sort_values("share", ascending=False).reset_index("kind")

    def to_dataset(self) -> xr.Dataset:
        record = {"terms": self.covariates.terms, "use": self.use, "smooth": self.smooth}
        bounds = ("bound", "feature"), self.bounds
        return xr.Dataset({"bounds": bounds}, attrs={"features": json.dumps(record)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        record = json.loads(dataset.attrs["features"])
        bounds = dataset["bounds"].to_numpy()
        return cls(Covariates(record["terms"]), record["use"], record["smooth"], bounds)


def effects_of(x: Array, weights: Array) -> Array:
    """Each centred column's weight for one SD, and its share of xw's variance, (2, columns)."""
    eta = x @ weights
    return np.array([weights * x.std(axis=0), weights * (eta @ x) / (eta @ eta + 1e-300)])
