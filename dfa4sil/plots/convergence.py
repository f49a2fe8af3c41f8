"""Whether the engine settled and the chains mixed."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots import canvas
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.text import from_chains
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study.wording import listing, quote, suggest

_HEADINGS = {
    "cross_correlation": "Cross-correlation of each pair of factors",
    "autocorrelation": "Autocorrelation over a typical gap",
    "bound": "Variational bound",
}
_MOST_LINES = 200


def engine_trace(fit: Fit, names: Any = None, *, ax: Any = None) -> Figure:
    """A panel for each quantity that the engine recorded. Averaged iterations are shaded.

    A dotted line begins another stage of the engine, which has a bound of its own.

    Args:
        fit: The fitted model.
        names: Variables of `fit.trace`. The default is the correlations, then the engine's own.
        ax: One Axes for each name.
    """
    check_fit(fit)
    trace = fit.trace
    if names is None:
        skipped = {"sweeps", "averaged", "stage", *_HEADINGS}
        names = [name for name in _HEADINGS if name in trace]
        names += [name for name in map(str, trace) if name not in skipped]
        names = names[fit.n_factors == 1 :]
        names = names[: canvas.room(ax, min(len(names), 6))]
    names = canvas.as_list(names)
    if not names or any(name not in trace for name in names):
        raise Dfa4silError(f"names={names!r} must be among the trace's: {listing(trace, 20)}.")
    figure, axes = canvas.panels(ax, len(names), columns=2, size=(5.5, 2.5), sharex=True)
    changes = "note" in fit.cross_correlation().attrs
    iterations = trace["iteration"].to_numpy()
    averaged = iterations[trace["averaged"].to_numpy() > 0] if "averaged" in trace else np.empty(0)
    stages = iterations[1:][np.diff(trace["stage"]) != 0] if "stage" in trace else np.empty(0)
    for one, name in zip(axes, names, strict=True):
        values, labels = trace[name].to_numpy().astype(float), None
        if name == "cross_correlation":
            rows, columns = np.triu_indices(fit.n_factors, 1)
            values = values[:, rows, columns]
            labels = [f"{a + 1}, {b + 1}" for a, b in zip(rows, columns, strict=True)]
        elif name == "autocorrelation":
            labels = [str(a + 1) for a in range(fit.n_factors)]
        lines = values.reshape(len(iterations), -1).T[:_MOST_LINES]
        marker = "." if len(iterations) < 15 else ""
        drawn = [
            one.plot(iterations, line, color=colour, linewidth=1, marker=marker)[0]
            for line, colour in zip(lines, canvas.colours(len(lines)), strict=True)
        ]
        if labels and len(labels) <= len(canvas.COLOURS):
            canvas.legend_beside(one, drawn, labels, ax is None)
        for begins in stages:
            one.axvline(begins - 0.5, color=canvas.GREY, linewidth=0.8, linestyle=":")
        if len(averaged):
            one.axvspan(averaged[0], averaged[-1], color="#EEEEEE", zorder=0)
        one.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        pooled = ", pooled over time" if changes and name.endswith("correlation") else ""
        canvas.title(one, _HEADINGS[name] + pooled if name in _HEADINGS else canvas.plain(name))
    canvas.label_edges(axes, "Iteration", "", ax is None)
    return figure


def chain_traces(fit: Fit, loadings: Any = None, *, most: int = 4, ax: Any = None) -> Figure:
    """A panel for each loading, with a line a chain. By default, those with the largest R-hat.

    Independent draws, as of a variational fit, have no R-hat; the largest loadings are shown.

    Args:
        fit: The fitted model.
        loadings: A list of (biomarker, factor) pairs.
        most: The number of panels without `loadings`.
        ax: One Axes for each loading.
    """
    check_fit(fit)
    chains, names = from_chains(fit), fit.study.biomarkers
    rank = (
        fit.diagnostics()["r_hat"] if chains else abs(fit.loadings(standardized=True)["estimate"])
    )
    r_hat = rank.to_numpy()
    if loadings is None:
        worst = np.argsort(-np.nan_to_num(r_hat, nan=0.0), axis=None, kind="stable")
        count = canvas.room(ax, check_count("most", most, 1))
        cells = [divmod(int(cell), fit.n_factors) for cell in worst[:count]]
    else:
        cells = [_cell(fit, pair) for pair in canvas.as_list(loadings) or [()]]
    figure, axes = canvas.panels(ax, len(cells), columns=2, size=(5.5, 1.9), sharex=True)
    draws = contents(fit).posterior["loadings"].to_numpy()
    for one, (g, a) in zip(axes, cells, strict=True):
        for c, colour in enumerate(canvas.colours(len(draws))):
            one.plot(draws[c, :, g, a], color=colour, lw=0.6, alpha=0.8, label=f"Chain {c + 1}")
        mixing = f"R-hat {r_hat[g, a]:.3f}" if chains else "independent draws"
        canvas.title(one, f"{canvas.plain(names[g], 28)}, factor {a + 1}: {mixing}")
    canvas.label_edges(axes, "Draw", "Loading", ax is None)
    canvas.legend(axes, list(axes[0].lines), ax is None)
    return figure


def _cell(fit: Fit, pair: Any) -> tuple[int, int]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise Dfa4silError("loadings= takes a list of (biomarker, factor) pairs.")
    return biomarker_position(fit, pair[0]), canvas.chosen_factors(fit, [pair[1]])[0] - 1


def biomarker_position(fit: Fit, name: object) -> int:
    names = fit.study.biomarkers
    if not isinstance(name, str) or name not in names:
        raise Dfa4silError(
            f"There is no biomarker {quote(name)}.{suggest(str(name), names)} The fit has "
            f"{listing(names)}."
        )
    return names.index(name)
