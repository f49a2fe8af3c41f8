"""The choice of cliques, and the exact steps on them against the same model in dense NumPy."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from dfa4sil.inference import mstep
from dfa4sil.inference.variational import precisions
from dfa4sil.model import blocks
from dfa4sil.model.cliques import Cliques, Width
from dfa4sil.model.factors import streamed
from dfa4sil.model.indexing import running_total
from dfa4sil.runtime.threads import Threads
from dfa4sil_plugins.kernels import DelayedConvolution
from dfa4sil_plugins.residuals import Drift
from support import dense_prior, dense_residuals, ragged_chain

WIDTH = Width(8, 8, 20)
SMALL = {"sizes": (1, 3, 3, 11, 5, 14, 6), "k": 2, "width": Width(2, 3, 5), "residual": Drift()}


def groups(cliques):
    return np.split(cliques.rows, cliques.offsets[1:-1])


def test_each_separator_lies_in_the_cliques_on_both_sides():
    sizes = np.array([1, 20, 21, 3, 57, 331])
    offsets = running_total(sizes)
    cliques = Cliques.of(np.random.default_rng(0).random((offsets[-1], 4)) < 0.5, offsets, WIDTH)
    assert_array_equal(cliques.sum_by_visit(np.ones(len(cliques.rows))), 1)
    assert_array_equal(cliques.rows[cliques.homes], np.arange(offsets[-1]))
    for i, q in enumerate(sizes):
        own = groups(cliques)[slice(*cliques.first[i : i + 2])]
        assert max(map(len, own)) <= (q if q <= 20 else 16)
        assert all((np.diff(rows) > 0).all() for rows in own)
        for before, separator, after in zip(own[::2], own[1::2], own[2::2], strict=False):
            assert set(separator) <= set(before)
            assert_array_equal(after[:9], [*separator, before[-1] + 1])
    cubes = np.bincount(cliques.subjects, cliques.sizes**3)
    assert_allclose(WIDTH.powers(sizes, 3), cubes, rtol=0.01)


def test_separators_hold_visits_of_every_age():
    last = groups(Cliques.of(np.ones((400, 1), bool), np.array([0, 400]), WIDTH))[-2]
    assert np.histogram(last[-1] + 1 - last, [1, 2, 8, 32, 400])[0].min() >= 1


def test_a_rare_panel_is_carried_until_it_is_run_again():
    observed, rare = np.ones((90, 8), bool), [3, 41, 84]
    observed[:, 3:] = np.isin(np.arange(90), rare)[:, None]
    found = groups(Cliques.of(observed, np.array([0, 90]), WIDTH))
    assert any({3, 41} <= set(rows) for rows in found)
    assert any({41, 84} <= set(rows) for rows in found)


def approximated(covariance, cliques, seen, k=1):
    """The covariance whose precision is the cliques' less the separators'."""
    precision = np.diag(1.0 - np.repeat(seen, k))
    for rows, sign in zip(groups(cliques), cliques.signs, strict=True):
        own = np.ix_(*[(rows[seen[rows], None] * k + np.arange(k)).ravel()] * 2)
        precision[own] += sign * np.linalg.inv(covariance[own])
    return np.linalg.inv(precision)


def dense(chain, kernel=None):
    """The log-likelihood, and the factors' posterior mean and covariance, flat."""
    ragged, at, (p, k) = chain.process.ragged, chain.hyperparameters, chain.loadings.shape
    mean, prior = dense_prior(chain, at if kernel is None else attrs.evolve(at, kernel=kernel))
    prior = approximated(prior, ragged.cliques, np.ones(len(ragged.times), bool), k)
    each = zip(dense_residuals(chain), ragged.observed.T, strict=True)
    own = np.array([approximated(one, ragged.cliques, seen) for one, seen in each])
    seen = ragged.observed.ravel()
    noise = np.einsum("gvw,gh->vgwh", own, np.eye(p)).reshape(len(seen), -1)[np.ix_(seen, seen)]
    mixing = np.kron(np.eye(len(ragged.times)), chain.loadings)[seen]
    total, gaps = mixing @ prior @ mixing.T + noise, ragged.values.ravel()[seen] - mixing @ mean
    gain = prior @ mixing.T @ np.linalg.inv(total)
    height = multivariate_normal.logpdf(gaps, cov=total)
    return height, mean + gain @ gaps, prior - gain @ mixing @ prior


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 200)
    monkeypatch.setattr(precisions, "KEPT_NUMBERS", 100)
    monkeypatch.setattr(streamed, "SAMPLE_VISITS", (10, 10))


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("options", [{}, {"process": streamed.Streamed}], ids=["kept", "streamed"])
def test_the_posterior_the_likelihood_and_its_gradient(options):
    chain = ragged_chain(np.random.default_rng(0), kernel=DelayedConvolution(), **SMALL, **options)
    found, (height, mean, covariance) = chain.expect(), dense(chain)
    by_visit = covariance.reshape(len(found.factors), 2, -1, 2)
    assert found.log_likelihood == pytest.approx(height, abs=1e-7)
    assert_allclose(found.factors.ravel(), mean, atol=1e-8)
    assert_allclose(found.covariances, np.einsum("vavb->vab", by_visit), atol=1e-8)
    vector = chain.hyperparameters.kernel + 0.1
    steps = 1e-5 * np.eye(len(vector))
    expected = [(dense(chain, vector + h)[0] - dense(chain, vector - h)[0]) / 2e-5 for h in steps]
    assert_allclose(chain.marginal_likelihood(vector)[1], expected, atol=1e-4)


@pytest.mark.usefixtures("_small_blocks")
def test_residual_steps_climb_to_a_peak_of_the_posterior():
    chain = ragged_chain(np.random.default_rng(1), weights=np.linspace(0.5, 2, 7), **SMALL)

    def height():
        return chain.expect().log_likelihood + chain.log_prior()

    heights = [height()]
    for _ in range(150):
        chain.improve_residual()
        heights.append(height())
    assert np.diff(heights).min() > -1e-8
    peak = chain.state
    for name, value in peak.residual.items():
        for step in 0.05 * np.vstack([np.eye(len(value)), -np.eye(len(value))]):
            moved = value + step if name in Drift.signed else value * np.exp(step)
            chain.state = attrs.evolve(peak, residual=peak.residual | {name: moved})
            assert height() < heights[-1] + 1e-4


@pytest.mark.usefixtures("_small_blocks")
def test_a_streamed_m_step_stands_still_where_the_whole_one_does():
    options = SMALL | {"weights": np.linspace(0.5, 2, 7), "penalty": 0.01}
    kept, other = (
        ragged_chain(np.random.default_rng(2), process=kind, **options)
        for kind in (streamed.Process, streamed.Streamed)
    )
    assert len(other.process.held.rows) < len(kept.process.held.rows)
    at, slopes, means = kept.hyperparameters, [], []
    for chain in (kept, other):
        process, moments = chain.process, chain.expect().moments
        objective = mstep._Objective(process, process.scatters(moments, at.mean), Threads())
        point = np.r_[at.kernel, 0, 0]
        slopes.append(objective.slope(point, chain.inverses))
        means.append(np.linalg.solve(*process.best_mean(chain.inverses, moments)))
    assert_allclose(*slopes, atol=1e-7)
    assert_allclose(*means, atol=1e-9)
    table = np.random.default_rng(0).standard_normal(kept.factors.shape)
    for method in ("solve", "design_precision"):
        assert_allclose(*(getattr(c.process, method)(c.inverses, table) for c in (kept, other)))
    # Away from its point, the tilted objective still has the slope that it claims.
    point, step = point + 0.4, 1e-6 * np.cos(np.arange(len(point)))
    up, down = (objective.height(x, objective.invert(x)) for x in (point + step, point - step))
    slope = objective.slope(point, objective.invert(point))
    assert up - down == pytest.approx(2 * slope @ step, rel=1e-3)


def test_derivatives_at_knots_give_the_same_residual_step(monkeypatch):
    def step():
        chain = ragged_chain(np.random.default_rng(3), sizes=(1, 3, 3, 30, 30), residual=Drift())
        chain.expect()
        chain.improve_residual(pooling=0.5)
        return chain.process.blocks[0].lags(True).knots, np.array([*chain.state.residual.values()])

    knots, found = step()
    monkeypatch.setattr(blocks.LagKnots, "fit", lambda *_: False)
    assert knots is not None
    assert_allclose(found, expected := step()[1], rtol=1e-3)
    assert not np.array_equal(found, expected)
