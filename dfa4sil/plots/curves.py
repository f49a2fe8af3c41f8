"""The factors over time: each subject's, each group's, and the differences between groups."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dfa4sil.analysis import follow_up_ends, group_trajectories
from dfa4sil.analysis.groups import time_points
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.plots import canvas, marks
from dfa4sil.plots.at_risk import numbers_at_risk
from dfa4sil.plots.groups import Groups
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.prediction import mixtures
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.study.wording import quote

MOST_SUBJECTS = 120
_ENOUGH_SUBJECTS = 8
# A thin line has no interval, and each draw gives its exact mean.
_DRAWS = 20


def trajectories(
    fit: Fit,
    by: str | None = None,
    *,
    adjust: Any = None,
    factors: Any = None,
    follow_up: str | None = "last_visit",
    bins: Any = None,
    times: Any = None,
    most: int = MOST_SUBJECTS,
    level: float = 0.95,
    ax: Any = None,
) -> Figure:
    """A panel for each factor: a thin line a subject, and each group's mean with its interval.

    A mean is drawn while enough of its group are followed to tell it. The numbers at risk stand
    below the panels, unless those are your own.

    Args:
        fit: The fitted model.
        by: A covariate to group and colour by.
        adjust: Covariates for which the groups' means are adjusted. The thin lines are not.
        factors: Their numbers, from 1. The default is all.
        follow_up: Where each subject's line ends: "last_visit", and then it begins at the first;
            a covariate that holds the time, such as that of death; or None for no cut.
        bins: For a numeric `by`, as in `analysis.subject_groups`.
        times: In the study's unit. The default is an even grid.
        most: The most subjects to draw, taken at random and equally from the groups. The means
            are of everyone who is still followed.
        level: The probability within the intervals.
        ax: One Axes for each factor.
    """
    wanted, groups = canvas.chosen_factors(fit, factors, ax), Groups.of(fit.study, by, bins)
    grid, most = np.unique(time_points(fit.study, times)), check_count("most", most, 0)
    means = None
    if by is not None:
        means = group_trajectories(
            fit, by, grid, adjust=adjust, bins=bins, follow_up=follow_up, level=level
        )
    elif adjust is not None:
        raise Dfa4silError("adjust= is for the means of groups. Give by= too.")
    return draw_trajectories(fit, groups, means, grid, wanted, follow_up, most, ax)


def draw_trajectories(
    fit: Fit,
    groups: Groups,
    means: xr.Dataset | None,
    grid: Array,
    factors: list[int],
    follow_up: str | None,
    most: int = MOST_SUBJECTS,
    ax: Any = None,
) -> Figure:
    study, shown = fit.study, groups.sample(most)
    curves = _subject_curves(fit, shown, grid, follow_up)
    figure, axes = _factor_panels(ax, len(factors))
    alpha = float(np.clip(4 / np.sqrt(len(shown) + 1), 0.2, 0.8)) * (1 if means is None else 0.75)
    colours = [groups.colours[groups.codes[i]] for i in curves]
    # A subject who was seen once has a dot for a line.
    dots = [j for j, curve in enumerate(curves.values()) if len(curve) == 1]
    for one, factor in zip(axes, factors, strict=True):
        lines = [curve[:, [0, factor]] for curve in curves.values()]
        one.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=alpha))
        if dots:
            x, y = np.vstack([lines[j] for j in dots]).T
            one.scatter(x, y, s=7, c=[colours[j] for j in dots], alpha=alpha, linewidths=0)
        if means is not None:
            bounds = means[["estimate", "lower", "upper"]].sel(factor=factor).to_dataarray()
            bounds = bounds.where(_well_followed(means) & _informative(means, ""))
            for code in range(means.sizes["group"]):
                _band(one, grid, bounds.isel(group=code).to_numpy(), groups.style(code))
        canvas.zero_line(one)
        one.autoscale_view()
        marks.title(one, fit, factor)
    if 0 < most < study.n_subjects:
        part = f"lines: {len(shown):,} of {study.n_subjects:,} subjects"
        corner: dict[str, Any] = {"ha": "right", "va": "top", "transform": axes[0].transAxes}
        axes[0].text(0.99, 0.99, part, fontsize=8, color=canvas.GREY, **corner)
    canvas.label_edges(axes, canvas.time_label(study), "Factor (SD)", ax is None)
    if means is not None:
        canvas.legend(axes, groups.handles(), ax is None, groups.heading)
        if ax is None:
            numbers_at_risk(axes, groups, means, _counted_until(study, means, follow_up))
    return figure


def _subject_curves(
    fit: Fit, shown: Integers, grid: Array, follow_up: str | None
) -> dict[int, Array]:
    """For each subject who is followed within the grid, rows of a time and the k factors."""
    study, curves = fit.study, {}
    ends = np.minimum(follow_up_ends(study, follow_up), grid[-1])
    starts = np.full(study.n_subjects, grid[0])
    if follow_up == "last_visit":
        starts = np.maximum(study.times[study.offsets[:-1]], grid[0])
    if not len(shown := shown[starts[shown] <= ends[shown]]):
        return {}
    held, estimates = contents(fit), np.empty((len(shown) * len(grid), fit.n_factors))
    queries = np.repeat(shown, len(grid)), np.tile(grid, len(shown))
    for rows, means, _ in mixtures(held.draws, held.cohort, *queries, "factors", True, _DRAWS):
        estimates[rows] = means.mean(axis=0)
    for i, estimate in zip(shown, np.split(estimates, len(shown)), strict=True):
        own = np.unique(np.clip(grid, starts[i], ends[i]))
        curves[int(i)] = np.column_stack([own, *(np.interp(own, grid, y) for y in estimate.T)])
    return curves


def group_differences(
    fit: Fit,
    by: str,
    *,
    adjust: Any = None,
    reference: Any = None,
    factors: Any = None,
    follow_up: str | None = "last_visit",
    bins: Any = None,
    times: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Figure:
    """A panel for each factor: each group's mean less that of `reference`, with its interval.

    The shaded interval holds at each time alone, and the dotted band at all times together.
    The reference is the first group by default. The other arguments are as for `trajectories`.
    """
    wanted, groups = canvas.chosen_factors(fit, factors, ax), Groups.of(fit.study, by, bins)
    grid = np.unique(time_points(fit.study, times))
    means = group_trajectories(
        fit,
        by,
        grid,
        adjust=adjust,
        reference=reference,
        bins=bins,
        follow_up=follow_up,
        level=level,
    )
    return draw_differences(fit, groups, means, wanted, follow_up, ax)


def draw_differences(
    fit: Fit,
    groups: Groups,
    means: xr.Dataset,
    factors: list[int],
    follow_up: str | None,
    ax: Any = None,
) -> Figure:
    reference = means.attrs["reference"]
    others = [code for code, label in enumerate(means["group"].to_numpy()) if label != reference]
    if not others:
        raise Dfa4silError(
            f"{quote(means.attrs['by'])} is {quote(reference)} for everyone, so there is no "
            "difference to draw. Group by another covariate."
        )
    figure, axes = _factor_panels(ax, len(factors))
    ends = "", "_lower", "_upper", "_band_lower", "_band_upper"
    bounds = means[[f"difference{end}" for end in ends]].to_dataarray()
    followed = _well_followed(means)
    bounds = bounds.where(followed & followed.sel(group=reference, drop=True))
    bounds = bounds.where(_informative(means, "difference_"))
    times = means["time"].to_numpy()
    for one, factor in zip(axes, factors, strict=True):
        for code in others:
            values = bounds.sel(factor=factor).isel(group=code).to_numpy()
            _band(one, times, values[:3], groups.style(code))
        for code in others:
            whole = bounds.sel(factor=factor).isel(group=code)[3:].to_numpy()
            one.plot(times, whole.T, color=groups.colours[code], linestyle=":", linewidth=0.9)
        one.axhline(0, color=canvas.GREY, linewidth=0.8)
        marks.title(one, fit, factor)
    canvas.label_edges(axes, canvas.time_label(fit.study), "Difference (SD)", ax is None)
    handles, base = groups.handles(), groups.name(groups.labels.index(reference))
    for code in others:
        handles[code].set_label(f"{groups.name(code)} minus {base}")
    band = Line2D([], [], color=canvas.GREY, linestyle=":", label="band for the whole curve")
    canvas.legend(axes, [*(handles[code] for code in others), band], ax is None)
    if ax is None:
        numbers_at_risk(axes, groups, means, _counted_until(fit.study, means, follow_up))
    return figure


def _counted_until(study: Study, means: xr.Dataset, follow_up: str | None) -> Array:
    """When each subject leaves the means. One who lacks what they are adjusted for is never in."""
    complete = study.covariates_by_visit.filter(means.attrs["adjust"]).notna().all(axis=1)
    used = np.logical_or.reduceat(complete.to_numpy(), study.offsets[:-1])
    return np.where(used, follow_up_ends(study, follow_up), -np.inf)


def _well_followed(means: xr.Dataset) -> xr.DataArray:
    """Where a mean is worth drawing: the bands of the last few subjects would fill the panel."""
    sizes = means["n_subjects"]
    return (sizes >= _ENOUGH_SUBJECTS) | (sizes >= sizes.max("time") / 4)


def _informative(means: xr.Dataset, prefix: str) -> xr.DataArray:
    """Where a group's band is under three times its usual width. Wider would set the scale."""
    width = (means[f"{prefix}upper"] - means[f"{prefix}lower"]).mean("factor")
    usual = width.where(_well_followed(means)).to_pandas().median(axis="columns")
    return width <= 3 * xr.DataArray(usual)


def _factor_panels(ax: Any, count: int) -> tuple[Figure, list[Axes]]:
    columns, height = (2, 3.2) if count in (1, 2, 4) else (3, 2.6)
    return canvas.panels(ax, count, columns=columns, size=(6.4, height), sharex=True, sharey=True)


def _band(axes: Axes, times: Array, bounds: Array, style: dict[str, Any]) -> None:
    estimate, lower, upper = bounds
    axes.fill_between(times, lower, upper, color=style["color"], alpha=0.25, linewidth=0, zorder=3)
    if np.isfinite(estimate).sum() == 1:
        axes.errorbar(times, estimate, upper - estimate, marker="o", zorder=4, **style)
    else:
        axes.plot(times, estimate, linewidth=2.2, zorder=4, **style)
