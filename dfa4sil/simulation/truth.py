"""What generated a simulated study."""

import attrs
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.simulation.design import Design


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Truth:
    """The values behind one simulated study, in its units and labelled as a Fit's summaries are.

    Attributes:
        design: The mechanism, or None if it was a function of the user's own.
        seed: With the design and n, it gives the same study again.
        loadings: (biomarker, factor), for factors of unit variance.
        cross_correlation: (factor, other_factor), at lag 0, pooled over time if it varies.
        factors: (visit, factor), in the order of the study's rows, with `subject` and `time`.
        intercepts: (subject, biomarker): μ_ig plus the covariates' effects.
    """

    design: Design | None
    seed: int
    loadings: xr.DataArray
    cross_correlation: xr.DataArray
    factors: xr.DataArray
    intercepts: xr.DataArray
    _trajectories: xr.DataArray | None
    # Each biomarker's standard deviation in the study, by which factors are matched.
    _spread: Array | None = None

    def __repr__(self) -> str:
        (n, p), k = self.intercepts.shape, self.loadings.shape[1]
        return (
            f"<Truth of the simulated design {self._name!r}, seed {self.seed}: "
            f"{n} subjects, {p} biomarkers, {k} factors>"
        )

    @property
    def _name(self) -> str:
        return "own" if self.design is None else self.design.name

    @property
    def trajectories(self) -> xr.DataArray:
        """The factors over (subject, time, factor), at the design's `truth_times`."""
        if self._trajectories is None:
            raise Dfa4silError(
                f"The design {self._name!r} keeps its factors only at the visits, in "
                "`truth.factors`. For other times, use design.replace(truth_times=...)."
            )
        return self._trajectories

    @property
    def biomarkers(self) -> xr.DataArray:
        """The noise-free biomarkers over (subject, time, biomarker), at `truth_times`."""
        return xr.dot(self.trajectories, self.loadings, dim="factor") + self.intercepts
