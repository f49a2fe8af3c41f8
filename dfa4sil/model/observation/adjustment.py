"""The covariates of `adjust=`, as the columns of a regression for each biomarker."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.study import Study
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.regression import Mask, Term, known_columns, learn_term, needed_visits
from dfa4sil.study.wording import as_names, listing, quote, suggest

# Covariates for all biomarkers, or for each of some views.
Adjust = list[str] | dict[str, list[str]]


def plain_adjust(given: Any) -> Adjust:
    """`adjust=` as a fit's settings hold it."""
    if isinstance(given, Mapping):
        return {str(view): list(plain_adjust(names)) for view, names in given.items()}
    names = [] if given is None else list(given) if _several(given) else [given]
    if not all(isinstance(name, str) for name in names):
        raise Dfa4silError(
            f"adjust= takes the names of covariates, or a dict of them by view; not {given!r:.80}."
        )
    return list(dict.fromkeys(names))


def _several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def view_columns(study: Study, view: str, option: str) -> list[int]:
    """The positions of a view's biomarkers, for an option that names it."""
    if view not in study.views:
        known = list(study.views)
        held = f"The views are {listing(known)}." if known else "dfa4sil.join makes views."
        raise Dfa4silError(
            f"{option} names the view {quote(view)}, which the study does not have."
            f"{suggest(view, known)} {held}"
        )
    return [g for g, own in enumerate(study.biomarker_views) if own == view]


@attrs.frozen(eq=False)
class Adjustment:
    """A column for each number, and for each level but a covariate's first.

    Attributes:
        applies: Which biomarkers each column acts on, (columns, p).
        means, covariance: The columns', over the fitted visits.
    """

    terms: list[Term]
    applies: Mask
    means: Array
    covariance: Array

    @classmethod
    def of(cls, study: Study, adjust: Adjust) -> Self:
        scopes: dict[str, Mask] = {}
        for view, names in adjust.items() if isinstance(adjust, dict) else [(None, adjust)]:
            for name in as_names(names):
                scope = scopes.setdefault(name, np.zeros(study.n_biomarkers, dtype=bool))
                owner = name.partition(":")[0] if view is None else view
                # `join` names a view's own covariate "view:name".
                whole = view is None and owner not in study.views
                scope[slice(None) if whole else view_columns(study, owner, "adjust=")] = True
        terms = [_term(study, name, scope) for name, scope in scopes.items()]
        widths = [len(term["levels"]) - 1 if "levels" in term else 1 for term in terms]
        applies = np.array(list(scopes.values()), dtype=bool).reshape(-1, study.n_biomarkers)
        if not terms:
            return cls(terms, applies, np.empty(0), np.empty((0, 0)))
        columns = _columns(terms, study.covariates_by_visit)
        means = np.nanmean(columns, axis=0)
        centred = np.nan_to_num(columns - means)
        covariance = centred.T @ centred / (~np.isnan(columns)).sum(axis=0).min()
        return cls(terms, np.repeat(applies, widths, axis=0), means, covariance)

    @property
    def names(self) -> list[str]:
        return [term["name"] for term in self.terms]

    def labels(self) -> pd.DataFrame:
        """Each column's `term`, `covariate`, `reference` level, and the `unit` of a number."""
        rows = []
        for term in self.terms:
            name, (first, *others) = term["name"], term.get("levels", [""])
            rows += [(f"{name}[{level}]", name, first, 1.0) for level in others]
            rows += [(name, name, "", term["scale"])] if "scale" in term else []
        return pd.DataFrame(rows, columns=["term", "covariate", "reference", "unit"])

    def design(self, covariates: pd.DataFrame) -> Array:
        """Centred, (rows, columns), and NaN where a covariate is absent or its level is new."""
        return _columns(self.terms, covariates) - self.means

    def unknown_variance(self, design: Array, effects: Array) -> Array:
        """The variance that the unknown entries of `design` leave, (rows, p), given the effects."""
        unknown, out = np.isnan(design), np.zeros((len(design), effects.shape[1]))
        for pattern in np.unique(unknown[unknown.any(axis=1)], axis=0) if unknown.any() else ():
            own = effects * pattern[:, None]
            out[(unknown == pattern).all(axis=1)] = np.sum(own * (self.covariance @ own), axis=0)
        return out

    def new_levels(self, covariates: pd.DataFrame) -> dict[str, list[str]]:
        """The levels here that the fit never saw, by covariate."""
        found = {
            term["name"]: sorted(
                set(map(as_identifier, covariates[term["name"]].dropna())) - set(term["levels"])
            )
            for term in self.terms
            if "levels" in term and term["name"] in covariates
        }
        return {name: levels for name, levels in found.items() if levels}


def _term(study: Study, name: str, scope: Mask) -> Term:
    needed = needed_visits(study, scope)
    try:
        term = learn_term(study, name, needed)
    except Dfa4silError as error:
        by_view = " If it belongs to one view, give adjust={view: [...]}."
        raise Dfa4silError(f"adjust=: {error}{by_view * (len(study.views) > 1)}") from None
    if study.covariates_by_visit[name][needed].nunique() < 2:
        raise Dfa4silError(
            f"The covariate {quote(name)} is the same at every visit, so it has no effect to "
            "estimate. Leave it out of adjust=."
        )
    return term


def _columns(terms: list[Term], covariates: pd.DataFrame) -> Array:
    parts = [np.empty((len(covariates), 0))]
    for term in terms:
        column = covariates.get(term["name"], pd.Series(np.full(len(covariates), np.nan)))
        parts.append(known_columns(term, column)[:, int("levels" in term) :])
    return np.hstack(parts)
