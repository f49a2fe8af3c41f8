"""Long series: their segments, the neighbours that predict them, and fits that use both."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfa4sil
from dfa4sil.model.factors.labels import congruence
from dfa4sil.model.ragged import running_total
from dfa4sil.model.segments import Segments
from dfa4sil.prediction import neighbours
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.settings import Settings
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.stages import Plan
from dfa4sil.start import large_study
from dfa4sil_plugins.engines import Variational
from dfa4sil_plugins.kernels import Coregionalisation
from support import as_study, quick_fit, quiet_fit, small_table

SIZES = np.array([1, 20, 21, 3, 57, 331])


def groups(segments):
    return np.split(segments.rows, segments.offsets[1:-1])


def test_every_visit_is_in_one_short_segment_of_its_subject():
    offsets = running_total(SIZES)
    segments = Segments.of(np.random.default_rng(0).random((offsets[-1], 4)) < 0.5, offsets)
    assert_array_equal(np.sort(segments.rows), np.arange(offsets[-1]))
    for rows, i in zip(groups(segments), segments.subjects, strict=True):
        assert offsets[i] <= rows[0] <= rows[-1] < offsets[i + 1]
        assert (np.diff(rows) > 0).all()
        assert len(rows) == SIZES[i] if SIZES[i] <= 20 else 6 <= len(rows) <= 10


def test_segments_hold_lags_of_every_order():
    found = groups(Segments.of(np.ones((331, 1), bool), np.array([0, 331])))
    lags = np.concatenate([np.subtract.outer(rows, rows).ravel() for rows in found])
    assert np.histogram(lags, [1, 2, 4, 8, 16, 32, 64, 128, 331])[0].min() >= 10


def test_the_visits_of_a_rare_test_stay_together():
    observed, rare = np.ones((50, 2), bool), [3, 21, 44]
    observed[:, 1] = np.isin(np.arange(50), rare)
    assert any(set(rare) <= set(rows) for rows in groups(Segments.of(observed, np.array([0, 50]))))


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
    assert exact.settings["approximation"] is None
    assert same_settings(exact).exact
    assert (
        quick_fit(small_study, engine=Variational(max_iterations=2)).settings["approximation"]
        is None
    )
    with pytest.raises(dfa4sil.Dfa4silError, match="exact must be True or False"):
        quiet_fit(small_study, exact="yes")


def test_segments_give_nearly_the_exact_fit(fits):
    cut, exact = (fit.loadings(standardized=True)["estimate"].to_numpy() for fit in fits)
    assert congruence(cut, exact).min() > 0.98
    assert not np.array_equal(cut, exact)


def test_neighbours_predict_nearly_as_the_whole_series_does(long_study, fits, monkeypatch):
    at = long_study.to_dataframe()[["subject", "time"]][::9].eval("time = time + 0.3")
    near = fits[0].predict(at)
    assert_allclose(fits[0].predict(at[::-5])["upper"], near["upper"][::-5], rtol=1e-6)
    monkeypatch.setattr(neighbours, "LONGEST_WHOLE", 100)
    whole = fits[0].predict(at)
    gaps = abs(near["estimate"] - whole["estimate"]) / (whole["upper"] - whole["lower"])
    assert 0 < gaps.mean() < 0.03


def test_weights_and_cells_follow_their_visits_into_segments():
    table = small_table(n=6, visits=(21, 30))
    options = {"engine": Variational(max_iterations=3), "likelihood": "student_t", "adjust": "arm"}
    study = as_study(table)
    settings = Settings.of(study, seed=1, n_factors=2, weights=range(1, 7), **options)
    plan = Plan.of(study, settings)
    whole, cut = plan.spec.model(2, 0.0), plan.model(plan.spec)

    def by_visit(model):
        process = model.process
        columns = process.ragged.values, model.cells.values, model.cells.design, model.sites.scales
        table = np.c_[process.whole.visit_weights, *columns]
        return table[np.argsort(process.ragged.times)]

    assert cut.process.ragged.sizes.max() <= 10
    assert_allclose(by_visit(cut), by_visit(whole), atol=1e-10)


def test_a_start_on_a_sample_leads_to_the_same_fit(long_study, fits, monkeypatch):
    monkeypatch.setattr(large_study, "START_VISITS", 200)
    monkeypatch.setattr(large_study, "START_SUBJECTS", 5)
    sampled = quiet_fit(long_study, engine="variational")
    assert sampled.trace["bound"][0] != fits[0].trace["bound"][0]
    assert sampled.trace["bound"][-1] == pytest.approx(float(fits[0].trace["bound"][-1]), abs=2)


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
