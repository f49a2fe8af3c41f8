import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dfa4sil import Dfa4silError
from dfa4sil.inference import driver
from dfa4sil.runtime import threads
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.priors import SpikeSlab
from support import as_study, quick_fit, quiet_fit, small_table


def test_summaries_have_the_promised_layout(small_fit):
    assert small_fit.loadings()["inclusion"].dims == ("biomarker", "factor")
    assert list(small_fit.cross_correlation()) == ["estimate"]
    assert small_fit.cross_correlation(3)["estimate"].dims == ("factor", "other_factor")
    assert small_fit.trajectories([1, 2])["upper"].dims == ("subject", "time", "factor")
    assert small_fit.predict(small_table()[:3])["lower"].dims == ("visit", "biomarker")
    ratio = small_fit.loadings()["upper"] / small_fit.loadings(standardized=True)["upper"]
    assert_allclose(ratio.max("factor"), np.nanstd(small_fit.study.values, axis=0))


def test_the_seed_decides_the_result_and_the_workers_do_not(small_study, monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(driver, "_WORTH_THREADS", 0)
    one, many = quick_fit(small_study, workers=1), quick_fit(small_study, workers=5)
    assert one.posterior.identical(many.posterior)
    assert not one.posterior.equals(quick_fit(small_study, seed=2).posterior)


def test_row_order_does_not_matter():
    table = small_table()
    first, second = (quick_fit(as_study(t)) for t in (table, table.sample(frac=1, random_state=0)))
    assert first.posterior.identical(second.posterior)


@pytest.mark.slow
def test_units_do_not_matter():
    table = small_table(n=60)
    other = table.assign(
        b0=table["b0"] * 1e6 - 3e7, b1=table["b1"] * 1e-6, time=24 * table["time"] + 7
    )

    # Rounding sends chains apart as another seed would, so several seeds are averaged.
    def answers(visits, lag):
        fits = [quiet_fit(as_study(visits), seed=seed) for seed in range(6)]
        return (
            np.mean([fit.loadings(standardized=True)["estimate"] for fit in fits], axis=0),
            np.mean([fit.cross_correlation(lag)["estimate"] for fit in fits], axis=0),
            np.mean([fit.predict(visits[:20])["estimate"][:, 0] for fit in fits], axis=0),
        )

    plain, changed = answers(table, 10), answers(other, 240)
    assert_allclose(changed[0], plain[0], atol=0.04)
    assert_allclose(changed[1], plain[1], atol=0.03)
    assert_allclose((changed[2] + 3e7) / 1e6, plain[2], atol=0.04)


def test_units_that_round_alike_give_the_same_draws(small_study, small_fit):
    scales = 2.0 ** np.array([20, -20, 0, 1, 2, 3, 4, 5])
    other = attrs.evolve(
        small_study, values=small_study.values * scales, times=32 * small_study.times
    )
    loadings = quick_fit(other).posterior["loadings"] / scales[:, None]
    assert_allclose(loadings, small_fit.posterior["loadings"], atol=1e-9)


def test_the_penalty_smooths(small_study):
    rough, smooth = (quick_fit(small_study, penalty=value).kernel() for value in (0, 20))
    assert (smooth["shared_length_scale"] > 1.5 * rough["shared_length_scale"]).any()


def test_a_warm_start_keeps_the_labels(small_study, small_fit):
    for options in ({}, {"kernel": "lmc", "residual": "drift", "mean": "trend"}):
        again = quick_fit(small_study.select(small_study.subjects[3:]), start=small_fit, **options)
        assert_allclose(again.loadings()["estimate"], small_fit.loadings()["estimate"], atol=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "from 1 to 7"),
        ({"k": 8}, "from 1 to 7"),
        ({"k": 2.5}, "whole number"),
        ({"kernel": "cpp"}, "Did you mean 'cp'"),
        ({"engine": SpikeSlab()}, "instance of Engine"),
        ({"penalty": -1}, "penalty"),
        ({"penalty": "auto"}, "penalty"),
        ({"seed": -1}, "seed"),
        ({"chains": 0}, "chains"),
        ({"start": "pca"}, "start= takes a Fit"),
        ({"checkpoint": "absent/run"}, "does not exist"),
    ],
)
def test_bad_settings(small_study, options, message):
    with pytest.raises(Dfa4silError, match=message):
        quick_fit(small_study, **options)


def test_bad_plugin_settings_and_a_table_for_a_study():
    for make in (
        lambda: StEM(iterations=0),
        lambda: StEM(burn_in=5),
        lambda: SpikeSlab(slab_rate=0),
    ):
        with pytest.raises(Dfa4silError):
            make()
    with pytest.raises(Dfa4silError, match="read_study"):
        quick_fit(small_table())


def minutes_apart(table):
    again = table.assign(time=table["time"] + 1 / 1440, b0=table["b0"] + 0.3)
    return pd.concat([table, again])


def one_long_subject(_):
    long = small_table(n=1, visits=(200, 201), seed=1).assign(subject="long")
    return pd.concat([small_table(visits=(2, 3)), long])


def outliers(table):
    return table.assign(b0=table["b0"].mask(table.index == 3, 1e9))


def pure_noise(table):
    rng = np.random.default_rng(0)
    return table.assign(**{f"b{g}": rng.standard_normal(len(table)) for g in range(8)})


HARD = {
    "visits a minute apart": (minutes_apart, 2, None),
    "one subject with 200 visits": (one_long_subject, 2, None),
    "duplicate biomarkers": (lambda t: t.assign(b2=t["b0"], b4=t["b0"], b6=-t["b0"]), 2, None),
    "all biomarkers the same": (
        lambda t: t.assign(**{f"b{g}": t["b0"] for g in range(8)}),
        3,
        None,
    ),
    "units far apart": (lambda t: t.assign(b0=t["b0"] * 1e12, b1=t["b1"] * 1e-12), 2, None),
    "gross outliers": (outliers, 2, "Gross outliers in 1 biomarker"),
    "90% missing": (lambda _: small_table(missing=0.9), 2, None),
    "k too large": (lambda t: t, 7, "empty"),
    "pure noise": (pure_noise, 2, "empty"),
    "no repeated visits": (lambda _: small_table(visits=(1, 2)), 2, "No subject has two visits"),
    "one time for all": (
        lambda _: small_table(visits=(1, 2)).assign(time=0),
        2,
        "No subject has two",
    ),
    "one subject": (lambda _: small_table(n=1, visits=(12, 13)), 2, None),
    "constant within subjects": (
        lambda t: t.assign(b0=t["subject"].str[1:].astype(float)),
        2,
        None,
    ),
}


def assert_finite(fit):
    at = fit.study.to_dataframe()[:6]
    for answer in (
        fit.loadings(),
        fit.cross_correlation(1),
        fit.trajectories([0, 50]),
        fit.predict(at),
    ):
        assert np.isfinite(answer.to_dataarray()).all()
    assert np.isfinite(fit.diagnostics()["r_hat"]).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("residual", ["intercept", "drift"])
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=pytest.mark.slow) if "200 visits" in c else c for c in HARD]
)
def test_hard_data_gives_a_finite_answer(case, residual):
    make, k, warning = HARD[case]
    fit = quick_fit(as_study(make(small_table())), k, residual=residual, draws=8, warmup=20)
    assert_finite(fit)
    assert warning is None or any(warning in doubt for doubt in fit.warnings)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("residual", ["intercept", "white", "drift"])
def test_biomarkers_seen_once_never_or_constant(small_study, residual):
    values = np.array(small_study.values)
    values[:, :2], values[0, 0], values[:, 2] = np.nan, 3.0, 0.1
    assert_finite(quick_fit(attrs.evolve(small_study, values=values), residual=residual))
