"""The exact E-step, and the steps built on it, against the model written out in dense NumPy."""

import attrs
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dfa4sil import Dfa4silError
from dfa4sil.inference.variational import precisions
from dfa4sil.model import blocks
from dfa4sil.model.residuals import pair_arrays
from dfa4sil_plugins.kernels import Coregionalisation
from dfa4sil_plugins.residuals import Drift, Intercept, White
from support import dense_precisions, dense_prior, dense_residuals, ragged_chain, residual_trend

RESIDUALS = [Intercept(), White(), Drift()]


@pytest.fixture(params=["whole", "in blocks, of which few are kept", "sparse"])
def _split(request, monkeypatch):
    monkeypatch.setattr(pair_arrays, "SPARSE_BELOW", 2 * (request.param == "sparse"))
    if request.param != "whole":
        monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 200)
        monkeypatch.setattr(precisions, "KEPT_NUMBERS", 100)


def chain_with(residual, seed=0, **options):
    rng = np.random.default_rng(seed)
    chain = ragged_chain(rng, residual=residual, **options)
    moved = {name: rng.standard_normal(len(chain.loadings)) for name in residual.signed}
    chain.state = attrs.evolve(chain.state, residual=chain.state.residual | moved)
    return chain


def detrended(chain):
    ragged, state = chain.process.ragged, chain.state
    trend = residual_trend(chain.model.residual, state.residual, ragged.times)
    return (ragged.values - trend) * ragged.observed


def dense_expectation(chain, covariance):
    """The optimal Gaussian q(y), flat, and the bound: E log p(x | y, L) − KL(q ‖ prior)."""
    (mean, prior), precisions = dense_prior(chain), dense_precisions(chain)
    loadings, values = chain.loadings, detrended(chain)
    outer = loadings[:, :, None] * loadings[:, None, :] + covariance
    data = sum(np.kron(P, square) for P, square in zip(precisions, outer, strict=True))
    score = np.einsum("gvw,wg,ga->va", precisions, values, loadings).ravel()
    inverse = np.linalg.inv(prior)
    spread = np.linalg.inv(inverse + data)
    centre = spread @ (score + inverse @ mean)
    fit = score @ centre - 0.5 * np.vdot(data, spread + np.outer(centre, centre))
    for g, seen in enumerate(chain.process.ragged.observed.T):
        noise = dense_residuals(chain)[g][np.ix_(seen, seen)]
        fit += multivariate_normal.logpdf(values[seen, g], cov=noise)
    gap = centre - mean
    divergence = np.vdot(inverse, spread) + gap @ inverse @ gap - len(gap)
    divergence += np.linalg.slogdet(prior)[1] - np.linalg.slogdet(spread)[1]
    return centre, spread, fit - divergence / 2


@pytest.mark.usefixtures("_split")
@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("residual", RESIDUALS, ids=lambda residual: residual.name)
def test_moments_and_bound(residual, uncertain):
    chain, rng = chain_with(residual), np.random.default_rng(1)
    p, k = chain.loadings.shape
    roots = 0.3 * uncertain * rng.standard_normal((p, k, k))
    found = chain.expect(roots @ roots.mT if uncertain else None)
    centre, spread, bound = dense_expectation(chain, roots @ roots.mT)
    blocks, means = spread.reshape(-1, k, len(centre) // k, k), centre.reshape(-1, k)
    squares, precisions = blocks + np.einsum("va,wb->vawb", means, means), dense_precisions(chain)

    np.testing.assert_allclose(found.factors, means, atol=1e-8)
    np.testing.assert_allclose(found.covariances, np.einsum("vavb->vab", blocks), atol=1e-8)
    np.testing.assert_allclose(
        found.precision, np.einsum("gvw,vawb->gab", precisions, squares), atol=1e-8
    )
    np.testing.assert_allclose(
        found.score, np.einsum("gvw,wg,va->ga", precisions, detrended(chain), means), atol=1e-8
    )
    assert found.log_likelihood == pytest.approx(bound, abs=1e-7)
    # Draws at ± the columns of a root have exactly this mean and covariance.
    shifts = np.sqrt(len(centre)) * np.linalg.cholesky(spread).T
    draws = (centre + np.vstack([shifts, -shifts])).reshape(-1, *means.shape)
    np.testing.assert_allclose(found.moments, chain.moments(draws), atol=1e-8)


@pytest.mark.parametrize("kernel", [None, Coregionalisation()], ids=["cp", "lmc"])
def test_the_marginal_likelihood_and_its_gradient(kernel):
    chain = chain_with(Drift(), kernel=kernel, penalty=0.01)
    seen, at = chain.process.ragged.observed.ravel(), chain.hyperparameters
    visits, p = chain.process.ragged.values.shape
    mixing = np.kron(np.eye(visits), chain.loadings)
    noise = np.einsum("gvw,gh->vgwh", dense_residuals(chain), np.eye(p)).reshape(len(seen), -1)

    def dense(vector):
        mean, prior = dense_prior(chain, attrs.evolve(at, kernel=vector))
        total = (mixing @ prior @ mixing.T + noise)[np.ix_(seen, seen)]
        values = detrended(chain).ravel()
        return multivariate_normal.logpdf(values[seen], (mixing @ mean)[seen], total)

    vector = at.kernel + 0.1
    value, gradient = chain.marginal_likelihood(vector)
    steps = 1e-5 * np.eye(len(vector))
    assert value == pytest.approx(dense(vector), abs=1e-7)
    expected = [(dense(vector + step) - dense(vector - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, expected, atol=1e-4)


@pytest.mark.usefixtures("_split")
@pytest.mark.parametrize("residual", RESIDUALS, ids=lambda residual: residual.name)
def test_residual_steps_climb_to_a_peak_of_the_posterior(residual):
    chain = chain_with(residual, sizes=(1, 3, 3, 5, 2, 3, 4, 4, 4, 4), k=2)

    def height():
        return chain.expect().log_likelihood + chain.log_prior()

    heights = [height()]
    for _ in range(300):
        chain.improve_residual()
        heights.append(height())
    assert np.diff(heights).min() > -1e-8
    assert heights[-1] > heights[0] + 1
    peak = chain.state
    for name, value in peak.residual.items():
        for step in 0.05 * np.vstack([np.eye(len(value)), -np.eye(len(value))]):
            moved = value + step if name in residual.signed else value * np.exp(step)
            chain.state = attrs.evolve(peak, residual=peak.residual | {name: moved})
            assert height() < heights[-1] + 1e-4


def test_misuse_is_named():
    chain = chain_with(Intercept())
    with pytest.raises(Dfa4silError, match=r"run\.expect before"):
        chain.improve_residual()
    with pytest.raises(Dfa4silError, match=r"shape \(5, 3\)"):
        chain.update(loadings=np.ones((3, 5)))
