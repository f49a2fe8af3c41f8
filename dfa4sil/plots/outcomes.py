"""Figures of an outcome model: hazard ratios, importance, calibration, and one subject's risk."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dfa4sil.analysis import Predictor, Survival, Validation
from dfa4sil.analysis.checks import check_study
from dfa4sil.analysis.outcomes.association import ratios_as_text
from dfa4sil.analysis.outcomes.events import duration
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.plots import canvas
from dfa4sil.results.naming import factor_label
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times
from dfa4sil.study.wording import quote

_MOST_VISITS, _BIOMARKERS_SHOWN = 40, 3
_PARTS = {
    "levels": "level",
    "extremes": "extreme values",
    "gaps": "how lately measured",
    "slopes": "slope",
    "averages": "mean so far",
}


def _check(given: object, kinds: Any, source: str) -> None:
    if not isinstance(given, kinds):
        raise Dfa4silError(f"This takes the result of {source}, not a {type(given).__name__}.")


def _factor_labels(model: Survival | Predictor) -> dict[str, str]:
    factors = range(1, model.fit.n_factors + 1)
    return {f"factor{a}": f"Factor {factor_label(model.fit, a)}" for a in factors}


def _percent(share: float, _: float) -> str:
    return f"{round(100 * share, 6):zg}%".replace("-", "−")


def hazard_ratios(model: Survival, *, ax: Any = None) -> Figure:
    """Each factor's and covariate's hazard ratio, with its interval, on a log axis."""
    _check(model, Survival, "analysis.survival")
    ratios = np.exp(model.coefficients[["estimate", "lower", "upper"]])
    rows, names = np.arange(len(ratios)), _factor_labels(model)
    figure, (axes,) = canvas.panels(ax, size=(7.0, 0.6 + 0.35 * len(rows)))
    colours = np.where(rows < len(names), canvas.BLUE, canvas.GREY).tolist()
    axes.hlines(rows, ratios["lower"], ratios["upper"], colors=colours, linewidth=2)
    axes.scatter(ratios["estimate"], rows, c=colours, s=30, zorder=3)
    axes.axvline(1, color=canvas.PALE, linewidth=0.8, zorder=0)
    axes.set_yticks(rows, [canvas.plain(names.get(name, name)) for name in ratios.index])
    axes.set(xscale="log", ylim=(len(rows) - 0.4, -0.6))
    low, high = axes.get_xlim()
    wide = ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    axes.xaxis.set_major_locator(wide if high / low > 5 else ticker.MaxNLocator(6))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    for row, values in enumerate(ratios_as_text(model.coefficients).to_numpy()):
        text = "{} ({} to {})".format(*values)
        axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), va="center", fontsize=9)
    axes.set_xlabel("Hazard ratio, for one SD of a factor or one unit of a covariate")
    level = model.settings["level"]
    canvas.title(axes, f"{canvas.plain(model.outcome, 50)}, with {level:.0%} intervals")
    return figure


def importance(
    model: Survival | Predictor, *, horizon: float | None = None, top: int = 15, ax: Any = None
) -> Figure:
    """The biomarkers, factors and covariates with the largest shares of a prediction.

    Args:
        model: From `analysis.survival` or `analysis.predictor`.
        horizon: For a survival model, as in its `importance`.
        top: The most rows.
        ax: One Axes.
    """
    _check(model, Survival | Predictor, "analysis.survival or analysis.predictor")
    table = model.importance(horizon) if isinstance(model, Survival) else model.importance()
    table = table.head(check_count("top", top, 1))
    rows, names, handles = np.arange(len(table)), _factor_labels(model), []
    figure, (axes,) = canvas.panels(ax, size=(7.0, 0.8 + 0.24 * max(len(rows), 3)))
    right, left = np.zeros((2, len(rows)))
    for (part, label), colour in zip(_PARTS.items(), canvas.COLOURS, strict=False):
        if part in table:
            share = table[part].to_numpy()
            axes.barh(rows, share, 0.6, np.where(share < 0, left, right), color=colour)
            right, left = right + share.clip(min=0), left + share.clip(max=0)
            handles.append(Patch(color=colour, label=label))
    labels = [
        canvas.plain(names[name] if kind == "factor" else name)
        + {1: " (+)", -1: " (−)"}.get(np.sign(weight), "")
        for name, kind, weight in table[["kind", "weight"]].itertuples()
    ]
    axes.set_yticks(rows, labels)
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Share of the prediction's variance")
    margin = 0.04 * (right.max() - left.min()) or 1.0
    axes.set_xlim(left.min() - margin, right.max() + margin)
    axes.xaxis.set_major_formatter(_percent)
    canvas.zero_line(axes, vertical=True)
    canvas.title(
        axes, f"{canvas.plain(model.outcome, 40)}: a higher level raises (+) or lowers (−) it"
    )
    canvas.legend([axes], handles, ax is None)
    return figure


def calibration(validation: Validation, *, ax: Any = None) -> Figure:
    """What was observed against what was predicted, in fifths, for the model and its baseline."""
    _check(validation, Validation, "a model's validate")
    figure, (axes,) = canvas.panels(ax, size=(5.0, 4.2))
    styles = {"baseline": (canvas.GREY, "s", "white"), "model": (canvas.BLUE, "o", canvas.BLUE)}
    handles = []
    for name, (colour, marker, face) in styles.items():
        own = validation.calibration.loc[name]
        axes.vlines(own["predicted"], own["lower"], own["upper"], color=colour, linewidth=1)
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "mfc": face,
            "linewidth": 1,
            "label": name,
        }
        handles += axes.plot(own["predicted"], own["observed"], **style)
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    span = min(ends), max(ends)
    axes.plot(span, span, color=canvas.PALE, linestyle="--", linewidth=1, zorder=0)
    what = "risk" if "auc" in validation.measures.index else "mean"
    axes.set(xlim=span, ylim=span, xlabel=f"Predicted {what}", ylabel=f"Observed {what}")
    canvas.title(axes, f"{canvas.plain(validation.outcome, 30)}, in subjects not learnt from")
    axes.legend(handles=handles[::-1], frameon=False, fontsize=9, loc="upper left")
    return figure


def risk_over_time(
    model: Survival, history: Study, subject: Any, *, horizon: float, ax: Any = None
) -> Figure:
    """One subject's risk as each visit arrives, above the biomarkers that carry most of it.

    Args:
        model: From `analysis.survival`.
        history: A study with the subject, as for `risk`.
        subject: An identifier.
        horizon: How far ahead each risk looks. Visits too late for that are left without one.
        ax: Two Axes, or one for the risk alone.
    """
    _check(model, Survival, "analysis.survival")
    check_study(history)
    own = history.select([subject])
    risks = _risks_at_visits(model, own, horizon)
    count = canvas.room(ax, 2)
    figure, axes = canvas.panels(ax, count, size=(7.0, 2.3), sharex=True)
    axes[0].fill_between(
        risks.index, risks["lower"], risks["upper"], color=canvas.BLUE, alpha=0.2, lw=0
    )
    axes[0].vlines(risks.index, risks["lower"], risks["upper"], color=canvas.BLUE, linewidth=0.6)
    axes[0].plot(risks.index, risks["estimate"], "o-", color=canvas.BLUE, markersize=4)
    axes[0].set_ylim(0, min(1.02, 1.15 * risks["upper"].max()))
    axes[0].set_ylabel(f"Risk within {duration(own, horizon)}")
    axes[0].yaxis.set_major_formatter(ticker.PercentFormatter(1))
    name, outcome = canvas.plain(own.subjects[0], 20), canvas.plain(model.outcome, 30)
    canvas.title(axes[0], f"Subject {name}: {outcome}, from the visits so far, with 95% intervals")
    axes[-1].set_xlabel(canvas.time_label(own))
    if count > 1:
        _draw_biomarkers(axes[1], model, own, horizon, ax is None)
    return figure


def _risks_at_visits(model: Survival, own: Study, horizon: float) -> pd.DataFrame:
    times, rows = known_times(own), dict[float, pd.Series]()
    for time in np.unique(times[np.linspace(0, len(times) - 1, _MOST_VISITS).round().astype(int)]):
        with warnings.catch_warnings():
            if rows:  # what is said of the history need not be said for each visit
                warnings.simplefilter("ignore", Dfa4silWarning)
            try:
                rows[time] = model.risk(own, time, horizon).to_dataframe().iloc[0]
            except Dfa4silError as error:
                if not rows:
                    raise Dfa4silError(f"For subject {quote(own.subjects[0])}: {error}") from None
                break
    return pd.DataFrame(rows).T


def _draw_biomarkers(axes: Any, model: Survival, own: Study, horizon: float, ours: bool) -> None:
    fitted, table = model.fit.study, model.importance(horizon)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        own = model._read(own).prepare_like(fitted)
    names = table.index[table["kind"] == "biomarker"]
    names = list(names if len(names) else fitted.biomarkers)[:_BIOMARKERS_SHOWN]
    handles = []
    for name, colour, marker in zip(names, canvas.COLOURS[1:], "os^", strict=False):
        column = fitted.biomarkers.index(name)
        usual, values = fitted.values[:, column], own.values[:, column]
        seen, values = ~np.isnan(values), (values - np.nanmean(usual)) / np.nanstd(usual)
        style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1}
        handles += axes.plot(known_times(own)[seen], values[seen], **style)
    canvas.zero_line(axes)
    axes.set_ylabel("SDs from the mean")
    canvas.legend_beside(axes, handles, [canvas.plain(name, 20) for name in names], ours)
