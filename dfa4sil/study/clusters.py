"""Subjects who are not independent of one another: families, sites, or one person's periods."""

import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.regression import complete_covariate
from dfa4sil.study.study import Study
from dfa4sil.study.wording import quote


def cluster_codes(study: Study, name: object) -> NDArray[np.int64] | None:
    """Each subject's cluster, from 0, by the covariate that `cluster=` names; None for None."""
    if name is None:
        return None
    if not isinstance(name, str):
        raise Dfa4silError(
            f'cluster= takes the name of one covariate, such as "family", not {name!r:.60}.'
        )
    try:
        column = complete_covariate(study, name, np.ones(study.n_visits, dtype=bool))
    except Dfa4silError as error:
        raise Dfa4silError(f"cluster=: {error}") from None
    by_visit = column.astype(object).map(as_identifier).factorize(sort=True)[0].astype(np.int64)
    codes = by_visit[study.offsets[:-1]]
    if (moved := by_visit != codes[study.visit_subjects]).any():
        subject = study.subjects[study.visit_subjects[moved.argmax()]]
        raise Dfa4silError(
            f"cluster={quote(name)} changes within subject {quote(subject)}, whose visits always "
            "stay together. For a batch, use adjust=."
        )
    return codes


def effective_number(codes: NDArray[np.int64]) -> float:
    """As many clusters of one size would be worth as much, were each one's subjects alike."""
    sizes = np.bincount(codes)
    return float(sizes.sum() ** 2 / (sizes @ sizes))
