"""What all figures share: panels, colours, labels that stay text, and saving."""

import io
import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfa4sil.analysis.checks import check_factor, check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.results import Fit
from dfa4sil.runtime.files import atomic_write
from dfa4sil.study import Study

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY, PALE = COLOURS[0], COLOURS[1], "#666666", "#BBBBBB"
DASHES = ("-", "--", "-.", ":")
DIVERGING = "RdBu_r"
WIDTH = 10.0
_FORMATS = ("png", "svg", "pdf")

# Figures that go straight to a file stay out of pyplot, and so need no screen.
_for_file = ContextVar("for_file", default=False)


class ShownOnce(Figure):
    """A notebook shows a cell's result, and then every open figure. So showing this closes it."""

    def _repr_mimebundle_(self, **wanted: Any) -> None:
        if mpl.get_backend().endswith("inline"):
            from matplotlib import pyplot

            pyplot.close(self)


def panels(
    ax: Any,
    count: int = 1,
    *,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 4.0),
    **sharing: Any,
) -> tuple[Figure, list[Axes]]:
    """The user's Axes, or a new figure of `count` panels of about `size` inches each."""
    if ax is not None:
        axes = _as_axes(ax)
        if len(axes) < count:
            raise Dfa4silError(
                f"This figure has {count} panels, and ax= holds {len(axes)}. Give one Axes for "
                "each, or ask for fewer panels."
            )
        return axes[0].figure.figure, axes[:count]
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    inches = (min(size[0] * columns, WIDTH), size[1] * rows + 0.5)
    if _for_file.get():
        figure = Figure(figsize=inches, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, layout="constrained", FigureClass=ShownOnce)
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for position, one in enumerate(axes):
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=9)
        if position >= count:
            one.remove()
        elif position + columns >= count:
            one.tick_params(labelbottom=True)
    return figure, axes[:count]


def _as_axes(ax: Any) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(one, Axes) for one in axes):
        raise Dfa4silError(f"ax= takes matplotlib Axes, not a {type(ax).__name__}.")
    return axes


def room(ax: Any, wanted: int) -> int:
    """How many of the `wanted` panels there are Axes for."""
    return wanted if ax is None else min(wanted, len(_as_axes(ax)))


def as_list(value: Any) -> list[Any]:
    single = isinstance(value, str) or getattr(value, "shape", None) == ()
    return [value] if single or not isinstance(value, Iterable) else list(value)


def chosen_factors(fit: Fit, factors: Any, ax: Any = None) -> list[int]:
    """Factor numbers, from 1. The default is as many as there are Axes for."""
    check_fit(fit)
    if factors is None:
        return list(range(1, room(ax, fit.n_factors) + 1))
    if not (wanted := as_list(factors)):
        raise Dfa4silError("factors is empty. Give at least one number, or leave it out.")
    return [check_factor(fit, factor) for factor in wanted]


def colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(mpl.colormaps["viridis"](np.linspace(0, 0.82, count)))


def plain(name: object, most: int = 36) -> str:
    """A user's name as a label that matplotlib reads as text, cut in the middle if it is long."""
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in str(name))
    if len(text) > most:
        tail = most // 3
        text = f"{text[: most - tail - 1]}…{text[-tail:]}"
    if mpl.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    # Legends drop a label that starts with an underscore.
    return f"\u200b{text}" if text.startswith("_") else text


def time_label(study: Study) -> str:
    if study.origins is None:
        return plain(study.time_column)
    return f"Days from {plain(study.origin_column or 'the first visit')}"


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10)


def zero_line(axes: Axes, vertical: bool = False) -> None:
    (axes.axvline if vertical else axes.axhline)(0, color=PALE, linewidth=0.8, zorder=0)


def label_edges(axes: Sequence[Axes], x: str, y: str, own: bool) -> None:
    """Axis labels: along the bottom and left of our `own` grid, or on each of the user's Axes."""
    spec = axes[0].get_subplotspec()
    columns = spec.get_gridspec().ncols if own and spec is not None else 0
    for position, one in enumerate(axes):
        if not columns or position + columns >= len(axes):
            one.set_xlabel(x)
        if not columns or position % columns == 0:
            one.set_ylabel(y)


def legend(axes: Sequence[Axes], handles: list[Any], own: bool, heading: str | None = None) -> None:
    """Above our `own` figure, where it hides nothing; or in the first of the user's Axes."""
    options: dict[str, Any] = {"handles": handles, "title": heading, "frameon": False}
    options |= {"fontsize": 9, "title_fontsize": 9}
    if not own:
        axes[0].legend(**options)
        return
    figure = cast(Figure, axes[0].figure)
    widest = max(len(handle.get_label()) for handle in handles)
    columns = max(1, min(len(handles), int(figure.get_figwidth() / (0.7 + 0.07 * widest))))
    figure.legend(loc="outside upper center", ncols=columns, **options)
    figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(handles) / columns))


def legend_beside(axes: Axes, handles: list[Any], labels: list[str], own: bool) -> None:
    """For one panel's lines: to the right of our `own` Axes, or within the user's."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if own else {}
    axes.legend(handles, labels, frameon=False, fontsize=8, ncols=1 + len(labels) // 13, **place)


def check_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise Dfa4silError(f"Cannot write the figure {path}: end its name in .png, .svg or .pdf.")
    return kind


def render(draw: Callable[[], Figure], kind: str) -> bytes:
    """The file's contents for the figure that `draw` returns."""
    token = _for_file.set(True)
    try:
        figure = draw()
    finally:
        _for_file.reset(token)
    buffer = io.BytesIO()
    # Text is left to the viewer, whose fonts cover more scripts than matplotlib's own.
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dfa4sil"}):
        metadata = {"Date": None, "Creator": None} if kind == "svg" else None
        figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
    return buffer.getvalue()


def save(draw: Callable[[], Figure], path: Path) -> None:
    contents = render(draw, check_format(path))
    with atomic_write(path) as scratch:
        scratch.write_bytes(contents)
