"""The robust preset, resampling, and k from the data."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
import omics
from dfa4sil import Dfa4silError, TimeLimitError
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.model.factors.labels import congruence
from dfa4sil.model.specification import Specification
from dfa4sil.refits import halves, route
from dfa4sil.refits.dimension import choose_dimension
from dfa4sil.refits.route import Runner
from dfa4sil.runtime.progress import Progress
from dfa4sil.settings import Settings
from dfa4sil_plugins.engines import Variational
from reference import DGP4LCF, hold_out, recovery
from support import as_study, quick_fit, quiet_fit, small_table

FEW = {"preset": "robust", "resamples": 4, "draws": 40, "workers": 1}


@pytest.fixture(scope="module")
def study():
    return as_study(small_table(n=40, p=12))


@pytest.fixture(scope="module")
def robust(study):
    return quiet_fit(study, **FEW)


def test_a_preset_is_only_defaults(study, robust):
    names = {kind: robust.settings[kind]["name"] for kind in ("kernel", "prior", "engine")}
    assert names == {"kernel": "lmc", "prior": "soft_spike", "engine": "variational"}
    # "cp" is also the signature's default, and must win all the same.
    given = {"kernel": "cp", "engine": "variational", "resamples": 0}
    settings = quiet_fit(study, **FEW | given).settings
    assert (settings["kernel"]["name"], settings["resamples"]) == ("cp", 0)
    assert (settings["engine"], settings["preset"]) == (robust.settings["engine"], "robust")
    with pytest.raises(Dfa4silError, match="'paper', 'robust'"):
        quiet_fit(study, preset="sturdy")


def test_the_verdict_is_by_factor_and_no_warning(robust):
    assert robust.stability()["stable"].all()
    assert robust.diagnostics().attrs["verdict"].startswith("Factors 1, 2 are stable.")
    assert not robust.warnings


def test_real_zeros_are_found_though_half_the_loadings_are_large(robust):
    loadings = np.sort(abs(robust.loadings(standardized=True)["estimate"].to_numpy()), axis=1)
    assert loadings[:, 0].max() < 0.05


def test_a_surplus_factor_is_unstable_and_last(study):
    fit = quiet_fit(study, 3, **FEW | {"resamples": 8})
    assert not fit.stability()["stable"].sel(factor=3)
    assert "3 is not" in fit.diagnostics().attrs["verdict"]
    turned = fit.align_to(fit.loadings()["estimate"].to_numpy()[:, [2, 0, 1]] * [1, -1, 1])
    np.testing.assert_array_equal(
        turned.stability()["congruence"], fit.stability()["congruence"][[2, 0, 1]]
    )
    np.testing.assert_allclose(turned.loadings()["lower"][:, 1], -fit.loadings()["upper"][:, 0])
    for lag in (0, 10):
        new, old = (f.cross_correlation(lag) for f in (turned, fit))
        assert new["lower"][1, 2] == pytest.approx(-old["upper"][0, 1].item())


@pytest.mark.slow
def test_a_factor_of_one_biomarker_is_doubted_however_stable():
    for seed in range(6):
        fit = quiet_fit(as_study(small_table(n=24, seed=seed)), 7, **FEW)
        lone = fit.stability()["stable"] & (fit.diagnostics()["n_biomarkers"] < 3)
        named = [a for doubt in fit.doubts if "empty" in doubt.kind for a in doubt.factors]
        assert sorted(named) == lone["factor"][lone].to_numpy().tolist()
        if named:
            break
    assert named


@pytest.mark.parametrize(
    "table",
    [
        small_table(n=40, visits=(1, 2)).assign(time=3.0),
        small_table(n=6, p=2, visits=(2, 4)),
        small_table(n=40, missing=0.85),
        small_table(n=24).assign(rare=lambda t: 1.0 * (t.index == 0), copy=lambda t: 1e12 * t.b0),
    ],
    ids=["one_time", "tiny", "gaps", "rare_and_copied"],
)
def test_hard_data_give_a_finite_answer(table):
    fit = quiet_fit(as_study(table), None, **FEW)
    for answer in (fit.loadings(), fit.cross_correlation(), fit.stability()[["congruence"]]):
        assert np.isfinite(answer.to_dataarray()).all()


def test_refits_widen_the_intervals_and_move_no_estimate(study, robust):
    plain = quiet_fit(study, **FEW | {"resamples": 0})
    wide, narrow = robust.loadings(), plain.loadings()
    np.testing.assert_array_equal(wide["estimate"], narrow["estimate"])
    assert (wide["lower"] <= narrow["lower"]).all()
    assert (wide["upper"] - wide["lower"]).mean() > 1.5 * (narrow["upper"] - narrow["lower"]).mean()
    assert "lower" not in plain.cross_correlation()
    found = robust.cross_correlation().sel(factor=1, other_factor=2)
    assert found["lower"] < found["estimate"] < found["upper"]
    with pytest.raises(Dfa4silError, match="resamples=20"):
        plain.stability()


def test_refits_are_saved(robust, tmp_path):
    robust.save(tmp_path / "fit.nc")
    loaded = dfa4sil.load(tmp_path / "fit.nc")
    for call in ("stability", "loadings", "cross_correlation", "diagnostics"):
        assert getattr(loaded, call)().identical(getattr(robust, call)())
    assert loaded.cross_correlation(5).identical(robust.cross_correlation(5))


@pytest.mark.processes
def test_an_executor_changes_nothing(study, robust):
    with ThreadPoolExecutor(1) as executor:
        fit = quiet_fit(study, executor=executor, **FEW)
    assert fit.loadings().identical(robust.loadings())


def test_refits_resume_from_a_checkpoint(study, robust, tmp_path, monkeypatch):
    calls, refit = [], halves.estimate

    def counted(*arguments):
        calls.append(arguments[0].settings.seed)
        return refit(*arguments)

    monkeypatch.setattr(halves, "estimate", counted)
    for _ in range(200):
        try:
            fit = quiet_fit(study, checkpoint=tmp_path / "run", time_limit=1e-9, **FEW)
            break
        except TimeLimitError:
            pass
    assert len(calls) == len(set(calls)) == 4
    assert fit.loadings().identical(robust.loadings())
    assert fit.posterior.identical(robust.posterior)


def test_a_sampler_can_be_resampled(study):
    fit = quick_fit(study, resamples=4, workers=1)
    assert (fit.stability()["congruence"] > 0.9).all()
    assert fit.settings["engine"]["name"] == "stem"


def failing_on(sizes):
    @attrs.frozen
    class Fussy(Variational):
        name = "fussy"

        def step(self, run):
            if not run.iteration and run.n_subjects == 20 and next(sizes):
                raise Dfa4silError("No good.")
            return Variational.step(self, run)

    return FEW | {"engine": Fussy(), "resamples": 6, "residual": "intercept"}


def test_a_failed_refit_loses_only_its_split(study, monkeypatch):
    monkeypatch.setattr(route, "_WORTH_PROCESSES", np.inf)
    fit = quiet_fit(study, **failing_on(iter([0, 1, 0, 0, 0, 0])))
    assert fit._refits.count == 4
    assert any("1 failed" in doubt and "No good." in doubt for doubt in fit.warnings)
    alone = quiet_fit(study, **failing_on(iter([0, 1, 1, 0, 0, 0])))
    assert alone.posterior.identical(fit.posterior)
    assert not alone.diagnostics()["converged"]
    assert any("2 of the 6 refits" in doubt and "No good." in doubt for doubt in alone.warnings)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (20, {"resamples": 5}, "even number"),
        (20, {"resamples": -2}, "resamples"),
        (5, {"preset": "robust"}, "there are 5 subjects"),
        (5, {"k": None}, "Give n_factors"),
        (20, {"k": None, "start": np.ones((8, 2))}, "n_factors too"),
        (20, {"executor": 2}, "executor="),
    ],
)
def test_refusals(n, options, message):
    with pytest.raises(Dfa4silError, match=message):
        quiet_fit(as_study(small_table(n=n)), **options)


def noise(seed, p):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((160, p)) + rng.standard_normal((40, p)).repeat(4, axis=0)
    table = pd.DataFrame(values).add_prefix("b").assign(time=rng.random(160), arm="a")
    return as_study(table.assign(subject=np.arange(160) // 4))


def chosen(study):
    settings = Settings.of(study, seed=0)
    runner = Runner(settings, Checkpoint(None), Progress(False))
    return choose_dimension(Specification.of(study, settings.plugins), runner).k


@pytest.mark.slow
def test_k_on_simulated_data():
    assert sum(chosen(dfa4sil.simulate("covid", seed=seed)[0]) == 2 for seed in range(5)) >= 4
    papers = (dfa4sil.simulate("paper", n_subjects=50, seed=seed)[0] for seed in range(12))
    # About one in ten has a factor with too few biomarkers to be found.
    assert sum(chosen(study) == 4 for study in papers) >= 8
    assert sum(chosen(noise(seed, p)) for seed in range(5) for p in (6, 60)) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_factor_is_not_added_to_few_biomarkers_whatever_the_halves(seed):
    study, rng = dfa4sil.datasets.pbcseq().transform("log"), np.random.default_rng(seed)
    table = study.to_dataframe()[["patient", "day", *study.biomarkers]]
    table["patient"] = rng.permutation(study.n_subjects)[study.visit_subjects]
    assert chosen(dfa4sil.read_study(table, subject="patient", time="day")) == 2


def test_a_clear_factor_needs_only_two_biomarkers():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 3))[:, np.arange(7) % 3] + rng.normal(0, 0.5, (400, 7))
    table = pd.DataFrame(values).add_prefix("b").assign(time=rng.random(400), arm="a")
    assert chosen(as_study(table.assign(subject=np.arange(400) // 4))) == 3


def test_pure_noise_has_no_shared_structure():
    fit = quiet_fit(noise(0, 30), None, **FEW)
    assert fit.diagnostics().attrs["verdict"].startswith("The data show no shared structure")
    assert "no shared structure" in repr(fit)
    assert not fit.stability()["stable"].any()


def test_factors_come_in_order_of_importance(study):
    fit = quiet_fit(
        study.select(biomarkers=["b0", "b2", "b4", "b1", "b3", "b5", "b7", "b9"]), None, **FEW
    )
    assert fit.settings["n_factors"] == 2
    assert fit.loadings()["estimate"].sel(biomarker="b1").argmax("factor") == 0


def test_the_example_of_dgp4lcf(reference_data):
    fit, *_ = hold_out(reference_data, DGP4LCF, 4, **FEW | {"resamples": 0})
    assert recovery(reference_data, fit)[0] <= 0.05


@pytest.mark.parametrize(
    ("name", "k", "one_gp"),
    [pytest.param("tongji", 8, 0.461, marks=pytest.mark.slow), ("pbcseq", 3, 0.421)],
)
def test_it_predicts_as_well_as_one_gp_a_biomarker(reference_data, name, k, one_gp):
    _, error, coverage = hold_out(reference_data, f"{name}/train.csv", k, **FEW | {"resamples": 0})
    assert error <= one_gp
    assert 0.92 <= coverage <= 0.97


@pytest.mark.usefixtures("reference_data")
@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
@pytest.mark.slow
def test_the_factors_of_breda_come_back():
    found = []
    for seed in range(8):
        parts = omics.two_halves(omics.table("breda"), seed)
        fits = [quiet_fit(part, 4, **FEW | {"resamples": 0}) for part in parts]
        found.append(omics.Agreement.of(*fits).congruence)
    assert np.mean(found) >= 0.92


@pytest.mark.usefixtures("reference_data")
@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
def test_the_order_of_rows_and_columns_is_of_no_account():
    visits = omics.table("breda")
    shuffled = visits.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    a, b = (
        quiet_fit(omics.as_study(table), 4, seed=seed, **FEW | {"resamples": 0})
        for seed, table in enumerate((visits, shuffled))
    )
    b = b.align_to(a)
    loadings = (f.loadings()["estimate"].sortby("biomarker").to_numpy() for f in (a, b))
    assert congruence(*loadings).min() > 0.98
    assert abs(a.cross_correlation()["estimate"] - b.cross_correlation()["estimate"]).max() < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
def test_the_intervals_of_breda_hold():
    found = []
    for seed in range(8):
        parts = omics.two_halves(omics.table("breda"), seed)
        found.append(omics.Agreement.of(*(quiet_fit(p, 4, preset="robust") for p in parts)))
    assert 0.01 <= np.mean([one.disagreement for one in found]) <= 0.12
