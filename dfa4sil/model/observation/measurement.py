"""How a study's values were measured: each biomarker's likelihood, and the covariates' effects."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, Likelihood, ScaleMixture
from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.observation.adjustment import Adjust, Adjustment, view_columns
from dfa4sil.model.observation.hidden_cells import Hidden, Limits, Linked
from dfa4sil.model.ragged import Units
from dfa4sil.study import Study
from dfa4sil.study.regression import Mask, complete_covariate
from dfa4sil.study.wording import count, listing, place, quote

# Prior standard deviations, for standardised biomarkers: of an effect, and of the gap between a
# centre and its first estimate where the values are not Gaussian.
EFFECT_SD, _CENTRE_SD = 2.0, 0.2
_UNIT_STEPS = 20
# The prior standard deviations of a latent value's mean and log spread, about those of its guesses.
_MEAN_SD, _LOG_SPREAD_SD = 10.0, 0.5


@attrs.frozen(eq=False)
class Part:
    """Some biomarkers and their likelihood. `where` names their view for a message."""

    likelihood: Likelihood
    columns: Integers
    where: str = ""

    @property
    def linked(self) -> bool:
        """Whether its latent values are never seen."""
        return not isinstance(self.likelihood, ScaleMixture)

    @property
    def heavy(self) -> bool:
        return isinstance(self.likelihood, ScaleMixture) and self.likelihood.heavy

    def index(self, p: int) -> Integers | slice:
        """`columns`, as a slice if they are all p, which spares a copy."""
        return slice(None) if len(self.columns) == p else self.columns

    def offsets(self, values: Array, covariates: pd.DataFrame) -> Array:
        """From the values of all biomarkers, (visits,)."""
        found = np.asarray(self.likelihood.offsets(values[:, self.columns], covariates), float)
        if found.shape != (len(values),):
            raise Dfa4silError(
                f"`offsets` of the likelihood {self.likelihood.name!r} must return one number for "
                f"each of {len(values)} visits, not the shape {found.shape}."
            )
        return found


@attrs.frozen(eq=False)
class Cells:
    """Some visits' cells, standardised.

    Attributes:
        values: (visits, p), NaN where missing. A hidden cell has a guess.
        hidden: The cells whose latent value is not seen.
        heavy: The biomarkers whose noise has a weight for each cell.
        design: Ones for the centre, then the adjustment's columns, (visits, m).
    """

    values: Array
    hidden: list[Hidden]
    heavy: list[Part]
    design: Array

    @property
    def gaussian(self) -> bool:
        return not (self.hidden or self.heavy)


@attrs.frozen(eq=False)
class Measurement:
    """What is learnt from the fitted study, and then serves any with its biomarkers."""

    parts: list[Part]
    adjustment: Adjustment

    @classmethod
    def of(cls, study: Study, likelihood: Likelihood | ByView, adjust: Adjust) -> Self:
        parts = []
        for part in _parts(study, likelihood):
            if part.linked:
                _check_values(part, study, slice(None))
                needed = np.asarray(~np.isnan(study.values[:, part.columns]).all(axis=1))
                for name in part.likelihood.covariates():
                    complete_covariate(study, name, needed)
                prepared = part.likelihood.prepare(study.values[:, part.columns])
                part = attrs.evolve(part, likelihood=prepared)
            parts.append(part)
        return cls(parts, Adjustment.of(study, adjust))

    @property
    def unusual(self) -> list[Part]:
        """The parts that are not Gaussian."""
        return [part for part in self.parts if part.linked or part.heavy]

    @property
    def covariates(self) -> list[str]:
        """The columns of a table of visits to predict that it would read."""
        linked = [part.likelihood for part in self.parts if part.linked]
        offsets = [name for one in linked for name in one.prediction_covariates()]
        return [*self.adjustment.names, *offsets]

    def standardised(self, units: Units, values: Array, study: Study, rows: Integers) -> Array:
        """Any values for these visits, (..., rows, p), on the standardised latent scale."""
        values = np.array(values)
        for part, offsets in self._linked(study, rows):
            for table in values.reshape(-1, *values.shape[-2:]):
                table[:, part.columns] = (
                    part.likelihood.guess(table[:, part.columns]) - offsets[:, None]
                )
        return units.values(values)

    def continuous(self, study: Study) -> Mask:
        """The cells that have a density, and not a probability."""
        cells = ~np.isnan(study.values) & (study.censored == 0)
        for part in self.parts:
            cells[:, part.columns] &= not part.linked
        return cells

    def noise_factors(self, p: int) -> Array:
        """The noise's variance over φ², (p,), less the wildest 1%, which may make it infinite."""
        factors = np.ones(p)
        for part in self.parts:
            if isinstance(part.likelihood, ScaleMixture):
                scales, logs = part.likelihood.mixture()
                shares = np.diff(np.minimum(np.cumsum(np.exp(logs)), 0.99), prepend=0.0)
                factors[part.columns] = np.average(scales, weights=shares)
        return factors

    def by_pair(self, study: Study) -> bool:
        """Whether a fit needs each residual precision in full, as a serial residual does."""
        return bool(study.is_censored or self.unusual or self.adjustment.terms)

    def numbers(self, study: Study) -> Array:
        """What it takes from the study's covariates, flat, for a checkpoint to compare."""
        design = self.adjustment.design(study.covariates_by_visit)
        return np.concatenate([design.ravel(), *(x for _, x in self._linked(study, slice(None)))])

    def _linked(self, study: Study, rows: Integers | slice) -> Iterator[tuple[Part, Array]]:
        for part in self.parts:
            if part.linked:
                _check_values(part, study, rows)
                offsets = part.offsets(study.values[rows], study.covariates_by_visit.iloc[rows])
                _check_offsets(part, study, rows, offsets)
                yield part, offsets

    def latent(self, study: Study, rows: Integers | slice = slice(None)) -> Array:
        """The values on the latent scale and without their offsets, guessed where need be."""
        values = study.values[rows]
        for part, offsets in self._linked(study, rows):
            values = values.copy()
            values[:, part.columns] = part.likelihood.guess(values[:, part.columns])
            values[:, part.columns] -= offsets[:, None]
        return values

    def tamed(self, study: Study) -> Array:
        """`latent`, with the outliers that a heavy-tailed likelihood allows for pulled in."""
        values = self.latent(study)
        for part in self.parts:
            if part.heavy:
                values = values.copy()
                values[:, part.columns] = part.likelihood.guess(values[:, part.columns])
        return values

    def units(self, study: Study, weights: Array | None = None) -> Units:
        """Each biomarker's latent mean and standard deviation, as if its cells were independent."""
        values = self.tamed(study)
        units = Units.of(study, weights, values)
        if not (study.is_censored or any(part.linked for part in self.parts)):
            return units
        shares = np.ones(study.n_visits) if weights is None else weights[study.visit_subjects]
        mean, sd = _marginal_fit(units.values(values), self.cells(study, units).hidden, shares)
        return attrs.evolve(
            units, centre=units.centre + units.spread * mean, spread=units.spread * sd
        )

    def cells(self, study: Study, units: Units, rows: Integers | slice = slice(None)) -> Cells:
        values, hidden = units.values(self.latent(study, rows)), list[Hidden]()
        if study.is_censored:
            sides = study.censored[rows]
            visits, g = map(np.ascontiguousarray, np.nonzero(sides))
            hidden.append(Limits(visits, g, values[visits, g], sides[visits, g].astype(float)))
        for part, offsets in self._linked(study, rows):
            visits, own = np.nonzero(~np.isnan(values[:, part.columns]))
            g = part.columns[own]
            scale = units.centre[g] + offsets[visits], units.spread[g]
            hidden += [Linked(visits, g, study.values[rows][visits, g], *scale, part.likelihood)]
        design = np.ones((len(values), 1))
        if self.adjustment.terms:
            columns = self.adjustment.design(study.covariates_by_visit.iloc[rows])
            design = np.hstack([design, np.nan_to_num(columns)])
        hidden = [cells for cells in hidden if len(cells.rows)]
        return Cells(values, hidden, [part for part in self.parts if part.heavy], design)

    def effect_sd(self, study: Study, weights: Array | None = None) -> Array:
        """The prior standard deviation of each centre and effect, (m, p); 0 holds it at 0.

        A centre is the mean that the biomarker would have over all the study's visits. The
        observed mean misses it by the share of cells that are missing, times the difference that
        those would show, which is taken to be about one standard deviation.
        """
        shares = None if weights is None else weights[study.visit_subjects]
        centre = np.average(np.isnan(study.values), 0, shares)
        uncertain = np.asarray(study.censored.any(axis=0))
        for part in self.unusual:
            uncertain[part.columns] = True
        return np.vstack(
            [np.hypot(centre, _CENTRE_SD * uncertain), EFFECT_SD * self.adjustment.applies]
        )


def _parts(study: Study, likelihood: Likelihood | ByView) -> list[Part]:
    if isinstance(likelihood, ScaleMixture) or not (study.views or isinstance(likelihood, ByView)):
        assert isinstance(likelihood, Likelihood)
        return [Part(likelihood, np.arange(study.n_biomarkers))]
    given = (
        likelihood.views
        if isinstance(likelihood, ByView)
        else dict.fromkeys(study.views, likelihood)
    )
    chosen = dict.fromkeys(study.views, resolve(Likelihood, "gaussian")) | given  # type: ignore[type-abstract]
    return [
        Part(one, np.array(view_columns(study, view, "likelihood=")), f" of the view {quote(view)}")
        for view, one in chosen.items()
    ]


def _check_values(part: Part, study: Study, rows: Integers | slice) -> None:
    likelihood, values = part.likelihood, study.values[rows][:, part.columns]

    def first(cells: Mask) -> str:
        row, j = np.argwhere(cells)[0]
        return place(study, np.arange(study.n_visits)[rows][row], part.columns[j])

    if (censored := study.censored[rows][:, part.columns] != 0).any():
        raise Dfa4silError(
            f"{first(censored)} is censored, and the likelihood {likelihood.name!r} takes no "
            "limits. Censor only the views that are Gaussian or Student-t; for counts, a zero "
            "already means too few to see."
        )
    if (bad := likelihood.impossible(values)).any():
        steps = [
            s.label for s in study.preparation if study.biomarkers[part.columns[0]] in s.biomarkers
        ]
        advice = "Correct the table, or give them a view of their own with another likelihood."
        raise Dfa4silError(
            f"The likelihood {likelihood.name!r} takes {likelihood.support}, but {first(bad)} is "
            f"{values[bad][0]:g} ({count(int(bad.sum()), 'such value')} in all). "
            + (f"Fit the values as they were read, without {listing(steps)}." if steps else advice)
        )


def _check_offsets(part: Part, study: Study, rows: Integers | slice, offsets: Array) -> None:
    bad = ~np.isfinite(offsets) & ~np.isnan(study.values[rows][:, part.columns]).all(axis=1)
    if bad.any():
        row, names = np.arange(study.n_visits)[rows][bad][0], part.likelihood.covariates()
        fault = "not known" if np.isnan(offsets[bad][0]) else "not above zero"
        raise Dfa4silError(
            f"The depth{part.where} is {fault} for subject "
            f"{quote(study.subjects[study.visit_subjects[row]])} at time {study.times[row]:g} "
            f"({count(int(bad.sum()), 'such visit')}). The likelihood {part.likelihood.name!r} "
            f"takes it from {listing(names) if names else 'the total of the visit'}. Correct "
            "that, or leave the visit's cells blank."
        )


def _marginal_fit(values: Array, hidden: list[Hidden], weights: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, by scoring, in the units of its guesses."""
    p, exact = values.shape[1], ~np.isnan(values)
    for cells in hidden:
        exact[cells.rows, cells.columns] = False
    known = np.where(exact, values, 0.0)
    n, sums, squares = weights @ exact, weights @ known, weights @ known**2
    moving = (exact != ~np.isnan(values)).any(axis=0)
    mean, log_sd = np.zeros(p), np.zeros(p)
    for _ in range(_UNIT_STEPS):
        variance = np.exp(2 * log_sd)
        # In units of the current spread: each cell's score, its square, and its information.
        score = (sums - n * mean) / np.sqrt(variance)
        square, information = (squares - 2 * mean * sums + n * mean**2) / variance, n.astype(float)
        for cells in hidden:
            centre, spread = mean[cells.columns], variance[cells.columns]
            _, given, left = cells.moments(centre, spread)
            own = (given - centre) / np.sqrt(spread)
            for total, term in ((score, own), (square, own**2), (information, 1 - left / spread)):
                total += np.bincount(cells.columns, weights[cells.rows] * term, p)
        pull = variance / _MEAN_SD**2
        step = (score - pull * mean / np.sqrt(variance)) / (information + pull)
        mean += moving * np.sqrt(variance) * np.clip(step, -1, 1)
        step = (square - information - log_sd / _LOG_SPREAD_SD**2) / (
            2 * np.maximum(square, information) + _LOG_SPREAD_SD**-2
        )
        log_sd += moving * np.clip(step, -0.5, 0.5)
    return mean, np.exp(log_sd)
