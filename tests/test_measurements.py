"""Limits, outliers, counts, batches, views and centres, from a study to a saved fit."""

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dfa4sil
import measured
from dfa4sil import Dfa4silError, Dfa4silWarning, analysis, plots
from dfa4sil.errors import TimeLimitError
from dfa4sil.inference import checkpoint, driver
from dfa4sil.results import prediction
from dfa4sil_plugins.engines import MCEM, Bayes, StEM, Variational
from dfa4sil_plugins.likelihoods import Counts
from dfa4sil_plugins.means import Trend
from support import quick_fit, quiet_fit


def exact_fit(study, k=2, **options):
    return quiet_fit(study, k, **{"engine": "variational", "draws": 40, "workers": 1} | options)


def kinds(fit):
    return {doubt.kind for doubt in fit.doubts}


@pytest.fixture(scope="module")
def clean():
    return dfa4sil.simulate(measured.two_factors(20), seed=1)


@pytest.fixture(scope="module")
def mixed():
    """Censored proteins on plates, and counts that a subject and some visits lack."""
    design = measured.two_factors(8, n_subjects=24, truth_times=None)
    proteins = measured.lowest_censored(
        measured.with_plates(dfa4sil.simulate(design, seed=2)[0], 0)[0]
    )
    genera, _ = dfa4sil.simulate(design.replace(likelihood="counts", biomarker_means=2.0), seed=2)
    genera = genera._take(np.arange(6, genera.n_visits - 1))
    return dfa4sil.join({"protein": proteins, "genus": genera})


MIXED = {"likelihood": {"protein": "student_t", "genus": "counts"}, "adjust": {"protein": "plate"}}


@pytest.fixture(scope="module")
def mixed_fit(mixed):
    return quiet_fit(mixed, 2, preset="robust", resamples=4, draws=20, workers=1, **MIXED)


def test_limits_keep_the_loadings_size(clean):
    reference, study = exact_fit(clean[0]), measured.lowest_censored(clean[0])
    assert measured.relative_size(exact_fit(study), reference) == pytest.approx(1, abs=0.07)
    assert measured.relative_size(exact_fit(attrs.evolve(study, censored=None)), reference) < 0.75


def test_heavy_tails_discount_and_list_outliers():
    squares, found = [], []
    for seed in range(4):
        study, truth = dfa4sil.simulate(measured.two_factors(20), seed=seed)
        dirty, wild = measured.with_outliers(study, seed)
        fits = [exact_fit(study), exact_fit(dirty), exact_fit(dirty, likelihood="student_t")]
        squares.append([measured.loading_error(fit, truth) ** 2 for fit in fits])
        listed = measured.listed(fits[-1])
        found.append([listed[wild].mean(), listed[~wild].mean()])
    usual, bent, kept = np.sqrt(np.mean(squares, axis=0))
    assert kept < 1.2 * usual < bent
    assert np.mean(found, axis=0)[0] > 0.9
    assert np.mean(found, axis=0)[1] < 0.003


def test_a_spoilt_visit_and_a_value_in_the_wrong_unit_are_listed(clean):
    (study, truth), values = clean, clean[0].values.copy()
    values[7] += 8 * np.random.default_rng(0).choice([-1, 1], study.n_biomarkers)
    values[30, 2] = 1e6
    fit = exact_fit(attrs.evolve(study, values=values), likelihood="student_t")
    assert fit.outliers("visit")["time"].tolist() == [study.times[7]]
    worst = fit.outliers().iloc[0]
    assert (worst["biomarker"], worst["value"]) == (study.biomarkers[2], 1e6)
    assert worst["expected"] == pytest.approx(study.values[30, 2], abs=2)
    assert measured.loading_error(fit, truth) < 0.12
    assert "outliers" not in kinds(fit)


def test_heavy_tails_leave_drift_its_share():
    """A mean-field weight would hand all the drift to the noise."""
    study, _ = dfa4sil.simulate(
        measured.two_factors(20, noise_sd=0.3, visits=np.arange(5.0)), seed=0
    )
    root = np.linalg.cholesky(0.4 * np.exp(-0.7 * np.abs(np.arange(5)[:, None] - np.arange(5))))
    drift = root @ np.random.default_rng(0).standard_normal((80, 5, 20))
    study = attrs.evolve(study, values=study.values + drift.reshape(-1, 20))
    fit = exact_fit(study, residual="drift", likelihood="student_t")
    assert float(fit.posterior["noise_variance"].mean()) < 0.17


def test_counts_beat_log_ratios_and_are_predicted_as_counts():
    study, truth = dfa4sil.simulate(measured.sparse_counts(), seed=1)
    assert 0.6 < np.mean(study.values == 0) < 0.8
    hidden = study.offsets[1:] - 1
    train = study._take(np.delete(np.arange(study.n_visits), hidden))
    fit = exact_fit(train, likelihood=Counts(depth="depth"))
    ratios = exact_fit(train._take(np.flatnonzero(train.values.any(axis=1))).transform("clr"))
    assert measured.loading_error(fit, truth) < 0.5 * measured.loading_error(ratios, truth)
    at = study.to_dataframe().iloc[hidden, :3]
    found, values = fit.predict(at, level=0.9).to_dataarray().to_numpy(), study.values[hidden]
    assert (found == found.round()).all()
    assert np.mean(values > found[2]) < 0.05 < np.mean(values >= found[2])
    deeper = fit.predict(at.assign(depth=100 * at["depth"]), level=0.9)["upper"]
    assert deeper.sum() > 30 * found[2].sum()
    with pytest.raises(Dfa4silError, match=r"depth at which to predict subject 's001'"):
        fit.predict(at.assign(depth=0))


def test_a_factor_of_rare_counts_is_told_of_and_the_advice_mends_it():
    design = measured.two_factors(8, likelihood="counts", biomarker_means=2.0, n_subjects=30)
    common, _ = dfa4sil.simulate(design, seed=0)
    values, rng = np.zeros((common.n_visits, 20)), np.random.default_rng(0)
    values[rng.choice(len(values), 4, replace=False)] = rng.poisson(30, (4, 20))
    table = common.to_dataframe().join(pd.DataFrame(values).add_prefix("rare"))
    names = [*common.biomarkers, *table.columns[-20:]]
    study = dfa4sil.read_study(table, biomarkers=names)
    options = {"likelihood": Counts(depth=1), "engine": Variational(max_iterations=40)}
    (doubt,) = [d for d in exact_fit(study, **options).doubts if d.kind == "rare_counts"]
    assert doubt.figures["count"] == 20
    assert study.drop_rare_biomarkers(0.1).biomarkers == study.biomarkers
    study = study.drop_rare_biomarkers(0.1, ignore_zeros=True)
    assert study.biomarkers == common.biomarkers
    assert "rare_counts" not in kinds(exact_fit(study, **options))


def test_a_batch_takes_no_factor_once_adjusted_for(clean):
    study, effects = measured.with_plates(clean[0], 0)
    fit = exact_fit(study, 3, adjust="plate")
    assert measured.plate_share(fit) < 0.05 < 0.5 < measured.plate_share(exact_fit(study, 3))
    found = fit.effects()
    assert found["term"].to_numpy().tolist() == ["plate[b]", "plate[c]"]
    assert_allclose(found["estimate"], effects, atol=0.4)
    assert ((found["lower"] < effects) & (effects < found["upper"])).mean() > 0.75
    at = pd.DataFrame({"subject": "s001", "time": 0.5, "plate": ["a", "b", None]})
    a, b, unknown = (row for _, row in fit.predict(at).groupby("visit"))
    assert_allclose(
        (b["estimate"].to_numpy() - a["estimate"].to_numpy())[0], found["estimate"][:, 0], atol=0.03
    )
    assert (unknown["upper"] - unknown["lower"]).mean() > 1.2 * (a["upper"] - a["lower"]).mean()
    with pytest.warns(Dfa4silWarning, match="no effect for 'z' of 'plate'"):
        fit.predict(at.assign(plate="z"))
    assert np.diff(fit.trace["bound"]).min() > -1e-6


def test_a_numbers_effect_is_for_its_own_unit_and_sampling_agrees(clean):
    age = np.random.default_rng(0).normal(60, 10, clean[0].n_subjects)
    values = clean[0].values + 0.05 * age[clean[0].visit_subjects, None]
    study = attrs.evolve(clean[0], values=values, covariates={"age": age})
    widths = []
    for fit in (
        exact_fit(study, adjust="age", draws=200),
        quick_fit(study, adjust="age", draws=100, max_sweeps=100),
    ):
        found = fit.effects()
        assert_allclose(found["estimate"], 0.05, atol=0.035)
        widths.append(float((found["upper"] - found["lower"]).mean()))
    assert widths[0] == pytest.approx(widths[1], rel=0.2)


def test_confounding_with_time_or_a_group_is_told(clean):
    study = clean[0]
    arm = np.arange(study.n_subjects) % 2
    by_visit = {
        "run": study.times > 0.5,
        "site": arm[study.visit_subjects],
        "odd": np.arange(study.n_visits) % 2,
    }
    study = attrs.evolve(study, covariates={"arm": arm}, visit_covariates=by_visit)
    (doubt,) = [d for d in exact_fit(study, adjust=list(by_visit)).doubts if d.kind == "confounded"]
    assert "'site' explains 100% of the groups of 'arm'" in str(doubt)
    assert "'run' explains" in str(doubt)
    assert "odd" not in str(doubt)
    with pytest.warns(Dfa4silWarning, match=r"'run' explains \d+% of time"):
        study.regress_out("run")


def test_a_mean_may_follow_a_covariate_by_visit(clean):
    (study, truth), treated = clean, np.random.default_rng(0).random(clean[0].n_visits) < 0.4
    values = study.values + 2 * np.outer(treated, truth.loadings[:, 0])
    study = attrs.evolve(study, values=values, visit_covariates={"treated": treated})
    fit = exact_fit(study, mean=Trend(by="treated", size=1))
    at = pd.DataFrame({"subject": "s001", "time": 0.5, "treated": [False, True]})
    assert_allclose(
        np.diff(fit.predict(at)["estimate"], axis=0)[0], 2 * truth.loadings[:, 0], atol=0.45
    )
    assert np.isfinite(analysis.subject_summaries(fit)["factor1_level"]).all()


@pytest.mark.parametrize(
    "fitter",
    [
        exact_fit,
        pytest.param(
            lambda study: quick_fit(study, engine=StEM(iterations=30)), marks=pytest.mark.slow
        ),
    ],
)
def test_a_late_assay_has_its_centre_estimated(fitter):
    pairs = [measured.late_assays(seed, 60) for seed in range(8)]
    bias, sd = np.mean([measured.late_errors(fitter(late), whole) for late, whole in pairs], axis=0)
    assert abs(bias) < 0.1
    assert sd == pytest.approx(0.3, abs=0.07)


def test_a_complete_gaussian_table_takes_no_further_step(clean):
    assert "effects" not in quick_fit(clean[0]).to_datatree()["sample_stats"]


def test_a_narrow_view_keeps_its_own_factor_and_sparsity():
    loadings = np.zeros((66, 2))
    loadings[:6, 0], loadings[6:40, 1] = 0.8, 0.8
    study, truth = dfa4sil.simulate(
        measured.two_factors(loadings=loadings, correlation=0.0), seed=0
    )
    study = measured.as_views(study, narrow=study.biomarkers[:6], wide=study.biomarkers[6:])
    fit = exact_fit(study).align_to(truth)
    rates = fit.posterior["prior_inclusion_rate"][0, 0].to_pandas()
    assert rates.loc["narrow", 1] > 0.5 > 0.1 > rates.loc["wide", 1]
    shares = analysis.variance_by_view(fit)
    assert_allclose(shares["estimate"], [[0.56, 0], [0, 0.32]], atol=0.08)
    assert shares["n_biomarkers"].to_numpy()[0].tolist() == [6, 0]


@pytest.mark.parametrize(
    "engine", [StEM(iterations=4), MCEM(max_iterations=2), Bayes()], ids=lambda e: e.name
)
def test_every_sampling_engine_takes_everything_at_once(mixed, engine):
    fit = quick_fit(mixed, engine=engine, chains=1, draws=8, max_sweeps=8, **MIXED)
    assert np.isfinite(fit.predict(mixed.to_dataframe()[:3]).to_dataarray()).all()
    assert fit.effects()["estimate"].notnull().sum() == 16


def test_everything_is_saved_exported_and_reported(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "fit.nc")
    loaded, at = dfa4sil.load(tmp_path / "fit.nc"), mixed_fit.study.to_dataframe()[:8]
    assert loaded.predict(at).identical(mixed_fit.predict(at))
    assert loaded.effects().identical(mixed_fit.effects())
    assert "likelihood={protein: student_t, genus: counts}" in " ".join(repr(loaded).split())
    tables = analysis.tidy_tables(loaded)
    assert {"effects", "outliers", "outlying_visits", "variance_by_view", "visits"} <= set(tables)
    assert tables["effects"]["biomarker"].str.startswith("protein:").all()
    page = loaded.report(tmp_path / "fit.html").read_text("utf-8")
    assert "left out." not in page
    for words in (
        "Variance by view",
        "Student-t noise",
        "Poisson log-normal",
        "entered as censored",
    ):
        assert words in page
    legend = plots.biomarker_bands(loaded, "protein:g001").legends[0]
    assert "below this limit" in [text.get_text() for text in legend.texts]


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "variational"},
        {"engine": StEM(iterations=3), "chains": 1, "draws": 8, "warmup": 2, "max_sweeps": 8},
    ],
    ids=["exact", "sampled"],
)
def test_a_checkpoint_resumes_to_the_same_result(mixed, options, tmp_path, monkeypatch):
    options = MIXED | {"adjust": None, "workers": 1} | options
    whole, step = quiet_fit(mixed, **options), driver.engine_step
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint, "WORK_PER_SAVE", 0)

    def stop_at_the_third(engine, chain):
        if chain.iteration == 2 and chain.sites is not None:
            raise TimeLimitError("stop")
        return step(engine, chain)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "engine_step", stop_at_the_third)
        with pytest.raises(TimeLimitError):
            quiet_fit(mixed, checkpoint=tmp_path / "run", **options)
    resumed = quiet_fit(mixed, checkpoint=tmp_path / "run", **options)
    assert_allclose(resumed.posterior["loadings"], whole.posterior["loadings"], rtol=1e-9)
    with pytest.raises(Dfa4silError, match="differs in: data"):
        quiet_fit(attrs.evolve(mixed, censored=None), checkpoint=tmp_path / "run", **options)


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
def test_cross_validation_scores_them(mixed):
    options = {
        "folds": 2,
        "seed": 1,
        "workers": 1,
        "progress": False,
        "engine": "variational",
        "draws": 10,
    }
    adjusted, plain = (
        dfa4sil.cross_validate(mixed, 2, 0, **options | MIXED | more)
        for more in ({}, {"adjust": None})
    )
    assert 0.88 < adjusted["coverage"].item() < 1
    for score in ("log_density", "joint_log_density"):
        assert adjusted[score].item() > plain[score].item()


def test_a_subjects_likelihood_matches_simulation():
    """Stand-ins against the mean, over draws of all that is latent, of the exact density."""
    design = measured.two_factors(
        4, n_subjects=40, visits=[0.0, 1.0], loadings=np.full((4, 1), 0.5), correlation=None
    )
    gaussian, _ = dfa4sil.simulate(design, seed=0)
    counts, _ = dfa4sil.simulate(design.replace(likelihood="counts"), seed=0)
    for study, likelihood in ((gaussian, "student_t"), (counts, Counts(depth=1))):
        fit, rng, n = exact_fit(study, 1, likelihood=likelihood), np.random.default_rng(0), 100_000
        draws = fit._draws
        draw, units, plugin = draws.draw(0), draws.units, draws.plugin("likelihood")
        lag = draws.covariance.at_lag(draw.kernel, 1.0).item()
        factors = draw.mean.item() + rng.multivariate_normal([0, 0], [[1, lag], [lag, 1]], n)
        intercept, noise = np.sqrt(draws.plugin("residual").variances(draw.residual))
        z = (
            draw.effects[0]
            + factors[:, :, None] * draw.loadings[:, 0]
            + intercept * rng.standard_normal((n, 1, 4))
        )
        scale, exact = units.spread * noise, []
        z = units.centre + units.spread * z
        for values in study.values.reshape(-1, 2, 4)[:4]:
            if likelihood == "student_t":
                terms = plugin.log_density(values / scale, z / scale) - np.log(scale)
            else:
                terms = plugin.log_density(values, z + scale * rng.standard_normal(z.shape))
            densities = np.exp(terms.sum(axis=(1, 2)))
            # Simulation cannot judge a subject whom a few draws carry.
            exact.append(
                np.log(densities.mean()) if densities.max() < 0.02 * densities.sum() else np.nan
            )
        found = prediction.log_predictive_density(draws, fit._cohort, 1)[:4]
        assert np.isfinite(exact).sum() >= 2
        assert np.nanmax(np.abs(found - exact)) < 0.25


def altered(study, row, column, value):
    values = study.values.copy()
    values[row, column] = value
    return attrs.evolve(study, values=values)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda s: altered(s, 9, 9, -1),
            {},
            r"whole numbers from 0 up, but 'genus:g002' of subject 's00\d' at time .* is -1",
        ),
        (lambda s: altered(s, 9, 9, 2.5), {}, r"'genus:g002' of subject .* is 2.5 \(1 such value"),
        (
            lambda s: altered(s, 9, slice(8, None), 0),
            {},
            r"depth of the view 'genus' is not above zero for subject 's00\d' at",
        ),
        (lambda s: s.transform("clr", "genus"), {}, r"as they were read, without 'clr\(genus\)'"),
        (
            lambda s: s.censor(lower={"genus": 1}),
            {},
            "is censored, and the likelihood 'counts' takes no limits",
        ),
        (None, {"likelihood": {"genera": "counts"}}, "names the view 'genera'.*'protein', 'genus'"),
        (None, {"likelihood": "poisson"}, "No likelihood is named 'poisson'"),
        (None, {"likelihood": {"genus": Counts(depth="reads")}}, "no covariate 'reads'"),
        (None, {"adjust": "plates"}, "no covariate 'plates'. Did you mean 'plate'"),
        (None, {"adjust": 3}, "adjust= takes the names of covariates"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_place(mixed, change, options, message):
    with pytest.raises(Dfa4silError, match=message):
        exact_fit(change(mixed) if change else mixed, **MIXED | options)


def test_whole_numbers_and_a_wholly_censored_biomarker_get_a_note(mixed, mixed_fit):
    with pytest.warns(Dfa4silWarning, match="Every value of 'protein:g002' is censored"):
        study = mixed.censor(lower={"protein:g002": 99})
    fit = exact_fit(study)
    assert {"whole_numbers", "wholly_censored"} <= kinds(fit)
    assert 'likelihood={"genus": "counts"}' in " ".join(fit.warnings)
    assert "whole_numbers" not in kinds(mixed_fit)
    for call, message in ((fit.outliers, "student_t"), (fit.effects, "adjust=")):
        with pytest.raises(Dfa4silError, match=message):
            call()
