"""A fit as a notebook shows it: what its text says, with tables."""

from typing import TYPE_CHECKING

from dfa4sil.results import text
from dfa4sil.results.naming import factor_label
from dfa4sil.runtime import markup

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit


def fit_as_html(fit: "Fit") -> str:
    title, *settings = text.overview(fit)
    factors = text.factor_lines(fit)
    parts = [
        markup.paragraph(*settings),
        markup.notice(fit.diagnostics().attrs["verdict"], alarming=bool(fit.doubts)),
        markup.table(["", text.loadings_heading(fit)], factors.items()),
    ]
    if fit.n_factors > text.MOST_FACTORS_IN_MATRIX:
        pairs = ", ".join(text.strongest_pairs(fit))
        parts.append(markup.paragraph(f"{text.pairs_heading(fit)}: {pairs}."))
    elif fit.n_factors > 1:
        correlation = fit.cross_correlation()
        rows = [
            [f"factor {factor_label(fit, a + 1)}", *(f"{value:.2f}" for value in row)]
            for a, row in enumerate(correlation["estimate"].to_numpy())
        ]
        header = ["Cross-correlation at lag 0", *(row[0] for row in rows)]
        parts.append(markup.table(header, rows, numbers=True))
        if note := correlation.attrs.get("note"):
            parts.append(markup.paragraph(note))
    return markup.view(title, parts)
