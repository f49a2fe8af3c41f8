"""What a fit says of a subject at a time, from the visits known at a landmark and no others."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.indexing import ranges
from dfa4sil.model.specification import model_times
from dfa4sil.prediction.conditioning import Conditioner
from dfa4sil.prediction.own_visits import Cohort, Draw
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.results.prediction import conditioners
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times

_SUBJECTS_AT_ONCE = 5000


@attrs.frozen(eq=False)
class Views:
    """Each row is a subject of `study`, seen through its visits from `first` to `last`.

    Attributes:
        first, last: Rows of the study.
        times: When the subject is asked about.
        alone: The one visit is moved to that time, so that its own is not seen.
    """

    study: Study
    first: Integers
    last: Integers
    times: Array
    alone: bool = False

    @classmethod
    def at(cls, study: Study, subjects: Integers, landmarks: Array) -> "Views":
        """Each must have a visit that is known at its landmark."""
        # Complex numbers sort by their real part first.
        keys = study.visit_subjects + 1j * known_times(study)
        last = np.searchsorted(keys, subjects + 1j * landmarks, "right") - 1
        return cls(study, study.offsets[subjects], last, landmarks)

    @classmethod
    def whole(cls, study: Study, times: Array) -> "Views":
        return cls(study, study.offsets[:-1], study.offsets[1:] - 1, times)

    def take(self, rows: np.ndarray) -> "Views":
        return Views(self.study, self.first[rows], self.last[rows], self.times[rows], self.alone)

    @property
    def subjects(self) -> Integers:
        return self.study.visit_subjects[self.last]

    def conditioners(
        self, fit: Fit, draws: Draws, smooth: bool = True
    ) -> Iterator[tuple[Integers, Conditioner]]:
        """Some rows, and their conditioner. A pass takes one set of visits from each subject.

        Each pass is a study of its own, so that nothing can reach a later visit.
        """
        whole = self.study if self.study is fit.study else contents(fit).cohort_of(self.study).study
        ends, one, which = np.unique(self.last, return_index=True, return_inverse=True)
        owners = self.study.visit_subjects[ends]
        passes = np.arange(len(ends)) - np.searchsorted(owners, owners)
        passes += (passes.max() + 1) * (owners // _SUBJECTS_AT_ONCE)
        for turn in np.unique(passes):
            taken, rows = np.flatnonzero(passes == turn), np.flatnonzero(passes[which] == turn)
            first = self.first[one[taken]]
            moved = {"times": self.times[one[taken]]} if self.alone else {}
            study = whole._take(ranges(first, ends[taken] - first + 1), **moved)
            cohort = Cohort(study, model_times(draws.plugin("time_grid"), study))
            asked = np.searchsorted(taken, which[rows])
            width = 4 * study.n_biomarkers
            for piece, found in conditioners(draws, cohort, asked, self.times[rows], width, smooth):
                yield rows[piece], found

    def values(self, fit: Fit) -> Array:
        """Each biomarker's last value, standardised, or NaN if it has none, (rows, p)."""
        draws, study = contents(fit).draws, self.study
        values = pd.DataFrame(draws.measurement.cells(study, draws.units).values)
        if not self.alone:
            values = values.groupby(study.visit_subjects).ffill()
        return values.to_numpy()[self.last]


def typical_draws(draws: Draws) -> list[Draw]:
    """The posterior mean as one draw. Sampled kernels have no mean, so a few of them are kept."""
    if len(draws.kernels) > 1:
        return [draws.centred(draws.draw(index)) for index in draws.spaced(8)]
    return [draws.typical()]


def factor_means(
    fit: Fit, views: Views, draws: Draws, indices: Sequence[int]
) -> Iterator[tuple[Integers, int, Array]]:
    """Some rows, a position in `indices`, and the smooth factors' means there under that draw."""
    with one_blas_thread():
        for rows, conditioner in views.conditioners(fit, draws):
            for place, index in enumerate(indices):
                conditioner.condition(draws.draw(index))
                yield rows, place, conditioner.factors()[0]


def factors(fit: Fit, views: Views, smooth: bool = True) -> tuple[Array, Array]:
    """The factors' mean (rows, k) and covariance (rows, k, k)."""
    draws, k = contents(fit).draws, fit.n_factors
    mean, covariance = np.zeros((len(views.last), k)), np.zeros((len(views.last), k, k))
    typical = typical_draws(draws)
    with one_blas_thread():
        for rows, conditioner in views.conditioners(fit, draws, smooth):
            for draw in typical:
                conditioner.condition(draw)
                (centre, matrix), order, sign = conditioner.factor_moments(), draw.order, draw.sign
                mean[rows] += centre[:, order] * sign
                covariance[rows] += matrix[:, order[:, None], order] * np.outer(sign, sign)
    return mean / len(typical), covariance / len(typical)


def biomarkers(fit: Fit, views: Views, smooth: bool) -> tuple[Array, Array, Array]:
    """The factors' mean, and each standardised biomarker's mean and standard deviation.

    The effects of the covariates that the fit adjusted for, such as a plate, are left out.
    """
    draws, n = contents(fit).draws, len(views.last)
    scores, (mean, variance) = (
        np.zeros((n, fit.n_factors)),
        np.zeros((2, n, len(draws.units.centre))),
    )
    typical, adjustment = typical_draws(draws), draws.measurement.adjustment
    with one_blas_thread():
        for rows, conditioner in views.conditioners(fit, draws, smooth):
            for draw in typical:
                conditioner.condition(draw)
                level, spread = conditioner.biomarkers()
                if adjustment.terms and draw.effects is not None:
                    design = adjustment.design(conditioner.queries.covariates(carried=False))
                    level = level - np.nan_to_num(design) @ draw.effects[1:]
                    spread = spread - adjustment.unknown_variance(design, draw.effects[1:])
                scores[rows] += conditioner.factors()[0]
                mean[rows] += level
                variance[rows] += np.maximum(spread, 0.0)
    return scores / len(typical), mean / len(typical), np.sqrt(variance / len(typical))
