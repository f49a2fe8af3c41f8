"""Posterior medians and intervals of what a fit stores."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.factors.labels import match
from dfa4sil.model.specification import design_matrix
from dfa4sil.results.draws import Draws, relabel_matrices
from dfa4sil.results.resampled import widened

_PAIR = ("factor", "other_factor")
_CHUNK = 4_000_000


def probabilities(level: float) -> Array:
    """Those of the estimate, the lower bound and the upper bound."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise Dfa4silError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return np.array([0.5, (1 - level) / 2, (1 + level) / 2])


def as_times(times: Any, label: str = "times") -> Array:
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.array(times, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise Dfa4silError(
            f"{label} must be one or more finite numbers in the study's time unit, not {times!r}."
        )
    return values


def interval_dataset(bounds: Array, coords: dict[str, Any], level: float) -> xr.Dataset:
    """`estimate` and, if `bounds` has three rows, `lower` and `upper`."""
    names = ("estimate", "lower", "upper")
    variables = {name: (tuple(coords), row) for name, row in zip(names, bounds, strict=False)}
    return xr.Dataset(variables, coords, {"level": level} if len(bounds) > 1 else {})


def summarise(draws: np.ndarray, level: float, sampled: bool = True) -> Array:
    """Quantiles over the first axis; only the median for a point estimate."""
    wanted = probabilities(level)[: 3 if sampled else 1]
    flat = draws.reshape(len(draws), -1)
    parts = np.array_split(flat, 1 + min(flat.size // _CHUNK, flat.shape[1] - 1), axis=1)
    bounds = [np.quantile(np.ascontiguousarray(part.T), wanted, axis=1) for part in parts]
    return np.hstack(bounds).astype(np.float64).reshape(-1, *draws.shape[1:])


def _described(draws: Draws, span: float) -> dict[str, Array]:
    """What the kernel says of itself under each draw, aligned."""
    covariance, found = draws.covariance, {}
    described = [
        covariance.kernel.describe(covariance.unpack(vector), span)
        | {"nugget": covariance.nugget(vector)}
        for vector in draws.kernels
    ]
    for name in described[0]:
        values = np.array([quantities[name] for quantities in described])
        if values.ndim == 2:
            values = values[np.arange(draws.count)[:, None] % len(values), draws.order]
        elif values.ndim == 3:
            values = relabel_matrices(values, draws.order, np.ones(draws.order.shape))
        found[name] = values
    return found


def _widened_within_range(bounds: Array, halves: Array, timed: bool, level: float) -> Array:
    """A length of time that is always positive is widened by ratios, and a share stays a share."""
    least, most = min(bounds.min(), halves.min()), max(bounds.max(), halves.max())
    if timed and least > 0:
        return np.array([bounds[0], *np.exp(widened(np.log(bounds), np.log(halves), level))[1:]])
    bounds = widened(bounds, halves, level)
    return bounds.clip(0, 1) if not timed and least >= 0 and most <= 1 else bounds


def kernel_summary(draws: Draws, refits: Draws | None, level: float) -> xr.Dataset:
    span, factors, variables = draws.units.span, np.arange(1, draws.covariance.k + 1), {}
    halves, slower = ({} if refits is None else _described(refits, span * by) for by in (1, 2))
    for name, values in _described(draws, span).items():
        bounds = summarise(values, level, len(draws.kernels) > 1)
        if name in halves:
            timed = not np.array_equal(halves[name], slower[name])
            bounds = _widened_within_range(bounds, halves[name], timed, level)
        for suffix, row in zip(("", "_lower", "_upper"), bounds, strict=False):
            variables[name + suffix] = (_PAIR[: row.ndim], row)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(dict.fromkeys(dataset.dims, factors))


def mean_draws(draws: Draws, times: Array, covariates: pd.DataFrame) -> Array:
    """The factors' mean for each row of `covariates`, aligned, (draws, rows, times, k)."""
    rows, k = np.repeat(np.arange(len(covariates)), len(times)), draws.order.shape[1]
    scaled = np.tile(draws.units.times(times), len(covariates))
    design = design_matrix(draws.plugin("mean"), scaled, covariates.iloc[rows])
    means = np.broadcast_to(draws.means, (draws.count, *draws.means.shape[1:]))
    aligned = np.take_along_axis(means, draws.order[:, None], axis=2) * draws.sign[:, None]
    return (design @ aligned).reshape(draws.count, len(covariates), len(times), k)


def match_to(loadings: xr.DataArray, spread: Array, reference: Any) -> tuple[Integers, Array]:
    """The signed permutation that brings standardised loadings nearest to a reference's."""
    if isinstance(reference, xr.Dataset) and "estimate" in reference:
        reference = reference["estimate"]
    if isinstance(reference, xr.DataArray) and "biomarker" in reference.coords:
        reference = reference.transpose("biomarker", ...).to_pandas()
    if isinstance(reference, pd.DataFrame):
        if "biomarker" in reference:
            reference = reference.set_index("biomarker")
        names = loadings["biomarker"].to_numpy()
        if not reference.index.isin(names).any():
            raise Dfa4silError(
                "The reference must be indexed by biomarker; it has none of the fit's."
            )
        reference = reference.reindex(names).fillna(0.0)
    try:
        values = np.array(reference, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != loadings.shape or not np.isfinite(values).all():
        raise Dfa4silError(
            f"The reference must be a Fit, a truth or finite loadings of shape {loadings.shape} "
            f"(biomarker, factor), not of shape {values.shape}."
        )
    return match(loadings.to_numpy() / spread[:, None], values / spread[:, None])


def relabelled(tree: xr.DataTree, order: Integers, sign: Array) -> xr.DataTree:
    """A tree whose factor a is the old factor `order[a]` times `sign[a]`, in every group."""
    groups = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        for dim in (dim for dim in _PAIR if dim in group.dims):
            group = group.isel({dim: order}).assign_coords({dim: group[dim].to_numpy()})
            for name in {"loadings", "cross_correlation", "sign"} & set(map(str, group)):
                flips = xr.DataArray(sign.astype(group[name].dtype), dims=dim)
                if dim in group[name].dims:
                    group[name] = group[name] * flips
        groups[node.path] = group
    return xr.DataTree.from_dict(groups)
