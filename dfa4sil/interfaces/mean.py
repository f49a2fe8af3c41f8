"""The mean of the factor trajectories."""

from abc import abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.interfaces.plugin import Array, Plugin
from dfa4sil.interfaces.run import Data


@attrs.frozen
class Mean(Plugin):
    """A mean that is linear in its coefficients: E y(t) = design(t) @ coefficients, (m, k).

    `times` is (visits,), scaled so that the fitted study spans [0, 1]; predictions may fall
    outside. `covariates` has one row a visit, holding that subject's covariates.

    Attributes:
        sampled: Set it to True to have the final chains draw the coefficients under any engine,
            so that they have intervals.
    """

    kind: ClassVar[str] = "mean"
    sampled: ClassVar[bool] = False

    @abstractmethod
    def design(self, times: Array, covariates: pd.DataFrame) -> Array:
        """The design matrix, shape (visits, m). m may be 0."""

    def learn(self, data: Data, covariates: pd.DataFrame) -> Self:
        """A copy whose settings hold what the biomarkers' values tell, such as a smoothness.

        A fit calls this once, before `prepare`.
        """
        return self

    def prepare(self, times: Array, covariates: pd.DataFrame) -> Self:
        """A copy whose settings hold whatever is learnt from the study, such as knots."""
        return self

    def covariates(self) -> tuple[str, ...]:
        """Those that `design` reads. Results are shown by the first, unless another is asked for.

        The default is the setting `by`, if there is one.
        """
        by = getattr(self, "by", None)
        return (by,) if isinstance(by, str) else ()

    def groups(self) -> tuple[str, ...]:
        """Once prepared, those of `covariates` whose every level has coefficients of its own.

        Cross-validation then keeps each level in every training set.
        """
        return ()

    def precision(self, n_columns: int) -> Array:
        """The prior precision of each factor's coefficients, (m, m). The default is weak."""
        return np.eye(n_columns) / 25.0
