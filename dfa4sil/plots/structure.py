"""Which biomarkers load on which factor."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dfa4sil.analysis.checks import check_fit
from dfa4sil.plots import canvas, marks
from dfa4sil.results import Fit
from dfa4sil.runtime.arguments import check_count

_MOST_NAMED = 80
_MOST_NUMBERED = 160


def loadings(
    fit: Fit,
    factors: Any = None,
    *,
    top: int = 15,
    standardized: bool = True,
    level: float = 0.95,
    ax: Any = None,
) -> Figure:
    """A panel for each factor: its largest loadings, with intervals.

    Args:
        fit: The fitted model.
        factors: Their numbers, from 1. The default is all.
        top: The most biomarkers in a panel, chosen by their standardised loadings.
        standardized: In each biomarker's standard deviations, and not in its own unit.
        level: The probability within the intervals.
        ax: One Axes for each factor.
    """
    wanted = canvas.chosen_factors(fit, factors, ax)
    n = min(check_count("top", top, 1), fit.study.n_biomarkers)
    scaled = fit.loadings(standardized=True, level=level)
    summary = scaled if standardized else fit.loadings(level=level)
    # Long names leave a panel too narrow for both parts of its title on one line.
    marked = any(marks.heading(fit, factor) != f"Factor {factor}" for factor in wanted)
    joint, size = "\n" if marked else ": ", (6.0, 0.6 + 0.15 * marked + 0.19 * max(n, 4))
    figure, axes = canvas.panels(ax, len(wanted), columns=2, size=size, sharex=standardized)
    rows, doubtful = np.arange(n), False
    for one, factor in zip(axes, wanted, strict=True):
        own, rank = summary.sel(factor=factor), scaled.sel(factor=factor)
        best = np.lexsort((-rank["inclusion"].to_numpy(), -np.abs(rank["estimate"].to_numpy())))[:n]
        own = own.isel(biomarker=best)
        included = own["inclusion"].to_numpy() > 0.5
        doubtful |= not included.all()
        edges = np.where(included, canvas.BLUE, canvas.GREY).tolist()
        faces = np.where(included, canvas.BLUE, "white").tolist()
        one.hlines(rows, own["lower"], own["upper"], colors=edges, linewidth=1.4)
        one.scatter(own["estimate"], rows, s=20, c=faces, edgecolors=edges, zorder=3)
        one.set_yticks(rows, [canvas.plain(name, 30) for name in own["biomarker"].to_numpy()])
        one.set_ylim(n - 0.4, -0.6)
        one.grid(axis="y", color="#E4E4E4")
        one.set_axisbelow(True)
        canvas.zero_line(one, vertical=True)
        total = int((rank["inclusion"] > 0.5).sum())
        marks.title(one, fit, factor, f"{joint}{total:,} of {fit.study.n_biomarkers:,} included")
    unit = "Standardised loading" if standardized else "Loading"
    canvas.label_edges(axes, f"{unit} ({100 * level:g}% interval)", "", ax is None)
    if doubtful:
        hollow = Line2D([], [], marker="o", color=canvas.GREY, markerfacecolor="white")
        hollow.set_label("inclusion probability of 0.5 or less")
        canvas.legend(axes, [hollow], ax is None)
    return figure


def loading_heatmap(fit: Fit, *, most: int | None = 60, ax: Any = None) -> Figure:
    """Standardised loadings, with biomarkers in blocks by the factor that they load most on.

    Args:
        fit: The fitted model.
        most: The most biomarkers, taken from each factor in turn, or None for all. Beyond 80
            they are not named.
        ax: One Axes.
    """
    check_fit(fit)
    values = fit.loadings(standardized=True)["estimate"].to_numpy()
    (p, k), sizes = values.shape, np.abs(values)
    n = p if most is None else min(check_count("most", most, 1), p)
    ranks = np.where(sizes > 0, np.argsort(np.argsort(-sizes, axis=0), axis=0), p).min(axis=1)
    kept = np.argsort(ranks, kind="stable")[:n]
    home = np.where(sizes.any(axis=1), sizes.argmax(axis=1), k)[kept]
    kept = kept[np.lexsort((-values[kept, home % k], home))]
    height = 0.5 + (0.28 if n <= 15 else 0.16) * n if n <= _MOST_NAMED else 7.0
    figure, (axes,) = canvas.panels(ax, size=(4.0 + 0.5 * k, max(height, 2.0)))
    limit = float(sizes.max()) or 1.0
    image = axes.imshow(values[kept], cmap=canvas.DIVERGING, vmin=-limit, vmax=limit, aspect="auto")
    # Rows thinner than a pixel are averaged; columns must never be.
    image.set_interpolation("none" if n <= 600 else "nearest")
    marks.ticks(axes.xaxis, fit)
    if n <= _MOST_NAMED:
        names = [canvas.plain(fit.study.biomarkers[g]) for g in kept]
        axes.set_yticks(np.arange(n), names, fontsize=9 if n <= 15 else 8)
    else:
        axes.set_ylabel("Biomarkers")
    if n <= _MOST_NAMED and n * k <= _MOST_NUMBERED:
        write_cells(axes, np.where(values[kept] == 0, np.nan, values[kept]), limit)
    if n < p:
        canvas.title(axes, f"Top {n:,} of {p:,}")
    bar = figure.colorbar(image, ax=axes, shrink=min(1.0, 3 / height), aspect=18)
    bar.set_label("Standardised loading")
    return figure


def write_cells(axes: Any, values: np.ndarray, limit: float) -> None:
    """Each number of a heatmap but NaN, in a colour that shows on its cell."""
    for (row, column), value in np.ndenumerate(values):
        if not np.isnan(value):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            text = f"{value:z.2f}".replace("-", "−")
            axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)
