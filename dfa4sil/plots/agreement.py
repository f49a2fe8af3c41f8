"""Whether factors come back: in refits on halves of the subjects, or in another cohort."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dfa4sil.analysis import Replication
from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots import canvas, marks
from dfa4sil.results import Fit
from dfa4sil.results.naming import numbered
from dfa4sil.results.stability import verdicts
from dfa4sil.runtime.arguments import check_count


def stability(fit: Fit, *, ax: Any = None) -> Figure:
    """Each factor's congruence to expect in a new cohort, with its 95% interval, and its space's.

    Args:
        fit: A fit that was resampled.
        ax: One Axes.
    """
    check_fit(fit)
    found, rows = fit.stability(), np.arange(fit.n_factors)
    congruence, words = found["congruence"].to_numpy(), verdicts(found)
    figure, (axes,) = canvas.panels(ax, size=(6.4, 0.6 + 0.26 * max(fit.n_factors, 3)))
    least = max(0.0, min(0.7, congruence.min() - 0.08))
    axes.hlines(rows, least, congruence, color=canvas.PALE, linewidth=0.5, linestyle=":")
    if "lower" in found:
        axes.hlines(rows, found["lower"], found["upper"], color=canvas.GREY, linewidth=1.5)
    axes.axvline(found.attrs["threshold"], color=canvas.GREY, linewidth=0.8, linestyle="--")
    kinds: list[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]] = [
        (word, words == word, congruence, {"marker": "o", "color": colour, "mfc": face})
        for word, colour, face in (
            ("stable", canvas.BLUE, canvas.BLUE),
            ("borderline", canvas.BLUE, "white"),
            ("unstable", canvas.GREY, "white"),
        )
    ]
    for space, shape in zip(np.setdiff1d(found["space"], [0]), cycle("Ds^v")):
        members = (found["space"] == space).to_numpy()
        style = {"marker": shape, "color": canvas.ORANGE, "markersize": 5}
        label = f"{numbered(rows[members] + 1)} together"
        kinds.append((label, members, found["space_congruence"].to_numpy(), style))
    handles = [
        axes.plot(values[shown], rows[shown], linestyle="", label=label, clip_on=False, **style)[0]
        for label, shown, values, style in kinds
        if shown.any()
    ]
    marks.ticks(axes.yaxis, fit)
    axes.set(xlim=(least, 1), ylim=(fit.n_factors - 0.4, -0.6))
    axes.set_xlabel("Congruence to expect in a new cohort of this size")
    canvas.legend(axes=[axes], handles=handles, own=ax is None)
    return figure


def replication(result: Replication, *, top: int = 3, ax: Any = None) -> Figure:
    """A panel for each factor: its standardised loadings in one cohort against the other's.

    Args:
        result: From `analysis.replicate`.
        top: The biomarkers to name in a panel, by their size in the original cohort.
        ax: One Axes for each factor.
    """
    if not isinstance(result, Replication):
        raise Dfa4silError(
            f"This takes the result of dfa4sil.analysis.replicate, not a {type(result).__name__}."
        )
    top, table = check_count("top", top, 0), result.table.head(canvas.room(ax, len(result.table)))
    values, names = result.loadings["estimate"], result.loadings["biomarker"].to_numpy()
    columns, height = (2, 3.4) if len(table) in (1, 2, 4) else (3, 3.0)
    size = (height + 0.4, height)
    figure, axes = canvas.panels(
        ax, len(table), columns=columns, size=size, sharex=True, sharey=True
    )
    limits = 1.12 * min(float(values.min()), -0.2), 1.12 * max(float(values.max()), 0.2)
    for one, (factor, row) in zip(axes, table.iterrows(), strict=True):
        x, y = values.sel(factor=factor).to_numpy()
        colour = canvas.BLUE if row["replicated"] else canvas.GREY
        one.axline((0, 0), slope=1, color=canvas.PALE, linewidth=0.8, linestyle="--", zorder=0)
        one.scatter(x, y, s=float(np.clip(1500 / len(x), 4, 18)), c=colour, alpha=0.7, linewidths=0)
        canvas.zero_line(one)
        canvas.zero_line(one, vertical=True)
        one.set(xlim=limits, ylim=limits)
        # Names stand in the corner that agreement leaves empty, in the order of their points.
        named = sorted(np.argsort(-np.abs(x))[: top * (row["partner"] > 0)], key=lambda g: -y[g])
        for place, g in enumerate(named):
            one.annotate(
                canvas.plain(names[g], 18),
                (x[g], y[g]),
                (0.03, 0.94 - 0.07 * place),
                textcoords="axes fraction",
                fontsize=8,
                va="center",
                arrowprops={"arrowstyle": "-", "color": canvas.PALE, "lw": 0.5, "relpos": (1, 0.5)},
            )
        name = canvas.plain(row.get("factor_name", ""), 22)
        notes = ", ".join(filter(None, [name, "" if row.get("stable", True) else "unstable"]))
        outcome = "came back" if row["replicated"] else "did not come back"
        canvas.title(
            one,
            f"Factor {factor}{f' ({notes})' if notes else ''}\n"
            f"congruence {row['congruence']:.2f}: {outcome}",
        )
    canvas.label_edges(axes, "Original cohort", "Other cohort", ax is None)
    return figure
