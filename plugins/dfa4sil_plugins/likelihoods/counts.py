"""Counts of reads or cells."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import gammaincc, gammaln, ndtr, ndtri

from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Array, Likelihood, positive

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# A count beyond e to this power cannot be held exactly.
_LARGEST_LOG = 36.0
_DEPTH = "depth"


def _name_or_size(plugin: Any, field: Any, depth: Any) -> None:
    if not isinstance(depth, str):
        positive(plugin, field, depth)


@attrs.frozen
class Counts(Likelihood):
    """Overdispersed counts: Poisson, with a log-normal rate times the visit's depth.

    Loadings are in natural logs of the rate, and the residual's noise is the overdispersion.

    Attributes:
        depth: The covariate that holds each visit's depth, or one number for all visits. The
            default is the visit's total over the view, scaled up for any counts that are missing.
    """

    name = "counts"
    support = "whole numbers from 0 up"
    depth: str | float | None = attrs.field(default=None, validator=_name_or_size)
    _shares: Array | None = attrs.field(default=None, init=False, eq=False, repr=False)

    def log_density(self, values: Array, latent: Array) -> Array:
        possible = (values >= 0) & (values == np.floor(values))
        constant = np.where(possible, gammaln(np.abs(values) + 1), np.inf)
        return values * latent - np.exp(np.minimum(latent, 700.0)) - constant

    def simulate(self, latent: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.exp(np.minimum(latent, _LARGEST_LOG))), dtype=np.float64)

    def guess(self, values: Array) -> Array:
        return np.log(values + 0.5)

    def prepare(self, values: Array) -> Self:
        if self.depth is None and values.shape[1] == 1:
            raise Dfa4silError(
                "A single count would be its own depth. Give Counts(depth=...) the name of a "
                "covariate, or 1 if all visits have the same depth."
            )
        means = (np.nansum(values, axis=0) + 0.5) / (np.isfinite(values).sum(axis=0) + 1)
        prepared = attrs.evolve(self)
        object.__setattr__(prepared, "_shares", means / means.sum())
        return prepared

    def covariates(self) -> tuple[str, ...]:
        return (self.depth,) if isinstance(self.depth, str) else ()

    def prediction_covariates(self) -> tuple[str, ...]:
        """A visit to predict has no total, so its depth may be given."""
        return (_DEPTH,) if self.depth is None else self.covariates()

    def offsets(self, values: Array, covariates: pd.DataFrame) -> Array:
        seen, name = ~np.isnan(values), _DEPTH if self.depth is None else self.depth
        depths = np.full(len(values), np.nan if isinstance(name, str) else name)
        if isinstance(name, str) and name in covariates:
            depths[:] = pd.to_numeric(covariates[name], errors="coerce")
        if self.depth is None:
            shares = seen.mean(axis=1) if self._shares is None else seen @ self._shares
            np.divide(np.nansum(values, axis=1), shares, out=depths, where=shares > 0)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(depths, 0.0))

    def peak(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """w = variance·exp(mode) solves w + log w = s, which is Wright's omega function."""
        s = np.maximum(np.log(variance) + mean + variance * values, -30.0)
        log_w = np.where(s > 1, np.log(np.maximum(s, 1.0)), s)
        for _ in range(4):
            w = np.exp(log_w)
            log_w -= (w + log_w - s) / (1 + w)
        mode = np.where(s > 1, log_w - np.log(variance), mean + variance * values - np.exp(log_w))
        return mode, variance / (1 + np.exp(log_w))

    def quantiles(self, probabilities: Array, mean: Array, variance: Array) -> Array:
        """By bisection, from either side of the rate's own quantile."""
        sd, out = np.sqrt(variance), []
        for probability in probabilities:
            rate = np.exp(np.minimum(mean + sd * ndtri(probability), _LARGEST_LOG))
            reach = (2 + abs(ndtri(probability))) * (1 + np.sqrt(rate))
            low, high = np.floor(np.maximum(rate - reach, -1.0)), np.ceil(rate + reach)
            while (cells := np.flatnonzero(high - low > np.maximum(1e-4 * high, 1))).size:
                middle = (low[cells] + high[cells]) // 2
                enough = _at_most(middle, mean[cells], sd[cells]) >= probability
                high[cells[enough]], low[cells[~enough]] = middle[enough], middle[~enough]
            out.append(high)
        return np.array(out)


def _at_most(counts: Array, mean: Array, sd: Array) -> Array:
    """P(X ≤ count) = P(z < log G), for G ~ Gamma(count + 1), by quadrature over the narrower."""
    out, shape, wide = np.empty(len(counts)), counts + 1, sd * sd * (counts + 1) > 1
    rates = np.exp(mean[~wide] + sd[~wide] * _SCORES[:, None])
    out[~wide] = _WEIGHTS @ gammaincc(shape[~wide], rates)
    shape = shape[wide]
    steps = _SCORES[:, None] * np.sqrt((shape + 0.5) / shape**2)
    weights = _WEIGHTS[:, None] * np.exp(
        0.5 * _SCORES[:, None] ** 2 + shape * (steps - np.expm1(steps))
    )
    below = ndtr((np.log(shape) + steps - mean[wide]) / sd[wide])
    out[wide] = (weights * below).sum(axis=0) / weights.sum(axis=0)
    return out
