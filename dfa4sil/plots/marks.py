"""A factor's name and instability, as every figure shows them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dfa4sil.plots import canvas
from dfa4sil.results import Fit
from dfa4sil.results.naming import factor_label, is_unstable

_SHADE = "#F1F1F1"


def heading(fit: Fit, factor: int) -> str:
    """'Factor 2', 'Factor 2 (Tryptophan)' or 'Factor 4 (unstable)'."""
    return f"Factor {factor_label(fit, factor, canvas.plain(fit.factor_names[factor - 1], 22))}"


def title(axes: Axes, fit: Fit, factor: int, rest: str = "") -> None:
    """Head one factor's panel, and shade it if the factor is unstable."""
    canvas.title(axes, heading(fit, factor) + rest)
    if is_unstable(fit)[factor - 1]:
        axes.set_facecolor(_SHADE)


def number(fit: Fit, factor: int) -> str:
    """Where there is room for no more: '2', or '4*' if it is unstable."""
    return f"{factor}{'*' if is_unstable(fit)[factor - 1] else ''}"


def key(fit: Fit, factors: Any = None) -> str:
    """What explains the star, if any of these factors has one."""
    shown = slice(None) if factors is None else np.ravel(factors) - 1
    return " (* unstable)" if is_unstable(fit)[shown].any() else ""


def ticks(axis: Any, fit: Fit, label: str = "Factor") -> None:
    """An axis that has the factors at 0, 1, 2 and so on."""
    names = [canvas.plain(name, 22) for name in fit.factor_names]
    texts = [f"{number(fit, a + 1)} {name}".strip() for a, name in enumerate(names)]
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    style = slanted if any(names) and axis.axis_name == "x" else {}
    axis.set_ticks(np.arange(fit.n_factors), texts, **style)
    for text, unstable in zip(axis.get_ticklabels(), is_unstable(fit), strict=True):
        if unstable:
            text.set_color(canvas.GREY)
    axis.set_label_text(label + key(fit))
