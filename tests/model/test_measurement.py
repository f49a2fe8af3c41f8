"""The mathematics of cells that are not Gaussian, against NumPy, SciPy and quadrature."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from dfa4sil.model.observation import cell_loops
from dfa4sil.model.observation.effects import Effects
from dfa4sil.model.observation.hidden_cells import Limits, Linked
from dfa4sil.model.observation.sites import Slopes, log_mixed
from dfa4sil.model.residuals.residual_precision import ResidualPrecision
from dfa4sil_plugins.likelihoods import Counts, StudentT
from dfa4sil_plugins.residuals import Drift, Intercept
from support import dense_residuals, ragged_chain

CELLS = np.arange(6)


@pytest.fixture(params=[Intercept(), Drift()], ids=["intercept", "drift"])
def uneven(request):
    """A chain, its precisions by pair with a noise for each cell, those in full, and that noise."""
    chain = ragged_chain(rng := np.random.default_rng(3), residual=request.param)
    ragged, residual = chain.process.ragged, chain.state.residual
    scales, extra = rng.uniform(0.3, 5, (2, *ragged.values.shape))
    weighting = ResidualPrecision(ragged, request.param, 3, in_full=True)
    weighting.use(ragged.values, scales, extra)
    weighting.update(residual)
    noise, dense = residual["noise_variance"] * scales + extra, dense_residuals(chain)
    for g, seen in enumerate(ragged.observed.T):
        total = dense[g] + np.diag(noise[:, g] - residual["noise_variance"][g])
        dense[g] = 0
        dense[g][np.ix_(seen, seen)] = np.linalg.inv(total[np.ix_(seen, seen)])
    return chain, weighting.precisions, dense, noise


def test_precisions_and_slopes(uneven):
    chain, by_pair, dense, _ = uneven
    ragged = chain.process.ragged
    (later, earlier), r = ragged.pairs, ragged.values
    assert_allclose(by_pair, dense[:, later, earlier].T, atol=1e-12)
    root = np.random.default_rng(0).standard_normal(dense.shape)
    products = root @ root.mT
    slopes = Slopes(
        *chain.process.whole.arrays.slopes(
            by_pair, r, np.ascontiguousarray(products[:, later, earlier].T)
        )
    )
    assert_allclose(slopes.value, np.einsum("gvw,wg->vg", dense, r), atol=1e-12)
    assert_allclose(
        slopes.noise, np.einsum("gvv->vg", dense @ products @ dense - dense), atol=1e-10
    )


def test_the_noise_is_drawn_from_its_conditional(uneven):
    chain, by_pair, dense, noise = uneven
    ragged, n = chain.process.ragged, len(noise)

    def draw(normals):
        return cell_loops.draw_noise(by_pair, ragged.values, noise, normals, ragged.offsets)

    mean = draw(np.zeros(noise.shape))
    assert_allclose(mean, noise * np.einsum("gvw,wg->vg", dense, ragged.values), atol=1e-12)
    root = np.array([draw(np.outer(unit, np.ones(5))) - mean for unit in np.eye(n)]).T
    diagonal = noise.T[:, :, None] * np.eye(n)
    assert_allclose(root @ root.mT, diagonal - diagonal @ dense @ diagonal, atol=1e-7)


def test_effects_equations(uneven):
    chain, by_pair, dense, _ = uneven
    rng, n = np.random.default_rng(1), dense.shape[1]
    columns = np.c_[np.eye(4)[rng.integers(4, size=n), 1:], rng.standard_normal(n)]
    design = np.c_[np.ones(n), columns - columns.mean(axis=0)]
    gram = Effects(chain.process, design, np.ones((5, 5))).gram(by_pair)
    assert_allclose(gram, design.T @ dense @ design, atol=1e-10)


def test_limits_are_truncated_normals_however_far_out():
    limits, sides = np.array([0.0, 2, -3, 30, -30, 8]), np.array([-1.0, 1, -1, 1, 1, -1])
    cells, mean, variance = Limits(CELLS, CELLS, limits, sides), np.full(6, 0.5), np.full(6, 0.49)
    edges = (limits - 0.5) / 0.7
    exact = stats.truncnorm(
        np.where(sides > 0, edges, -np.inf), np.where(sides > 0, np.inf, edges), 0.5, 0.7
    )
    _, given, left = cells.moments(mean, variance)
    assert_allclose([given, left], [exact.mean(), exact.var()], rtol=1e-4)
    wild = attrs.evolve(cells, limits=1e6 * sides)
    drawn = wild.draw(mean, mean, variance, np.random.default_rng(0))
    assert_allclose([drawn, wild.moments(mean, variance)[1]], [wild.limits] * 2, rtol=1e-6)


@pytest.mark.parametrize("variance", [0.02, 1.0, 9.0])
def test_counts_against_a_fine_grid(variance):
    counts, mean = np.array([0.0, 0, 1, 3, 40, 5000]), np.array([-4.0, 2, 0, -1, 3, 8.4])
    z = np.linspace(-25, 15, 200_001)[:, None]
    prior = stats.norm.logpdf(z, mean, np.sqrt(variance)) + np.log(2e-4)
    heights = prior + stats.poisson.logpmf(counts, np.exp(z))
    shares = np.exp(heights - logsumexp(heights, axis=0))
    centre = (shares * z).sum(axis=0)
    spread, variances = (shares * (z - centre) ** 2).sum(axis=0), np.full(6, variance)
    found = Linked(CELLS, CELLS, counts, np.zeros(6), np.ones(6), Counts()).moments(mean, variances)
    assert_allclose(found[0], logsumexp(heights, axis=0), atol=0.01)
    assert_allclose((found[1] - centre) / np.sqrt(spread), 0, atol=0.02)
    assert_allclose(found[2], spread, rtol=0.06)
    levels = np.array([0.025, 0.5, 0.975])
    for level, row in zip(levels, Counts().quantiles(levels, mean, variances), strict=True):
        below, at_most = (
            20 * (np.exp(prior[::20]) * stats.poisson.cdf(x, np.exp(z[::20]))).sum(axis=0)
            for x in (row - 1, row)
        )
        assert (below - 0.004 < level).all()
        assert (level < at_most + 0.004).all()


@pytest.mark.parametrize("nu", [1, 5, 60])
def test_a_heavy_tail_with_no_signal_is_students(nu):
    gaps, plugin = np.array([0.0, 0.5, 2, 8, 300]), StudentT(nu)
    for side, exact in ((0, stats.t.logpdf), (-1, stats.t.logcdf)):
        found = log_mixed(plugin, gaps, np.full(5, side), np.zeros(5), np.full(5, 4.0))
        assert_allclose(found, exact(gaps, nu, scale=2), atol=0.01)
