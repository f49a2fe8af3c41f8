"""One self-contained HTML report of a fit."""

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import jinja2
import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from dfa4sil import analysis
from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.groups import time_points
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.model.specification import KINDS
from dfa4sil.plots import (
    agreement,
    canvas,
    convergence,
    correlation,
    curves,
    measurements,
    predictions,
    prose,
    selection,
    structure,
    visits,
)
from dfa4sil.plots.groups import Groups, check_view
from dfa4sil.plots.pathways import enrichment
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.doubts import Gravity
from dfa4sil.results.naming import factor_label
from dfa4sil.results.text import from_chains
from dfa4sil.results.verdict import gravest
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.files import PathLike, atomic_write, check_writable
from dfa4sil.study import Study
from dfa4sil.study.description import _covariate, headline
from dfa4sil.study.wording import count

_MOST_LEVELS = 6
_MOST_GROUPINGS = 3
_MOST_TABLES = 6


@attrs.frozen
class Section:
    """A heading and its blocks, each a dict whose `kind` tells the template how to show it."""

    heading: str
    blocks: list[dict[str, Any]] = attrs.Factory(list)

    def text(self, text: str, kind: str = "text") -> None:
        self.blocks.append({"kind": kind, "text": text})

    def table(
        self, columns: Sequence[str], rows: Any, numeric: Sequence[int] = (), under: str = ""
    ) -> None:
        """With `under`, the table is folded away under that heading."""
        block = {"kind": "table", "columns": columns, "rows": list(rows), "numeric": numeric}
        self.blocks.append(block | {"under": under})

    def figure(self, name: str, caption: str, draw: Callable[[], Figure]) -> None:
        with self.trying(name), style.context("default"):
            data = base64.b64encode(canvas.render(draw, "svg")).decode()
            self.blocks.append({"kind": "figure", "name": name, "text": caption, "data": data})

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """What cannot be had, for want of a plugin or of data, leaves a note. So do warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Dfa4silWarning)
            # The browser draws the text, in its own fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            try:
                yield
            except Dfa4silError as error:
                self.text(f"{name}: left out. {error}", "note")
        for warning in caught:
            if issubclass(warning.category, Dfa4silWarning):
                self.text(str(warning.message), "note")
            else:
                warnings.warn(warning.message, stacklevel=1)


def report(
    fit: Fit,
    path: PathLike,
    *,
    by: str | Sequence[str] | None = None,
    follow_up: str | None = "last_visit",
    title: str = "Dynamic factor analysis",
    note: str = "",
    top: int = 10,
    pathways: Any = None,
    edges: Any = None,
) -> Path:
    """Write one HTML file that needs no other, runs no script and asks nothing of the network.

    The verdict comes first; then the data, factors, top biomarkers, groups,
    predictive checks, traces, settings and a methods paragraph. A part that needs a plugin which
    is not installed is replaced by a note. The file shows some subjects' identifiers and values.

    Args:
        fit: The fitted model.
        path: The file to write.
        by: Covariates to group by. The default is the first three that have 2 to 6 values.
        follow_up: Where each subject's curves end, as for `trajectories`.
        title: The heading.
        note: A paragraph for the top of the data section, such as the data's source.
        top: The biomarkers listed, and tested for enrichment, for each factor.
        pathways: A GMT file or {pathway: members}, as for `analysis.enrich`.
        edges: The pathways' edges, for the topology impact.
    """
    check_fit(fit)
    check_writable(path)
    study, top = fit.study, check_count("top", top, 1)
    groupings = _groupings(study) if by is None else canvas.as_list(by)
    for name in groupings or [None]:
        check_view(study, name, follow_up)
    biomarkers = _biomarkers(fit, top, pathways, edges)
    sections = [
        _data(fit, groupings, note),
        _factors(fit),
        biomarkers,
        _groups(fit, groupings, follow_up),
        *_measurements(fit),
        _predictions(fit, follow_up),
        _traces(fit),
        _settings(fit),
        Section("Methods", [{"kind": "text", "text": prose.methods(fit)}]),
    ]
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    ).from_string(source)
    diagnostics = fit.diagnostics()
    page = template.render(
        title=title,
        summary=f"{count(fit.n_factors, 'factor')}; {headline(study)}",
        verdict=re.split(r"`(\w+=?)`", diagnostics.attrs["verdict"]),
        grade=_grade(fit),
        sections=sections,
    )
    with atomic_write(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "backslashreplace"))
    return Path(path).expanduser()


def _grade(fit: Fit) -> tuple[str, str]:
    """The style of the verdict's box, and its heading."""
    found, worst = fit.diagnostics(), gravest(fit.doubts)
    if worst == Gravity.INFERENCE:
        return "failed", "Convergence: not passed"
    if not found.get("shared_structure", True):
        return "doubtful", "No shared structure"
    if (stability := contents(fit).stability) is not None:
        stable = int(stability["stable"].sum())
        heading = f"Stable factors: {stable or 'none'} of {fit.n_factors}"
        heading += ", with warnings" * bool(fit.doubts)
        return "passed" if stable and not fit.doubts else "doubtful", heading
    if worst == Gravity.FACTORS:
        agree = "the chains agree" if from_chains(fit) else "the fit settled"
        return "doubtful", f"Convergence: {agree}, but the factors are in doubt"
    if fit.doubts:
        return "doubtful", "Convergence: passed, with warnings"
    return "passed", "Convergence: passed"


def _groupings(study: Study) -> list[str]:
    table = study.covariates
    most = min(_MOST_LEVELS, study.n_subjects // 3)
    return [name for name in table if 2 <= table[name].nunique() <= most][:_MOST_GROUPINGS]


def _interval(estimate: Any, lower: Any, upper: Any, form: str = "z.2f") -> str:
    low, high = (f"{float(x):{form}}" for x in (lower, upper))
    return f"{float(estimate):{form}} ({low} to {high})".replace("-", "−")


def _data(fit: Fit, groupings: list[str], note: str) -> Section:
    section, study = Section("Data"), fit.study
    if note:
        section.text(note)
    sizes = np.diff(study.offsets)
    unit = "days" if study.origins is not None else f"({study.time_column})"
    rows = [
        ("Size", headline(study)),
        ("Visits a subject", f"{sizes.min()} to {sizes.max()}, median {np.median(sizes):g}"),
        ("Times", f"{study.times.min():g} to {study.times.max():g} {unit}"),
        ("Preparation", ", then ".join(study.steps) or "none"),
        *((f"Covariate: {name}", _covariate(cells)) for name, cells in study.covariates.items()),
        *(
            (f"By visit: {name}", _covariate(cells))
            for name, cells in study.visit_covariates.items()
        ),
        *((f"View: {view}", count(len(names), "biomarker")) for view, names in study.views.items()),
        *(("Note", line) for line in study.notes),
    ]
    section.table((), rows)
    by = groupings[0] if len(groupings) == 1 else None
    caption = "A row is a subject and a dot is a visit."
    section.figure("Visit schedule", caption, lambda: visits.visit_schedule(study, by))
    if "time_grid_icc" in fit.diagnostics():
        caption = "Visits were moved to a grid before fitting."
        section.figure("Time grid", caption, lambda: visits.time_grid(fit))
    return section


def _factors(fit: Fit) -> Section:
    section = Section("Factors")
    with section.trying("Variance explained"):
        shares, best = analysis.variance_explained(fit), analysis.top_biomarkers(fit, top=3)
        section.text(
            f"The factors explain {float(shares['total']):.0%} of the biomarkers' variance. A "
            "factor's sign and number are arbitrary: read its direction from its loadings."
        )
        signed = np.where(best["estimate"] > 0, "↑ ", "↓ ") + best["biomarker"].astype(object)
        rows = [
            (
                factor_label(fit, row.Index).replace(" ", "\N{NO-BREAK SPACE}", 1),
                _interval(row.estimate, row.lower, row.upper, "z.1%"),
                f"{row.n_biomarkers:,}",
                ", ".join(signed[best["factor"] == row.Index]) or "none",
            )
            for row in shares[["estimate", "lower", "upper", "n_biomarkers"]]
            .to_dataframe()
            .itertuples()
        ]
        section.table(("Factor", "Variance (95% interval)", "Biomarkers", "Led by"), rows, (1, 2))
    if contents(fit).stability is not None:
        caption = (
            "From refits on halves of the subjects. A congruence of 1 means the same loadings. "
            "Interpret the stable factors; the panels of the others are shaded below."
        )
        section.figure("Stability", caption, lambda: agreement.stability(fit))
    if fit.study.views:
        caption = "A factor that explains several views ties those assays together."
        section.figure("Variance by view", caption, lambda: measurements.variance_by_view(fit))
    caption = "The change in a biomarker, in its standard deviations, for one unit of a factor."
    section.figure("Loadings", caption, lambda: structure.loading_heatmap(fit))
    varies = "note" in fit.cross_correlation().attrs
    if fit.n_factors > 1 and varies:
        caption = "The kernel changes with time, so no one matrix holds for the whole study."
        section.figure(
            "Cross-correlation over time", caption, lambda: correlation.correlation_by_time(fit)
        )
    elif fit.n_factors > 1:
        caption = "Between factors, at one time."
        section.figure("Cross-correlation", caption, lambda: correlation.cross_correlation(fit))
    caption = "The slower a curve falls, the more one visit says about a distant one."
    caption += " The curves are pooled over the study's times." * varies
    section.figure("Correlation by lag", caption, lambda: correlation.correlation_by_lag(fit))
    return section


def _biomarkers(fit: Fit, top: int, pathways: Any, edges: Any) -> Section:
    section, table = Section("Top biomarkers"), analysis.top_biomarkers(fit, top=top)
    caption = "Each factor's largest, with 95% intervals."
    section.figure("Top loadings", caption, lambda: structure.loadings(fit, top=top))
    for factor in range(1, fit.n_factors + 1):
        own: pd.DataFrame = table[table["factor"] == factor]
        heading = f"Factor {factor_label(fit, factor)}"
        # Many tables would bury the rest of the report, and the figure above has their gist.
        folded = fit.n_factors > _MOST_TABLES and not own.empty
        if not folded:
            section.text(heading, "heading")
        if own.empty:
            section.text("No biomarker loads clearly on this factor.")
            continue
        rows = [
            (row.biomarker, _interval(row.estimate, row.lower, row.upper), f"{row.inclusion:.2f}")
            for row in own.itertuples()
        ]
        columns = ("Biomarker", "Standardised loading (95% interval)", "Inclusion probability")
        section.table(columns, rows, (1, 2), heading if folded else "")
        if pathways is not None:
            found = analysis.enrich(fit, factor, pathways, top=top, edges=edges)
            caption = (
                "In brackets, the selected among a pathway's measured biomarkers. "
                f"In no pathway: {count(len(found.unmatched), 'measured biomarker')}."
            )
            section.figure(f"Enrichment of factor {factor}", caption, partial(enrichment, found))
    return section


def _groups(fit: Fit, groupings: list[str], follow_up: str | None) -> Section:
    section, study = Section("Groups"), fit.study
    grid, factors = time_points(study, None), canvas.chosen_factors(fit, None)
    ends = {"last_visit": " from their first visit to their last", None: ""}
    lines = f"A thin line is one subject{ends.get(follow_up, f' until {follow_up}')}."
    if not groupings:
        section.text("No covariate with a few values was given, so subjects are shown together.")
        section.figure("Trajectories", lines, lambda: curves.trajectories(fit, follow_up=follow_up))
    for by in groupings:
        section.text(f"By {by}", "heading")
        with section.trying(f"Trajectories by {by}"):
            groups = Groups.of(study, by)
            means = analysis.group_trajectories(fit, by, grid, follow_up=follow_up)
            section.figure(
                f"Trajectories by {by}",
                f"{lines} A thick line is the mean of a group's subjects who are still followed, "
                "with its 95% interval; so it also moves when subjects leave, and ends "
                "when few remain.",
                partial(curves.draw_trajectories, fit, groups, means, grid, factors, follow_up),
            )
            section.figure(
                f"Differences by {by}",
                "The 95% intervals hold at each time on its own.",
                partial(curves.draw_differences, fit, groups, means, factors),
            )
    return section


def _measurements(fit: Fit) -> list[Section]:
    """Nothing, for plain Gaussian values."""
    section = Section("Measurements")
    with section.trying("Measurements"):
        measurement = contents(fit).draws.measurement
        if sentences := prose.measurements(fit):
            section.text(" ".join(sentences))
        if measurement.adjustment.terms:
            caption = "The clearest effects of the covariates that the model adjusted for."
            section.figure("Effects", caption, lambda: measurements.effects(fit))
        if any(part.heavy for part in measurement.parts):
            cells, whole = fit.outliers(), fit.outliers("visit")
            section.text(
                f"The fit discounted {count(len(cells), 'value')} to under a quarter of the usual "
                f"weight, and {count(len(whole), 'visit')} had more of those than chance allows."
                + " The most discounted are:"
                * bool(len(cells))
            )
            for table in (cells, whole):
                if len(table):
                    rows = [[_cell(x) for x in row] for row in table.head(10).to_numpy()]
                    numeric = [j for j, kind in enumerate(table.dtypes) if kind.kind in "if"]
                    section.table([name.capitalize() for name in table.columns], rows, numeric)
    return [section] if section.blocks else []


def _cell(value: Any) -> str:
    return f"{value:.4g}".replace("-", "−") if isinstance(value, float) else str(value)


def _predictions(fit: Fit, follow_up: str | None) -> Section:
    section = Section("Predictive checks")
    with section.trying("Hidden visits"):
        check = predictions.Check.of(fit)
        section.text(
            f"One visit of each of {count(len(check.measured), 'subject')} was predicted from that "
            f"subject's other visits. The 95% intervals held {check.coverage:.1%} of the values. "
            f"The mean absolute error was {check.error(check.predicted):.2f} standard deviations, "
            f"against {check.error(check.baseline):.2f} for the subject's own mean. The model's "
            "parameters were estimated with those visits, so in a small study this flatters."
        )
        caption = "Grey bars show how far coverage strays by chance among this many biomarkers."
        section.figure("Hidden visits", caption, lambda: predictions.draw_check(fit, check))
    section.figure(
        "Predictive bands",
        "The leading biomarker of factor 1 in the table's units, for subjects picked at random.",
        lambda: predictions.biomarker_bands(fit, most=6, follow_up=follow_up, original_units=True),
    )
    if fit.cross_validation is not None:
        caption = fit.cross_validation.attrs["verdict"]
        section.figure("Cross-validation", caption, lambda: selection.cross_validation(fit))
    return section


def _traces(fit: Fit) -> Section:
    section = Section("Traces")
    caption = "The curves should level off. Any shaded iterations were averaged."
    if "stage" in fit.trace:
        caption = "The curves should level off. The bound starts afresh at any dotted line."
    section.figure("Engine", caption, lambda: convergence.engine_trace(fit))
    if from_chains(fit):
        caption = "The loadings on which the chains agree least. The lines should overlap."
        section.figure("Chains", caption, lambda: convergence.chain_traces(fit))
    return section


def _settings(fit: Fit) -> Section:
    section, settings = Section("Settings"), fit.settings
    rows = []
    for kind in (kind for kind in KINDS if kind in settings):
        plugin = settings.pop(kind)
        by_view = plugin["settings"]["views"] if plugin["name"] == ByView.name else {"": plugin}
        for view, one in by_view.items():
            own = ", ".join(f"{key}={_brief(value)}" for key, value in one["settings"].items())
            label = f"{kind} of {view}" if view else kind
            rows.append((label, one["name"], f"{one['package']} {one['version']}", own))
    section.text(", ".join(f"{key}={_brief(value)}" for key, value in settings.items()), "code")
    section.table(("Kind", "Plugin", "Package", "Settings"), rows)
    return section


def _brief(value: Any) -> str:
    if isinstance(value, list):
        more = f", … {len(value):,} in all" if len(value) > 20 else ""
        return f"[{', '.join(map(_brief, value[:20]))}{more}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
