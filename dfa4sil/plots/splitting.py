"""How the factors depend on their number."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from dfa4sil.analysis.checks import check_fit
from dfa4sil.interfaces import Array
from dfa4sil.model.factors.labels import unit_columns
from dfa4sil.plots import canvas
from dfa4sil.refits.path import factor_path
from dfa4sil.results import Fit
from dfa4sil.results.stability import STABLE

# The least congruence at which two factors are joined by a line, and at which one is the fit's.
_RELATED, _SAME = 0.5, 0.8


def factor_tree(fit: Fit, *, ax: Any = None) -> Figure:
    """The factors at k = 1, 2, …: how broad ones split into narrow ones, and which are stable.

    Each column is a quick factor analysis, and not a whole fit. A circle holds the congruence to
    expect in a new cohort, in per cent. Lines join like factors, the thicker the more alike.

    Args:
        fit: Its own factors are marked where they come nearest.
        ax: One Axes.
    """
    check_fit(fit)
    path = factor_path(fit)
    sizes, congruence = (path[f"path_{name}"].to_numpy() for name in ("n_factors", "congruence"))
    loadings = unit_columns(path["path_loadings"].to_numpy().astype(np.float64))
    most, cosines = int(sizes[-1]), np.abs(loadings.T @ loadings)
    rows = _rows(sizes, cosines)
    size = (3.6 + 0.36 * max(most, 6), 0.8 + 0.36 * max(most, 3))
    figure, (axes,) = canvas.panels(ax, size=size)
    for a, b in np.argwhere((sizes[:, None] + 1 == sizes) & (cosines > _RELATED)):
        width = 0.4 + 3 * ((cosines[a, b] - _RELATED) / (1 - _RELATED)) ** 2
        axes.plot(sizes[[a, b]], rows[[a, b]], color=canvas.PALE, linewidth=width, zorder=1)
    stable = congruence >= STABLE
    fill, edge = np.where(stable, canvas.BLUE, "white"), np.where(stable, canvas.BLUE, canvas.GREY)
    axes.scatter(sizes, rows, 210, list(fill), edgecolors=list(edge), linewidths=0.8, zorder=2)
    centred: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": 7}
    for x, y, value, ink in zip(sizes, rows, congruence, stable, strict=True):
        colour = "white" if ink else canvas.GREY
        axes.text(x, y, f"{min(int(100 * value), 99)}", color=colour, zorder=3, **centred)

    own = fit.loadings(standardized=True)["estimate"].to_numpy()
    likeness = np.abs(unit_columns(own).T @ loadings)
    for factor, node in zip(*linear_sum_assignment(likeness, maximize=True), strict=True):
        if likeness[factor, node] > _SAME:
            at = sizes[node], rows[node]
            axes.scatter(*at, 310, "none", edgecolors=canvas.ORANGE, linewidths=1.5, zorder=2)
            mark: dict[str, Any] = {"color": canvas.ORANGE, "fontsize": 8, "fontweight": "bold"}
            axes.annotate(str(factor + 1), at, (7, 7), textcoords="offset points", **mark)

    last, names = np.flatnonzero(sizes == most), fit.study.biomarkers
    leaders = np.argsort(-np.abs(loadings[:, last]), axis=0)[:2].T
    labels = [", ".join(canvas.plain(names[g], 18) for g in pair) for pair in leaders]
    axes.yaxis.tick_right()
    axes.set_yticks(rows[last], labels, fontsize=8)
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right"]].set_visible(False)
    axes.set(xlim=(0.4, most + 0.6), ylim=(most - 0.4, -0.8), xticks=range(1, most + 1))
    axes.set_xlabel("Number of factors k")
    kinds = [
        ("stable", canvas.BLUE, canvas.BLUE),
        ("unstable", "white", canvas.GREY),
        ("nearest to a factor of this fit", "none", canvas.ORANGE),
    ]
    handles = [
        Line2D([], [], marker="o", linestyle="", label=label, mfc=face, mec=rim)
        for label, face, rim in kinds
    ]
    canvas.legend([axes], handles, own=ax is None)
    return figure


def _rows(sizes: np.ndarray, cosines: Array) -> np.ndarray:
    """A factor keeps the row of its partner at k − 1, and the new one goes beside its parent."""
    lanes, order = np.zeros(len(sizes), dtype=np.int64), [0]
    for k in range(2, sizes[-1] + 1):
        before, now = np.flatnonzero(sizes == k - 1), np.flatnonzero(sizes == k)
        lanes[now] = k - 1
        old, kept = linear_sum_assignment(cosines[np.ix_(before, now)], maximize=True)
        lanes[now[kept]] = lanes[before[old]]
        parent = before[cosines[before, now[lanes[now] == k - 1]].argmax()]
        order.insert(order.index(lanes[parent]) + 1, k - 1)
    return np.argsort(order)[lanes]
