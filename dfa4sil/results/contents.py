"""What a fit holds, for the layers that are built on it. Users have the methods of `Fit`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import xarray as xr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results.draws import Draws
from dfa4sil.results.prediction import new_cohort
from dfa4sil.results.residuals import residuals
from dfa4sil.study import Study
from dfa4sil.study.clusters import cluster_codes

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit


@attrs.frozen(eq=False, slots=False)
class Contents:
    """Nothing here is a copy, so nothing may be changed.

    Attributes:
        tree: The groups of the saved file, less the study.
        draws: The posterior draws, in the sampler's terms.
        refits: The estimates from halves of the subjects, if the fit was resampled.
        cohort: The fitted subjects, with their visits where the model places them.
        clusters: Each subject's, from 0, if the fit was given `cluster=`.
    """

    tree: xr.DataTree
    draws: Draws
    refits: Draws | None
    cohort: Cohort
    clusters: Integers | None

    @classmethod
    def of(
        cls, tree: xr.DataTree, study: Study, settings: dict[str, Any], plugins: dict[str, Any]
    ) -> Self:
        made = tree, settings, plugins, study
        refits = Draws(*made, refits=True) if "resampling" in tree.children else None
        cohort = Cohort(study, tree["constant_data"]["model_time"].to_numpy())
        return cls(
            tree, Draws(*made), refits, cohort, cluster_codes(study, settings.get("cluster"))
        )

    @property
    def posterior(self) -> xr.Dataset:
        return self.tree["posterior"].to_dataset()

    @property
    def inclusion(self) -> xr.DataArray:
        return self.tree["estimate"].to_dataset()["inclusion"]

    @property
    def stability(self) -> xr.Dataset | None:
        return None if self.refits is None else self.tree["stability"].to_dataset()

    @property
    def weights(self) -> Array | None:
        """By subject. Formats 1 and 2 did not keep them."""
        weights = self.tree["constant_data"].to_dataset().get("weight")
        return None if weights is None else weights.to_numpy()

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """Those of `Fit.residuals`, and the values that were expected, each (visits, p)."""
        return residuals(self.draws, self.cohort, int(self.tree.attrs["seed"]))

    def cohort_of(self, history: Study | None) -> Cohort:
        """The subjects of `history`, with the fit's biomarkers, or else the fitted ones."""
        return (
            self.cohort if history is None else new_cohort(self.draws, self.cohort.study, history)
        )


def contents(fit: "Fit") -> Contents:
    return fit._contents
