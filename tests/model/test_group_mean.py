"""A group's mean and its jackknife, against dense generalised least squares."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from dfa4sil.prediction.conditioning import Conditioner
from dfa4sil.prediction.group_mean import GroupMean, batches, broken_line, place_knots


def dense_subject(fit, draw, i, grid):
    """(times, x less its mean, Var x, the loadings over visits, Cov(y(grid), x), m(grid))."""
    study, units, covariance = fit.study, fit._draws.units, fit._draws.covariance
    rows, k = slice(*study.offsets[i : i + 2]), fit.n_factors

    def prior(s, t, nugget):
        pairs = np.repeat(units.times(s), len(t)), np.tile(units.times(t), len(s))
        table = covariance.table(draw.kernel, *pairs, (pairs[0] == pairs[1]) & nugget)
        return table.reshape(len(s), len(t), k, k).swapaxes(1, 2).reshape(len(s) * k, -1)

    times, x = study.times[rows], units.values(study.values[rows]) - draw.mean @ draw.loadings.T
    if draw.effects is not None:
        x = x - draw.effects[0]
    intercept, noise = fit._draws.plugin("residual").variances(draw.residual)
    q, seen = len(times), ~np.isnan(x.ravel())
    residual = np.kron(np.ones((q, q)), np.diag(intercept)) + np.kron(np.eye(q), np.diag(noise))
    loadings = block_diag(*[draw.loadings] * q)[seen]
    variance = loadings @ prior(times, times, True) @ loadings.T + residual[np.ix_(seen, seen)]
    cross = prior(grid, times, False) @ loadings.T
    return times, x.ravel()[seen], variance, loadings, cross, np.tile(draw.mean[0], len(grid))


def dense_mean(subjects, followed, knots, grid, penalty, k):
    designs = [one[3] @ broken_line(knots, one[0], k) for one in subjects]
    pairs = list(zip(subjects, designs, strict=True))
    precision = penalty + sum(d.T @ np.linalg.solve(one[2], d) for one, d in pairs)
    shift = np.linalg.solve(precision, sum(d.T @ np.linalg.solve(o[2], o[1]) for o, d in pairs))
    own = [o[5] + o[4] @ np.linalg.solve(o[2], o[1] - d @ shift) for o, d in pairs]
    return broken_line(knots, grid, k) @ shift + np.average(own, axis=0, weights=followed)


def test_the_estimate_and_every_jackknife_value_are_exact(small_fit):
    study, k, n = small_fit.study, small_fit.n_factors, 12
    grid, draw = np.quantile(study.times, [0.2, 0.5, 0.9]), small_fit._draws.draw(3)
    knots = place_knots(study.times, 2)
    follows = np.random.default_rng(0).random((n, len(grid))) < 0.7
    followed = np.repeat(follows, k, axis=1).astype(float)
    asked = np.repeat(np.arange(n), len(grid)), np.tile(grid, n)
    conditioner = Conditioner(small_fit._draws, small_fit._cohort, *asked, smooth=True)
    conditioner.condition(draw)
    parts = list(batches(conditioner, study.times[: study.offsets[n]], knots))
    mean = GroupMean.empty(knots, grid, follows.sum(axis=0), k)
    for batch in parts:
        mean.add(batch, followed[batch.places, :, None])
    mean.solve()
    for batch in parts:
        mean.leave_out(batch, followed[batch.places, :, None])

    subjects, rest = [dense_subject(small_fit, draw, i, grid) for i in range(n)], (knots, grid)
    whole = dense_mean(subjects, followed, *rest, mean.penalty, k)
    without = [
        dense_mean(
            subjects[:i] + subjects[i + 1 :], np.delete(followed, i, 0), *rest, mean.penalty, k
        )
        for i in range(n)
    ]
    np.testing.assert_allclose(mean.estimate[:, 0], whole, atol=1e-6)
    np.testing.assert_allclose(mean._sums[0, :, 0], ((without - whole) ** 2).sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "inner"),
    [
        (np.r_[np.tile([0.0, 1, 7, 30], 50), 2, 29], [0, 1, 7, 30]),
        (np.arange(91.0), [0, 30, 60, 90]),
        (np.r_[np.zeros(100), np.repeat(np.arange(1.0, 15), 9)], [0, 3, 6, 10, 14]),
    ],
)
def test_knots_are_the_schedule_or_else_quantiles(times, inner):
    np.testing.assert_allclose(place_knots(times, 2)[1:-1], inner)
