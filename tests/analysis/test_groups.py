import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import (
    follow_up_ends,
    group_trajectories,
    mean_trajectories,
    subject_groups,
    subject_summaries,
)
from dfa4sil.analysis.tests.curves import place_knots
from dfa4sil_plugins.means import Trend
from studies import group_differences
from support import with_columns as relabelled


def with_covariates(study, **columns):
    return attrs.evolve(study, covariates=study.covariates.assign(**columns))


def test_levels_bins_and_gaps(simulated):
    n = np.arange(80)
    study = with_covariates(
        simulated[0],
        site=np.array(["s10", "s2", None, "s2"], dtype=object)[n % 4],
        code=n % 3 * 1.0,
        dose=n + 0.5,
        mostly_top=np.minimum(n, 10),
    )
    site = subject_groups(study, "site")
    assert list(site.cat.categories) == ["s2", "s10"]
    assert site.isna().sum() == 20
    assert list(subject_groups(study, "code").cat.categories) == ["0", "1", "2"]
    assert subject_groups(study, "dose").value_counts(sort=False).tolist() == [27, 27, 26]
    cut = subject_groups(study, "dose", bins=[9.5, 50]).value_counts(sort=False)
    assert cut.to_dict() == {"≤ 9.5": 10, "(9.5, 50]": 40, "> 50": 30}
    assert subject_groups(study, "mostly_top").value_counts(sort=False).tolist() == [10, 70]
    with pytest.raises(Dfa4silError, match="cuts numbers"):
        subject_groups(study, "site", bins=2)
    with pytest.raises(Dfa4silError, match="Did you mean 'arm'"):
        subject_groups(study, "arms")


def test_follow_up_falls_back_on_the_last_visit(simulated):
    study = with_covariates(simulated[0], end=[np.nan, *[12.0] * 79])
    last = study.to_dataframe().groupby("subject")["time"].max().to_numpy()
    np.testing.assert_array_equal(follow_up_ends(study), last)
    np.testing.assert_array_equal(follow_up_ends(study, "end"), [last[0], *[12] * 79])
    with pytest.raises(Dfa4silError, match="must hold times"):
        follow_up_ends(study, "arm")


def test_a_true_difference_is_found_on_its_factor_alone(fit):
    result = group_trajectories(fit, "arm", [3, 5], follow_up=None)
    treated = result.sel(group="treated")
    assert (treated["difference_lower"].sel(factor=1) > 0).all()
    assert (treated["difference_lower"] < [1, 0]).all()
    assert (treated["difference_upper"] > [1, 0]).all()
    turned = group_trajectories(fit, "arm", [3, 5], follow_up=None, reference="treated")
    np.testing.assert_allclose(turned["difference_lower"][0], -treated["difference_upper"])
    assert not turned["difference_upper"][1].any()


def test_only_subjects_under_follow_up_count(fit):
    """Those who stay are chosen for a high second factor, and the mean is theirs."""
    own = fit.trajectories([8], smooth=True)["estimate"].sel(time=8, factor=2).to_numpy()
    chosen = relabelled(fit, end=np.where(own > 0, 10.0, 5.0))
    result = group_trajectories(chosen, "arm", [8, 11], follow_up="end").sel(group="treated")
    kept = (own > 0) & (fit.study.covariates["arm"] == "treated")
    assert result["n_subjects"].values.tolist() == [kept.sum(), 0]
    assert result["estimate"].sel(time=8, factor=2) == pytest.approx(own[kept].mean(), abs=0.15)
    assert result["difference"].sel(time=11).isnull().all()


def test_a_difference_keeps_its_size_and_its_error_where_visits_are_few(quick_fit):
    """Subjects who are drawn to one mean show half of it, with twice the real error."""
    design = group_differences.design("sparse", "constant").replace(n_subjects=600)
    study, truth = dfa4sil.simulate(design, seed=3)
    fit, times = quick_fit(study).align_to(truth), group_differences.TIMES
    found = group_trajectories(fit, "arm", times, follow_up=None, draws=5).sel(group="1")
    np.testing.assert_allclose(found["difference"].mean("time"), [1, 0], atol=0.2)

    rng, scores = np.random.default_rng(0), []
    for _ in range(15):
        shuffled = relabelled(fit, chance=rng.permutation(600) % 2)
        found = group_trajectories(shuffled, "chance", times, follow_up=None, draws=3).sel(
            group="1"
        )
        scores.append(
            1.96 * found["difference"] / (found["difference_upper"] - found["difference"])
        )
    assert 0.8 < np.std(scores) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("cohort", ["sparse", "smooth"])
def test_intervals_cover_with_and_without_a_difference(cohort):
    found = [
        group_differences.measure(cohort, name, range(first, first + 30), **group_differences.SHORT)
        for name, first in (("none", 0), ("constant", 30), ("peak", 60))
    ]
    sizes, coverage, errors = np.transpose(found)
    np.testing.assert_allclose(sizes, [0, 1, 1], atol=0.15)
    assert 0.92 <= coverage.mean() <= 0.99
    assert 0.85 < errors.mean() < 1.25


def test_intervals_widen_beyond_the_study(fit):
    found = group_trajectories(fit, "arm", [5, 20], follow_up=None, draws=3)
    inside, outside = (found["upper"] - found["lower"]).transpose("time", ...)
    assert (outside > 5 * inside).all()


def test_a_subjects_level_predicts_an_outcome_without_bias(quick_fit):
    """A posterior mean is shrunk by just as much as its error would flatten a regression."""
    design = group_differences.design("sparse", "none").replace(n_subjects=600, truth_times=[25])
    study, truth = dfa4sil.simulate(design, seed=4)
    table = subject_summaries(quick_fit(study).align_to(truth), at=[25], draws=20)
    outcome = truth.trajectories.sel(time=25, factor=1)
    assert stats.linregress(table["factor1_at_25"], outcome).slope == pytest.approx(1, abs=0.15)


def test_intervals_include_the_variation_between_subjects(fit):
    """Random groups differ by nothing in the population, however well each subject is known."""
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(12):
        shuffled = relabelled(fit, chance=rng.permutation(80) % 5)
        result = group_trajectories(shuffled, "chance", [2, 8], follow_up=None, draws=5)
        others = result.isel(group=slice(1, None))
        covered.append((others["difference_lower"] < 0) & (others["difference_upper"] > 0))
    assert 0.9 < np.mean(covered) < 1


def test_a_band_holds_for_the_whole_curve(fit):
    rng, pointwise, whole = np.random.default_rng(0), [], []
    for _ in range(15):
        shuffled = relabelled(fit, chance=rng.permutation(80) % 4)
        found = group_trajectories(shuffled, "chance", np.arange(1, 10), follow_up=None)
        found = found.isel(group=slice(1, None))
        for kind, held in (("", pointwise), ("band_", whole)):
            inside = found[f"difference_{kind}lower"] * found[f"difference_{kind}upper"] < 0
            held.append(inside.all("time").to_numpy())
        assert ((found["p"] > 0.05) == whole[-1]).where(abs(found["p"] - 0.05) > 0.002, True).all()
    assert np.mean(pointwise) < np.mean(whole)
    assert np.mean(whole) > 0.85
    one = group_trajectories(fit, "arm", 5)
    np.testing.assert_allclose(one["band_upper"], one["upper"])


def test_what_cannot_be_adjusted_for(fit):
    fit = relabelled(fit, copy=fit.study.covariates["arm"] == "treated", bmi=[np.nan, *range(79)])
    for adjust, words in [
        ("arm", "leave it out"),
        ("copy", "collinear with 'arm'"),
        ("x", "no cov"),
    ]:
        with pytest.raises(Dfa4silError, match=words):
            group_trajectories(fit, "arm", adjust=adjust)
    with pytest.warns(Dfa4silWarning, match="with them 1 subject"):
        found = group_trajectories(fit, "arm", 0, adjust=["bmi", "age"], follow_up=None)
    assert found["n_subjects"].values.ravel().tolist() == [39, 40]


@pytest.mark.parametrize(
    ("times", "knots"),
    [
        (np.r_[np.tile([0.0, 1, 7, 30], 50), 2, 29], [0, 1, 7, 30]),
        (np.arange(91.0), [0, 22, 45, 67, 90]),
        (np.r_[np.zeros(100), np.repeat(np.arange(1.0, 15), 9)], [0, 3, 6, 10, 14]),
    ],
)
def test_knots_are_the_schedule_or_else_quantiles(times, knots):
    np.testing.assert_allclose(place_knots(times, 5, 12), knots)


def test_small_and_missing_groups_are_announced(fit):
    odd = relabelled(fit, site=[None, "rare", *["usual"] * 78])
    with pytest.warns(Dfa4silWarning) as caught:
        result = group_trajectories(odd, "site", [1], reference="usual", draws=5)
    assert "Left out 1 subject" in str(caught[0].message)
    assert "'rare'" in str(caught[1].message)
    assert result["estimate"].isnull().all("factor").values.ravel().tolist() == [True, False]
    with pytest.raises(Dfa4silError, match="not among the groups"):
        group_trajectories(fit, "arm", reference="placebo")


def test_the_models_own_mean_by_group(simulated, quick_fit, fit):
    study, truth = simulated
    trend = quick_fit(study, mean=Trend(by="arm")).align_to(truth)
    result = mean_trajectories(trend, times=[3, 7])
    treated = result.sel(group="treated")
    assert result.attrs["reference"] == "control"
    assert (treated["difference_lower"].sel(factor=1) > 0.3).all()
    assert (np.abs(treated["difference"] - [1, 0]) < 0.5).all()
    assert list(mean_trajectories(fit)["group"]) == ["all"]
    for model, by in ((fit, "arm"), (trend, "age")):
        with pytest.raises(Dfa4silError, match="does not depend on"):
            mean_trajectories(model, by)


def test_summaries_agree_with_joint_draws_on_a_fine_grid(fit):
    table = subject_summaries(fit, at=[7], window=(2, 8), draws=300)
    grid = 2 + (np.arange(30) + 0.5) / 5
    paths = fit.sample_trajectories([*grid, 7], draws=300, seed=5).sel(factor=2).to_numpy()
    direct = {
        "level": paths[..., :-1].mean(axis=-1),
        "slope": paths[..., :-1] @ (grid - 5) / np.sum((grid - 5) ** 2),
        "at_7": paths[..., -1],
    }
    for name, draws in direct.items():
        spread = draws.std(axis=0)
        assert (np.abs(table[f"factor2_{name}"] - draws.mean(axis=0)) < 0.25 * spread).all()
        np.testing.assert_allclose(table[f"factor2_{name}_sd"], spread, rtol=0.25)
    pd.testing.assert_frame_equal(
        table[["arm", "age"]], fit.study.covariates, check_column_type=False
    )


def test_summaries_of_new_subjects_use_their_own_span(fit):
    visits = fit.study.to_dataframe()
    first, second = fit.study.subjects[:2]
    rows = pd.concat([visits[visits["subject"] == first], visits[visits["subject"] == second][:1]])
    history = dfa4sil.read_study(rows, subject="subject", time="time", covariates=["arm", "age"])
    table = subject_summaries(fit, at=[history.times[-1]], history=history)
    window = subject_summaries(fit, window=history.times[[0, -2]])
    for name in ("factor1_level", "factor2_slope"):
        assert table.loc[first, name] == pytest.approx(window.loc[first, name])
    single = table.loc[second]
    assert single["factor1_level"] == pytest.approx(single.filter(like="factor1_at").iloc[0])
    assert np.isnan(single["factor1_slope"])
    with pytest.raises(Dfa4silError, match="a start and a later end"):
        subject_summaries(fit, window=(3, 3))
