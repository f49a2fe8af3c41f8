"""What is known of the covariates at times that need not be those of visits."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.interfaces import Array, Integers
from dfa4sil.study import Study
from dfa4sil.study.regression import Mask


@attrs.frozen(eq=False)
class Queries:
    """Some subjects of a study, each at a time.

    Attributes:
        visits: The subject's last visit at or before that time, or else its first.
        exact: Whether the time is that visit's.
        given: Covariates that the caller gave, one row a query. They win over the study's.
    """

    study: Study
    visits: Integers
    exact: Mask
    given: pd.DataFrame

    @classmethod
    def of(cls, study: Study, subjects: Integers, times: Array, given: pd.DataFrame | None) -> Self:
        hair = 1e-12 * np.abs(study.times).max()
        # Complex numbers sort by their real part first.
        after = np.searchsorted(
            study.visit_subjects + 1j * study.times, subjects + 1j * (times + hair), "right"
        )
        visits = np.maximum(after - 1, study.offsets[subjects])
        table = pd.DataFrame(index=range(len(times))) if given is None else given
        return cls(study, visits, np.abs(study.times[visits] - times) <= hair, table)

    def covariates(self, *, carried: bool) -> pd.DataFrame:
        """One row a query. Between visits, one by visit is missing unless it is `carried` on."""
        table = self.study.covariates_by_visit.iloc[self.visits].copy()
        for name in () if carried else self.study.visit_covariates:
            table[name] = table[name].where(self.exact)
        for name, column in self.given.items():
            own = column.astype(object).set_axis(table.index)
            known = own.where(own.notna(), table[name].to_numpy(object)) if name in table else own
            table[name] = known.infer_objects().array
        return table
