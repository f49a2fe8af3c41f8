"""Each group's mean factors over time, free of the pull towards the mean that a fit gives everyone.

A group's curve is the fit's own kind of mean plus a broken line of its own, and covariates shift
it. Those come from generalised least squares. Each subject's trajectory is then predicted about
that curve, and those who are followed at a time are averaged. The whole is linear in the scores,
so it has a sandwich variance like any coefficient.
"""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from dfa4sil.analysis.tests.adjusting import NUISANCE_SD, course_design
from dfa4sil.analysis.tests.curves import broken_line, place_knots
from dfa4sil.analysis.tests.regression import Estimates, Regression
from dfa4sil.analysis.tests.responses import Factors
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results.contents import contents

_MOST_KNOTS = 12
# The prior change from one knot to the next, in a factor's standard deviations: all but free.
_STEP_SD = 3.0
_SIMULATIONS = 4000


@attrs.frozen(eq=False)
class Groups:
    """Who is compared.

    Attributes:
        visits: Those that are used.
        codes, units: Each one's group, and its subject or cluster, both from 0.
        covariates: What is adjusted for, centred, (visits, columns).
        examples: One row of covariates for each group, at which the fit's mean is read.
        shares: Each subject's share of its group's mean at each time, for each unit of its weight,
            (subjects, times).
        weights: Each visit's, or None if they are alike.
    """

    visits: Integers
    codes: Integers
    units: Integers
    covariates: Array
    examples: pd.DataFrame
    shares: Array
    weights: Array | None


def _curves(factors: Factors, groups: Groups, grid: Array) -> tuple[Array, Array, Array]:
    """The design at the visits, that at the grid, (groups, times, m), and the prior's root."""
    fit, n = factors.fit, len(groups.examples)
    times = fit.study.times[groups.visits]
    knots = place_knots(
        times, int(np.clip(round((len(times) / n) ** (1 / 3)), 3, _MOST_KNOTS)), _MOST_KNOTS
    )
    # No visit informs the outer two, so intervals widen outside the study.
    reach = np.ptp(knots) or 1.0
    knots = np.r_[knots[0] - reach, knots, knots[-1] + reach]

    def design(at: Array, codes: Integers) -> Array:
        lines = np.eye(n)[codes][:, :, None] * broken_line(knots, at)[:, None]
        return np.c_[
            lines.reshape(len(at), -1), course_design(fit, at, groups.examples.iloc[codes])
        ]

    at_visits = np.c_[design(times, groups.codes), groups.covariates]
    at_grid = design(np.tile(grid, n), np.repeat(np.arange(n), len(grid)))
    size = at_grid.shape[1] - n * len(knots)
    at_grid = np.pad(at_grid, ((0, 0), (0, groups.covariates.shape[1])))
    line = np.r_[np.diff(np.eye(len(knots)), axis=0) / _STEP_SD, np.eye(1, len(knots), 1) / 100]
    precision = contents(fit).draws.plugin("mean").precision(size) + 1e-4 * np.eye(size)
    others = np.linalg.cholesky(precision).T, np.eye(groups.covariates.shape[1]) / NUISANCE_SD
    return at_visits, at_grid.reshape(n, len(grid), -1), block_diag(*[line] * n, *others)


def group_curves(
    factors: Factors, groups: Groups, grid: Array, base: int
) -> Iterator[tuple[Estimates, Estimates]]:
    """Each group's mean and its difference from the group `base`, over (factors, times)."""
    study, units = factors.fit.study, contents(factors.fit).draws.units
    design, at_grid, prior = _curves(factors, groups, grid)
    subjects, m = study.visit_subjects[groups.visits], design.shape[1]
    shared = factors.own_kernels(groups.visits, units.times(grid)) * groups.shares[subjects]
    firsts = np.unique(subjects, return_index=True)[1]
    shares = np.zeros((len(at_grid), groups.units.max() + 1, len(grid)))
    weights = 1.0 if groups.weights is None else groups.weights[firsts, None]
    places = groups.codes[firsts], groups.units[firsts]
    np.add.at(shares, places, weights * groups.shares[subjects[firsts]])
    found: list[list[tuple[Estimates, Estimates]]] = [[] for _ in at_grid]
    identity = np.eye(len(at_grid))
    for which in factors.pieces(len(design) * (m + len(grid))):
        every = np.broadcast_to(design, (len(shared[which]), *design.shape))
        values, columns = factors.whitened(groups.visits, which, np.dstack([every, shared[which]]))
        regression = Regression(values, columns[..., :m], prior, groups.units, groups.weights)
        residuals = identity[groups.codes].T * (regression.roots * regression.residuals)[:, None]
        # The subjects' own predictions vary about their group's mean, which need not be 0.
        centres = residuals @ columns[..., m:]
        for own, one in zip(found, identity, strict=True):
            mean, difference = (
                regression.estimate(
                    np.tensordot(signs, at_grid, 1).T,
                    columns[..., m:] * signs[groups.codes, None],
                    np.einsum("rct,cut->rut", centres * signs[:, None], shares),
                )
                for signs in (one, one - identity[base])
            )
            own.append((mean, difference))
    for own in found:
        mean, difference = (Estimates.joined(list(parts)) for parts in zip(*own, strict=True))
        yield mean.with_mixing(factors.mixing), difference.with_mixing(factors.mixing)


def bounds(
    found: Estimates, shown: np.ndarray, level: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The estimate, its interval and its band, (5, times, k); and p for a curve of zeros, (k,).

    The band is that of the largest |t| over the `shown` times. Their joint distribution is taken
    to be Student's at each time, joined by a Gaussian copula.
    """
    value, errors = found.value[:, shown], found.errors[..., shown]
    out, k = np.full((5, len(shown), len(value)), np.nan), len(value)
    if not shown.any():
        return out, np.full(k, np.nan)
    se = np.sqrt((errors**2).sum(axis=1)) + 1e-300
    freedom = np.maximum(found.freedom[:, shown], 1.0)
    roots = np.asarray(np.linalg.qr(errors / se[:, None], mode="r"))
    normals = rng.standard_normal((_SIMULATIONS, roots.shape[1]))
    largest = np.array([np.abs(normals @ root).max(axis=1) for root in roots])
    # The simulation's error must not carry the band inside the interval or past Bonferroni's.
    tail = (1 - level) / 2
    joint = np.clip(ndtr(-np.quantile(largest, level, axis=1)), tail / shown.sum(), tail)
    reaches = (-se * stdtrit(freedom, share) for share in (tail, joint[:, None]))
    out[:, shown] = np.array([value, *(value + sign * x for x in reaches for sign in (-1, 1))]).mT
    least = 2 * stdtr(freedom, -np.abs(value) / se).min(axis=1)
    beyond = (1 + (largest >= -ndtri(least / 2)[:, None]).sum(axis=1)) / (1 + _SIMULATIONS)
    return out, np.clip(beyond, least, least * shown.sum())
