"""How well a fit predicts subjects that it never saw."""

from typing import Self

import attrs
import numpy as np
from scipy.special import logsumexp, ndtr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.conditioning import Cohort
from dfa4sil.model.ragged import Units, running_total
from dfa4sil.model.specification import model_times
from dfa4sil.results import Fit, prediction
from dfa4sil.study import Study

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
    """

    test: Study
    rows: Integers
    rest: Study | None
    units: Units

    @classmethod
    def of(cls, train: Study, test: Study) -> Self:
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
            return cls(test, rows, None, Units.of(train))
        kept = np.concatenate(others)
        rest = attrs.evolve(
            test,
            subjects=range(len(rows)),
            offsets=running_total(np.array([len(visits) for visits in others])),
            times=test.times[kept],
            values=test.values[kept],
            censored=test.censored[kept],
            visit_covariates=test.visit_covariates.iloc[kept],
            covariates=test.covariates.iloc[test.visit_subjects[rows]].reset_index(drop=True),
            origins=None,
            origin_column=None,
        )
        return cls(test, rows, rest, Units.of(train))

    @property
    def answers(self) -> Array:
        """The hidden values, standardised, (hidden visits, p)."""
        return self.units.values(self.test.values[self.rows])

    def _by_subject(self, cells: Array) -> Array:
        """Sums over each subject's hidden values."""
        sums = np.where(np.isnan(self.answers), 0.0, cells).sum(axis=1)
        owners = self.test.visit_subjects[self.rows]
        return np.bincount(owners, sums, self.test.n_subjects).astype(np.float64)

    def counts(self) -> Array:
        """The number of values behind each subject's sum of each score, (scores, n)."""
        hidden = self._by_subject(np.ones(1))
        whole = np.add.reduceat((~np.isnan(self.test.values)).sum(axis=1), self.test.offsets[:-1])
        return np.array([hidden, hidden, hidden, whole])

    def baselines(self) -> Array:
        """Each subject's summed absolute errors, (baselines, n).

        With no other value of a biomarker, both fall back on the training mean. Interpolation is
        linear, and flat beyond the first and last value.
        """
        guesses = np.zeros((2, *self.answers.shape))
        if (rest := self.rest) is not None:
            values, p = self.units.values(rest.values), np.arange(rest.n_biomarkers)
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
        return np.array([self._by_subject(np.abs(self.answers - guess)) for guess in guesses])

    def mark(self, fit: Fit, level: float, most: int) -> Array:
        """Each subject's sum of each of SCORES, (scores, n), from up to `most` draws."""
        draws, answers = fit._draws, np.nan_to_num(self.answers)
        grid, cells = draws.plugin("time_grid"), np.zeros((3, *answers.shape))
        if self.rest is not None:
            cohort = Cohort(self.rest, model_times(grid, self.rest))
            asked = np.arange(len(self.rows)), self.test.times[self.rows]
            for piece, means, variances in prediction.mixtures(
                draws, cohort, *asked, "biomarkers", most=most
            ):
                median = prediction.quantiles(means, variances, np.array([0.5]))[0]
                z = (answers[piece] - means) / np.sqrt(variances)
                densities = -0.5 * (z**2 + np.log(2 * np.pi * variances))
                cells[0, piece] = np.abs(answers[piece] - median)
                cells[1, piece] = logsumexp(densities, axis=0) - np.log(len(z))
                cells[2, piece] = np.abs(ndtr(z).mean(axis=0) - 0.5) <= level / 2
        whole = Cohort(self.test, model_times(grid, self.test))
        # From the study's units to standard deviations.
        jacobian = ~np.isnan(self.test.values) @ np.log(self.units.spread)
        joint = prediction.log_predictive_density(draws, whole, most)
        joint += np.add.reduceat(jacobian, self.test.offsets[:-1])
        return np.array([*map(self._by_subject, cells), joint])


def pooled(sums: Array, counts: Array) -> tuple[Array, Array]:
    """A mean over values and its standard error, with subjects (the last axis) as the sample.

    The mean is r = Σ s_i / Σ c_i, and its variance n/(n − 1)·Σ(s_i − r·c_i)² / (Σ c_i)².
    """
    total, n = counts.sum(axis=-1), np.count_nonzero(counts, axis=-1)
    mean = sums.sum(axis=-1) / total
    squares = ((sums - mean[..., None] * counts) ** 2).sum(axis=-1)
    return mean, np.sqrt(squares * n / np.where(n > 1, n - 1, np.nan)) / total
