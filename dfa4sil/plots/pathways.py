"""Which pathways a factor's top biomarkers fall in."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dfa4sil.analysis import Enrichment
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots import canvas
from dfa4sil.runtime.arguments import check_count

_FDR = 0.05


def enrichment(result: Enrichment, *, top: int = 15, ax: Any = None) -> Figure:
    """The pathways with the smallest p, and beside them their topology impact if there is one.

    Args:
        result: From `analysis.enrich` or `analysis.over_representation`.
        top: The most pathways.
        ax: Two Axes, or one for the first panel alone.
    """
    if not isinstance(result, Enrichment):
        raise Dfa4silError(
            f"This takes the result of dfa4sil.analysis.enrich, not a {type(result).__name__}."
        )
    table = result.table.head(check_count("top", top, 1))
    count, rows = canvas.room(ax, 1 + ("impact" in table)), np.arange(len(table))
    size = (7.5, 0.8 + 0.24 * max(len(table), 3))
    ratios = [2.5, 1][:count]
    figure, axes = canvas.panels(ax, count, columns=2, size=size, width_ratios=ratios)
    strength = -np.log10(np.maximum(table["p"].to_numpy(dtype=float), 1e-300))
    found = (table["fdr"] < _FDR).to_numpy()
    axes[0].hlines(rows, 0, strength, color=canvas.PALE)
    faces = np.where(found, canvas.BLUE, "white").tolist()
    axes[0].scatter(strength, rows, s=45, c=faces, edgecolors=canvas.BLUE, zorder=3, clip_on=False)
    labels = [
        f"{canvas.plain(row.pathway, 44)} ({row.hits} of {row.measured})"
        for row in table.itertuples()
    ]
    axes[0].set_yticks(rows, labels)
    axes[0].set(xlabel="−log₁₀ p", xlim=(0, 1.08 * max(strength.max(initial=0), 1.5)))
    label = canvas.plain(result.label or result.factor)
    whose = "" if result.factor is None else f"Factor {label}: "
    canvas.title(axes[0], f"{whose}{len(result.selected)} of {len(result.background):,} selected")
    if count > 1:
        axes[1].barh(rows, table["impact"].fillna(0), height=0.5, color=canvas.GREY)
        for row in rows[table["impact"].isna().to_numpy()]:
            axes[1].text(0.02, row, "no edges", va="center", fontsize=8, color=canvas.GREY)
        axes[1].set(xlabel="Topology impact", xlim=(0, 1), yticks=[])
    for one in axes:
        one.set_ylim(len(table) - 0.4, -0.6)
    handles = [
        Line2D([], [], marker="o", linestyle="", color=canvas.BLUE, mfc=face, label=label)
        for face, label in ((canvas.BLUE, f"FDR < {_FDR}"), ("white", f"FDR ≥ {_FDR}"))
    ]
    canvas.legend(axes, handles, ax is None)
    return figure
