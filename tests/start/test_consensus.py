"""The search for the factors that replicate."""

import attrs
import numpy as np
import pytest

import dfa4sil
import factor_traps as traps
from dfa4sil import analysis
from dfa4sil.model.factors.labels import congruence, unit_columns
from dfa4sil.model.indexing import running_total
from dfa4sil.model.loadings.anchor import Anchored
from dfa4sil.model.loadings.near_copies import originals
from dfa4sil.model.ragged import Ragged
from dfa4sil.refits.rank import rank
from dfa4sil.refits.route import refit
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.start.consensus import oblique
from dfa4sil.start.consensus.pool import Pool
from dfa4sil.start.consensus.selection import recurring
from dfa4sil.start.factor_analysis import levels_of
from dfa4sil_plugins.priors import SoftSpike
from support import quiet_fit

QUICK = {"preset": "robust", "resamples": 0, "draws": 40, "workers": 1}


def fitted(trap, seed, k=None, **options):
    table, loadings = trap(seed)
    return quiet_fit(traps.as_study(table), k, **QUICK | options), loadings


@pytest.fixture(scope="module")
def held():
    return fitted(traps.amid_diffuse, 0, resamples=4)


def test_the_loss_is_the_priors_density_and_has_its_gradient():
    rng = np.random.default_rng(0)
    axes, turn = 0.4 * rng.normal(size=(2, 9, 3)), np.eye(3) + 0.2 * rng.normal(size=(2, 3, 3))
    weights, variances = np.array([0.5, 0.2, 0.3]), np.array([0.02, 1.0, 0.2])

    def plain(turn):
        squares = (axes @ np.linalg.inv(turn).mT)[..., None] ** 2
        density = (weights * np.exp(-squares / variances / 2) / np.sqrt(variances)).sum(axis=-1)
        return -np.log(density / 0.2).sum(axis=(1, 2)) / 9

    value, gradient = oblique.loss(axes, turn, weights, variances)
    np.testing.assert_allclose(value, plain(turn))
    step = 1e-6 * rng.normal(size=turn.shape)
    change = (plain(turn + step) - plain(turn - step)) / 2
    np.testing.assert_allclose((gradient * step).sum(axis=(1, 2)), change, rtol=1e-5)


def test_correlated_factors_are_found_from_any_orthogonal_turn():
    rng = np.random.default_rng(0)
    loadings = traps.blocks(rng, 40, 4) + 0.02 * rng.normal(size=(40, 4))
    root = np.linalg.cholesky(0.7 * np.eye(4) + 0.3)
    axes = loadings @ root @ np.linalg.qr(rng.normal(size=(5, 4, 4)))[0]
    found = oblique.rotated(axes, SoftSpike(), 0.003)
    assert np.median([congruence(one, loadings).min() for one in found]) > 0.99


def test_factors_are_pooled_over_k_and_those_of_one_half_are_not_kept():
    rng = np.random.default_rng(0)
    true = traps.blocks(rng, 60, 3)
    # No k has all three, and every solution is filled up with noise.
    solutions = [0.4 * rng.normal(size=(13, 60, k)) for k in range(1, 6)]
    for k, present in ((2, [0]), (3, [0, 1]), (4, [1, 2]), (5, [2])):
        own = solutions[k - 1][..., : len(present)]
        own[:] = (0.3 * own + true[:, present]) * rng.choice([-1, 1], (13, 1, 1))
    found, kept = recurring(Pool(solutions, np.ones(60)))
    assert (found.shape[1], kept) == (5, 3)
    assert congruence(found[:, :3], true).min() > 0.99


def test_a_plateau_does_not_end_the_search():
    assert rank([500, 1, 400, -9, -9]) == 3
    assert rank([500, 2, -9]) == 1
    assert rank([-5, 4]) == 0


def test_fast_and_slow_change_share_out_the_centred_visits():
    rng, sizes = np.random.default_rng(0), np.array([1, 2, 3, 5, 9, 5])
    ragged = Ragged(rng.normal(size=(25, 4)), np.arange(25.0), running_total(sizes))
    (within, _), (fast, _, slow) = levels_of(ragged, None), levels_of(ragged, None, True)
    np.testing.assert_allclose(fast.squares + slow.squares, within.squares)
    assert (fast.weights.sum(), slow.weights.sum()) == pytest.approx((10, 9))


def test_copies_are_told_from_precise_assays():
    rng = np.random.default_rng(0)
    factor, noise = rng.normal(size=(300, 1)), rng.normal(size=(300, 30))
    precise = np.c_[factor + 0.1 * noise[:, :6], noise[:, 6:]]
    np.testing.assert_array_equal(originals(precise)[0], np.arange(30))
    usual = factor + 0.8 * noise
    usual[:, 7] = -usual[:, 2] + 0.05 * noise[:, 7]
    usual[:20, 2] = np.nan
    source, signs = originals(usual)
    assert (np.flatnonzero(source != np.arange(30)).tolist(), source[2], signs[2]) == ([2], 7, -1)


def test_spare_dimensions_do_not_damage_the_factors(held):
    fit, loadings = held
    assert "consensus" in fit.settings
    assert traps.recovered(fit, loadings).min() > 0.88
    path = fit.to_datatree()["choice_of_k"]
    assert (path["held_out_gain"] > 3).sum() >= fit.n_factors >= 3
    assert fit.stability()["congruence"][:3].mean() > 0.8


def test_a_held_fit_is_one_model_that_saves_and_predicts(held, tmp_path):
    fit, _ = held
    fit.save(tmp_path / "fit.nc")
    loaded = dfa4sil.load(tmp_path / "fit.nc")
    assert loaded.settings == fit.settings
    assert loaded.trajectories([3, 9]).identical(fit.trajectories([3, 9]))
    assert loaded.stability().identical(fit.stability())


def test_refits_repeat_the_search(held):
    fit, _ = held
    own = fit.loadings()["estimate"].to_numpy()
    for again in (
        refit(fit.study, same_settings(fit), 1),
        quiet_fit(fit.study, fit.n_factors, start=fit, **QUICK),
    ):
        assert again.settings["consensus"] == fit.settings["consensus"]
        cosines = (unit_columns(again.loadings()["estimate"].to_numpy()) * unit_columns(own)).sum(0)
        assert cosines.min() > 0.98
    assert same_settings(fit, n_factors=2).consensus is None


def test_another_cohort_is_searched_as_the_first_was(held):
    fit, _ = held
    other = traps.as_study(traps.amid_diffuse(1)[0])
    found = analysis.replicate(fit, other, resamples=0, workers=1, progress=False)
    assert found.fit.settings["consensus"] == fit.settings["consensus"]


def test_a_sampler_gets_only_the_number(held):
    from dfa4sil.model.specification import Specification
    from dfa4sil.start.consensus.search import can_anchor

    plugins = same_settings(held[0]).plugins
    sampled = attrs.evolve(plugins, engine=same_settings(held[0], engine="stem").plugins.engine)
    assert [can_anchor(Specification.of(held[0].study, p)) for p in (plugins, sampled)] == [1, 0]


def test_held_loadings_keep_to_their_anchor_at_the_scale_of_the_data():
    anchor = traps.blocks(np.random.default_rng(0), 20, 2)
    regression = 0.8 * anchor + 0.4 * (anchor == 0)
    prior, precision = Anchored(SoftSpike(), anchor, False), np.tile(1e6 * np.eye(2), (20, 1, 1))
    found = prior.approximate(anchor, prior.initial(regression), precision, 1e6 * regression)
    np.testing.assert_allclose(found.mean, 0.8 * anchor + 0.02 * (anchor == 0), atol=1e-3)


def test_a_given_k_is_obeyed():
    fit, _ = fitted(traps.clean, 0, 3)
    assert (fit.n_factors, "consensus" in fit.settings) == (3, False)


def test_near_copies_take_no_factor():
    fit, loadings = fitted(traps.near_copies, 0)
    assert fit.n_factors == 2
    assert traps.recovered(fit, loadings).min() > 0.97


@pytest.mark.parametrize("seeds", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_faint_shared_course_is_found(seeds):
    found = [traps.recovered(*fitted(traps.small_course, seed))[3] for seed in range(seeds)]
    assert np.mean(np.array(found) > 0.85) >= (0.5 if seeds < 8 else 0.75)


@pytest.mark.slow
def test_a_faint_smooth_factor_is_found():
    found = [traps.recovered(*fitted(traps.smooth_and_faint, seed))[3] for seed in range(5)]
    assert np.median(found) > 0.9


def test_factors_between_and_within_subjects_are_kept_apart():
    found = [traps.recovered(*fitted(traps.crossed_levels, seed, 4)) for seed in range(10)]
    assert np.mean(np.array(found) > 0.9) > 0.9
