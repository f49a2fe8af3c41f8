"""Fits and predictions of long series, and of studies too large to hold their matrices."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfa4sil
from dfa4sil.cli import main
from dfa4sil.inference import widths
from dfa4sil.inference.chain import Chain, State
from dfa4sil.inference.variational import exact_steps
from dfa4sil.interfaces import Hyperparameters
from dfa4sil.model import blocks, specification
from dfa4sil.model.cliques import Width
from dfa4sil.model.factors import streamed
from dfa4sil.model.factors.labels import congruence
from dfa4sil.model.residuals import pair_arrays
from dfa4sil.prediction import neighbours
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.results import prediction
from dfa4sil.results.contents import contents
from dfa4sil.settings import Settings
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.stages import Plan
from dfa4sil_plugins.engines import Variational
from dfa4sil_plugins.kernels import Coregionalisation
from support import as_study, quick_fit, quiet_fit, small_table


def groups(segments):
    return np.split(segments.rows, segments.offsets[1:-1])


@pytest.fixture(scope="module", autouse=True)
def _narrowest():
    """As for a large study."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(widths, "_AFFORDABLE", 0)
        yield


def test_cliques_narrow_as_a_study_grows(monkeypatch):
    monkeypatch.setattr(widths, "_AFFORDABLE", 6e8)
    found = [widths.width_for(np.full(n, 100), 20, 3) for n in (5, 12, 30, 10**5)]
    assert found[0] is None
    assert found[1].given > found[2].given > found[3].given == 8
    assert widths.width_for(np.full(10**5, 20), 20, 3) is None


def test_neighbours_are_few_and_include_the_nearest_value_of_each_biomarker():
    values = np.random.default_rng(0).standard_normal((2005, 3))
    values[5:, 2] = np.where(np.isin(np.arange(5, 2005), [333, 777, 1501]), 1.0, np.nan)
    study = dfa4sil.Study(
        subjects="ab", biomarkers="xyz", offsets=[0, 5, 2005], times=range(2005), values=values
    )
    asked = np.array([1, 0, 1, 1]), np.array([1000.4, 900.0, -7.0, 1e6])
    segments, owners = neighbours.neighbourhoods(study, *asked)
    middle, short, before, after = (set(groups(segments)[owner]) for owner in owners)
    assert {998, 999, 1000, 1001, 1002, 777, 1501} <= middle
    assert short == set(range(5))
    assert {5, 6, 333} <= before
    assert {2004, 2003, 1501} <= after
    assert segments.sizes.max() < 50


@pytest.fixture(scope="module")
def long_study():
    return as_study(small_table(n=14, visits=(15, 42)))


@pytest.fixture(scope="module")
def fits(long_study):
    return [quiet_fit(long_study, engine="variational", exact=exact) for exact in (False, True)]


def test_the_settings_say_when_series_were_cut(long_study, small_study, fits, tmp_path):
    cut, exact = fits
    cut.save(tmp_path / "fit.nc")
    said = dfa4sil.load(tmp_path / "fit.nc").settings["approximation"]
    assert said["subjects"] == (np.diff(long_study.offsets) > 20).sum() > 0
    assert said["cliques"] == {"new": 8, "given": 8, "whole": 20}
    assert exact.settings["approximation"] is None
    assert same_settings(exact).exact
    assert (
        quick_fit(small_study, engine=Variational(max_iterations=2)).settings["approximation"]
        is None
    )
    with pytest.raises(dfa4sil.Dfa4silError, match="exact must be True or False"):
        quiet_fit(small_study, exact="yes")


def test_cliques_give_nearly_the_exact_fit(fits):
    cut, exact = (fit.loadings(standardized=True)["estimate"].to_numpy() for fit in fits)
    assert congruence(cut, exact).min() > 0.995
    own, other = (fit.cross_correlation()["estimate"] for fit in fits)
    assert_allclose(own, other, atol=0.03)
    assert not np.array_equal(cut, exact)


def test_neighbours_predict_nearly_as_the_whole_series_does(long_study, fits, monkeypatch):
    at = long_study.to_dataframe()[["subject", "time"]][::9].eval("time = time + 0.3")
    near = fits[0].predict(at)
    assert_allclose(fits[0].predict(at[::-5])["upper"], near["upper"][::-5], rtol=1e-6)
    monkeypatch.setattr(neighbours, "LONGEST_WHOLE", 100)
    whole = fits[0].predict(at)
    gaps = abs(near["estimate"] - whole["estimate"]) / (whole["upper"] - whole["lower"])
    assert 0 < gaps.mean() < 0.03


def test_the_command_line_takes_exact(tmp_path):
    small_table(n=6, visits=(21, 23)).drop(columns="arm").to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "-k", "1", "--engine", "variational", "--exact"]
    assert not main([*command, "--output", str(tmp_path / "fit.nc")])
    assert dfa4sil.load(tmp_path / "fit.nc").settings["approximation"] is None


def test_a_likelihood_on_cliques_is_nearly_the_whole_one(fits, monkeypatch):
    def found(width):
        monkeypatch.setattr(prediction, "_WIDTH", width)
        own = contents(fits[0])
        return prediction.log_likelihoods(own.draws, own.cohort, np.arange(1))[0]

    whole, gaps = found(None), []
    for n in (4, 16):
        gaps.append((whole - found(Width(n, n, 2 * n))).sum())
    assert gaps[0] > 0
    assert 0 < abs(gaps[1]) < 0.1 * gaps[0]


@pytest.mark.parametrize("likelihood", ["student_t", "counts"])
def test_sites_on_cliques_give_nearly_the_exact_fit(likelihood):
    counts = {"likelihood": "counts", "biomarker_means": 2.0} if likelihood == "counts" else {}
    visits, ratios = RandomVisits(counts=[33], span=100), []
    for seed in range(2):
        design = Design(n_biomarkers=8, n_factors=1, visits=visits, **counts)
        study = dfa4sil.simulate(design, n_subjects=8, seed=seed)[0]
        options = {"engine": "variational", "likelihood": likelihood}
        fits = [quiet_fit(study, 1, exact=flag, **options) for flag in (False, True)]
        cut, exact = (fit.loadings()["estimate"].to_numpy() for fit in fits)
        assert congruence(cut, exact).min() > 0.99
        ratios.append(np.linalg.norm(cut) / np.linalg.norm(exact))
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_a_large_study_leads_to_the_same_fit_with_any_number_of_workers(
    long_study, fits, monkeypatch
):
    """It is started and rehearsed on a sample, and then streamed."""
    monkeypatch.setattr(specification, "START_VISITS", 100)
    monkeypatch.setattr(specification, "START_SUBJECTS", 4)
    monkeypatch.setattr(exact_steps, "_WORTH_A_REHEARSAL", 2)
    monkeypatch.setattr(streamed, "SAMPLE_VISITS", (100, 100))
    monkeypatch.setattr(streamed, "STREAMED_NUMBERS", 0)
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 10_000)
    rehearsed = []

    @attrs.frozen
    class Watched(Variational):
        def _finish_stage(self, run, state):
            rehearsed.append(run.n_subjects)
            super()._finish_stage(run, state)

    @attrs.frozen
    class Unrehearsed(Variational):
        def _finish_stage(self, run, state):
            pass

    one, three = (quiet_fit(long_study, engine=Watched(), workers=n) for n in (1, 3))
    assert 0 < max(rehearsed) < long_study.n_subjects / 2
    assert_array_equal(one.posterior["loadings"], three.posterior["loadings"])
    assert one.trace["bound"][-1] == pytest.approx(float(fits[0].trace["bound"][-1]), abs=2)
    rehearsed.clear()
    staged, plain = (
        quiet_fit(long_study, engine=kind(rotate=True)) for kind in (Watched, Unrehearsed)
    )
    assert len(rehearsed) == 2
    staged = staged.align_to(plain)
    assert_allclose(
        staged.loadings()["estimate"], plain.loadings()["estimate"], rtol=0.1, atol=0.02
    )


@pytest.mark.slow
def test_a_length_scale_of_half_the_follow_up_is_recovered():
    kernel = Coregionalisation(components=1)
    design = Design(
        n_biomarkers=10,
        visits=RandomVisits(counts=[60], span=100),
        kernel=kernel,
        parameters={"log_precision": np.log([2 / 0.5**2])},
        nugget=0.05,
    )
    found = []
    for seed in range(3):
        study = dfa4sil.simulate(design, n_subjects=40, seed=seed)[0]
        fit = quiet_fit(study, engine="variational", kernel=kernel)
        found.append(float(fit.kernel()["length_scale_1"]))
    assert np.mean(found) == pytest.approx(50, rel=0.2)


@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_a_table_of_mostly_empty_cells_takes_the_same_steps_in_either_layout(
    likelihood, monkeypatch
):
    table = small_table(n=8, p=8, visits=(3, 34))
    cells = table.iloc[:, :8]
    table.iloc[:, :8] = cells.mask(np.random.default_rng(0).random(cells.shape) < 0.65)
    study = as_study(table.dropna(thresh=4))
    options = {"residual": "drift", "adjust": "arm", "likelihood": likelihood}
    settings = Settings.of(
        study, seed=1, n_factors=2, engine="variational", weights=range(1, 9), **options
    )
    plan, found = Plan.of(study, settings), []
    for below in (0, 2):
        monkeypatch.setattr(pair_arrays, "SPARSE_BELOW", below)
        model, rng = plan.model(plan.spec), np.random.default_rng(0)
        loadings, process = rng.random((8, 2)), model.process
        residual = model.residual.initial(*rng.random((2, 8)))
        state = State(np.zeros((study.n_visits, 2)), loadings, {}, residual)
        mean = np.zeros((process.design.shape[1], 2))
        chain = Chain(
            model, state, Hyperparameters(process.covariance.centre, mean, np.ones(2)), rng
        )
        chain.measure(model.sites)
        for _ in range(3):
            expectation = chain.expect()
            chain.improve_residual(pooling=0.5)
        found.append(
            [expectation.log_likelihood, expectation.precision, chain.draw_effects(2, rng)]
        )
        found[-1] += [chain.sites.scales, *chain.state.residual.values()]
    assert isinstance(process.blocks[0].arrays, pair_arrays.Sparse)
    assert process.ragged.cliques.cut
    for full, sparse in zip(*found, strict=True):
        assert_allclose(sparse, full, rtol=1e-6, atol=1e-8)
