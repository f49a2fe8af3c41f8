"""Weights on the subjects, as a user gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.interfaces import Array, Engine
from dfa4sil.study import Study


def subject_weights(given: Any, study: Study, engine: Engine) -> Array | None:
    """One weight for each subject, in the study's order, or None if none are given."""
    if given is None:
        return None
    if not (engine.deterministic and supplies_draws(engine)):
        raise Dfa4silError(
            f"The engine {engine.name!r} samples the factors, and cannot weight subjects. Use "
            'engine="variational".'
        )
    if isinstance(given, str):
        if given not in study.covariates:
            raise Dfa4silError(
                f"weights={given!r} is not a covariate of the study. Name it in "
                "read_study(covariates=)."
            )
        given = study.covariates[given]
    if isinstance(given, xr.DataArray):
        given = given.to_pandas()
    if isinstance(given, Mapping | pd.Series):
        by_name = {str(name): weight for name, weight in given.items()}
        given = [by_name.get(str(name), np.nan) for name in study.subjects]
    try:
        weights = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (study.n_subjects,):
        raise Dfa4silError(
            f"weights= takes a number for each of the {study.n_subjects} subjects: in the order "
            "of study.subjects, by subject, or as the name of a covariate."
        )
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise Dfa4silError(
            f"The weight of subject {study.subjects[bad[0]]!r} is "
            f"{'missing' if np.isnan(weights[bad[0]]) else weights[bad[0]]}. Each subject needs "
            "one of 0 or more."
        )
    if weights.sum() < 2:
        raise Dfa4silError(
            f"The weights sum to {weights.sum():.3g}. A weight of 1 counts as one subject, so "
            "scale them to a mean of about 1."
        )
    return weights
