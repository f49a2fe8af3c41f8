import json

import numpy as np
import pandas as pd
import pytest

import dfa4sil
import false_claims as claims
from dfa4sil import Dfa4silError
from dfa4sil.analysis import mean_trajectories
from dfa4sil.cli.values import plugin
from dfa4sil.interfaces import Data
from dfa4sil.interfaces.descriptions import describe_plugin, rebuild_plugin
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.testing import check_mean
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.means import Trend
from support import quiet_fit

TIMES = np.linspace(0, 1, 60)


def table(**columns):
    return pd.DataFrame(
        {name: np.resize(values, 60) for name, values in columns.items()}, range(60)
    )


@pytest.mark.parametrize("distinct", [1, 2, 3, 4, 7, 60])
def test_the_spline_is_identified_and_holds_polynomials(distinct):
    times = np.resize(np.linspace(0, 1, distinct), 60)
    design = Trend(size=6).prepare(times, table()).design(times, table())
    assert design.shape[1] == np.linalg.matrix_rank(design) == min(distinct, 6)
    curve = (times - 0.3) ** min(distinct - 1, 3)
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, curve)[0], curve, atol=1e-10)


def test_knots_follow_the_visits_but_not_a_shared_baseline():
    times = np.r_[np.zeros(300), np.linspace(0.1, 1, 100) ** 3]
    knots = Trend(size=6).prepare(times, pd.DataFrame(index=range(400))).knots
    assert (len(knots), knots[0], knots[-1]) == (6, 0, 1)
    assert knots[3] < 0.3


def test_the_trend_is_flat_beyond_the_study():
    design = Trend().prepare(TIMES, table()).design(np.array([-3.0, 0, 1, 9]), table()[:4])
    np.testing.assert_array_equal(design[[0, 3]], design[[1, 2]])


def test_the_prior_has_the_stated_standard_deviations():
    trend = Trend(size=7, prior_sd=2, change_sd=0.5).prepare(TIMES, table())
    covariance, change = np.linalg.inv(trend.precision(7)), np.eye(7)[-1] - np.eye(7)[0]
    assert covariance.mean() == pytest.approx(4)
    assert change @ covariance @ change == pytest.approx(0.25)


@pytest.mark.parametrize("values", [["b", "a"], [True, False], pd.Categorical([2, 1])])
def test_each_group_has_its_own_curve(values):
    rows = pd.DataFrame({"arm": pd.concat([pd.Series(values)] * 30, ignore_index=True)})
    design = Trend(by="arm").prepare(TIMES, rows).design(TIMES, rows)
    np.testing.assert_allclose(
        design.reshape(60, 2, -1).sum(axis=2), np.tile([[0, 1], [1, 0]], (30, 1))
    )


def test_codes_are_one_level_as_integers_floats_or_labels():
    trend = Trend(by="stage", levels=[1, 2, 3]).prepare(TIMES, table(stage=[1, 2, 3]))
    wanted = trend.design(TIMES, table(stage=[1, 2, 3]))
    for values in ([1.0, 2.0, 3.0], ["1", "2", "3"]):
        np.testing.assert_array_equal(trend.design(TIMES, table(stage=values)), wanted)


def test_a_numeric_covariate_acts_the_same_in_any_unit():
    years, days = table(age=[30, 41, 75]), table(age=[30 * 365 + 5, 41 * 365 + 5, 75 * 365 + 5])
    one, other = (Trend(by="age").prepare(TIMES, t).design(TIMES, t) for t in (years, days))
    np.testing.assert_allclose(one, other)
    assert check_mean(Trend(by="age"))


@pytest.mark.parametrize(
    ("fitted", "new", "words"),
    [
        (table(other=[1]), None, "needs that covariate, and the study has 'other'"),
        (table(z=[1, 2, np.nan]), None, "missing for 20 subject"),
        (table(z=["a"]), None, "nothing to compare"),
        (table(z=[f"id{i}" for i in range(30)]), None, "30 levels"),
        (table(z=[1, np.inf]), None, "finite number"),
        (
            table(z=["a", "b"]),
            table(z=["a", "c"]),
            "z = 'c', but there are trends only for 'a', 'b'",
        ),
        (table(z=[1, 2]), table(z=["old"]), "finite number, and subject .* has 'old'"),
    ],
)
def test_covariates_that_cannot_serve(fitted, new, words):
    with pytest.raises(Dfa4silError, match=words):
        Trend(by="z").prepare(TIMES, fitted).design(TIMES, new)


@pytest.mark.parametrize(
    "settings", [{"by": [1]}, {"levels": [1, 2]}, {"knots": 5}, {"knots": [7, 14]}, {"size": 0}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(Dfa4silError, match=f"Trend\\({next(iter(settings))}=\\)"):
        Trend(**settings)


@pytest.mark.slow
def test_a_group_difference_is_found_with_an_interval():
    design = Design(
        n_subjects=200,
        visits=RandomVisits(span=10, step=1),
        covariates=lambda rng, n: pd.DataFrame({"arm": np.resize(["control", "drug"], n)}),
        factor_mean=lambda t, rows: np.c_[0.15 * t * (rows["arm"] == "drug"), 0 * t],
    )
    short = {"chains": 2, "draws": 100, "warmup": 30, "max_sweeps": 100, "workers": 1}
    scores = []
    for seed in range(20):
        study, truth = dfa4sil.simulate(design, seed=seed)
        fit = quiet_fit(study, mean=Trend(by="arm"), engine=StEM(iterations=20), **short)
        found = mean_trajectories(fit.align_to(truth), "arm", [1, 5, 9]).sel(group="drug")
        width = found["difference_upper"] - found["difference_lower"]
        assert ((width > 0.3) & (width < 0.9)).all()
        scores.append((found["difference"] - np.outer([1, 5, 9], [0.15, 0])) / (width / 3.92))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert np.abs(np.mean(scores, axis=0)).max() < 1.5


def learnt(trend, cohort):
    study = claims.as_study(cohort[0])
    values = (study.values - study.values.mean(axis=0)) / study.values.std(axis=0)
    data = Data(values, study.times / 30, study.offsets, np.ones(study.n_subjects))
    return trend.learn(data, study.covariates_by_visit).prepare(
        data.times, study.covariates_by_visit
    )


def test_the_walk_is_free_at_a_peak_and_stiff_after_it():
    steps = np.mean([learnt(Trend(), claims.inert_drug(seed)).step_sd for seed in range(3)], axis=0)
    assert len(steps) == 30
    assert steps[:3].mean() > 3 * steps[15:].mean()
    gentle = [learnt(Trend(), claims.older_arm(seed, n=100)).step_sd is None for seed in range(8)]
    assert sum(gentle) >= 6


@pytest.mark.parametrize("given", [{"size": 5}, {"change_sd": 1}, {"knots": [0, 0.2, 0.4, 0.7, 1]}])
def test_a_given_smoothness_is_kept(given):
    trend = learnt(Trend(**given), claims.inert_drug(0))
    assert (len(trend.knots), trend.step_sd) == (5, None)


def test_several_covariates_add_up():
    rows = table(arm=["a", "b"], stage=[1, 2, 3], age=[30, 41, 75, 50, 62])
    trend = Trend(by=["arm", "stage", "age"], levels={"stage": [1, 2, 3]}, size=4).prepare(
        TIMES, rows
    )
    design = trend.design(TIMES, rows)
    assert design.shape[1] == np.linalg.matrix_rank(design) == 4 * (2 + 2 + 1)
    assert trend.groups() == ("arm", "stage")
    assert rebuild_plugin("mean", json.loads(json.dumps(describe_plugin(trend)))) == trend
    assert plugin("mean", "trend:by=[arm,age],size=4") == Trend(by=["arm", "age"], size=4)
    with pytest.raises(Dfa4silError, match="takes a dict by covariate"):
        Trend(by=["arm", "stage"], levels=[1, 2])


def test_a_mean_by_a_covariate_of_visits_and_one_of_subjects(tmp_path):
    visits, loadings = claims.older_arm(0, n=100, effect=0)
    given = np.random.default_rng(0).random(len(visits)) < 0.5
    visits.iloc[:, 4:] += np.outer(given, loadings[:, 1])
    study = claims.as_study(visits.assign(drug=np.where(given, "yes", "no")))
    options = {"preset": "robust", "resamples": 0, "mean": Trend(by=["drug", "arm"]), "draws": 20}
    quiet_fit(study, **options).align_to(loadings).save(tmp_path / "fit.nc")
    fit = dfa4sil.load(tmp_path / "fit.nc")
    found = mean_trajectories(fit, times=[5, 15, 25])["difference"].sel(group="yes")
    np.testing.assert_allclose(found.mean("time"), [0, 1], atol=0.25)
    assert list(mean_trajectories(fit, "arm", 5)["group"]) == ["a", "b"]
    with pytest.raises(Dfa4silError, match=r"changes from visit to visit.*associate"):
        dfa4sil.analysis.group_trajectories(fit, "drug")
