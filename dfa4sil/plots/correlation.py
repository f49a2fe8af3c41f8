"""How the factors move together, and what curves their kernel makes."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Kernel, Parameters
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.specification import prepared_kernel
from dfa4sil.plots import canvas, marks
from dfa4sil.plots.structure import write_cells
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import is_unstable
from dfa4sil.results.summaries import as_times
from dfa4sil.runtime.arguments import check_count

_MOST_PAIRS = 6
_MOST_WIDE_BANDS = 3
_CURVE_TIMES = 100


def _when(found: xr.Dataset, at: float | None) -> str:
    """The time that these correlations hold for, where that needs saying."""
    if np.ndim(at):  # type: ignore[arg-type]
        raise Dfa4silError("at= takes one time here. For several, use correlation_by_time.")
    if at is not None:
        return f"at t = {at:g}"
    return "pooled over time" if "note" in found.attrs else ""


def _strongest(
    fit: Fit, found: xr.Dataset, dim: str, wanted: list[int]
) -> tuple[str, list[tuple[int, int]]]:
    """A heading, and the pairs whose correlations get largest along `dim`, stable ones first."""
    strength, unstable = abs(found["estimate"]).max(dim).to_numpy(), is_unstable(fit)
    strength = strength - 2 * (unstable[:, None] | unstable)
    pairs = sorted(combinations(wanted, 2), key=lambda pair: -strength[pair[0] - 1, pair[1] - 1])
    part = f", strongest {_MOST_PAIRS} of {len(pairs)} pairs" if len(pairs) > _MOST_PAIRS else ""
    return f"Between factors{part}", pairs[:_MOST_PAIRS]


def _first(fit: Fit, wanted: list[int]) -> tuple[str, list[tuple[int, int]]]:
    """A heading, and as many autocorrelations as have a colour each, stable ones first."""
    shown = sorted(wanted, key=lambda a: is_unstable(fit)[a - 1])[: len(canvas.COLOURS)]
    part = f", {len(shown)} of {len(wanted)}" if len(shown) < len(wanted) else ""
    return f"Each factor with itself{part}", [(a, a) for a in wanted if a in shown]


def _draw_pairs(
    axes: Axes, fit: Fit, found: xr.Dataset, dim: str, pairs: list[tuple[int, int]]
) -> None:
    for j, ((a, b), colour) in enumerate(zip(pairs, canvas.colours(len(pairs)), strict=True)):
        curve = found.sel(factor=a, other_factor=b)
        curve = curve.isel({dim: curve[dim] >= 0}) if a == b else curve
        name = ", ".join(marks.number(fit, one) for one in dict.fromkeys((a, b)))
        dashes = canvas.DASHES[j % len(canvas.DASHES)]
        axes.plot(curve[dim], curve["estimate"], color=colour, linestyle=dashes, label=name)
        if "lower" in curve and (contents(fit).refits is None or len(pairs) <= _MOST_WIDE_BANDS):
            bounds = curve["lower"], curve["upper"]
            axes.fill_between(curve[dim], *bounds, color=colour, alpha=0.15, lw=0)
    canvas.zero_line(axes)


def cross_correlation(
    fit: Fit, lag: float = 0, *, at: float | None = None, ax: Any = None
) -> Figure:
    """A heatmap of Corr(row's factor at t + lag, column's factor at t), with t = `at` if given."""
    check_fit(fit)
    if np.ndim(lag):
        raise Dfa4silError("A heatmap takes one lag. For several, use correlation_by_lag.")
    found = fit.cross_correlation(lag, at=at)
    values, k, when = found["estimate"].to_numpy(), fit.n_factors, _when(found, at)
    side = float(np.clip(1.8 + 0.45 * k, 2.6, 8.2)) + 0.9 * any(fit.factor_names)
    figure, (axes,) = canvas.panels(ax, size=(side + 1.4, side - 0.2))
    image = axes.imshow(values, cmap=canvas.DIVERGING, vmin=-1, vmax=1, interpolation="none")
    marks.ticks(axes.xaxis, fit, "Factor at t" if lag else "Factor")
    later = f" at t {'+' if lag > 0 else '−'} {abs(lag):g}" if lag else ""
    marks.ticks(axes.yaxis, fit, f"Factor{later}")
    if when:
        canvas.title(axes, when.capitalize())
    if k <= 15:
        write_cells(axes, values, 1.0)
    figure.colorbar(image, ax=axes, shrink=0.85, label="Correlation")
    return figure


def correlation_by_lag(
    fit: Fit,
    factors: Any = None,
    *,
    lags: Any = None,
    at: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Figure:
    """Cross-correlations against the lag, for the six strongest pairs, then autocorrelations.

    The curve "a, b" is Corr(a at t + lag, b at t), so a peak at a positive lag means that b leads.
    Most kernels make these curves symmetric, and the figure then says so.
    Stable factors are preferred. There are bands if the engine sampled the kernel. Those of a
    resampled fit are wide, and are drawn in a panel of up to three curves.

    Args:
        fit: The fitted model.
        factors: Their numbers, from 1. The default is all.
        lags: In the study's unit. The default reaches as far as nine in ten subjects are followed.
        at: The time t, for a kernel that changes with time. The default pools over the study.
        level: The probability within the bands.
        ax: Two Axes, or one for the first panel alone.
    """
    wanted, study = canvas.chosen_factors(fit, factors), fit.study
    if lags is None:
        spans = study.times[study.offsets[1:] - 1] - study.times[study.offsets[:-1]]
        reach = np.quantile(spans, 0.9) or spans.max() or 1.0
        # Just off 0, where the nugget makes an autocorrelation jump to 1.
        lags = reach * np.where(steps := np.arange(-30, 31), steps, 1e-6) / 30
    lags = np.unique(as_times(lags, "lags"))
    found = fit.cross_correlation(lags, at=at, level=level)
    when = _when(found, at)
    views = [_strongest(fit, found, "lag", wanted)] if len(wanted) > 1 else []
    views.append(_first(fit, wanted))
    figure, axes = canvas.panels(ax, canvas.room(ax, len(views)), columns=2, size=(5.5, 3.0))
    for one, (heading, drawn) in zip(axes, views, strict=False):
        _draw_pairs(one, fit, found, "lag", drawn)
        canvas.zero_line(one, vertical=True)
        canvas.title(one, heading + marks.key(fit, drawn))
        unit = "days" if study.origins is not None else canvas.time_label(study)
        one.set(xlabel=f"Lag ({unit})", ylabel=f"Correlation {when}".strip())
        canvas.legend_beside(one, *one.get_legend_handles_labels(), ax is None)
    if len(views) > 1 and "symmetry_note" in found.attrs:
        note = "Symmetric by construction: see analysis.lead_lag"
        axes[0].set_xlabel(f"{axes[0].get_xlabel()}\n{note}")
    return figure


def correlation_by_time(
    fit: Fit, factors: Any = None, *, times: Any = None, level: float = 0.95, ax: Any = None
) -> Figure:
    """Lag-0 cross-correlations against time, for the six strongest pairs.

    They are level unless the kernel changes with time. There are bands if the engine sampled it.

    Args:
        fit: The fitted model.
        factors: Their numbers, from 1. The default is all.
        times: In the study's unit. The default is an even grid over the study.
        level: The probability within the bands.
        ax: One Axes.
    """
    wanted, study = canvas.chosen_factors(fit, factors), fit.study
    if len(wanted) < 2:
        raise Dfa4silError("A cross-correlation needs two factors.")
    if times is None:
        times = np.linspace(study.times.min(), study.times.max(), _CURVE_TIMES)
    found = fit.cross_correlation(at=np.unique(as_times(times)), level=level)
    heading, pairs = _strongest(fit, found, "time", wanted)
    figure, (axes,) = canvas.panels(ax, size=(6.5, 3.0))
    _draw_pairs(axes, fit, found, "time", pairs)
    canvas.title(axes, heading + marks.key(fit, pairs))
    axes.set(xlabel=canvas.time_label(study), ylabel="Correlation", ylim=(-1, 1))
    canvas.legend_beside(axes, *axes.get_legend_handles_labels(), ax is None)
    return figure


def kernel_draws(
    kernel: Fit | Kernel | str = "cp",
    *,
    n_factors: int = 2,
    correlation: float = 0.5,
    parameters: Parameters | None = None,
    time_span: float = 1.0,
    draws: int = 3,
    seed: int = 0,
    ax: Any = None,
) -> Figure:
    """A panel for each imagined subject, whose factors are drawn from a kernel about a mean of 0.

    Args:
        kernel: A fit, for its estimated kernel and its own factors and times; or a kernel's name
            or instance, to which the next four arguments apply.
        n_factors: k.
        correlation: That of every pair of factors, which is passed to the kernel's `initial`.
        parameters: Values to use in place of those from `initial`.
        time_span: The length of the time axis.
        draws: The number of panels.
        seed: Fixes the curves.
        ax: One Axes for each draw.
    """
    count = canvas.room(ax, check_count("draws", draws, 1))
    rng = np.random.default_rng(check_count("seed", seed, 0))
    scaled = np.linspace(0, 1, _CURVE_TIMES)
    if isinstance(kernel, Fit):
        stored = contents(kernel).draws
        picked = [stored.draw(int(index)) for index in rng.integers(stored.count, size=count)]
        curves = [
            _curve(stored.covariance, draw.kernel, scaled, rng)[:, draw.order] * draw.sign
            for draw in picked
        ]
        times = stored.units.origin + stored.units.span * scaled
        label = canvas.time_label(kernel.study)
    else:
        covariance, vector = _unfitted(kernel, n_factors, correlation, parameters, time_span)
        curves = [_curve(covariance, vector, scaled, rng) for _ in range(count)]
        times, label = time_span * scaled, "Time"
    figure, axes = canvas.panels(ax, count, columns=3, size=(4.0, 2.5), sharex=True, sharey=True)
    colours = canvas.colours(curves[0].shape[1])
    for j, (one, curve) in enumerate(zip(axes, curves, strict=True)):
        for a, colour in enumerate(colours):
            dashes = canvas.DASHES[a % len(canvas.DASHES)]
            name = marks.heading(kernel, a + 1) if isinstance(kernel, Fit) else f"Factor {a + 1}"
            one.plot(times, curve[:, a], color=colour, linestyle=dashes, label=name)
        canvas.title(one, f"Draw {j + 1}")
    canvas.label_edges(axes, label, "Factor (SD)", ax is None)
    canvas.legend(axes, list(axes[0].lines), ax is None)
    return figure


def _unfitted(
    choice: Any, n_factors: int, correlation: float, parameters: Parameters | None, span: float
) -> tuple[Covariance, Array]:
    kernel = prepared_kernel(resolve(Kernel, choice), 0.0, span)  # type: ignore[type-abstract]
    k = check_count("n_factors", n_factors, 1)
    if not (least := -1 / max(k - 1, 1)) < correlation < 1:
        raise Dfa4silError(f"With {k} factors, correlation must be between {least:.2f} and 1.")
    values = kernel.initial(correlation + (1 - correlation) * np.eye(k))
    for name, value in (parameters or {}).items():
        try:
            values[name] = np.broadcast_to(np.asarray(value, dtype=float), np.shape(values[name]))
        except (KeyError, ValueError):
            shapes = {name: np.shape(value) for name, value in values.items()}
            raise Dfa4silError(
                f"parameters[{name!r}] does not suit the kernel {kernel.name!r}, whose parameters "
                f"have the shapes {shapes}."
            ) from None
    covariance = Covariance(kernel, k)
    return covariance, covariance.pack(values)


def _curve(covariance: Covariance, vector: Array, times: Array, rng: np.random.Generator) -> Array:
    """One draw of the k factors without their nugget, (times, k)."""
    m, k = len(times), covariance.k
    table = covariance.table(vector, np.repeat(times, m), np.tile(times, m), np.zeros(m * m, bool))
    matrix = table.reshape(m, m, k, k).transpose(0, 2, 1, 3).reshape(m * k, m * k)
    # A smooth kernel's matrix is singular but for rounding, so it has no Cholesky factor.
    values, vectors = np.linalg.eigh(matrix)
    return (vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(m * k))).reshape(m, k)
