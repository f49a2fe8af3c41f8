"""The factors' cross-correlations: at a lag, at a time, or pooled over the study."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.factors.covariance import Covariance, generic_direction, spread_pairs
from dfa4sil.results.contents import Contents
from dfa4sil.results.cross_loadings import spanning_rotations
from dfa4sil.results.draws import Draws, relabel_matrices
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import as_times, interval_dataset, summarise
from dfa4sil.runtime.arguments import check_amount

_MOST_TIMES, _MOST_KERNELS = 400, 20


def change_over_time(
    covariance: Covariance, kernels: Array, order: Integers, sign: Array, times: Array
) -> Array | None:
    """How far each lag-0 correlation ranges over the visits, (k, k); None if C is stationary.

    `kernels` has one row, or one for each row of `order` and `sign`. `times` are scaled.
    """
    times = np.unique(times)
    times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
    if covariance.stationary:
        if not covariance.checked_at(times, times, kernels[-1:]).stationary:
            raise Dfa4silError(
                f"The kernel {covariance.kernel.name!r} depends on the time itself at its fitted "
                "parameters, but not near its start, and so was fitted as stationary. Give its "
                "class `varies_with_time = True`."
            )
        return None
    picks = np.linspace(0, len(order) - 1, _MOST_KERNELS).astype(int)
    native = np.array([covariance.at_times(kernels[i % len(kernels)], 0.0, times) for i in picks])
    aligned = [relabel_matrices(one, order[picks], sign[picks]) for one in native.swapaxes(0, 1)]
    return np.ptp(np.median(aligned, axis=1), axis=0)


def stored_change(tree: xr.DataTree, draws: Draws) -> Array | None:
    """`change_over_time` of a fit. Where it is absent, as in format 1, the kernel is asked."""
    if "correlation_change" in tree["estimate"]:
        return tree["estimate"]["correlation_change"].to_numpy()
    times = draws.units.times(tree["constant_data"]["model_time"].to_numpy())
    try:
        return change_over_time(draws.covariance, draws.kernels, draws.order, draws.sign, times)
    except Dfa4silError:
        return None


def pooling_note(change: Array) -> str:
    """What to say beside correlations that are pooled over time."""
    note = "The kernel changes with time, and these correlations are pooled over the study."
    a, b = sorted(np.unravel_index(change.argmax(), change.shape))
    if change[a, b] >= 0.005:
        note += f" That of factors {a + 1} and {b + 1} at lag 0 moves by {change[a, b]:.2f}."
    return note + " cross_correlation(at=) gives them at one time."


def _draws_at(group: Any, draws: Draws, lag: float, time: float | None) -> Array:
    """Corr(y_a(t + lag), y_b(t)) for each draw, aligned, (draws, k, k). `group` has it at lag 0."""
    if lag == 0 and time is None:
        # Stored, so that it answers without the kernel's plugin.
        stored = group["cross_correlation"].to_numpy()
        return stored.reshape(-1, *stored.shape[-2:])
    covariance, lag = draws.covariance, lag / draws.units.span
    if time is None:
        native = [covariance.at_lag(kernel, lag) for kernel in draws.kernels]
    else:
        scaled = draws.units.times(np.array([time]))
        native = [covariance.at_times(kernel, lag, scaled)[0] for kernel in draws.kernels]
    return relabel_matrices(np.array(native), draws.order, draws.sign)


def is_symmetric(covariance: Covariance, kernel: Array) -> bool:
    """Whether Cov(a at s, b at t) is Cov(b at s, a at t), here and at parameters nearby."""
    nearby = kernel + 0.3 * generic_direction(len(kernel))
    tables = np.array([covariance.raw(vector, *spread_pairs()) for vector in (kernel, nearby)])
    return covariance.k > 1 and np.allclose(tables, tables.mT, rtol=1e-9, atol=1e-12)


def cross_correlation(
    held: Contents, lag: ArrayLike, at: ArrayLike | None, cross_loadings: float | None, level: float
) -> xr.Dataset:
    """See `Fit.cross_correlation`."""
    tree, draws, refits = held.tree, held.draws, held.refits
    lags, times = as_times(lag, "lag"), [None] if at is None else as_times(at, "at").tolist()
    sampled, factors = "cross_correlation" in tree["posterior"], tree["posterior"]["factor"].data

    def summary(lag: float, time: float | None) -> Array:
        values = _draws_at(tree["posterior" if sampled else "estimate"], draws, lag, time)
        found = summarise(values, level, sampled)
        if refits is None:
            return found
        return widened(found, _draws_at(tree["resampling"], refits, lag, time), level).clip(-1, 1)

    bounds = [[summary(one, time) for one in lags] for time in times]
    if cross_loadings is not None:
        size = check_amount("cross_loadings", cross_loadings)
        loadings = draws.loadings.mean(axis=0, dtype=np.float64) / draws.units.spread[:, None]
        for time, by_lag in zip(times, bounds, strict=True):
            at_zero = summary(0.0, time)[0]
            by_lag[:] = [spanning_rotations(one, at_zero, loadings, size) for one in by_lag]
    coords = {"time": times, "lag": lags, "factor": factors, "other_factor": factors}
    result = interval_dataset(np.moveaxis(np.array(bounds), 2, 0), coords, level)
    single = [dim for dim, given in (("time", at), ("lag", lag)) if not np.ndim(given)]  # type: ignore[arg-type]
    result = result.isel(dict.fromkeys(single, 0), drop=True)
    if at is None and (change := stored_change(tree, draws)) is not None:
        result.attrs["note"] = pooling_note(change)
    if cross_loadings is not None:
        result.attrs["cross_loadings"] = size
        if not sampled and refits is None:
            del result.attrs["level"]  # a range, with no sampling error in it
    if lags.any() and is_symmetric(draws.covariance, draws.kernels[-1]):
        result.attrs["symmetry_note"] = (
            f"Under the kernel {draws.covariance.kernel.name!r}, a correlation is the same at "
            "opposite lags by construction, so these cannot show that one factor leads another. "
            "analysis.lead_lag tests that."
        )
    return result
