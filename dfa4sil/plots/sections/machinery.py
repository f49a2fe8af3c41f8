"""What a statistician needs to check the fit and to repeat it."""

from typing import Any

from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.model.specification import KINDS
from dfa4sil.plots import convergence, prose
from dfa4sil.plots.sections.section import Request, Section
from dfa4sil.results.text import from_chains


def traces(asked: Request) -> Section:
    fit = asked.fit
    section = Section("Traces")
    caption = "The curves should level off. Any shaded iterations were averaged."
    if "stage" in fit.trace:
        caption = "The curves should level off. The bound starts afresh at any dotted line."
    section.figure("Engine", caption, lambda: convergence.engine_trace(fit))
    if from_chains(fit):
        caption = "The loadings on which the chains agree least. The lines should overlap."
        section.figure("Chains", caption, lambda: convergence.chain_traces(fit))
    return section


def settings(asked: Request) -> Section:
    fit = asked.fit
    section, given = Section("Settings"), fit.settings
    rows = []
    for kind in (kind for kind in KINDS if kind in given):
        plugin = given.pop(kind)
        by_view = plugin["settings"]["views"] if plugin["name"] == ByView.name else {"": plugin}
        for view, one in by_view.items():
            own = ", ".join(f"{key}={_brief(value)}" for key, value in one["settings"].items())
            label = f"{kind} of {view}" if view else kind
            rows.append((label, one["name"], f"{one['package']} {one['version']}", own))
    section.text(", ".join(f"{key}={_brief(value)}" for key, value in given.items()), "code")
    section.table(("Kind", "Plugin", "Package", "Settings"), rows)
    return section


def _brief(value: Any) -> str:
    if isinstance(value, list):
        more = f", … {len(value):,} in all" if len(value) > 20 else ""
        return f"[{', '.join(map(_brief, value[:20]))}{more}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def methods(asked: Request) -> Section:
    section = Section("Methods")
    section.text(prose.methods(asked.fit))
    if asked.formula is not None or asked.groupings:
        section.text(prose.tests(asked.fit, asked.formula))
    return section
