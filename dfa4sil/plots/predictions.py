"""The biomarkers as the model predicts them, beside what was measured."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator, PercentFormatter
from scipy.special import bdtr

from dfa4sil.analysis import follow_up_ends
from dfa4sil.analysis.checks import check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.plots import canvas
from dfa4sil.plots.convergence import biomarker_position
from dfa4sil.plots.units import scale_label, undo_steps
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.forecast import covered, within_reach
from dfa4sil.results.prediction import forecasts
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.arguments import check_count

# Each draw costs every biomarker's prediction, and gives an exact Gaussian, so few will do.
_DRAWS = 40
_MOST_CELLS = 40_000
_MOST_DOTS = 5_000
_BAND_TIMES = 40
_MARKERS = {0: "o", -1: "v", 1: "^"}


def biomarker_bands(
    fit: Fit,
    biomarker: str | None = None,
    subjects: Any = None,
    *,
    most: int = 9,
    follow_up: str | None = "last_visit",
    original_units: bool = False,
    level: float = 0.95,
    ax: Any = None,
) -> Figure:
    """A panel for each subject: a biomarker's predictive median and band, and its measurements.

    The band is for a new measurement, so it includes the noise, and any spread of depths and of
    covariates by visit. A triangle marks a limit.

    Args:
        fit: The fitted model.
        biomarker: Its name. The default has the largest standardised loading on factor 1.
        subjects: Identifiers. The default is `most` of them at random, from those with the
            biomarker measured twice or more where there are enough.
        most: The number of panels without `subjects`.
        follow_up: Where each band ends, as for `trajectories`.
        original_units: Undo the study's transforms and regressions, to show the table's units.
        level: The probability within the band.
        ax: One Axes for each subject.
    """
    check_fit(fit)
    study = fit.study
    if biomarker is None:
        g = int(np.abs(fit.loadings(standardized=True)["estimate"].to_numpy()[:, 0]).argmax())
    else:
        g = biomarker_position(fit, biomarker)
    if subjects is None:
        counts = np.add.reduceat(np.isfinite(study.values[:, g]).astype(int), study.offsets[:-1])
        shuffled = np.random.default_rng(0).permutation(study.n_subjects)
        shuffled = shuffled[np.argsort(-np.minimum(counts[shuffled], 2), kind="stable")]
        shown = np.sort(shuffled[: canvas.room(ax, check_count("most", most, 1))])
    else:
        shown = pd.Index(study.subjects).get_indexer(study.select(subjects).subjects)
    ends = np.minimum(follow_up_ends(study, follow_up), study.times.max())
    visits = [slice(*study.offsets[i : i + 2]) for i in shown]
    grids = []
    for i, own in zip(shown, visits, strict=True):
        start = study.times[own][0] if follow_up == "last_visit" else study.times.min()
        grid = np.unique(np.linspace(start, max(start, ends[i]), _BAND_TIMES))
        # Just off the visits, where the nugget would pull the band to the measurement.
        hair = 1e-6 * np.ptp(study.times)
        grids.append(
            grid - 2 * hair * (np.abs(grid[:, None] - study.times[own]) < hair).any(axis=1)
        )
    sizes = [len(grid) for grid in grids]
    found = _predict_one(fit, g, np.repeat(shown, sizes), np.concatenate(grids), level)
    bands = np.split(found, np.cumsum(sizes)[:-1], axis=1)
    figure, axes = canvas.panels(
        ax, len(shown), columns=3, size=(4.5, 1.9), sharex=True, sharey=True
    )
    label, logarithmic = scale_label(study, g, original_units)
    linked = any(
        part.linked and g in part.columns for part in contents(fit).draws.measurement.parts
    )
    counted = linked and np.nanmin(study.values[:, g]) >= 0 and np.nanmax(study.values[:, g]) > 30
    for one, i, own, grid, band in zip(axes, shown, visits, grids, bands, strict=True):
        seen = study.values[own, g]
        if original_units:
            seen, band = undo_steps(study, g, i, seen), undo_steps(study, g, i, band)
        if len(grid) == 1:
            one.vlines(grid, band[1], band[2], color=canvas.BLUE, alpha=0.2, linewidth=8)
        one.fill_between(grid, band[1], band[2], color=canvas.BLUE, alpha=0.2, linewidth=0)
        one.plot(grid, band[0], color=canvas.BLUE, marker="_" if len(grid) == 1 else "")
        for side, marker in _MARKERS.items():
            if (cells := study.censored[own, g] == side).any() or not side:
                face = "white" if side else canvas.ORANGE
                one.plot(
                    study.times[own][cells],
                    seen[cells],
                    marker,
                    color=canvas.ORANGE,
                    markerfacecolor=face,
                    markersize=5 if side else 4,
                )
        if counted:
            one.set_yscale("symlog", linthresh=1, linscale=0.3)
            one.yaxis.set_major_formatter("{x:g}")
        canvas.title(one, canvas.plain(f"{study.subject_column} {study.subjects[i]}"))
        if logarithmic:
            one.set_yscale("log")
    for one in axes if logarithmic else ():
        _plain_log_ticks(one)
    canvas.label_edges(axes, canvas.time_label(study), "" if ax is None else label, ax is None)
    if ax is None:
        figure.supylabel(label, fontsize=10)
    handles = [
        Line2D([], [], color=canvas.ORANGE, marker="o", linestyle="", label="measured"),
        Line2D([], [], color=canvas.BLUE, label="median"),
        Patch(color=canvas.BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:g}% band"),
    ]
    for side in np.setdiff1d(np.concatenate([study.censored[own, g] for own in visits]), 0):
        limit = Line2D([], [], color=canvas.ORANGE, markerfacecolor="white", linestyle="")
        limit.set(marker=_MARKERS[side], label=f"{'below' if side < 0 else 'above'} this limit")
        handles.insert(1, limit)
    canvas.legend(axes, handles, ax is None)
    return figure


def _plain_log_ticks(axes: Any) -> None:
    """1, 2, 5, 10 and not powers of ten; or even steps, where even those would be few."""
    low, high = axes.get_ylim()
    if high < 10 * low:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        axes.yaxis.set_minor_locator(NullLocator())
    elif high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _predict_one(fit: Fit, g: int, owners: Integers, times: Array, level: float) -> Array:
    """`Fit.predict` for biomarker g, (3, visits), without the quantiles of thousands of others."""
    draws, wanted, bounds = contents(fit).draws, probabilities(level), np.empty((3, len(times)))
    for rows, forecast in forecasts(draws, contents(fit).cohort, owners, times, most=_DRAWS):
        bounds[:, rows] = forecast.quantiles(wanted, only=g)[..., g]
    return bounds


@attrs.frozen(eq=False)
class Check:
    """Hidden visits and their predictions, (visits, p), in biomarker SDs and NaN where unseen.

    Attributes:
        measured: The hidden values.
        predicted: Their predictive medians.
        baseline: The mean of the subject's other values.
        inside: 1 where the interval held the value, and 0 where it did not.
        level: The probability within the intervals.
    """

    measured: Array
    predicted: Array
    baseline: Array
    inside: Array
    level: float

    @classmethod
    def of(cls, fit: Fit, level: float = 0.95, seed: int = 0) -> Self:
        """Hide one visit of each of some subjects, and predict it from their other visits."""
        study, rng = fit.study, np.random.default_rng(check_count("seed", seed, 0))
        owners, filled = study.visit_subjects, np.isfinite(study.values).any(axis=1)
        repeated = np.flatnonzero(np.bincount(owners[filled], minlength=study.n_subjects) > 1)
        if not len(repeated):
            raise Dfa4silError("No subject has two visits, so none can be predicted from another.")
        most = int(np.clip(_MOST_CELLS // study.n_biomarkers, 20, 500))
        chosen = np.sort(rng.permutation(repeated)[:most])
        hidden = np.array([rng.choice(np.flatnonzero((owners == i) & filled)) for i in chosen])
        kept = np.isin(owners, chosen)
        kept[hidden] = False
        history = study._take(np.flatnonzero(kept))
        draws, bounds = contents(fit).draws, np.empty((3, len(hidden), study.n_biomarkers))
        cohort = Cohort(history, contents(fit).cohort.model_times[kept])
        asked = np.arange(len(hidden))
        for rows, forecast in forecasts(
            draws, cohort, asked, study.times[hidden], (study, hidden), _DRAWS
        ):
            bounds[:, rows] = forecast.quantiles(probabilities(level))
        values, sides = study.values[hidden], study.censored[hidden]
        inside = covered(values, sides, bounds[1], bounds[2])
        both = np.array([bounds[0], values])
        estimate, measured = draws.measurement.standardised(draws.units, both, study, hidden)
        others = pd.DataFrame(draws.units.values(draws.measurement.latent(history)))
        baseline = others.groupby(history.visit_subjects).mean().fillna(0.0).to_numpy()
        estimate, baseline = (within_reach(x, measured, sides) for x in (estimate, baseline))
        unseen = np.where(np.isnan(measured), np.nan, 0.0)
        return cls(measured, estimate + unseen, baseline + unseen, inside + unseen, level)

    @property
    def coverage(self) -> float:
        return float(np.nanmean(self.inside))

    def error(self, guess: Array) -> float:
        return float(np.nanmean(np.abs(guess - self.measured)))


def predictive_check(fit: Fit, *, level: float = 0.95, seed: int = 0, ax: Any = None) -> Figure:
    """Hidden visits against their predictions, then how often each biomarker's interval held.

    One visit of each of up to 500 subjects is predicted from that subject's other visits. The
    loadings and the kernel have seen it, so small studies flatter; `cross_validate` does not.

    Args:
        fit: The fitted model.
        level: The probability within the intervals.
        seed: Fixes which visits are hidden.
        ax: Two Axes, or one for the first panel alone.
    """
    check_fit(fit)
    return draw_check(fit, Check.of(fit, level, seed), ax)


def draw_check(fit: Fit, check: Check, ax: Any = None) -> Figure:
    figure, axes = canvas.panels(ax, canvas.room(ax, 2), columns=2, size=(5.0, 3.3))
    seen = np.isfinite(check.measured)
    dots = np.random.default_rng(0).permutation(seen.sum())[:_MOST_DOTS]
    x, y = check.predicted[seen][dots], check.measured[seen][dots]
    size = float(np.clip(8000 / len(dots), 4, 16))
    axes[0].scatter(x, y, s=size, color=canvas.BLUE, alpha=0.4, linewidths=0, rasterized=True)
    axes[0].axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes[0].set(xlabel="Predicted from the other visits (SD)", ylabel="Measured (SD)")
    canvas.title(axes[0], f"Mean absolute error {check.error(check.predicted):.2f} SD")
    if len(axes) > 1:
        _draw_coverage(axes[1], fit, check)
    return figure


def _draw_coverage(axes: Any, fit: Fit, check: Check) -> None:
    counts, hits = np.isfinite(check.inside).sum(axis=0), np.nansum(check.inside, axis=0)
    tested = np.flatnonzero(counts)
    # The least plausible first: a low share of a few values means little.
    surprise = bdtr(hits[tested], counts[tested], check.level)
    shown = tested[np.argsort(surprise, kind="stable")[:14]]
    shown = shown[np.argsort(hits[shown] / counts[shown], kind="stable")]
    rows, n = np.arange(len(shown)), counts[shown]
    # Binomial bounds, widened for the number of biomarkers that these were picked from.
    tails = np.array([0, 1]) + np.array([0.025, -0.025]) / len(tested)
    chance = [np.searchsorted(bdtr(np.arange(m + 1), m, check.level), tails) / m for m in n]
    axes.hlines(rows, *np.transpose(chance), "#DDDDDD", linewidth=6)
    axes.axvline(check.level, color="black", linewidth=0.8)
    axes.plot(hits[shown] / n, rows, "o", color=canvas.BLUE, markersize=5)
    axes.set_yticks(rows, [canvas.plain(fit.study.biomarkers[g], 26) for g in shown], fontsize=8)
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel=f"Within the {100 * check.level:g}% interval")
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.locator_params(axis="x", nbins=5)
    part = f"; worst {len(shown)} of {len(tested):,}" if len(shown) < len(tested) else ""
    canvas.title(axes, f"Coverage {check.coverage:.1%} in all{part}")
