"""Gaussian stand-ins for cells that are not Gaussian, so that exact conditioning still applies.

A hidden cell becomes a pseudo-value with an extra variance, by expectation propagation (Minka,
2001). A cell with heavy-tailed noise keeps its value, and its noise is scaled by 1/E(w).
"""

from typing import Self

import attrs
import numpy as np
from scipy.special import expit, log_ndtr, logsumexp

from dfa4sil.interfaces import Array, ScaleMixture
from dfa4sil.model import cell_loops
from dfa4sil.model.hidden_cells import Hidden, Limits, log_normal
from dfa4sil.model.measurement import Cells
from dfa4sil.model.ragged import Ragged

# All sites move at once, so each goes only part of the way.
_DAMPING = 0.8
# The least precision of a site, as a share of what the other cells say of its value.
_FAINTEST = 1e-4
# Quantiles of w, evenly spaced in their logit, that reach far into the tail of wild noise.
_LOGITS = np.arange(-36.0, 7.0, 1.5)


@attrs.frozen(eq=False)
class Sites:
    """The state of some visits' cells. Tables are (visits, p), or (1, p) where all are alike.

    Attributes:
        values: Standardised, and 0 where missing. A hidden cell has its pseudo-value.
        latent: The same, with a hidden cell's latent value, which the sampler draws.
        scales, extra: A cell's noise is φ²·scale + extra. The sampler has no extra.
        effects: Each biomarker's centre and effects, (m, p).
        correction, weight_correction: What each visit's log-likelihood adds to that of its
            stand-ins, for its hidden cells and for its weights.
    """

    values: Array
    latent: Array
    scales: Array
    extra: Array
    effects: Array
    correction: Array
    weight_correction: Array

    @classmethod
    def initial(cls, cells: Cells) -> Self:
        """As if all values were independent, with unit variance."""
        values, (n, p) = np.nan_to_num(cells.values), cells.values.shape
        scales = np.ones((n if cells.heavy else 1, p))
        for part in cells.heavy:
            scales[:, part.columns] += 10 * np.maximum(np.abs(values[:, part.columns]) - 3, 0) ** 2
        latent = values.copy() if cells.hidden else values
        extra = np.zeros((n if cells.hidden else 1, p))
        for hidden in cells.hidden:
            at, mean = (hidden.rows, hidden.columns), np.zeros(len(hidden.rows))
            _, latent[at], variance = hidden.moments(mean, mean + 1)
            values[at], extra[at] = _site(mean, mean + 1, latent[at], variance)
        effects = np.zeros((cells.design.shape[1], p))
        return cls(values, latent, scales, extra, effects, np.zeros(n), np.zeros(n))

    def noise(self, variance: Array) -> Array:
        """Each cell's, from each biomarker's φ²."""
        return variance * self.scales + self.extra


@attrs.frozen(eq=False)
class Slopes:
    """The derivatives of the stand-ins' expected log-likelihood, each (visits, p).

    Attributes:
        value: Minus that in the cell's value, α = P·E(r).
        noise: Twice that in its noise, (P·E(rrᵀ)·P − P)_jj.
        precision: P_jj.
    """

    value: Array
    noise: Array
    precision: Array

    @classmethod
    def of(cls, ragged: Ragged, precisions: Array, residuals: Array, products: Array) -> Self:
        """From P and E rrᵀ by pair of visits, and the mean residuals."""
        out = np.zeros((3, *residuals.shape))
        cell_loops.slopes(precisions, residuals, products, ragged.offsets, out)
        return cls(*out)

    def left_out(self, at: tuple) -> tuple[Array, Array]:
        """How far these stand-ins are from what the rest predict, and that gap's variance."""
        value = self.value[at]
        variance = 1 / np.maximum(value**2 - self.noise[at], 0.05 * self.precision[at])
        return value * variance, variance


def reweighted(
    sites: Sites, cells: Cells, slopes: Slopes, noise: Array, least: float = 0.0
) -> Sites:
    """The step for the weights, which cannot lower the variational bound.

    It is not taken if it would change them by less than the share `least`, in root mean square.
    """
    if not cells.heavy:
        return sites
    squares = sites.scales * np.maximum(1 + sites.scales * noise * slopes.noise, 0.0)
    scales, gaps, seen = sites.scales.copy(), np.zeros(len(squares)), slopes.precision > 0
    parts = [(part.likelihood, part.index(len(noise))) for part in cells.heavy]
    for likelihood, g in parts:
        assert isinstance(likelihood, ScaleMixture)
        scales[:, g] = 1 / likelihood.weights(squares[:, g])
    change = np.where(seen, scales / sites.scales - 1, 0.0)
    if np.vdot(change, change) < least**2 * sum(seen[:, g].sum() for _, g in parts):
        return sites
    for likelihood, g in parts:
        root = np.sqrt(squares[:, g])
        gap = likelihood.log_density(root, np.zeros(1)) - log_normal(root, scales[:, g])
        gaps += np.einsum("vg,vg->v", gap, seen[:, g])
    return attrs.evolve(sites, scales=scales, weight_correction=gaps)


def propagated(sites: Sites, cells: Cells, slopes: Slopes) -> Sites:
    """One step for every hidden cell's stand-in."""
    if not cells.hidden:
        return sites
    correction = np.zeros(len(sites.values))
    values, extra = sites.values.copy(), sites.extra.copy()
    for hidden in cells.hidden:
        at, mean, variance = _cavities(sites, slopes, hidden)
        log_mass, *moments = hidden.moments(mean, variance)
        value, spread = _site(mean, variance, *moments)
        new, old = _DAMPING / spread, (1 - _DAMPING) / extra[at]
        values[at], extra[at] = (new * value + old * values[at]) / (new + old), 1 / (new + old)
        log_mass -= log_normal(values[at] - mean, variance + extra[at])
        correction += np.bincount(hidden.rows, log_mass, len(correction))
    return attrs.evolve(sites, values=values, extra=extra, correction=correction)


def _cavities(sites: Sites, slopes: Slopes, hidden: Hidden) -> tuple[tuple, Array, Array]:
    at = hidden.rows, hidden.columns
    gap, variance = slopes.left_out(at)
    return at, sites.values[at] - gap, np.maximum(variance - sites.extra[at], 1e-9 * variance)


def _site(mean: Array, variance: Array, given: Array, left: Array) -> tuple[Array, Array]:
    """The pseudo-value and variance that turn N(mean, variance) into N(given, left)."""
    extra = variance / np.maximum(variance / left - 1, _FAINTEST)
    return mean + (given - mean) * (1 + extra / variance), extra


def corrections(sites: Sites, cells: Cells, slopes: Slopes, noise: Array) -> Array:
    """Both corrections, closer than the bound has them, which would handicap heavy tails.

    Each cell's exact density, given the others' stand-ins, replaces that of its own stand-in.
    """
    out, sides = np.zeros(sites.values.shape), np.zeros(sites.values.shape)
    for hidden in cells.hidden:
        at, mean, variance = _cavities(sites, slopes, hidden)
        out[at] = hidden.moments(mean, variance)[0]
        out[at] -= log_normal(sites.values[at] - mean, variance + sites.extra[at])
        sides[at] = hidden.sides if isinstance(hidden, Limits) else 0.0
    for part in cells.heavy:
        assert isinstance(part.likelihood, ScaleMixture)
        rows, own = np.nonzero(~np.isnan(cells.values[:, part.columns]))
        at = rows, part.columns[own]
        gap, variance = slopes.left_out(at)
        signal = np.maximum(variance - sites.noise(noise)[at], 0.0)
        distance = cells.values[at] - sites.values[at] + gap
        out[at] = log_mixed(part.likelihood, distance, sides[at], signal, noise[at[1]])
        out[at] -= log_normal(gap, variance)
    return out.sum(axis=1)


def log_mixed(
    likelihood: ScaleMixture, gaps: Array, sides: Array, signal: Array, noise: Array
) -> Array:
    """The log density of values `gaps` above the mean of a Gaussian signal, plus this noise.

    Where the side is not 0, it is the log probability of a value beyond that.
    """
    levels = expit(_LOGITS) if likelihood.heavy else np.array([0.5])
    shares, censored = levels * (1 - levels), np.broadcast_to(sides != 0, gaps.shape)
    terms = np.empty((len(levels), *gaps.shape))
    for term, weight, share in zip(terms, likelihood.weight_quantiles(levels), shares, strict=True):
        variance = signal + noise / max(weight, 1e-100)
        term[:] = log_normal(gaps, variance)
        if censored.any():
            term[censored] = log_ndtr((-sides * gaps / np.sqrt(variance))[censored])
        term += np.log(share / shares.sum())
    return logsumexp(terms, axis=0)
