"""A fitted model."""

import copy
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.specification import Plugins
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results import (
    components,
    correlations,
    measured,
    pointwise,
    prediction,
    summaries,
    verdict,
)
from dfa4sil.results.contents import Contents
from dfa4sil.results.doubts import Doubt
from dfa4sil.results.file import OUTCOME_GROUP, damaged, read_tree
from dfa4sil.results.notebook import fit_as_html
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import as_times, interval_dataset, probabilities, summarise
from dfa4sil.results.text import describe_fit
from dfa4sil.runtime.arguments import check_amount, check_count, is_whole
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.netcdf import write_netcdf
from dfa4sil.study import Study
from dfa4sil.study.reading.visits_to_predict import read_visits_with
from dfa4sil.study.storage import study_from_dataset, study_to_dataset
from dfa4sil.study.wording import check_choice


class Fit:
    """A fitted model, from `fit` or `load`.

    Summaries are `xarray.Dataset`s in the units of the fitted study. `estimate` is the posterior
    median; `lower` and `upper` bound a central interval, and are absent for a point estimate.
    Factors are numbered from 1.

    Attributes:
        study: The study that was fitted.
    """

    def __init__(self, tree: xr.DataTree, study: Study, plugins: Plugins | None = None) -> None:
        self._tree, self.study, self._plugins = tree, study, plugins
        self._settings = json.loads(tree.attrs["settings"])
        made = dict(plugins.items()) if plugins else {}
        self._contents = held = Contents.of(tree, study, self._settings, made)
        self._draws, self._refits, self._cohort = held.draws, held.refits, held.cohort
        self._stability = held.stability
        self._factors = tree["posterior"]["factor"].to_numpy()
        self._biomarkers = np.array(study.biomarkers, dtype=object)

    def __repr__(self) -> str:
        return describe_fit(self)

    def _repr_html_(self) -> str:
        return fit_as_html(self)

    @property
    def n_factors(self) -> int:
        """k."""
        return len(self._factors)

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The name that the prior gave each factor, such as its pathway's, or else ""."""
        names = self._tree["constant_data"].to_dataset().get("factor_name")
        return ("",) * self.n_factors if names is None else tuple(map(str, names.to_numpy()))

    @property
    def settings(self) -> dict[str, Any]:
        """Every resolved setting, with the seed, and each plugin's name, version and settings."""
        return copy.deepcopy(self._settings)

    @property
    def posterior(self) -> xr.Dataset:
        """A copy of the aligned draws, over `chain` and `draw`."""
        return self._contents.posterior.copy(deep=True)

    @property
    def trace(self) -> xr.Dataset:
        """What the engine recorded, over `iteration`."""
        return self._tree["engine_trace"].to_dataset().copy(deep=True)

    @property
    def cross_validation(self) -> xr.Dataset | None:
        """The curve that chose λ, after `penalty="cv"`."""
        node = self._tree.children.get("cross_validation")
        return None if node is None else node.to_dataset().copy(deep=True)

    @property
    def doubts(self) -> list[Doubt]:
        """Every reason to doubt this fit, with its `kind`, `factors`, `figures` and `advice`."""
        return verdict.doubts_of(self._tree["diagnostics"].to_dataset())

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this fit, in plain words."""
        return [str(doubt) for doubt in self.doubts]

    def _worded(self) -> xr.Dataset:
        found = self._tree["diagnostics"].to_dataset()
        return verdict.worded(found, self._contents.inclusion, self._stability)

    def diagnostics(self) -> xr.Dataset:
        """`r_hat` and `ess_bulk` of each loading, `engine_converged`, `converged` and `verdict`."""
        found = self._worded().copy(deep=True)
        return found.assign(verdict=found.attrs["verdict"])

    def stability(self) -> xr.Dataset:
        """For each factor, the `congruence` to expect in a new cohort of this size, and `stable`.

        `lower` and `upper` are its 95% interval over the random halves. A factor is `borderline`
        if that includes the line, so that `stable` could change with the seed.
        Unstable factors that span a stable space together share a positive number in `space`, and
        have its `space_congruence`.
        """
        if self._stability is None:
            raise Dfa4silError(
                "This fit was not resampled, so nothing is known of its stability. Fit again with "
                'preset="robust", or with resamples=20 to keep this model.'
            )
        return self._stability.copy(deep=True)

    def loadings(self, *, standardized: bool = False, level: float = 0.95) -> xr.Dataset:
        """L over (biomarker, factor), with `inclusion`, the probability that each is present.

        Args:
            standardized: Divide by each biomarker's standard deviation, to compare biomarkers.
            level: The probability within the interval.
        """
        bounds = summarise(self._draws.loadings, level)
        if self._refits is not None:
            bounds = widened(bounds, self._refits.loadings, level)
        if standardized:
            bounds /= self._draws.units.spread[:, None]
        coords = {"biomarker": self._biomarkers, "factor": self._factors}
        inclusion = self._tree["estimate"]["inclusion"].to_numpy().copy()
        return interval_dataset(bounds, coords, level).assign(inclusion=(tuple(coords), inclusion))

    def cross_correlation(
        self,
        lag: ArrayLike = 0,
        *,
        at: ArrayLike | None = None,
        cross_loadings: float | None = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """Corr(factor at t + lag, other_factor at t).

        An interval is that of the rotation which the prior prefers. The data cannot confirm that
        rotation, and small cross-loadings can move a correlation far beyond the interval.

        If the kernel gives the same at opposite lags by construction, the attribute
        `symmetry_note` says so; `analysis.lead_lag` then tells which factor leads.

        Args:
            lag: In the study's time unit. Several add a `lag` dimension.
            at: The time t. Several add a `time` dimension. Without it, a kernel that changes with
                time is pooled over the study, and the result's attribute `note` says so.
            cross_loadings: `lower` and `upper` then also span the rotations of each pair that
                would add standardised cross-loadings of up to this size, such as 0.3.
            level: The probability within the interval.
        """
        return correlations.cross_correlation(self._contents, lag, at, cross_loadings, level)

    def kernel(self, *, level: float = 0.95) -> xr.Dataset:
        """The nugget's share of each factor's variance, and what the kernel says of itself.

        Length scales and delays are in the study's time unit. If the engine sampled the kernel,
        or the fit was resampled, each quantity also has `_lower` and `_upper`.
        """
        return summaries.kernel_summary(self._draws, self._refits, level)

    def effects(self, *, standardized: bool = False, level: float = 0.95) -> xr.Dataset:
        """The effects of the covariates in `adjust=`, over (biomarker, term).

        A term is a number, for each of its own units, or a level, such as "plate[B]", against its
        `reference`. An effect is NaN in a view that was not adjusted for it.

        Args:
            standardized: Divide by each biomarker's standard deviation.
            level: The probability within the interval.
        """
        return measured.effects(self._draws, self._refits, standardized, level)

    def outliers(self, by: str = "cell", *, below: float = 0.25) -> pd.DataFrame:
        """What a heavy-tailed likelihood discounted, the least `weight` first.

        Args:
            by: "cell" gives each one's `value`, what was `expected`, and their `distance` in
                noise scales φ. "visit" gives the visits with more such cells than chance allows.
            below: The weight under which a cell counts as discounted. An ordinary cell has
                about 1. Under "student_t", 0.25 is a distance of about 4.
        """
        check_choice("by", by, ("cell", "visit"))
        return measured.outliers(
            self._draws, self._cohort, by == "visit", check_amount("below", below)
        )

    def residuals(self) -> xr.DataArray:
        """Each value given the subject's other visits, over (visit, biomarker); NaN if missing.

        They are standard normal where the model holds: (value − mean)/SD for Gaussian values, and
        quantile residuals otherwise, randomised for counts and limits by the fit's seed.
        `analysis.worst_cells` names the largest.
        """
        study, coords = self.study, {"visit": np.arange(self.study.n_visits)}
        subjects = np.array(study.subjects, dtype=object)[study.visit_subjects]
        return xr.DataArray(
            self._contents.residuals[0].copy(),
            coords | {"biomarker": self._biomarkers},
            name="residual",
        ).assign_coords(subject=("visit", subjects), time=("visit", study.times.copy()))

    def variance_components(self) -> xr.DataArray:
        """The shares of each biomarker's variance, over (biomarker, component). They sum to 1.

        The components are "trend", the mean in time and by any group; "covariates", of `adjust=`;
        "factors", about their mean; "subject", the random intercept; "drift"; and "noise". One
        that the model lacks is 0. For counts, the variance is that of the log rates.
        """
        names = np.array(components.COMPONENTS, dtype=object)
        return xr.DataArray(
            components.variance_components(self._draws, self._cohort),
            {"biomarker": self._biomarkers, "component": names},
            name="share",
        )

    def _choose(self, subjects: Any, history: Study | None) -> tuple[Cohort, Integers]:
        cohort = self._contents.cohort_of(history)
        names = cohort.study.subjects
        wanted = names if subjects is None else cohort.study.select(subjects).subjects
        return cohort, pd.Index(names).get_indexer(wanted).astype(np.int64)

    def _grid(self, cohort: Cohort, chosen: Integers, times: np.ndarray) -> dict[str, Any]:
        subjects = np.array(cohort.study.subjects, dtype=object)[chosen]
        return {"subject": subjects, "time": times, "factor": self._factors}

    def trajectories(
        self,
        times: ArrayLike,
        *,
        subjects: Any = None,
        history: Study | None = None,
        smooth: bool = False,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The factors over (subject, time, factor), at any times.

        Args:
            times: In the study's unit.
            subjects: Identifiers. The default is everyone.
            history: Take the subjects from this study, and not from the fit.
            smooth: Leave out the nugget, which at the time of a visit makes a small jump.
            level: The probability within the interval.
        """
        times, (cohort, chosen) = as_times(times), self._choose(subjects, history)
        asked = np.repeat(chosen, len(times)), np.tile(times, len(chosen))
        bounds = prediction.predict(
            self._draws, cohort, *asked, "factors", probabilities(level), smooth
        ).reshape(3, len(chosen), len(times), -1)
        return interval_dataset(bounds, self._grid(cohort, chosen, times), level)

    def sample_trajectories(
        self, times: ArrayLike, *, draws: int = 200, subjects: Any = None, seed: int | None = None
    ) -> xr.DataArray:
        """Joint posterior draws of the smooth factors, over (draw, subject, time, factor).

        The default seed is the fit's.
        """
        times, (cohort, chosen) = as_times(times), self._choose(subjects, None)
        n = check_count("draws", draws, 1)
        seed = self._settings["seed"] if seed is None else seed
        rng = np.random.default_rng(int(seed) if is_whole(seed) else seed)
        values = prediction.sample_factors(self._draws, cohort, chosen, times, n, rng)
        return xr.DataArray(values, {"draw": np.arange(n), **self._grid(cohort, chosen, times)})

    def predict(
        self, at: pd.DataFrame | PathLike, history: Study | None = None, *, level: float = 0.95
    ) -> xr.Dataset:
        """New measurements over (visit, biomarker). Intervals include the noise.

        They are in the measured scale, so counts for counts. At an observed visit, this fills its
        gaps from the values that it has.

        Args:
            at: A table with the subject and time columns, one visit a row. Its order is kept.
                It may also hold covariates by visit, and the `depth` of counts. What it lacks is
                taken from the visit at that time, or else averaged over, with wider intervals.
            history: Subjects who were not in the fit, prepared as the fitted study was. There is
                no refit. A subject in both is predicted from the history alone.
            level: The probability within the interval.
        """
        wanted, cohorts = probabilities(level), [self._cohort]
        if history is not None:
            cohorts.insert(0, self._choose(None, history)[0])
        by_visit = dict.fromkeys(
            [*self.study.visit_covariates, *self._draws.measurement.covariates]
        )
        names, times, given = read_visits_with(
            at, self.study if history is None else history, by_visit
        )
        prediction.warn_of_new_levels(self._draws, given, "`at`")
        bounds = np.empty((3, len(names), self.study.n_biomarkers))
        places = [pd.Index(cohort.study.subjects).get_indexer(names) for cohort in cohorts]
        if (unknown := np.flatnonzero(np.max(places, axis=0) < 0)).size:
            raise Dfa4silError(
                f"Subject {names[unknown[0]]!r}, in row {unknown[0] + 1} of `at`, is not in the "
                f"fit{'' if history is None else ' or the history'}. Give its visits in history=."
            )
        waiting = np.ones(len(names), dtype=bool)
        for cohort, place in zip(cohorts, places, strict=True):
            rows = np.flatnonzero(waiting & (place >= 0))
            bounds[:, rows] = prediction.predict(
                self._draws,
                cohort,
                place[rows],
                times[rows],
                "biomarkers",
                wanted,
                given=given.iloc[rows],
            )
            waiting[rows] = False
        coords = {"visit": np.arange(len(names)), "biomarker": self._biomarkers}
        return interval_dataset(bounds, coords, level).assign_coords(
            subject=("visit", np.array(names, dtype=object)), time=("visit", times)
        )

    def align_to(self, reference: Any) -> "Fit":
        """The same fit, with the order and signs of factors that best match a reference.

        Args:
            reference: Another Fit, a simulation's truth, or (biomarker, factor) loadings.
        """
        if hasattr(reference, "loadings"):
            reference = reference.loadings() if isinstance(reference, Fit) else reference.loadings
        spread = self._draws.units.spread
        return renumbered(self, *summaries.match_to(self.loadings()["estimate"], spread, reference))

    def to_datatree(self, *, log_likelihood: bool = False) -> xr.DataTree:
        """A copy of everything that `save` writes, in ArviZ's layout.

        Args:
            log_likelihood: Add that group, for `arviz.loo`: each subject's log density over
                (chain, draw, subject), with its factors and its own means integrated out.
        """
        return self._groups(log_likelihood).copy(deep=True)

    def _groups(self, log_likelihood: bool) -> xr.DataTree:
        tree = self._tree.copy()
        tree["diagnostics"] = self._worded()
        tree["observed_data"] = xr.DataTree(study_to_dataset(self.study))
        if log_likelihood:
            tree["log_likelihood"] = xr.DataTree(pointwise.log_likelihood(self))
        return tree

    def save(self, path: PathLike, *, log_likelihood: bool = False) -> None:
        """Write one NetCDF file. If that fails, any earlier file there is left whole.

        `log_likelihood` adds that group, as in `to_datatree`.
        """
        write_netcdf(self._groups(log_likelihood), path)

    def report(self, path: PathLike, **options: Any) -> Path:
        """Write a self-contained HTML report. The options are those of `dfa4sil.plots.report`."""
        from dfa4sil.plots import report  # matplotlib loads on first use

        return report(self, path, **options)


def renumbered(fit: Fit, order: Integers, sign: Array) -> Fit:
    """The fit whose factor a is this one's `order[a]`, counted from 0, times `sign[a]`."""
    tree = summaries.relabelled(fit._tree, order, sign)
    doubts = [doubt.renumbered(order) for doubt in fit.doubts]
    tree["diagnostics"] = verdict.with_doubts(tree["diagnostics"].to_dataset(), doubts)
    return Fit(tree, fit.study, fit._plugins)


def load(path: PathLike) -> Fit:
    """Open a file that `Fit.save` wrote. Nothing in it is run or imported."""
    return fit_of(read_tree(path), path)


def fit_of(tree: xr.DataTree, path: PathLike) -> Fit:
    """The fit in what was read from `path`, less any outcome model."""
    tree = tree.drop_nodes(OUTCOME_GROUP, errors="ignore")
    try:
        study = study_from_dataset(tree["observed_data"].to_dataset())
        del tree["observed_data"]
        return Fit(tree, study)
    except (KeyError, ValueError, TypeError, Dfa4silError) as error:
        raise damaged(path, error) from None
