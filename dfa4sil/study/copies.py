"""Made-up subjects, from copies of real subjects' visits."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.study.study import Study


def copied_subjects(study: Study, rows: NDArray[Any], sizes: NDArray[Any], **changes: Any) -> Study:
    """A subject for each of `sizes`, with the next so many `rows`, and their owner's covariates."""
    offsets = np.append(0, np.cumsum(sizes))
    owners = study.visit_subjects[rows[offsets[:-1]]]
    fields = {
        "subjects": range(len(sizes)),
        "offsets": offsets,
        "times": study.times[rows],
        "values": study.values[rows],
        "censored": study.censored[rows],
        "covariates": study.covariates.iloc[owners].reset_index(drop=True),
        "visit_covariates": study.visit_covariates.iloc[rows],
        "origins": None if study.origins is None else study.origins[owners],
    }
    return attrs.evolve(study, **fields | changes)
