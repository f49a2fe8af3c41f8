"""The covariates of an outcome model's `adjust=`, as columns."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.study import Study
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.regression import Term, complete_covariate, known_columns, learn_term
from dfa4sil.study.wording import listing, quote, warn


@attrs.frozen
class Covariates:
    """A standardised column for each number, and one for each level but a covariate's first."""

    terms: list[Term]

    @classmethod
    def of(cls, views: Views, names: Sequence[str]) -> Self:
        return cls([learn_term(views.study, name, _needed(views)) for name in names])

    @property
    def labels(self) -> list[str]:
        return [
            term["name"] + (f"[{level}]" if "levels" in term else "")
            for term in self.terms
            for level in term.get("levels", "..")[1:]
        ]

    @property
    def units(self) -> Array:
        """Each column's unit, in the covariate's own."""
        return np.array(
            [term.get("scale", 1.0) for term in self.terms for _ in term.get("levels", "..")[1:]]
        )

    def columns(self, views: Views) -> Array:
        """As at each row's last visit. They are NaN for a level that was never seen."""
        parts = [np.empty((len(views.last), 0))]
        for term in self.terms:
            column = complete_covariate(views.study, term["name"], _needed(views)).iloc[views.last]
            found = known_columns(term, column)
            if np.isinf(found).any():
                raise Dfa4silError(
                    f"The covariate {quote(term['name'])} is infinite for subject "
                    f"{listing(column.index[np.isinf(found[:, 0])].unique())}. Correct it."
                )
            if (new := np.isnan(found[:, 0])).any():
                warn(
                    f"The model has no effect for {listing(set(map(as_identifier, column[new])))} "
                    f"of {quote(term['name'])}, so the average of its other levels stands in."
                )
            parts.append(found[:, int("levels" in term) :])
        return np.hstack(parts)


def _needed(views: Views) -> np.ndarray:
    study: Study = views.study
    return np.bincount(views.last, minlength=study.n_visits) > 0
