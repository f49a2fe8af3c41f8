"""A simulator of the user's own, as a design of `compare`."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.model.ragged import Units
from dfa4sil.simulation.estimate import Estimate
from dfa4sil.simulation.observation import visits_of
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study
from dfa4sil.study.identifiers import resolve_identifiers


@attrs.frozen(eq=False)
class Simulator:
    """A function from a seed to a study and its truth, and its name in the comparison."""

    name: str
    function: Callable[[int], Any]

    def draw(self, seed: int) -> tuple[Study, Truth | None, Any]:
        """The study, its truth if that has loadings to score, and the truth as it was returned."""
        pair = self.function(seed)
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Study)):
            parts = pair if isinstance(pair, tuple | list) else [pair]
            raise Dfa4silError(
                f"The simulator {self.name!r} must return a Study and its truth, not "
                f"({', '.join(type(part).__name__ for part in parts[:4])}). Make the Study with "
                "dfa4sil.read_study."
            )
        study, given = pair
        try:
            return study, _as_truth(study, given, seed), given
        except Dfa4silError as error:
            cause = str(error).replace("The Estimate's", "Its").replace("Estimate(", "(")
            raise Dfa4silError(f"In the truth of the simulator {self.name!r}: {cause}") from None


def _as_truth(study: Study, given: Any, seed: int) -> Truth | None:
    if isinstance(given, Truth):
        return given
    if isinstance(given, np.ndarray | pd.DataFrame | xr.DataArray):
        given = {"loadings": given}
    loadings, correlation, factors = (
        given.get(name) if isinstance(given, Mapping) else getattr(given, name, None)
        for name in ("loadings", "cross_correlation", "factors")
    )
    if loadings is None:
        return None
    # The same checks, and the same matching by name, as for another method's result.
    names, subjects = np.array(study.biomarkers, object), np.array(study.subjects, object)
    known = Estimate(loadings, correlation, factors=_by_visit(study, factors))._named(names)
    shape = study.n_visits, known.n_factors
    factors = np.full(shape, np.nan) if known.factors is None else known.factors
    if factors.shape != shape:
        raise Dfa4silError(f"factors must have shape {shape}, a row a visit, not {factors.shape}.")
    loadings = known.loadings()["estimate"]
    at_visits = xr.DataArray(factors, {"visit": range(shape[0]), "factor": loadings["factor"]})
    return Truth(
        design=None,
        seed=seed,
        loadings=loadings,
        cross_correlation=known.cross_correlation()["estimate"],
        factors=at_visits.assign_coords(
            subject=("visit", subjects[study.visit_subjects]), time=("visit", study.times)
        ),
        intercepts=xr.DataArray(np.nan, [("subject", subjects), ("biomarker", names)]),
        trajectories=None,
        spread=Units.of(study).spread,
    )


def _by_visit(study: Study, factors: Any) -> Any:
    """A table that names its visits, in the study's order: reading sorts and drops them."""
    keys = [study.subject_column, study.time_column]
    if not isinstance(factors, pd.DataFrame) or not set(keys) <= set(factors):
        return factors
    subjects = resolve_identifiers(factors[keys[0]], study.subjects)
    own = pd.MultiIndex.from_arrays([subjects, factors[keys[1]]])
    if not own.is_unique or ((rows := own.get_indexer(visits_of(study))) < 0).any():
        raise Dfa4silError("factors must have exactly one row for each of the study's visits.")
    return factors.drop(columns=keys).iloc[rows]
