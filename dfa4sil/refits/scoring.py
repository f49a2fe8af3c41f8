"""How well a fit predicts subjects that it never saw."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.interfaces import Array, Integers
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.observation.measurement import Measurement
from dfa4sil.model.ragged import Units
from dfa4sil.model.specification import KINDS, Plugins, model_times
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results import Fit, prediction
from dfa4sil.results.contents import contents
from dfa4sil.results.forecast import covered, within_reach
from dfa4sil.results.summaries import probabilities
from dfa4sil.study import Study
from dfa4sil.study.copies import copied_subjects

SCORES = ("mae", "log_density", "coverage", "joint_log_density")
BASELINES = ("subject mean", "interpolation")
# Each hidden visit costs the cube of its subject's visits.
MOST_HIDDEN_VISITS = 20


@attrs.frozen(eq=False)
class Exam:
    """Test subjects, with each visit hidden in turn.

    Attributes:
        test: The subjects, whole.
        rows: The hidden visits, as rows of `test`.
        rest: For each of those, a made-up subject with the other visits; None if there is none.
        units: The training subjects' mean and standard deviation.
        measurement: Its likelihoods put counts on their latent scale, for the absolute errors.
        weights: How many subjects each one counts as, in every sum.
        clusters: Each subject's, from 0. Every sum is over a cluster; by default, one subject.
    """

    test: Study
    rows: Integers
    rest: Study | None
    units: Units
    measurement: Measurement
    weights: Array
    clusters: Integers

    @classmethod
    def of(
        cls,
        train: Study,
        test: Study,
        plugins: Plugins | None = None,
        weights: pd.Series | None = None,
        clusters: Integers | None = None,
    ) -> Self:
        trained, tested = (
            None if weights is None else weights[list(one.subjects)].to_numpy()
            for one in (train, test)
        )
        counted = (
            np.ones(test.n_subjects) if tested is None else tested,
            np.arange(test.n_subjects) if clusters is None else clusters,
        )
        likelihood = plugins.likelihood if plugins else resolve(KINDS["likelihood"], "gaussian")
        measurement = Measurement.of(train, likelihood, [])
        units = Units.of(train, trained, measurement.latent(train))
        seen = np.isfinite(test.values).sum(axis=1) > 0
        hidden, others = [], []
        for start, end in zip(test.offsets[:-1], test.offsets[1:], strict=True):
            visits = np.arange(start, end)
            full = visits[seen[visits]]
            if len(full) > 1:
                places = np.linspace(0, len(full) - 1, min(len(full), MOST_HIDDEN_VISITS))
                for row in full[places.round().astype(int)]:
                    hidden.append(row)
                    others.append(visits[visits != row])
        rows = np.array(hidden, dtype=np.int64)
        if not hidden:
            return cls(test, rows, None, units, measurement, *counted)
        rest = copied_subjects(test, np.concatenate(others), np.array(list(map(len, others))))
        return cls(test, rows, rest, units, measurement, *counted)

    @cached_property
    def answers(self) -> Array:
        """The hidden values, standardised, (hidden visits, p)."""
        return self._standardised(self.test.values[self.rows])

    def _standardised(self, values: Array) -> Array:
        return self.measurement.standardised(self.units, values, self.test, self.rows)

    def _errors(self, guesses: Array) -> Array:
        sides = self.test.censored[self.rows]
        return np.abs(self.answers - within_reach(guesses, self.answers, sides))

    def _totals(self, by_subject: np.ndarray) -> Array:
        return np.bincount(self.clusters, by_subject * self.weights).astype(np.float64)

    def _by_subject(self, cells: Array) -> Array:
        """Sums over each subject's hidden values."""
        sums = np.where(np.isnan(self.answers), 0.0, cells).sum(axis=1)
        owners = self.test.visit_subjects[self.rows]
        return self._totals(np.bincount(owners, sums, self.test.n_subjects))

    def counts(self) -> Array:
        """The number of values behind each subject's sum of each score, (scores, n)."""
        hidden = self._by_subject(np.ones(1))
        whole = np.add.reduceat((~np.isnan(self.test.values)).sum(axis=1), self.test.offsets[:-1])
        return np.array([hidden, hidden, hidden, self._totals(whole)])

    def baselines(self) -> Array:
        """Each subject's summed absolute errors, (baselines, n).

        With no other value of a biomarker, both fall back on the training mean. Interpolation is
        linear, and flat beyond the first and last value.
        """
        guesses = np.zeros((2, *self.answers.shape))
        if (rest := self.rest) is not None:
            values, p = (
                self.units.values(self.measurement.latent(rest)),
                np.arange(rest.n_biomarkers),
            )
            for i, time in enumerate(self.test.times[self.rows]):
                own = slice(*rest.offsets[i : i + 2])
                seen, lags = ~np.isnan(values[own]), rest.times[own, None] - time
                filled = np.where(seen, values[own], 0.0)
                guesses[0, i] = filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
                # The nearest value on each side, weighted by the inverse of its distance.
                nearness = np.stack([seen * (lags < 0), seen * (lags > 0)]) / np.abs(lags)
                weights, ends = nearness.max(axis=1), filled[nearness.argmax(axis=1), p]
                total = weights.sum(axis=0)
                guesses[1, i] = (weights * ends).sum(axis=0) / np.where(total > 0, total, 1.0)
        return np.array([self._by_subject(self._errors(guess)) for guess in guesses])

    def mark(self, fit: Fit, level: float, most: int) -> Array:
        """Each subject's sum of each of SCORES, (scores, n), from up to `most` draws."""
        draws, test, rows = contents(fit).draws, self.test, self.rows
        grid, cells = draws.plugin("time_grid"), np.zeros((3, *self.answers.shape))
        # From the study's units to standard deviations.
        jacobian = self.measurement.continuous(test) * np.log(self.units.spread)
        if self.rest is not None:
            cohort = Cohort(self.rest, model_times(grid, self.rest))
            asked, bounds = (np.arange(len(rows)), test.times[rows]), np.empty(cells.shape)
            values, sides = test.values[rows], test.censored[rows]
            for piece, forecast in prediction.forecasts(draws, cohort, *asked, (test, rows), most):
                bounds[:, piece] = forecast.quantiles(probabilities(level))
                cells[1, piece] = forecast.log_density(values[piece], sides[piece])
            cells[0] = self._errors(self._standardised(bounds[0]))
            cells[1] += jacobian[rows]
            cells[2] = covered(values, sides, bounds[1], bounds[2])
        whole = Cohort(test, model_times(grid, test))
        joint = prediction.log_predictive_density(draws, whole, most)
        joint += np.add.reduceat(jacobian.sum(axis=1), test.offsets[:-1])
        return np.array([*map(self._by_subject, cells), self._totals(joint)])


def pooled(sums: Array, counts: Array) -> tuple[Array, Array]:
    """A mean over values and its standard error, with clusters (the last axis) as the sample.

    The mean is r = Σ s_i / Σ c_i, and its variance n/(n − 1)·Σ(s_i − r·c_i)² / (Σ c_i)².
    """
    total, n = counts.sum(axis=-1), np.count_nonzero(counts, axis=-1)
    mean = sums.sum(axis=-1) / total
    squares = ((sums - mean[..., None] * counts) ** 2).sum(axis=-1)
    return mean, np.sqrt(squares * n / np.where(n > 1, n - 1, np.nan)) / total
