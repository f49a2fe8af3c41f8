"""When the subjects were seen, and where the model places their visits."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, TimeGrid
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.specification import model_times
from dfa4sil.plots import canvas
from dfa4sil.plots.groups import Groups, study_of
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study

_MOST_NAMED = 40


def visit_schedule(
    study: Study | Fit, by: str | None = None, *, bins: Any = None, ax: Any = None
) -> Figure:
    """A row for every subject, with a dot at each visit, in order of group and of last visit.

    Args:
        study: A study, or a fit of one.
        by: A covariate to group and colour by.
        bins: For a numeric `by`, as in `analysis.subject_groups`.
        ax: One Axes.
    """
    study = study_of(study)
    groups, n = Groups.of(study, by, bins), study.n_subjects
    figure, (axes,) = canvas.panels(ax, size=(8.0, float(np.clip(0.8 + 0.16 * n, 2.2, 5.0))))
    first, last = study.times[study.offsets[:-1]], study.times[study.offsets[1:] - 1]
    order = np.lexsort((first, last, groups.codes))
    rows, owners = np.argsort(order) + 1, study.visit_subjects
    colours = [groups.colours[code] for code in groups.codes]
    spans = np.stack([np.c_[first, rows], np.c_[last, rows]], axis=1)
    many, width = n > _MOST_NAMED, float(np.clip(200 / n, 0.15, 1.0))
    axes.add_collection(
        LineCollection(list(spans), colors=colours, linewidths=width, alpha=0.35, rasterized=many)
    )
    size = float(np.clip(1200 / n, 0.8, 16))
    dots = [colours[i] for i in owners]
    axes.scatter(study.times, rows[owners], s=size, c=dots, linewidths=0, rasterized=many)
    _name_rows(axes, study, order)
    if by is not None:
        canvas.legend([axes], groups.handles(dashed=False), ax is None, groups.heading)
    return figure


def time_grid(
    study: Study | Fit, grid: str | TimeGrid | None = None, *, most: int = 40, ax: Any = None
) -> Figure:
    """Each visit's observed time, joined to the time at which the model places it.

    Args:
        study: A fit, to show its own grid, or a study.
        grid: A time grid's name or instance, to see what it would do.
        most: The most subjects to draw. The heading's figures are of all visits.
        ax: One Axes.
    """
    source, study = study, study_of(study)
    if grid is not None:
        moved = model_times(resolve(TimeGrid, grid).prepare(study.times), study)  # type: ignore[type-abstract]
    elif isinstance(source, Fit):
        moved = contents(source).cohort.model_times
    else:
        raise Dfa4silError('A study has no grid of its own. Give one, such as grid="reference".')
    shown = Groups.of(study, None).sample(check_count("most", most, 1))
    shown = shown[np.lexsort([study.times[study.offsets[shown + j] - j] for j in (1, 0)])]
    visits, rows = _visits_of(study, shown)
    figure, (axes,) = canvas.panels(ax, size=(8.0, min(1.2 + 0.15 * len(shown), 7.2)))
    if len(points := np.unique(moved)) <= 60:
        axes.vlines(points, 0.3, len(shown) + 0.7, color=canvas.PALE, linewidth=0.6, zorder=0)
    before, after = np.c_[study.times[visits], rows - 0.18], np.c_[moved[visits], rows + 0.18]
    links = list(np.stack([before, after], axis=1))
    axes.add_collection(LineCollection(links, colors=canvas.GREY, linewidths=0.7))
    handles: list[Line2D] = [
        *axes.plot(*before.T, "o", color=canvas.BLUE, markersize=3.5, label="observed"),
        *axes.plot(*after.T, "s", color=canvas.ORANGE, markersize=3.5, label="in the model"),
    ]
    _name_rows(axes, study, shown)
    shifts = np.abs(moved - study.times)
    canvas.title(axes, f"Visits move by {shifts.mean():.4g} on average, {shifts.max():.4g} at most")
    canvas.legend([axes], handles, ax is None)
    return figure


def _visits_of(study: Study, subjects: Integers) -> tuple[Integers, Array]:
    """These subjects' visits, and the row of the figure that each belongs to."""
    visits = [np.arange(*study.offsets[i : i + 2]) for i in subjects]
    rows = np.repeat(np.arange(1.0, len(subjects) + 1), [len(own) for own in visits])
    return np.concatenate(visits), rows


def _name_rows(axes: Any, study: Study, order: Integers) -> None:
    n, margin = len(order), max(0.7, 0.015 * len(order))
    if n <= _MOST_NAMED:
        names = [canvas.plain(study.subjects[i], 20) for i in order]
        axes.set_yticks(np.arange(1, n + 1), names, fontsize=8)
    label = canvas.plain(study.subject_column) if n <= _MOST_NAMED else "Subjects"
    part = f" ({n:,} of {study.n_subjects:,})" if n < study.n_subjects else ""
    axes.set(xlabel=canvas.time_label(study), ylabel=label + part, ylim=(n + margin, 1 - margin))
