"""From the Gaussian prediction of a latent value to that of a measurement."""

from typing import Self

import attrs
import numpy as np
from scipy.special import logsumexp, ndtri

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, ScaleMixture
from dfa4sil.model.observation.hidden_cells import Linked
from dfa4sil.model.observation.measurement import Part
from dfa4sil.model.observation.sites import log_mixed
from dfa4sil.prediction.conditioning_loops import mixture_quantiles
from dfa4sil.prediction.queries import Queries
from dfa4sil.results.draws import Draws
from dfa4sil.study.wording import quote

# A heavy tail is this many Gaussians, of evenly spaced quantiles of the noise's scale.
_WEIGHTS = 200
# Each draw costs a heavy-tailed density some ten terms, and they hardly differ.
_DRAWS_FOR_TAILS = 10


def quantiles(means: Array, variances: Array, probabilities: Array) -> Array:
    """Quantiles of the mixtures over the first axis, (probabilities, ...)."""
    shape = means.shape[1:]
    means, variances = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in (means, variances))
    return mixture_quantiles(means, variances, ndtri(probabilities)).reshape(-1, *shape)


def within_reach(guesses: Array, values: Array, sides: np.ndarray) -> Array:
    """The guesses, with one beyond a censored value's limit put at it, since it is not wrong."""
    return np.where(sides * (guesses - values) > 0, values, guesses)


def covered(values: Array, sides: np.ndarray, lower: Array, upper: Array) -> np.ndarray:
    """Whether each interval holds its value, or reaches beyond its limit."""
    return ((lower <= values) | (sides > 0)) & ((values <= upper) | (sides < 0))


@attrs.frozen(eq=False)
class Forecast:
    """The predictive distribution of every biomarker at some visits.

    Attributes:
        means, variances: Those of the standardised latent value, (draws, visits, p).
        noise: The part of `variances` that is noise, (draws, 1, p).
        offsets, offset_variances: Each cell's offset, and the doubt about it, (visits, p).
    """

    draws: Draws
    means: Array
    variances: Array
    noise: Array
    offsets: Array
    offset_variances: Array

    @classmethod
    def of(
        cls, draws: Draws, chosen: Integers, means: Array, variances: Array, at: Queries
    ) -> Self:
        offsets, doubt = np.zeros((2, *means.shape[1:]))
        for part in draws.measurement.parts:
            if part.linked:
                found = _offsets(part, at)
                unknown, usual = np.isnan(found), draws.fitted_offsets(part)
                offsets[:, part.columns] = np.where(unknown, usual.mean(), found)[:, None]
                doubt[:, part.columns] = usual.var() * unknown[:, None]
        return cls(draws, means, variances, draws.noise(chosen)[:, None], offsets, doubt)

    def latent(self, columns: Integers) -> tuple[Array, Array]:
        """One Gaussian for each cell, on the likelihood's scale, flat."""
        units, means = self.draws.units, self.means[..., columns]
        centre, spread = units.centre[columns] + self.offsets[:, columns], units.spread[columns]
        variance = (means.var(axis=0) + self.variances[..., columns].mean(axis=0)) * spread**2
        variance += self.offset_variances[:, columns]
        return (centre + spread * means.mean(axis=0)).ravel(), variance.ravel()

    def quantiles(self, probabilities: Array, only: int | None = None) -> Array:
        """In the measured scale, (probabilities, visits, p). With `only`, the rest are NaN."""
        units, out = self.draws.units, np.full((len(probabilities), *self.offsets.shape), np.nan)
        for part in self.draws.measurement.parts:
            g = part.columns if only is None else part.columns[part.columns == only]
            if not len(g):
                continue
            if not isinstance(part.likelihood, ScaleMixture):
                found = part.likelihood.quantiles(probabilities, *self.latent(g))
                out[..., g] = found.reshape(len(probabilities), -1, len(g))
                continue
            whole = part.index(len(units.centre)) if only is None else g
            means, variances = self.means[..., whole], self.variances[..., whole]
            if part.heavy:
                # 77 shares no factor with 200, so each stretch of draws gets scales of all sizes.
                levels = (np.arange(_WEIGHTS) * 77 % _WEIGHTS + 0.5) / _WEIGHTS
                scales, logs = part.likelihood.mixture()
                excess = scales[np.searchsorted(np.cumsum(np.exp(logs)), levels), None, None] - 1
                picks = np.arange(_WEIGHTS) * len(means) // _WEIGHTS
                means, variances = means[picks], variances[picks]
                variances += self.noise[..., whole][picks] * excess
            out[..., g] = (
                quantiles(means, variances, probabilities) * units.spread[g] + units.centre[g]
            )
        return out

    def log_density(self, values: Array, sides: np.ndarray) -> Array:
        """Of these (visits, p) measurements, in the study's units; a probability where censored."""
        units, out, seen = self.draws.units, np.empty(values.shape), ~np.isnan(values)
        for part in self.draws.measurement.parts:
            g = part.columns
            if not isinstance(part.likelihood, ScaleMixture):
                own, found = np.flatnonzero(seen[:, g]), np.zeros(seen[:, g].size)
                cells = Linked(
                    own,
                    own,
                    values[:, g].ravel()[own],
                    np.zeros(len(own)),
                    np.ones(len(own)),
                    part.likelihood,
                )
                found[own] = cells.moments(*(x[own] for x in self.latent(g)))[0]
                out[:, g] = found.reshape(-1, len(g))
                continue
            picks = slice(None, None, 1 + len(self.means) // _DRAWS_FOR_TAILS if part.heavy else 1)
            means, variances, noise = (
                x[picks][..., g] for x in (self.means, self.variances, self.noise)
            )
            gaps = np.nan_to_num(units.values(values)[:, g]) - means
            each = log_mixed(part.likelihood, gaps, sides[:, g], variances - noise, noise)
            out[:, g] = logsumexp(each, axis=0) - np.log(len(each))
            out[:, g] -= np.log(units.spread[g]) * (sides[:, g] == 0)
        return np.where(seen, out, np.nan)


def _offsets(part: Part, at: Queries) -> Array:
    """From what the caller gave, or else from the visit at that time; NaN if from neither."""
    values = np.where(at.exact[:, None], at.study.values[at.visits], np.nan)
    given = part.offsets(np.full(values.shape, np.nan), at.given)
    found = np.where(np.isnan(given), part.offsets(values, at.covariates(carried=False)), given)
    if np.isinf(found).any():
        subject = at.study.subjects[at.study.visit_subjects[at.visits[np.isinf(found)][0]]]
        raise Dfa4silError(
            f"The depth{part.where} at which to predict subject {quote(subject)} is not a finite "
            "number above zero. Correct it, or leave it blank for a typical one."
        )
    return found
