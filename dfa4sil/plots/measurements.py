"""What the factors explain of each view, and what the covariates do to each biomarker."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dfa4sil import analysis
from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots import canvas, marks
from dfa4sil.results import Fit
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study.wording import as_names, listing, quote

_MOST_TERMS = 6


def variance_by_view(fit: Fit, *, ax: Any = None) -> Figure:
    """The share of each view's variance that each factor explains, as a heatmap.

    Args:
        fit: A fit to a study with views.
        ax: One Axes.
    """
    found = analysis.variance_by_view(fit)
    shares, views = found["estimate"].to_numpy(), fit.study.views
    size = (3.2 + 1.3 * len(views), 0.9 + 0.32 * fit.n_factors)
    figure, (axes,) = canvas.panels(ax, size=size)
    limit = max(float(shares.max()), 0.01)
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=limit, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        colour, text = (
            "white" if share > 0.6 * limit else "black",
            f"{share:z.1%}".replace("-", "−"),
        )
        axes.text(column, row, text, ha="center", va="center", fontsize=9, color=colour)
    labels = [
        f"{canvas.plain(view, 16)} ({len(names):,})\n{total:.0%} in all"
        for (view, names), total in zip(views.items(), found["total"].to_numpy(), strict=True)
    ]
    axes.set_xticks(np.arange(len(views)), labels)
    axes.set_xlabel("View (biomarkers)")
    marks.ticks(axes.yaxis, fit)
    bar = figure.colorbar(image, ax=axes, format=PercentFormatter(1.0, decimals=int(limit < 0.06)))
    bar.set_label("Variance explained")
    return figure


def effects(
    fit: Fit, terms: Any = None, *, top: int = 10, level: float = 0.95, ax: Any = None
) -> Figure:
    """A panel for each term of `adjust=`: its clearest standardised effects, with intervals.

    Args:
        fit: The fitted model.
        terms: As in `Fit.effects`. The default is the six with the most effects clear of zero.
        top: The most biomarkers in a panel.
        level: The probability within the intervals.
        ax: One Axes for each term.
    """
    check_fit(fit)
    found, top = fit.effects(standardized=True, level=level), check_count("top", top, 1)
    known = found["term"].to_numpy().tolist()
    clear = ((found["lower"] > 0) | (found["upper"] < 0)).sum("biomarker").to_numpy()
    if terms is None:
        chosen = np.sort(np.argsort(-clear, kind="stable")[: canvas.room(ax, _MOST_TERMS)]).tolist()
    elif unknown := [name for name in as_names(terms) if name not in known]:
        raise Dfa4silError(f"There is no term {quote(unknown[0])}. The fit has {listing(known)}.")
    else:
        chosen = [known.index(name) for name in as_names(terms)]
    size = (6.0, 0.7 + 0.19 * max(min(top, fit.study.n_biomarkers), 4))
    figure, axes = canvas.panels(ax, len(chosen), columns=2, size=size)
    for one, j in zip(axes, chosen, strict=True):
        own = found.isel(term=j).dropna("biomarker")
        evidence = abs(own["estimate"]) / (own["upper"] - own["lower"])
        best = own.isel(biomarker=np.argsort(-evidence.to_numpy(), kind="stable")[:top])
        best, rows = best.sortby("estimate", ascending=False), np.arange(best.sizes["biomarker"])
        one.hlines(rows, best["lower"], best["upper"], color=canvas.BLUE, linewidth=1.4)
        one.plot(best["estimate"], rows, "o", color=canvas.BLUE, markersize=4)
        one.set_yticks(rows, [canvas.plain(name, 30) for name in best["biomarker"].to_numpy()])
        one.set_ylim(len(rows) - 0.4, -0.6)
        one.locator_params(axis="x", nbins=5)
        canvas.zero_line(one, vertical=True)
        against = f" against {reference}" if (reference := own["reference"].item()) else ", a unit"
        tally = f"{clear[j]:,} of {own.sizes['biomarker']:,} clear of 0"
        canvas.title(one, f"{canvas.plain(known[j] + against, 40)}\n{tally}")
    canvas.label_edges(axes, f"Effect, in SDs ({100 * level:g}% interval)", "", ax is None)
    return figure
