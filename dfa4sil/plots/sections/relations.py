"""How the factors move with one another, and how long they persist."""

from dfa4sil.plots import correlation
from dfa4sil.plots.sections.section import Request, Section


def relations(asked: Request) -> Section:
    fit, section = asked.fit, Section("How the factors relate")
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
