"""Whether the model describes the data: residuals, variance components and simulated replicates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtri

from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.residuals import worst_cells
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.plots import canvas
from dfa4sil.plots.units import scale_label
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.runtime.arguments import check_count
from dfa4sil.simulation import simulate

_QUANTILES = np.array([0.1, 0.5, 0.9])
_NAMED, _DOTS, _BARS, _PANELS = 5, 1000, 30, 4
_SIMULATED = canvas.COLOURS[5]
_COLOURS = (*canvas.COLOURS[1:3], canvas.BLUE, canvas.COLOURS[5], canvas.COLOURS[4], canvas.PALE)


def _bins(x: Array, each: int = 40, most: int = 10) -> list[Integers]:
    """The positions in each of some equally full stretches of x. Ties stay together."""
    ranks = np.searchsorted(np.sort(x), x) * np.clip(len(x) // each, 1, most) // len(x)
    return [np.flatnonzero(ranks == rank) for rank in np.unique(ranks)]


def residuals(fit: Fit, *, ax: Any = None) -> Figure:
    """`Fit.residuals`: a normal quantile plot that names the worst, then by time and by prediction.

    The last two panels follow the 10th, 50th and 90th percentiles, which should keep to the grey
    lines. A fan against the prediction asks for a logarithm, and a bend in time for a trend.

    Args:
        fit: The fitted model.
        ax: Three Axes, or fewer for the first panels.
    """
    check_fit(fit)
    held, study = contents(fit), fit.study
    found, expected = held.residuals
    seen = np.isfinite(found)
    figure, axes = canvas.panels(ax, canvas.room(ax, 3), columns=3, size=(3.6, 3.0))
    _draw_quantiles(axes[0], fit, np.sort(found[seen]))
    times = np.broadcast_to(study.times[:, None], found.shape)
    predicted = held.draws.measurement.standardised(
        held.draws.units, expected, study, np.arange(study.n_visits)
    )
    views = [
        (times, canvas.time_label(study), "By time"),
        (predicted, "Predicted value (SD)", "By prediction"),
    ]
    for one, (x, label, heading) in zip(axes[1:], views, strict=False):
        x, y = x[seen], found[seen]
        bins = _bins(x, 100)
        curves = [np.quantile(y[rows], _QUANTILES) for rows in bins]
        one.plot([np.median(x[rows]) for rows in bins], curves, "o-", color=canvas.BLUE, ms=3)
        for height in ndtri(_QUANTILES):
            one.axhline(height, color=canvas.PALE, linewidth=1, zorder=0)
        one.set(xlabel=label, ylabel="Residual: percentiles 10, 50, 90")
        canvas.title(one, heading)
    return figure


def _draw_quantiles(axes: Axes, fit: Fit, ordered: Array) -> None:
    n = len(ordered)
    normal = ndtri((np.arange(n) + 0.5) / n)
    # Evenly along the axis, which keeps every point of the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _DOTS)))
    axes.plot(normal[shown], ordered[shown], "o", color=canvas.BLUE, ms=2.5, rasterized=True)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    worst = worst_cells(fit, _NAMED)
    places = normal[np.searchsorted(ordered, worst["residual"])]
    axes.plot(places, worst["residual"], "o", color=canvas.ORANGE, ms=4)
    who, when = (
        canvas.plain(name, 8) for name in (fit.study.subject_column, fit.study.time_column)
    )
    lines = [
        f"{row.residual:+.1f} ".replace("-", "−")
        + f"{canvas.plain(row.biomarker, 14)}: {who} {canvas.plain(row.subject, 9)}, "
        + f"{when} {row.time:.4g}"
        for row in worst.itertuples()
    ]
    low, high = axes.get_ylim()
    axes.set(xlabel="Normal quantile", ylabel="Residual", ylim=(low, max(high, -1.6 * low)))
    style: dict[str, Any] = {"fontsize": 7.5, "color": canvas.ORANGE, "va": "top"}
    axes.text(0.03, 0.99, "\n".join(lines), transform=axes.transAxes, **style)
    canvas.title(axes, "All values, and the worst")


def variance_components(fit: Fit, *, ax: Any = None) -> Figure:
    """`Fit.variance_components` as bars. Of many biomarkers, an even selection is shown.

    Args:
        fit: The fitted model.
        ax: One Axes.
    """
    check_fit(fit)
    shares = fit.variance_components().to_dataframe("share")["share"].unstack(sort=False)
    shares, p = shares.sort_values("factors", ascending=False), len(shares)
    shown = shares.iloc[np.linspace(0, p - 1, min(p, _BARS)).round().astype(int)]
    figure, (axes,) = canvas.panels(ax, size=(7.5, 0.6 + 0.2 * len(shown)))
    rows, starts = np.arange(len(shown)), shown.cumsum(axis=1) - shown
    bars = [
        axes.barh(rows, shown[name], left=starts[name], color=colour, label=name.capitalize())
        for name, colour in zip(shares, _COLOURS, strict=True)
        if shares[name].max() > 1e-9
    ]
    axes.set_yticks(rows, [canvas.plain(name, 26) for name in shown.index], fontsize=8)
    part = f", for {len(shown)} of {p:,} biomarkers" if len(shown) < p else ""
    axes.set(xlabel=f"Share of variance{part}", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    canvas.legend([axes], bars, ax is None)
    return figure


def posterior_predictive(
    fit: Fit, biomarkers: Any = None, *, replicates: int = 19, seed: int = 0, ax: Any = None
) -> Figure:
    """The data among studies simulated from the fit, with the same visits and gaps.

    Above is each biomarker's distribution function. Below are its 10th, 50th and 90th percentiles
    in time, in the range of the replicates', which one point in ten leaves by chance.

    Args:
        fit: The fitted model.
        biomarkers: Their names. The default is the four whose distributions are missed most.
        replicates: The number of simulated studies.
        seed: Fixes them.
        ax: Two Axes for each biomarker: the upper row, and then the lower; or fewer, for the
            first panels.
    """
    check_fit(fit)
    study, count = fit.study, check_count("replicates", replicates, 2)
    seeds = np.random.default_rng(check_count("seed", seed, 0)).integers(2**32, size=count)
    if biomarkers is not None and not canvas.as_list(biomarkers):
        raise Dfa4silError("biomarkers is empty. Give at least one name, or leave it out.")
    names = study.biomarkers
    names = names if biomarkers is None else study.select(biomarkers=biomarkers).biomarkers
    columns = np.array([study.biomarkers.index(name) for name in names])
    if not len(columns := columns[np.isfinite(study.values[:, columns]).any(axis=0)]):
        raise Dfa4silError("None of these biomarkers has a value to check.")
    if biomarkers is None:
        # From a few replicates, so that all of them need not be held for all biomarkers.
        few = np.array([simulate(fit, seed=int(one))[0].values for one in seeds[:3]])
        missed = [_distance(study.values[:, g], few[..., g]) for g in columns]
        columns = columns[np.argsort(missed)[::-1][: max(canvas.room(ax, 2 * _PANELS) // 2, 1)]]
    copies = np.array([simulate(fit, seed=int(one))[0].values[:, columns] for one in seeds])
    n = len(columns)
    figure, axes = canvas.panels(ax, canvas.room(ax, 2 * n), columns=n, size=(3.2, 2.3))
    for place, one in enumerate(axes):
        g = columns[place % n]
        seen = np.isfinite(study.values[:, g])
        tables = np.vstack([study.values[seen, g], copies[:, seen, place % n]])
        if place < n:
            _draw_distributions(one, tables)
        else:
            _draw_percentiles(one, tables, study.times[seen])
        label = scale_label(study, g, False)[0] if place < n else canvas.time_label(study)
        one.set_xlabel(label, fontsize=9)
    for one, label in zip(axes[::n], ("Share below", "Percentiles 10, 50, 90"), strict=False):
        one.set_ylabel(label)
    keys = {"Observed": "black", "Simulated from the fit": _SIMULATED}
    canvas.legend(
        axes, [Line2D([], [], color=c, label=name) for name, c in keys.items()], ax is None
    )
    return figure


def _distance(values: Array, copies: Array) -> float:
    """Kolmogorov's, between the observed values and all the simulated ones."""
    values, copies = (np.sort(x[np.isfinite(x)]) for x in (values, copies))
    steps = np.r_[values, copies]
    below = [np.searchsorted(x, steps, side="right") / len(x) for x in (values, copies)]
    return float(np.abs(below[0] - below[1]).max() * np.sqrt(len(values)))


def _draw_distributions(axes: Axes, tables: Array) -> None:
    """`tables` has the observed values first, (1 + replicates, visits)."""
    shares = np.linspace(0.005, 0.995, 100)
    curves = np.quantile(tables, shares, axis=1)
    axes.plot(curves[:, 1:], shares, color=_SIMULATED, linewidth=0.6, alpha=0.6)
    axes.plot(curves[:, 0], shares, color="black", linewidth=1.2)


def _draw_percentiles(axes: Axes, tables: Array, times: Array) -> None:
    bins = _bins(times)
    middles = [np.median(times[rows]) for rows in bins]
    by_time = np.stack([np.quantile(tables[:, rows], _QUANTILES, axis=1) for rows in bins], axis=2)
    for observed, *others in by_time:
        band = np.min(others, axis=0), np.max(others, axis=0)
        axes.fill_between(middles, *band, color=_SIMULATED, alpha=0.5, lw=8 * (len(bins) == 1))
        axes.plot(middles, observed, "o-", color="black", linewidth=1, ms=2.5)
