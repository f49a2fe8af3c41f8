"""A scikit-learn transformer from subjects to their factor scores at a landmark."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from dfa4sil import fitting
from dfa4sil.analysis.checks import check_study
from dfa4sil.analysis.outcomes import courses, histories
from dfa4sil.analysis.outcomes.events import who
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Array
from dfa4sil.refits.folds import relearn, unprepared
from dfa4sil.study import Study
from dfa4sil.study.identifiers import resolve_identifiers
from dfa4sil.study.landmark import subject_times
from dfa4sil.study.wording import listing, warn

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise Dfa4silError(
        "FactorScores needs scikit-learn. Install it with: pip install 'dfa4sil[sklearn]'"
    ) from None

_DEFAULTS: dict[str, Any] = {"preset": "robust", "resamples": 0, "seed": 0, "progress": False}


class FactorScores(TransformerMixin, BaseEstimator):
    """Each subject's factors at a landmark, from the visits up to it.

    X is one column of the subjects' identifiers, so that scikit-learn splits whole subjects. `fit`
    learns the study's preparation and the factor model again, from those in X alone.

    Args:
        study: The visits of every subject that X may name.
        n_factors: k. If it is left out, it is chosen from the subjects in X.
        at: The landmark, or a covariate with each subject's.
        options: Arguments of `dfa4sil.fit`. The default is the robust preset with no resamples.

    Attributes:
        fit_: The Fit, on the training subjects' whole follow-up.
    """

    def __init__(
        self,
        study: Study,
        n_factors: int | None = None,
        *,
        at: float | str,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.study, self.n_factors, self.at, self.options = study, n_factors, at, options

    def _subjects(self, X: Any) -> tuple[Study, list[str]]:
        """The distinct subjects of X before any step that learnt from them, and each row's."""
        check_study(self.study)
        if np.ndim(X) not in (1, 2) or np.size(X) != len(X):
            raise Dfa4silError(
                f"X is one column of the subjects' identifiers, and has the shape {np.shape(X)}. "
                "Pick that column with a ColumnTransformer."
            )
        names = list(resolve_identifiers(np.ravel(X).tolist(), self.study.subjects))
        return unprepared(self.study)[0].select(list(dict.fromkeys(names))), names

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the subjects in X. y is not used."""
        raw, (_, steps, stuck) = self._subjects(X)[0], unprepared(self.study)
        subject_times(raw, self.at)
        if stuck:
            warn(f"{listing(stuck)} cannot be undone, so it has seen the test subjects.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Dfa4silWarning)  # the whole study has raised the same
            train = relearn(raw, steps)
        train = train.select(biomarkers=np.fmax.reduce(train.values) > np.fmin.reduce(train.values))
        self.fit_ = fitting.fit(train, self.n_factors, **_DEFAULTS | dict(self.options or {}))
        return self

    def transform(self, X: Any) -> Array:
        """The scores, (rows, k)."""
        check_is_fitted(self)
        raw, names = self._subjects(X)
        at = subject_times(raw, self.at)
        seen = histories.visible(self.fit_, raw, at)
        if seen is None or seen.n_subjects < raw.n_subjects:
            late = ~pd.Index(raw.subjects).isin(seen.subjects if seen else [])
            raise Dfa4silError(
                f"There is no visit by at={self.at} for {who(raw, late)}. Leave them out of X: "
                f"study.until({self.at!r}).subjects has the others."
            )
        scores = courses.factors(self.fit_, courses.Views.whole(seen, at), smooth=False)[0]
        return scores[pd.Index(seen.subjects).get_indexer(pd.Index(names))]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """ "factor1", "factor2" and so on."""
        check_is_fitted(self)
        return np.array([f"factor{a + 1}" for a in range(self.fit_.n_factors)], dtype=object)
