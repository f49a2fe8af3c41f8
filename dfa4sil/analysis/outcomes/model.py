"""What the outcome models share: histories in, a file out, and validation."""

import json
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.analysis.outcomes import histories
from dfa4sil.analysis.outcomes.events import who
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.file import OUTCOME_GROUP
from dfa4sil.results.summaries import interval_dataset
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.markup import folded, view
from dfa4sil.runtime.netcdf import write_netcdf
from dfa4sil.study import Study
from dfa4sil.study.landmark import too_early
from dfa4sil.study.wording import warn

VERSION = 1
FEWEST_EVENTS = 5
# The usual rule of thumb for events to each coefficient, and for subjects behind an estimate.
ENOUGH = 10


class OutcomeModel(ABC):
    """A model of an outcome, on top of a fit.

    Attributes:
        fit: The fit, whose study holds the subjects that the model learnt from.
        settings: The arguments that made it.
        notes: What was left out, assumed or doubted. Each was also raised as a warning.
    """

    kind: ClassVar[str]

    def __init__(self, fit: Fit, settings: dict[str, Any]) -> None:
        self.fit, self.settings, self.notes = fit, settings, list[str]()

    @property
    def covariates(self) -> list[str]:
        """Those that a history must have."""
        until = self.settings.get("until")
        names = [*self.settings["adjust"], *([until] if isinstance(until, str) else [])]
        return list(histories.covariates_used(self.fit, names))

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        return view(title, [folded("Summary", lines, shown=True)])

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `dfa4sil.load` opens. It holds the fit, and so the study."""
        tree, own = self.fit.to_datatree(), self._to_dataset()
        record = {"kind": self.kind, "settings": self.settings, "notes": self.notes}
        tree[OUTCOME_GROUP] = xr.DataTree(
            own.assign_attrs(version=VERSION, model=json.dumps(record))
        )
        write_netcdf(tree, path)

    @abstractmethod
    def _to_dataset(self) -> xr.Dataset:
        """All that was learnt."""

    @abstractmethod
    def _restore(self, dataset: xr.Dataset) -> None: ...

    @abstractmethod
    def _held_out(self, study: Study, **asked: Any) -> pd.DataFrame:
        """For `Validation.predictions`: the outcomes, the `estimate` and the `baseline`."""

    def _read(self, history: Study) -> Study:
        history = histories.as_read(self.fit, history)
        for note in histories.check_biomarkers(self.fit, history):
            warn(note)
        return history

    def _visible(self, history: Study, at: Array, asked: str) -> tuple[Study, np.ndarray]:
        """The history as known at `at`, and which of its subjects are left."""
        if (seen := histories.visible(self.fit, history, at)) is None:
            raise Dfa4silError(too_early(history, asked))
        kept = pd.Index(history.subjects).isin(seen.subjects)
        if not kept.all():
            warn(f"There is no visit by {asked} for {who(history, ~kept)}, and so no prediction.")
        for note in histories.check_range(self.fit, seen, self.settings["adjust"]):
            warn(note)
        return seen, kept


def by_subject(history: Study, kept: np.ndarray, bounds: Array, level: float) -> xr.Dataset:
    """`bounds` are the estimate, lower and upper of the subjects that were kept."""
    whole = np.full((3, history.n_subjects), np.nan)
    whole[:, kept] = bounds
    return interval_dataset(whole, {"subject": np.array(history.subjects, dtype=object)}, level)
