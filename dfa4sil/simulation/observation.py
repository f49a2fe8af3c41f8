"""What is left of a simulated study, and of its truth, once `Design(observe=)` has acted."""

import warnings
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study


def observed(returned: Any, whole: Study, truth: Truth) -> tuple[Study, Truth]:
    """The study that `observe` returned, or whose values it did, with the truth cut to match."""
    study = returned if isinstance(returned, Study) else _with_values(whole, returned)
    if foreign := sorted(set(study.biomarkers) - set(whole.biomarkers)):
        raise Dfa4silError(
            f"Design(observe=) returned the biomarker {foreign[0]!r}, which was not simulated, and "
            "so has no truth. It may change values and drop things, but not add or rename them."
        )
    rows = visits_of(whole).get_indexer(visits := visits_of(study))
    if (rows < 0).any():
        subject, time = visits[np.argmax(rows < 0)]
        raise Dfa4silError(
            f"Design(observe=) returned a visit of {subject!r} at time {time:g}, which was not "
            "simulated, and so has no truth. Set the times by Design(visits=)."
        )
    subjects, biomarkers = (np.array(x, dtype=object) for x in (study.subjects, study.biomarkers))
    paths = truth._trajectories
    return study, attrs.evolve(
        truth,
        loadings=truth.loadings.sel(biomarker=biomarkers),
        factors=truth.factors.isel(visit=rows).assign_coords(visit=np.arange(len(rows))),
        intercepts=truth.intercepts.sel(subject=subjects, biomarker=biomarkers),
        trajectories=None if paths is None else paths.sel(subject=subjects),
    )


def visits_of(study: Study) -> pd.MultiIndex:
    owners = np.array(study.subjects, dtype=object)[study.visit_subjects]
    return pd.MultiIndex.from_arrays([owners, study.times])


def _with_values(study: Study, returned: Any) -> Study:
    try:
        values = np.array(returned, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != study.values.shape:
        raise Dfa4silError(
            f"Design(observe=) must return a Study, or numbers of the shape of `study.values`, "
            f"{study.values.shape}, not {returned!r:.80}."
        )
    if np.isnan(values).all():
        raise Dfa4silError("Design(observe=) left nothing: every value is NaN.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # dropping them is the design's wish
        return attrs.evolve(study, values=values).drop_sparse_visits()
