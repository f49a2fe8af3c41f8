"""The numbers at risk, in rows below the time axis, as under a Kaplan–Meier plot."""

from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dfa4sil.interfaces import Array
from dfa4sil.plots import canvas
from dfa4sil.plots.groups import Groups

_ROW_POINTS = 11
# Room for the ticks and the label of the time axis.
_AXIS_POINTS = 36


def numbers_at_risk(axes: list[Axes], groups: Groups, means: xr.Dataset, ends: Array) -> None:
    """Under the last row of panels: each group's subjects whose follow-up `ends` no sooner."""
    figure, codes = cast(Figure, axes[0].figure), range(means.sizes["group"])
    low, high = np.clip(axes[0].get_xlim(), float(means["time"].min()), float(means["time"].max()))
    ticks = np.array([low])
    if high > low:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[(ticks >= low) & (ticks <= high)]
    last = [one for one in axes if (spec := one.get_subplotspec()) and spec.is_last_row()]

    def write(one: Axes, text: str, x: float, row: int, across: Any, **style: Any) -> None:
        offset = (-14 * (across == "axes fraction"), -_AXIS_POINTS - _ROW_POINTS * row)
        place = (x, 0), offset, (across, "axes fraction"), "offset points"
        one.annotate(text, *place, va="top", fontsize=8, annotation_clip=False, **style)

    write(last[0], "Number at risk", 0, 0, "axes fraction", ha="right", color=canvas.GREY)
    for code in codes:
        colour = groups.colours[code]
        write(last[0], groups.name(code), 0, code + 1, "axes fraction", ha="right", color=colour)
        for time in ticks:
            size = np.count_nonzero(ends[groups.codes == code] >= time)
            for one in last:
                write(one, f"{size:,}", time, code + 1, "data", ha="center", color=colour)
    axes[0].set_xticks(ticks)
    figure.set_figheight(figure.get_figheight() + _ROW_POINTS * (len(codes) + 1) / 72)
