"""A fit as a notebook shows it: what its text says, with tables."""

from typing import TYPE_CHECKING

from dfa4sil.results.text import MOST_FACTORS_IN_MATRIX, factor_lines, overview
from dfa4sil.runtime import markup

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit


def fit_as_html(fit: "Fit") -> str:
    title, *settings = overview(fit)
    factors = factor_lines(fit)
    parts = [
        markup.paragraph(*settings),
        markup.notice(fit.diagnostics().attrs["verdict"], alarming=bool(fit.doubts)),
        markup.table(["", "Largest standardised loadings"], factors.items()),
    ]
    if 1 < fit.n_factors <= MOST_FACTORS_IN_MATRIX:
        correlation = fit.cross_correlation()
        rows = [
            [f"factor {a + 1}", *(f"{value:.2f}" for value in row)]
            for a, row in enumerate(correlation["estimate"].to_numpy())
        ]
        header = ["Cross-correlation at lag 0", *(row[0] for row in rows)]
        parts.append(markup.table(header, rows, numbers=True))
        if note := correlation.attrs.get("note"):
            parts.append(markup.paragraph(note))
    return markup.view(title, parts)
