import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag

import dfa4sil
import false_claims as claims
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import associate, group_trajectories
from dfa4sil.analysis.tests import association
from dfa4sil.analysis.tests.regression import Regression
from dfa4sil.analysis.tests.responses import Biomarkers, Factors
from dfa4sil.cli import main
from dfa4sil.results.contents import contents
from dfa4sil_plugins.likelihoods import Counts
from studies import associations as study_of
from support import factor_covariance, quiet_fit, residual_covariance, with_columns

ROBUST = {"preset": "robust", "resamples": 0, "workers": 1, "draws": 50}


@pytest.fixture(scope="module")
def older():
    table, loadings = claims.older_arm(0, n=120)
    table.iloc[::7, 5] = np.nan
    return quiet_fit(claims.as_study(table), **ROBUST).align_to(loadings)


def test_two_groups_of_single_visits_give_welchs_standard_error():
    y, x = np.random.default_rng(0).normal(size=20) * np.arange(20), np.arange(20) < 6
    found = Regression(y[None], np.c_[x, ~x][None] * 1.0, np.zeros((0, 2)), np.arange(20))
    difference = found.estimate(np.array([[1.0], [-1]]))
    welch = stats.ttest_ind(y[x], y[~x], equal_var=False)
    assert (difference.value / difference.se).item() == pytest.approx(welch.statistic)
    assert difference.freedom.item() == pytest.approx((1 / 6 + 1 / 14) ** 2 / (1 / 180 + 1 / 2548))
    joint = found.estimate(np.array([[1.0], [-1]]), jointly=True).joint_test()
    assert joint[0].item() == pytest.approx(welch.statistic**2)


def test_a_joint_test_keeps_its_level_where_the_covariance_is_wrong():
    rng, subjects = np.random.default_rng(0), np.arange(20).repeat(4)
    design = np.kron(np.c_[np.ones(20), np.arange(20) < 7], np.eye(4))
    values = rng.normal(size=(3000, 80)) * np.tile([1, 1, 1, 3], 20)
    values += rng.normal(size=(3000, 20))[:, subjects]
    found = Regression(values, np.tile(design, (3000, 1, 1)), np.zeros((0, 8)), subjects)
    assert (
        0.035
        < np.mean(found.estimate(np.eye(8)[:, 4:], jointly=True).joint_test()[2] < 0.05)
        < 0.07
    )


def test_the_responses_have_the_models_covariance(older):
    draws, study = contents(older).draws, older.study
    draw, rows = (
        draws.typical(),
        np.arange(*study.offsets[np.argmax(np.diff(study.offsets)) + np.arange(2)]),
    )
    times, q = draws.units.times(study.times[rows]), len(rows)
    own = residual_covariance(draws.plugin("residual"), draw.residual, times)
    stacked = np.kron(np.eye(q), draw.loadings)
    whole = stacked @ factor_covariance(draws.covariance, draw.kernel, times) @ stacked.T
    whole = whole.reshape(q, 20, q, 20) + np.einsum("gij,gh->igjh", own, np.eye(20))
    found = Biomarkers(older).covariance(rows[None], slice(3, 6))[:, 0]
    np.testing.assert_allclose(found, np.einsum("igjg->gij", whole)[3:6], atol=1e-9)

    factors = Factors(older)
    weights = factors._scorer.coefficients(rows, 1)
    np.testing.assert_allclose(weights @ factors.loadings, [[0, 1]] * q, atol=1e-7)
    wanted = np.einsum("ig,igjh,jh->ij", weights, whole, weights)
    np.testing.assert_allclose(factors.covariance(rows[None], slice(1, 2))[0, 0], wanted, atol=1e-7)


def test_a_biomarkers_estimate_is_generalised_least_squares(older):
    study, g, responses = older.study, 1, Biomarkers(older)
    rows = np.split(np.arange(study.n_visits), study.offsets[1:-1])
    whole = block_diag(*(responses.covariance(r[None], slice(g, g + 1))[0, 0] for r in rows))
    table, seen = study.covariates_by_visit, ~np.isnan(study.values[:, g])
    design = np.c_[np.ones(len(table)), table["arm"] == "b", np.log(table["age"])][seen]
    whole, values = whole[np.ix_(seen, seen)], study.values[seen, g]
    # MINQUE for a·whole + b·same, where the fit counts as two more subjects.
    inverse, owners = np.linalg.inv(whole), np.eye(120)[study.visit_subjects[seen]]
    weighted, parts = design.T @ inverse, (whole, owners @ owners.T)
    left = inverse - weighted.T @ np.linalg.solve(weighted @ design, weighted)
    information = np.array([[np.sum(left @ x * (y @ left)) for x in parts] for y in parts])
    information[1, 1] += 2 * np.mean(np.diag(owners.T @ inverse @ owners) ** 2)
    a, b = np.linalg.solve(information, [values @ left @ x @ left @ values for x in parts])
    weighted = np.linalg.solve(a * parts[0] + b * parts[1], design).T
    wanted = np.linalg.solve(weighted @ design, weighted @ values)
    found = associate(older, "arm + log(age) - time", on="biomarkers").coefficients
    assert not seen.all()
    np.testing.assert_allclose(found.query("response == 'b1'")["estimate"], wanted[1:], atol=1e-5)


def test_a_factors_error_holds_what_the_loadings_may_mix_in_from_another(older, monkeypatch):
    def found(share):
        mixing = np.zeros((40, 2, 2))
        mixing[:, 1, 0] = share * (-1) ** np.arange(40)
        monkeypatch.setattr(Factors, "mixing", mixing)
        curves = group_trajectories(older, "arm", 10).sel(group="b", time=10)
        return associate(older, "arm").coefficients, curves["difference_upper"].to_numpy()

    assert 0 < np.abs(Factors(older).mixing).mean() < 0.1
    (plain, narrow), (mixed, wide) = found(0.0), found(0.3)
    real = plain["estimate"][0] ** 2 - plain["se"][0] ** 2
    np.testing.assert_allclose(mixed["se"] ** 2 - plain["se"] ** 2, [0, 0.09 * real], atol=1e-9)
    assert wide[1] > narrow[1] + 0.1


def test_the_tables(older, tmp_path):
    found = associate(older, "arm * time + age")
    tests = found.tests.set_index(["response", "term"])
    assert list(found.tests["term"][:4]) == ["arm", "time", "age", "arm:time"]
    assert tests.loc[("factor1", "arm"), "q"] < 0.01
    assert tests.loc[("factor1", "arm:time"), "df"] == 4
    np.testing.assert_allclose(
        tests["p"], stats.f.sf(tests["statistic"], tests["df"], tests["df_error"])
    )
    np.testing.assert_allclose(
        tests.xs("age", level=1)["q"], stats.false_discovery_control(tests.xs("age", level=1)["p"])
    )
    assert "arm       1: 'factor1'" in str(found)
    # The tests do not depend on the reference level, nor on the file.
    older.save(tmp_path / "fit.nc")
    again = associate(dfa4sil.load(tmp_path / "fit.nc"), "C(arm, 'b') * time + I(age / 10)")
    np.testing.assert_allclose(again.tests["p"], found.tests["p"], rtol=0.02)
    assert again.coefficients["estimate"][0] == pytest.approx(
        -found.coefficients["estimate"][0], 1e-3
    )


@pytest.mark.parametrize("on", ["factors", "biomarkers"])
def test_random_labels_are_seldom_significant(older, on):
    rng, p = np.random.default_rng(0), []
    for _ in range(15):
        labels = {name: rng.permutation(120) % 3 == 0 for name in "uvwxyz"}
        p += list(associate(with_columns(older, **labels), " + ".join(labels), on).tests["p"])
    assert np.mean(np.less(p, 0.05)) < 0.11
    assert 0.4 < np.mean(p) < 0.6


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("arms", "no covariate 'arms'. Did you mean 'arm'"),
        ("log(ages)", "'log.ages.' in the formula. There is no covariate 'ages'"),
        ("age + months", "'months' is collinear with 'age', so"),
        ("arm + side", "'side' is collinear with 'arm', so"),
        ("late", "collinear with the course in time"),
        ("log(age - 60)", "is not finite at .* visits, first for subject"),
        ("log(arm)", "It needs numbers"),
        ("C(arm, 'c')", "'c' is not among its levels"),
        ("same", "nothing to compare"),
        ("name", "a level for each subject"),
        ("nothing", "No visit has every covariate"),
        ("b0 ~ arm", "only the right of the ~"),
        ("arm + (1 | subject)", "Random effects need no term"),
        ("arm +", "Cannot read the formula"),
        ("0 + arm", "always has an intercept"),
        ("", "no term to test"),
        (["arm"], "must be text"),
    ],
)
def test_a_bad_formula_names_its_cause(older, formula, words):
    table = older.study.covariates
    more = {"months": 12 * table["age"], "side": table["arm"] == "a", "same": 1.0}
    more |= {"name": table.index, "nothing": np.nan}
    with pytest.raises(Dfa4silError, match=words):
        associate(with_columns(older, {"late": older.study.times > 9}, **more), formula)


def test_nothing_is_run_as_code(older, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for formula in (code, f"I({code})", f"log(age, out={code})", "age.__class__()", "{[age][0]}"):
        with pytest.raises(Dfa4silError):
            associate(older, formula)
    # A file may give a covariate any name.
    named = with_columns(older, **{code: older.study.covariates["age"]})
    assert associate(named, f"log(`{code}`)").tests["p"].notna().all()
    assert group_trajectories(named, "arm", 5, adjust=code).attrs["adjust"] == [code]
    assert not list(tmp_path.iterdir())


def test_functions_of_covariates(older):
    study = older.study
    fit = with_columns(older, **{"age.at entry": study.covariates["age"]})
    formula = "spline(`age.at entry`, 3) + I(age > 60) + arm:I(time)"
    found = associate(fit, formula + " + I(time)")
    assert found.tests["df"][:4].tolist() == [3, 1, 1, 1]
    assert (
        associate(with_columns(older, {"late": study.times > 9}), "late - time").n_visits
        == study.n_visits
    )


def test_a_function_of_time_that_is_too_stiff_for_a_covariate_is_noted(older):
    times = older.study.times
    fit = with_columns(older, {"drug": (times > 2) & (times < 8) & (np.arange(len(times)) % 5 > 0)})
    with pytest.warns(Dfa4silWarning, match="cannot follow how 'drug' changes with time"):
        associate(fit, "arm + drug + I(time)")
    assert not associate(fit, "arm * I(time) + age").notes
    assert not associate(fit, "arm + drug").notes


def test_what_is_left_out_or_untested_is_noted(older):
    n, study = older.study.n_visits, older.study
    crp = np.where(np.arange(n) < study.offsets[1] + 1, np.nan, np.arange(n) % 7)
    fit = with_columns(older, {"crp": crp}, site=[*["usual", "other"] * 59, "usual", "rare"])
    with pytest.warns(Dfa4silWarning):
        found = associate(fit, "crp + site")
    lost = study.offsets[1] + 1
    assert (
        found.notes[0]
        == f"Left out {lost} of {n} visits, and with them 1 subject: {lost} lack 'crp'."
    )
    assert (found.n_visits, found.n_subjects) == (n - lost, 119)
    assert "Only one subject has each of these levels of 'site': 'rare'" in found.notes[1]
    assert found.tests["p"].isna().tolist() == [False, True] * 2
    assert found.coefficients["se"].isna().tolist() == [False, True, False] * 2


def test_a_biomarker_that_one_group_lacks_is_not_tested():
    table = claims.older_arm(1, n=40)[0]
    table.loc[table["arm"] == "b", "b3"] = np.nan
    with pytest.warns(Dfa4silWarning, match="'arm' has no test for 'b3'"):
        found = associate(quiet_fit(claims.as_study(table), **ROBUST), "arm", on="biomarkers")
    assert found.coefficients.dropna()["response"].tolist() == [
        f"b{g}" for g in range(20) if g != 3
    ]


def test_clusters_widen_the_errors_and_too_few_are_told_of():
    table = claims.families(0, n=96, size=8, shared=0.8)[0]
    fit = quiet_fit(claims.as_study(table), **ROBUST, cluster="family")
    loose = quiet_fit(fit.study, **ROBUST)
    ratio = (
        associate(fit, "arm").coefficients["se"].sum()
        / associate(loose, "arm").coefficients["se"].sum()
    )
    assert ratio > 1.8
    assert associate(fit, "arm").tests["df_error"].between(8, 11).all()
    family, x = fit.study.covariates["family"].str[1:].astype(int), np.arange(96.0) % 5
    with pytest.warns(Dfa4silWarning) as caught:
        associate(with_columns(fit, x=np.where(family < 5, x, np.nan)), "x")
    assert "only 5 clusters of 'family'" in str(caught[1].message)
    with pytest.warns(Dfa4silWarning, match="all subjects are of one cluster"):
        curves = group_trajectories(with_columns(fit, first=family == 0), "first", 10)
    assert curves["upper"].isnull().all(["time", "factor"]).values.tolist() == [False, True]
    with pytest.raises(Dfa4silError, match="at least 3 clusters"):
        associate(with_columns(fit, x=np.where(family < 2, x, np.nan)), "x")


def test_the_fits_weights_count_in_the_estimates():
    """The arms differ by 2 among the young and not among the old, who may be weighted up."""
    table, young = claims.older_arm(3, n=80, gap=0, effect=0)[0], np.arange(80) % 4 < 2
    raised = (table["arm"] == "b") & young[table["subject"]]
    table[[f"b{g}" for g in range(10)]] += 2 * np.outer(raised, claims.older_arm(3, 80)[1][:10, 0])
    fit = quiet_fit(claims.as_study(table), **ROBUST, weights=np.full(80, 1.0))

    def differences(weights):
        tree = fit._tree.copy(deep=True)
        tree["constant_data"]["weight"] = tree["constant_data"]["weight"].copy(data=1.0 * weights)
        again = dfa4sil.Fit(tree, fit.study, fit._plugins)
        found, curves = associate(again, "arm"), group_trajectories(again, "arm", [5, 10, 15])
        curve = curves["difference"].sel(group="b").mean("time")
        return np.array([found.coefficients["estimate"], curve, found.coefficients["se"]]), found

    (only_young, _), (only_old, found) = differences(young), differences(~young)
    assert found.n_subjects == 40
    a = np.abs(only_young[0] - only_old[0]).argmax()
    weighted = differences(np.where(young, 1, 9))[0]
    share = (weighted - only_old)[:2, a] / (only_young - only_old)[:2, a]
    np.testing.assert_allclose(share, 0.1, atol=0.1)
    # They are sampling weights: their scale adds no subjects.
    np.testing.assert_allclose(differences(np.where(young, 10, 90))[0], weighted)


@pytest.mark.parametrize("how", ["adjust", "regress_out"])
def test_an_earlier_adjustment_takes_nothing_from_the_arms(older, how):
    study = older.study.regress_out("age") if how == "regress_out" else older.study
    fit = quiet_fit(study, **ROBUST, adjust=["age"] * (how == "adjust")).align_to(older)

    def difference(one, **options):
        found = group_trajectories(one, "arm", [5, 15, 25], follow_up=None, **options)
        size = np.linalg.norm(one.loadings()["estimate"][:, 0])
        return float(found["difference"].sel(group="b", factor=1).mean() * size)

    assert difference(fit) == pytest.approx(difference(older, adjust="age"), rel=0.1)
    assert difference(older) > 1.15 * difference(fit)
    with pytest.warns(Dfa4silWarning, match="was adjusted for 'age'"):
        group_trajectories(fit, "age", 5)
    with pytest.warns(Dfa4silWarning, match="was adjusted for 'age'"):
        associate(fit, "age")


def test_an_inert_drug_during_a_peak_does_nothing():
    found = pd.DataFrame([study_of.inert_drug(seed, draws=100) for seed in range(2)]).mean()
    assert found["effects significant"] < 0.4
    assert found["associate significant"] < 0.4
    assert found["peak, truly 3"] == pytest.approx(3, rel=0.15)
    stiff = study_of.stiff_trend(0, draws=100)
    assert stiff["doubt: time_pattern"]
    assert not found["doubt: time_pattern"]
    assert stiff["associate significant"] < 0.5 < stiff["effects significant"]


def test_visits_that_depend_on_illness_raise_a_doubt(older):
    table, loadings = claims.seen_when_ill(0, n=300)
    fit = quiet_fit(claims.as_study(table), **ROBUST).align_to(loadings)
    doubt = next(doubt for doubt in fit.doubts if doubt.kind == "informative_visits")
    assert doubt.factors == (1,)
    assert str(doubt).startswith("Factor 1 is related to how often")
    assert not any(study_of.raised(older).values())


@pytest.mark.parametrize("likelihood", ["student_t", "counts", "censored"])
def test_every_likelihood_gives_the_latent_effect(likelihood, monkeypatch):
    table, rng = claims.older_arm(2, n=100, gap=0)[0], np.random.default_rng(0)
    names = [f"b{g}" for g in range(20)]
    plain = associate(quiet_fit(claims.as_study(table), **ROBUST), "arm", "biomarkers").coefficients
    options = {} if likelihood == "censored" else {"likelihood": likelihood}
    if likelihood == "counts":
        table[names] = rng.poisson(5 * np.exp(table[names]))
        table["age"] = 1.0
        options = {"likelihood": Counts(depth="age")}
    if likelihood == "student_t":
        table[names] += 20 * (rng.random((len(table), 20)) < 0.01)
    study = claims.as_study(table)
    fit = quiet_fit(study.censor(lower=-0.3) if not options else study, **ROBUST, **options)
    found = associate(fit, "arm", "biomarkers").coefficients
    assert np.polyfit(plain["estimate"], found["estimate"], 1)[0] == pytest.approx(1, abs=0.12)
    assert (found["se"] / plain["se"]).median() == pytest.approx(1.05, abs=0.15)
    assert associate(fit, "arm").tests["p"].min() < 0.01
    # Pseudo-values must keep the covariance that they were found under.
    monkeypatch.setattr(association, "with_own_intercepts", lambda one, _: (one.values, one.design))
    kept = associate(fit, "arm", "biomarkers").coefficients
    assert np.allclose(kept["estimate"], found["estimate"]) == (likelihood != "student_t")


@pytest.mark.slow
def test_random_labels_are_seldom_significant_for_rare_counts():
    table, rng = claims.older_arm(0, n=80, gap=0, effect=0)[0], np.random.default_rng(0)
    names = [f"b{g}" for g in range(20)]
    values = np.tile(table[names], 3) + 2.5 * rng.normal(size=(len(table), 60))
    counts = pd.DataFrame(rng.poisson(np.exp(values - 3))).add_prefix("b")
    study = claims.as_study(table[["subject", "time"]].join(counts).assign(age=1.0))
    fit, p = quiet_fit(study, **ROBUST, likelihood=Counts(depth="age")), []
    for _ in range(10):
        labels = {name: rng.permutation(80) < 40 for name in "wxyz"}
        p += list(associate(with_columns(fit, **labels), "w + x + y + z", "biomarkers").tests["p"])
    assert 0.025 < np.mean(np.less(p, 0.05)) < 0.075


def test_the_command_line(older, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    older.save("fit.nc")
    words = ["associate", "fit.nc", "arm + age", "--on", "biomarkers", "--output", "found"]
    assert main(words) == 0
    assert "20 biomarkers ~ arm + age" in capsys.readouterr().out
    wanted = associate(older, "arm + age", on="biomarkers").tests
    pd.testing.assert_frame_equal(pd.read_csv("found/tests.csv"), wanted)
    assert main(words) == main(["associate", "fit.nc", "arms"]) == 1
    assert (
        main(["export", "fit.nc", "-o", "out", "--by", "arm", "--adjust", "age", "--times", "5"])
        == 0
    )
    wanted = group_trajectories(older, "arm", 5, adjust="age")["difference_band_upper"]
    np.testing.assert_allclose(
        pd.read_csv("out/groups.csv")["difference_band_upper"], wanted.values.ravel()
    )


@pytest.mark.slow
@pytest.mark.parametrize("cohort", ["older_arm", "families"])
def test_error_rates_over_many_cohorts(cohort):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pd.DataFrame([getattr(study_of, cohort)(seed) for seed in range(60)]).mean()
    np.testing.assert_allclose(found.filter(like="truly"), 1, atol=0.1)
    assert (found.filter(like="cover") > 0.88).all()
    assert (found.filter(regex="^(?!.*(truly|cover))") < 0.12).all()
