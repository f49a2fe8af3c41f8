"""One self-contained HTML report of a fit."""

from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from dfa4sil.analysis import Predictor, Survival, Validation
from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.tests.formula import Design, parse
from dfa4sil.plots import canvas
from dfa4sil.plots.groups import check_view
from dfa4sil.plots.sections import (
    associations,
    checks,
    data,
    factors,
    groups,
    machinery,
    model_checks,
    relations,
)
from dfa4sil.plots.sections.opening import opening
from dfa4sil.plots.sections.outcome import check_outcome
from dfa4sil.plots.sections.outcome import outcome as outcome_section
from dfa4sil.plots.sections.section import Request, Section
from dfa4sil.results import Fit
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.files import PathLike, atomic_write, check_writable
from dfa4sil.study import Study
from dfa4sil.study.description import headline
from dfa4sil.study.wording import as_names, count

_MOST_LEVELS = 6
_MOST_GROUPINGS = 3

# The parts of the report and their sections, in order. The findings above them follow it too.
_PARTS: dict[str, list[Callable[[Request], Section]]] = {
    "Results": [
        factors.factors,
        associations.associations,
        groups.groups,
        outcome_section,
        factors.biomarkers,
        relations.relations,
    ],
    "Data and checks": [
        data.data,
        data.measuring,
        factors.stability,
        checks.checks,
        model_checks.model_checks,
    ],
    "For the statistician": [
        machinery.methods,
        machinery.traces,
        machinery.settings,
    ],
}


def report(
    fit: Fit,
    path: PathLike,
    *,
    by: str | Sequence[str] | None = None,
    adjust: str | Sequence[str] | None = None,
    formula: str | None = None,
    follow_up: str | None = "last_visit",
    title: str = "Dynamic factor analysis",
    note: str = "",
    top: int = 10,
    pathways: Any = None,
    edges: Any = None,
    outcome: Survival | Predictor | None = None,
    validation: Validation | None = None,
) -> Path:
    """Write one HTML file that needs no other, runs no script and asks nothing of the network.

    It opens with the findings, in words and a table, and the verdict. Then come the results, the
    data and the model checks, and last the methods, traces and settings. A part that needs a plugin
    which is not installed is replaced by a note. The file shows some subjects' identifiers and
    values.

    Args:
        fit: The fitted model.
        path: The file to write.
        by: Covariates to test and to group by, each on its own. The default is the first three
            that have 2 to 6 values.
        adjust: Covariates for which those tests and curves are adjusted.
        formula: As for `analysis.associate`. Its terms are reported in place of those tests.
        follow_up: Where each subject's curves end, as for `trajectories`.
        title: The heading.
        note: A paragraph for the top of the data section, such as the data's source.
        top: The biomarkers listed, and tested for enrichment, for each factor.
        pathways: A GMT file or {pathway: members}, as for `analysis.enrich`.
        edges: The pathways' edges, for the topology impact.
        outcome: A model of an outcome that was made from this fit.
        validation: What its `validate` gave.
    """
    check_fit(fit)
    check_writable(path)
    check_outcome(fit, outcome, validation)
    study, top = fit.study, check_count("top", top, 1)
    groupings = _groupings(study) if by is None else canvas.as_list(by)
    for name in groupings or [None]:
        check_view(study, name, follow_up)
    # A slip in these is an error now, and not a note in the page.
    if adjusted := [] if adjust is None else as_names(adjust):
        Design.of(study, [((name, True),) for name in adjusted], False)
    if formula is not None:
        Design.of(study, *parse(formula))
    asked = Request(
        fit=fit,
        groupings=groupings,
        adjust=adjusted,
        formula=formula,
        follow_up=follow_up,
        note=note,
        top=top,
        pathways=pathways,
        edges=edges,
        outcome=outcome,
        validation=validation,
    )
    parts = {
        part: [section for make in makers if (section := make(asked)).blocks]
        for part, makers in _PARTS.items()
    }
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    ).from_string(source)
    page = template.render(
        title=title,
        summary=f"{count(fit.n_factors, 'factor')}; {headline(study)}",
        parts=parts,
        **opening(fit, [section for sections in parts.values() for section in sections]),
    )
    with atomic_write(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "backslashreplace"))
    return Path(path).expanduser()


def _groupings(study: Study) -> list[str]:
    table = study.covariates
    most = min(_MOST_LEVELS, study.n_subjects // 3)
    return [name for name in table if 2 <= table[name].nunique() <= most][:_MOST_GROUPINGS]
