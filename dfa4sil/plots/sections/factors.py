"""What the factors are made of, and whether they would replicate."""

from functools import partial

import pandas as pd

from dfa4sil import analysis
from dfa4sil.plots import (
    agreement,
    measurements,
    structure,
)
from dfa4sil.plots.pathways import enrichment
from dfa4sil.plots.sections.section import Request, Section, interval
from dfa4sil.plots.splitting import factor_tree
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.naming import factor_label
from dfa4sil.study.wording import count

_MOST_TABLES = 6


def factors(asked: Request) -> Section:
    fit = asked.fit
    section = Section("Factors")
    with section.trying("Variance explained"):
        shares = analysis.variance_explained(fit)
        section.findings.append(_summary(fit, float(shares["total"])))
        table = shares[["estimate", "lower", "upper", "n_biomarkers"]].to_dataframe()
        section.by_factor["Variation explained"] = [f"{x:z.0%}" for x in table["estimate"]]
        section.text(
            "A loading says how strongly a biomarker follows a factor. A factor's sign and number "
            "are arbitrary, so read its direction from its loadings."
        )
        rows = [
            (factor_label(fit, a), interval(estimate, lower, upper, "z.1%"), f"{n:,}")
            for a, estimate, lower, upper, n in table.itertuples()
        ]
        columns = ("Factor", "Variance explained (95% interval)", "Biomarkers that load on it")
        section.table(columns, rows, (1, 2))
    if fit.study.views:
        caption = "A factor that explains several views ties those assays together."
        section.figure("Variance by view", caption, lambda: measurements.variance_by_view(fit))
    caption = "The change in a biomarker, in its standard deviations, for one unit of a factor."
    section.figure("Loadings", caption, lambda: structure.loading_heatmap(fit))
    return section


def stability(asked: Request) -> Section:
    fit, section = asked.fit, Section("Stability")
    if contents(fit).stability is not None:
        caption = (
            "From refits on halves of the subjects. A congruence of 1 means the same loadings. "
            "Interpret the stable factors; the panels of the others are shaded."
        )
        section.figure("Stability", caption, lambda: agreement.stability(fit))
    if contents(fit).stability is not None or "choice_of_k" in contents(fit).tree.children:
        caption = (
            "Quick factor analyses with more and more factors, in which broad factors split into "
            "narrow ones. Circles hold the congruence to expect in a new cohort, in per cent. At "
            "the right are the leading biomarkers."
        )
        section.figure("How the factors depend on k", caption, lambda: factor_tree(fit))
    return section


def _summary(fit: Fit, total: float) -> str:
    together = "together " * (fit.n_factors > 1)
    return (
        f"The {count(fit.n_factors, 'factor')} {together}account{'s' * (not together)} for "
        f"{total:.0%} of the variation in the {count(fit.study.n_biomarkers, 'biomarker')}."
    )


def biomarkers(asked: Request) -> Section:
    fit, top, pathways, edges = asked.fit, asked.top, asked.pathways, asked.edges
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
            (row.biomarker, interval(row.estimate, row.lower, row.upper), f"{row.inclusion:.2f}")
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
