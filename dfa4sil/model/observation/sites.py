"""Site approximations of cells that are not Gaussian, so that exact conditioning applies.

A hidden cell becomes a pseudo-value with an extra variance, by expectation propagation (Minka,
2001). A cell with heavy-tailed noise keeps its value. Given the other cells, its error has the
variance V = signal + λφ², and its noise is scaled to give the precision E(1/V). A mean-field
weight, E(1/λ), would be simpler, but its bound favours noise over drift by far.
"""

from typing import Self

import attrs
import numpy as np
from scipy.special import log_ndtr, logsumexp

from dfa4sil.interfaces import Array, ScaleMixture
from dfa4sil.model.observation import cell_loops
from dfa4sil.model.observation.hidden_cells import Hidden, log_normal
from dfa4sil.model.observation.measurement import Cells

# All sites move at once, so each goes only part of the way.
_DAMPING = 0.8
# The least precision of a site, as a share of what the other cells say of its value.
_FAINTEST = 1e-4


@attrs.frozen(eq=False)
class Sites:
    """The state of some visits' cells. Tables are (visits, p), or (1, p) where all are alike.

    Attributes:
        values: Standardised, and 0 where missing. A hidden cell has its pseudo-value.
        latent: The same, with a hidden cell's latent value, which the sampler draws.
        scales, extra: A cell's noise is φ²·scale + extra. The sampler has no extra.
        extra_squares, surplus: They give the variances the heavy tail's own gradients. The
            log-likelihood gains the terms (anchor − extra_squares·P_jj − surplus·φ²)/2, where
            each visit's `anchor` makes them 0 at the time of the step.
        effects: Each biomarker's centre and effects, (m, p).
        correction, weight_correction: What each visit's log-likelihood adds to that of its
            sites, for its hidden cells and for its weights.
    """

    values: Array
    latent: Array
    scales: Array
    extra: Array
    effects: Array
    correction: Array
    weight_correction: Array
    extra_squares: Array
    surplus: Array
    anchor: Array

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
        none, zeros = np.zeros((1, p)), np.zeros(n)
        return cls(values, latent, scales, extra, effects, zeros, zeros, none, none, zeros)


@attrs.frozen(eq=False)
class Slopes:
    """The derivatives of the sites' expected log-likelihood, each (visits, p).

    Attributes:
        value: Minus that in the cell's value, α = P·E(r).
        noise: Twice that in its noise, (P·E(rrᵀ)·P − P)_jj.
        precision: P_jj.
    """

    value: Array
    noise: Array
    precision: Array

    def left_out(self, at: tuple | np.ndarray) -> tuple[Array, Array]:
        """How far these sites are from what the rest predict, and that gap's variance."""
        value = self.value[at]
        variance = 1 / np.maximum(value**2 - self.noise[at], 0.05 * self.precision[at])
        return value * variance, variance


def reach(steps: int) -> float:
    """The `step` after so many. It shrinks, as two visits may keep passing an outlier's blame."""
    return _DAMPING * min(1.0, 8 / (steps + 1))


def reweighted(
    sites: Sites, cells: Cells, slopes: Slopes, noise: Array, step: float, least: float = 0.0
) -> Sites:
    """Take each heavy-tailed cell this `step` of the way to its new scale.

    Nothing moves if the scales would change by less than the share `least`, in root mean square.
    """
    if not cells.heavy:
        return sites
    scales, extra_squares, change = sites.scales.copy(), np.zeros(sites.scales.shape), np.zeros(2)
    correction, anchor, surplus = (np.zeros(x) for x in (len(scales), len(scales), scales.shape))
    for part in cells.heavy:
        assert isinstance(part.likelihood, ScaleMixture)
        at = np.zeros(scales.shape, dtype=bool)
        at[:, part.index(len(noise))] = slopes.precision[:, part.index(len(noise))] > 0
        (rows, g), (gap, variance), old = np.nonzero(at), slopes.left_out(at), scales[at]
        own = noise[g]
        signal = np.maximum(variance - own * old, 0.0)
        density, mean, spread = _mix(part.likelihood, gap, signal, own)
        move = step * np.log(np.maximum(1 / mean - signal, 1e-9 * own) / (own * old))
        scales[at] = new = old * np.exp(move)
        change += move @ move, len(move)
        precision = 1 / (np.maximum(1 / slopes.precision[at] - own * old, 0.0) + own * new)
        extra = gap**2 * spread / mean
        extra_squares[at], surplus[at] = extra / precision, extra / own
        correction += np.bincount(rows, density - log_normal(gap, signal + own * new), len(scales))
        anchor += np.bincount(rows, 2 * extra, len(scales))
    if change[0] < least**2 * change[1]:
        return sites
    return attrs.evolve(
        sites,
        scales=scales,
        extra_squares=extra_squares,
        surplus=surplus,
        anchor=anchor,
        weight_correction=correction,
    )


def _mix(likelihood: ScaleMixture, gaps: Array, signal: Array, noise: Array) -> Array:
    scales, logs = (np.array(part, dtype=np.float64) for part in likelihood.mixture())
    return cell_loops.mix(
        gaps, signal, noise, scales, logs, np.maximum.accumulate(logs[::-1])[::-1].copy()
    )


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


def log_mixed(
    likelihood: ScaleMixture, gaps: Array, sides: Array, signal: Array, noise: Array
) -> Array:
    """The log density of values `gaps` above the mean of a Gaussian signal, plus this noise.

    Where the side is not 0, it is the log probability of a value beyond that.
    """
    gaps, sides, signal, noise = np.broadcast_arrays(gaps, sides, signal, noise)
    if likelihood.heavy:
        out = _mix(likelihood, *(x.flatten() for x in (gaps, signal, noise)))[0].reshape(gaps.shape)
    else:
        out = log_normal(gaps, signal + noise)
    if (at := sides != 0).any():
        scales, logs = likelihood.mixture()
        scores = -(sides * gaps)[at] / np.sqrt(signal[at] + scales[logs > -30, None] * noise[at])
        out[at] = logsumexp(log_ndtr(scores) + logs[logs > -30, None], axis=0)
    return out
