"""The variational engine, and the mean-field loadings that it keeps."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.inference.variational import precisions
from dfa4sil.interfaces import Prior
from dfa4sil.model import blocks
from dfa4sil_plugins.engines import Variational
from dfa4sil_plugins.priors import Guided, Horseshoe, SoftSpike, SpikeSlab
from dfa4sil_plugins.residuals import Intercept
from reference import DGP4LCF, errors, hold_out, recovery
from support import as_study, quiet_fit, small_table


def variational(study, k=2, **options):
    return quiet_fit(study, k, **{"engine": "variational", "draws": 40, **options})


def regression(rng, p=6, k=3):
    factors = rng.standard_normal((p, 30, k)) @ (np.eye(k) + 0.4)
    loadings = rng.standard_normal((p, k)) * (rng.random((p, k)) < 0.5)
    values = factors @ loadings[:, :, None] + 2 * rng.standard_normal((p, 30, 1))
    return loadings, factors.mT @ factors / 4, (factors.mT @ values)[:, :, 0] / 4


@pytest.mark.parametrize("prior", [SpikeSlab(), SoftSpike(), Horseshoe()], ids=lambda p: p.name)
def test_the_mean_field_against_its_definition(prior):
    loadings, precision, score = regression(np.random.default_rng(0))
    parameters = prior.initial(loadings)
    found = prior.approximate(loadings, parameters, precision, score)
    weights, variances = (
        np.broadcast_to(x, found.shares.shape) for x in prior.components(parameters)
    )

    # Each loading is the exact posterior given the means of the rest of its row.
    own = np.einsum("gaa->ga", precision)[..., None]
    left = (score - np.einsum("gab,gb->ga", precision, found.mean))[..., None] + own * found.mean[
        ..., None
    ]
    shares = weights * norm.pdf(left / own, scale=np.sqrt(variances + 1 / own))
    np.testing.assert_allclose(found.shares, shares / shares.sum(2, keepdims=True), atol=1e-4)
    np.testing.assert_allclose(found.centres, left * variances / (1 + own * variances), atol=1e-4)

    with np.errstate(all="ignore"):
        ratio = found.spreads / variances
        within = np.nan_to_num(0.5 * (ratio + found.centres**2 / variances - 1 - np.log(ratio)))
    divergence = np.sum(found.shares * (np.log(found.shares / weights) + within))
    assert found.divergence == pytest.approx(divergence, abs=1e-6)

    # The bound is below the evidence, which here can be summed over every choice of components.
    evidence = 0.0
    for g, k in enumerate([score.shape[1]] * len(score)):
        terms = []
        for choice in itertools.product(range(weights.shape[2]), repeat=k):
            w, v = weights[g, range(k), choice], np.diag(variances[g, range(k), choice])
            stretch = np.eye(k) + precision[g] @ v
            fit = score[g] @ v @ np.linalg.solve(stretch, score[g]) - np.linalg.slogdet(stretch)[1]
            terms.append(np.log(w).sum() + fit / 2)
        evidence += np.logaddexp.reduce(terms)
    assert evidence - score.size / 2 < found.bound(precision, score) < evidence


def test_draws_have_the_approximation_s_moments():
    loadings, precision, score = regression(np.random.default_rng(1))
    found = SpikeSlab().approximate(loadings, SpikeSlab().initial(loadings), precision, score)
    draws = found.draw(4000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=0), found.mean, atol=2e-3)
    np.testing.assert_allclose(draws.var(axis=0), found.variance, atol=2e-3)
    np.testing.assert_allclose((draws != 0).mean(axis=0), found.shares[:, :, 1], atol=1e-3)


def test_a_rotation_undoes_a_shear():
    rng, prior = np.random.default_rng(2), SoftSpike()
    truth = np.repeat(np.eye(3), 20, axis=0) * 0.8 + 0.1 * rng.standard_normal((60, 3))
    shear = np.array([[1, 0.4, 0], [0, 1, -0.3], [0.2, 0, 1]])
    covariance, means = shear.T @ shear, truth @ np.linalg.inv(shear).T
    precision = np.tile(400 * covariance, (60, 1, 1))
    turn, parameters = np.diag(np.diag(covariance) ** -0.5), prior.initial(truth)
    score, means = means @ precision[0], means / np.diag(turn)
    for _ in range(4):
        terms = turn.T @ precision @ turn, score @ turn, turn.T @ covariance @ turn
        further, means = prior.rotate(means, parameters, *terms)
        turn = turn @ further
    np.testing.assert_allclose(shear @ turn, np.eye(3), atol=0.06)


GUIDE = Guided(pathways={"even": ["b0", "b2", "b4", "b6"]})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "lmc", "mean": "trend", "penalty": 0.01},
        {"kernel": "cp_delay", "residual": "white"},
        {"prior": "horseshoe", "residual": "drift"},
        {"prior": "soft_spike"},
        {"prior": GUIDE},
    ],
    ids=lambda options: "-".join(getattr(v, "name", str(v)) for v in options.values()),
)
def test_the_bound_never_falls_and_the_truth_is_found(small_study, options):
    engine = Variational(tolerance=5e-5)
    fit = variational(small_study, engine=engine, **options)
    bound = fit.trace["bound"].to_numpy()
    assert len(bound) > 5
    assert np.diff(bound).min() > -1e-6
    assert fit.diagnostics()["engine_converged"]
    truth = pd.DataFrame(np.eye(2)[np.arange(8) % 2], small_study.biomarkers)
    estimate = fit.align_to(truth).loadings()["estimate"].to_numpy()
    assert (np.abs(estimate).argmax(axis=1) == np.arange(8) % 2).all()


@pytest.mark.parametrize("engine", [Variational(), Variational(rotate=True, pooling=0.5)])
def test_the_seed_changes_nothing(small_study, engine):
    first, second = (variational(small_study, engine=engine, seed=seed) for seed in (1, 2))
    np.testing.assert_array_equal(first.trace["bound"], second.trace["bound"])
    np.testing.assert_allclose(first.loadings().to_dataarray(), second.loadings().to_dataarray())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "student_t", "adjust": "arm"},
        {"weights": [1, 2, 3] * 10, "residual": "drift"},
    ],
)
def test_work_in_blocks_gives_the_same_on_any_number_of_threads(small_study, monkeypatch, options):
    def fit(workers):
        engine = Variational(max_iterations=10)
        return variational(small_study, engine=engine, workers=workers, **options)

    whole = fit(1)
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 300)
    one = fit(1)
    monkeypatch.setattr(precisions, "KEPT_NUMBERS", 500)
    two = fit(3)
    assert one.posterior.identical(two.posterior)
    np.testing.assert_allclose(one.trace["bound"], whole.trace["bound"], rtol=1e-4)


def test_a_weight_of_two_is_a_copy_and_one_of_zero_is_absence():
    table = small_table(n=40)
    weights = {f"s{i}": i % 3 for i in range(40)}
    # The first and last visits set the unit of time, so both studies keep them.
    weights |= dict.fromkeys(table["subject"][[table["time"].idxmin(), table["time"].idxmax()]], 1)
    counts = table["subject"].map(weights)
    copies = table[counts == 2].assign(subject=lambda t: t["subject"] + "b")
    options = {"engine": Variational(tolerance=2e-6), "residual": "drift", "kernel": "lmc"}
    weighted = variational(as_study(table), weights=weights, **options)
    copied = variational(as_study(pd.concat([table[counts > 0], copies])), **options)
    plain = variational(as_study(table), **options)
    np.testing.assert_allclose(weighted.trace["bound"][-1], copied.trace["bound"][-1], atol=0.05)
    wanted = copied.loadings()["estimate"]
    np.testing.assert_allclose(weighted.align_to(copied).loadings()["estimate"], wanted, atol=0.01)
    assert np.abs(plain.align_to(copied).loadings()["estimate"] - wanted).max() > 0.05


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.0, 2.0], "each of the 30 subjects"),
        ({"s0": 1.0}, "'s1' is missing"),
        (np.r_[-1.0, np.ones(29)], "'s0' is -1"),
        (np.full(30, 1 / 30), "mean of about 1"),
        ("age", "not a covariate"),
        ("arm", "a number for each"),
    ],
)
def test_bad_weights(small_study, weights, message):
    with pytest.raises(Dfa4silError, match=message):
        variational(small_study, weights=weights)


def test_a_sampler_refuses_weights(small_study):
    with pytest.raises(Dfa4silError, match="'stem' samples the factors"):
        quiet_fit(small_study, weights=np.ones(30))


def test_a_warm_start_has_little_left_to_do(small_study):
    first = variational(small_study, residual="drift")
    again = variational(small_study, residual="drift", start=first)
    assert again.trace.sizes["iteration"] <= first.trace.sizes["iteration"] / 2
    np.testing.assert_allclose(
        again.align_to(first).loadings()["estimate"], first.loadings()["estimate"], atol=0.02
    )


def test_it_says_when_it_was_cut_short(small_study):
    fit = variational(small_study, engine=Variational(max_iterations=2, tolerance=1e-9))
    assert not fit.diagnostics()["converged"]
    assert "max_iterations" in fit.warnings[0]


@attrs.frozen
class Ridge(Prior):
    name = "ridge"

    def initial(self, loadings):
        return {}

    def draw(self, loadings, parameters, precision, score, rng):
        raise AssertionError


@attrs.frozen
class OwnDraw(Intercept):
    name = "own_draw"

    def draw(self, parameters, residuals, rng):
        raise AssertionError


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": Ridge()}, "prior 'ridge' to define `learn`"),
        ({"residual": OwnDraw()}, "'own_draw' to define `log_prior`"),
    ],
)
def test_a_plugin_that_lacks_what_it_needs_is_refused_by_name(small_study, options, message):
    with pytest.raises(Dfa4silError, match=message):
        variational(small_study, **options)


def test_its_fit_answers_every_call(small_study, tmp_path):
    fit = variational(small_study, mean="trend")
    fit.save(tmp_path / "fit.nc")
    loaded, at = dfa4sil.load(tmp_path / "fit.nc"), small_study.to_dataframe()[:4]
    for call in (
        lambda f: f.predict(at),
        lambda f: f.predict(at, history=small_study),
        lambda f: f.trajectories([0, 50]),
        lambda f: f.sample_trajectories([0, 50], draws=3).to_dataset(name="y"),
        lambda f: f.cross_correlation([0, 5]),
        lambda f: f.kernel(),
        lambda f: f.loadings(),
    ):
        answer = call(fit)
        assert all(np.isfinite(values).all() for values in answer.values())
        assert answer.equals(call(loaded))
    assert "converged" in repr(loaded)


def test_the_example_of_dgp4lcf(reference_data):
    fit, error, coverage = hold_out(reference_data, DGP4LCF, 4, engine="variational")
    assert recovery(reference_data, fit)[0] <= 0.029
    assert error <= 0.55
    assert 0.93 <= coverage <= 0.97


@pytest.mark.slow
def test_the_paper_s_design():
    found = []
    for seed in range(7):
        study, truth = dfa4sil.simulate("paper", n_subjects=50, seed=seed)
        found.append(errors(variational(study, 4), truth.loadings, truth.cross_correlation))
    assert (np.median(found, axis=0) < [0.05, 0.02]).all()
