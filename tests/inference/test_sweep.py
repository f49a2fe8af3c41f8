"""Each compiled step of the sweep against the same mathematics in dense NumPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dfa4sil.interfaces._selection import draw_loadings
from dfa4sil.model import linalg
from dfa4sil.model.residuals.residual_precision import CurrentResiduals
from dfa4sil_plugins.residuals import Drift, Intercept, White
from support import dense_precisions, dense_prior, dense_residuals, ragged_chain, residual_trend


@pytest.fixture(params=itertools.product([Intercept(), White(), Drift()], range(3)), ids=str)
def chain(request):
    residual, seed = request.param
    chain = ragged_chain(np.random.default_rng(seed), residual=residual)
    chain.state.residual.update({n: v + 0.3 for n, v in chain.state.residual.items()})
    chain.weighting.update(chain.state.residual)
    return chain


def detrended(chain):
    ragged = chain.process.ragged
    return ragged.values - residual_trend(chain.model.residual, chain.state.residual, ragged.times)


@pytest.mark.parametrize("d", [1, 2, 5, 6, 7, 8, 33, 150])
def test_cholesky_and_inverse(d):
    root = np.random.default_rng(d).standard_normal((d, d + 3))
    matrix = root @ root.T
    factor, inverse = np.pad(matrix, (0, 2)), np.empty((d, d))
    assert linalg.cholesky(factor, d) == pytest.approx(np.linalg.slogdet(matrix)[1])
    linalg.invert(factor, np.full((d + 3) * d, np.nan), inverse)
    assert_allclose(inverse @ matrix, np.eye(d), atol=1e-8)
    assert np.isnan(linalg.cholesky(-matrix, d))


def test_factors_follow_their_full_conditional(chain):
    loadings, values = chain.state.loadings, detrended(chain)
    (mean, covariance), precisions = dense_prior(chain), dense_precisions(chain)
    size = len(mean)
    data = np.einsum("gjm,ga,gb->jamb", precisions, loadings, loadings).reshape(size, size)
    score = np.einsum("gjm,mg,ga->ja", precisions, values, loadings).ravel()
    precision = np.linalg.inv(covariance) + data
    normals = chain.rng.standard_normal(chain.factors.shape)
    expected = np.linalg.solve(precision, score + np.linalg.solve(covariance, mean))
    expected += np.linalg.solve(np.linalg.cholesky(precision).T, normals.ravel())
    assert_allclose(chain.conditional_factors(loadings, normals).ravel(), expected, atol=1e-8)


def test_statistics_of_the_loadings(chain):
    y, precisions = chain.factors, dense_precisions(chain)
    precision, score = chain.weighting.for_loadings(y)
    assert_allclose(precision, y.T @ precisions @ y, atol=1e-10)
    assert_allclose(score, np.einsum("gjm,mg,ja->ga", precisions, detrended(chain), y))


def test_likelihood_of_the_residuals(chain):
    ragged, state = chain.process.ragged, chain.state
    residuals = detrended(chain) - state.factors @ state.loadings.T
    expected = [
        multivariate_normal.logpdf(r[seen], cov=covariance[np.ix_(seen, seen)])
        for r, seen, covariance in zip(
            residuals.T, ragged.observed.T, dense_residuals(chain), strict=True
        )
    ]
    current = CurrentResiduals(chain.weighting, state.factors, state.loadings)
    assert_allclose(current.log_likelihood(state.residual), expected)


def test_evidence_differs_between_loadings_as_the_marginal_density_does(chain):
    ragged, (mean, covariance) = chain.process.ragged, dense_prior(chain)
    (n, p), seen = ragged.values.shape, ragged.observed.ravel()
    noise = np.einsum("gjm,gh->jgmh", dense_residuals(chain), np.eye(p)).reshape(n * p, -1)

    def gap():
        spread = np.kron(np.eye(n), chain.state.loadings)[seen]
        total = spread @ covariance @ spread.T + noise[np.ix_(seen, seen)]
        dense = multivariate_normal.logpdf(detrended(chain).ravel()[seen], spread @ mean, total)
        return chain.log_evidence() - dense

    before = gap()
    chain.state.loadings[:] += 0.5
    assert gap() == pytest.approx(before)


def test_loading_draw_integrates_the_row_out():
    rng, (p, k) = np.random.default_rng(0), (200, 4)
    roots = rng.standard_normal((p, k, 6))
    precision, score = roots @ roots.transpose(0, 2, 1), 3 * rng.standard_normal((p, k))
    weight, variance, uniforms = rng.uniform(0.05, 0.95, (3, p, k))
    current, normals = rng.integers(2, size=(p, k)).astype(float), rng.standard_normal((p, k))
    drawn = draw_loadings(current, precision, score, weight, variance, uniforms, normals)

    def posterior(g, z):
        return np.linalg.inv(precision[g][np.ix_(z, z)] + np.diag(1 / variance[g, z]))

    def mass(g, z):
        spread, b = posterior(g, z), score[g, z]
        volume = np.sqrt(np.linalg.det(spread) / variance[g, z].prod())
        return np.where(z, weight[g], 1 - weight[g]).prod() * volume * np.exp(b @ spread @ b / 2)

    for g in range(p):
        z = current[g] != 0
        for a in range(k):
            inside, outside = mass(g, z | (np.arange(k) == a)), mass(g, z & (np.arange(k) != a))
            z[a] = uniforms[g, a] < inside / (inside + outside)
        expected, spread = np.zeros(k), posterior(g, z)
        expected[z] = spread @ score[g, z] + np.linalg.cholesky(spread) @ normals[g, z]
        assert_allclose(drawn[g], expected, atol=1e-9)


def test_moves_keep_the_statistics_in_step_with_the_factors(chain):
    factors, loadings = chain.factors.copy(), chain.state.loadings + 0.1
    precision, score = (x.copy() for x in chain.weighting.for_loadings(factors))
    for _ in range(5):
        chain.move(factors, loadings, precision, score, chain.state.prior)
    mixing = np.linalg.lstsq(chain.factors, factors)[0]
    assert np.abs(mixing - np.diag(np.diag(mixing))).max() > 0.01
    for moved, fresh in zip((precision, score), chain.weighting.for_loadings(factors), strict=True):
        assert_allclose(moved, fresh, atol=1e-9)
