import attrs
import numpy as np
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning, plots
from dfa4sil.analysis import replicate
from dfa4sil.plots import canvas
from dfa4sil.refits.same_settings import same_arguments
from dfa4sil.simulation import Design
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.means import Trend
from dfa4sil_plugins.time_grids import ReferenceGrid

BLOCKS = np.kron(np.eye(3), np.linspace(1.2, 0.7, 6)[:, None])
pytestmark = pytest.mark.filterwarnings("ignore:In the other cohort")


def cohort(loadings, seed, n=70):
    return dfa4sil.simulate(Design(n_subjects=n, loadings=loadings), seed=seed)


@pytest.fixture(scope="module")
def first(quick_fit):
    study, truth = cohort(BLOCKS, 1)
    return quick_fit(study, 3).align_to(truth)


@pytest.fixture(scope="module")
def changed():
    """Its third factor pulls half of its biomarkers the other way. It has three others too."""
    loadings = np.vstack([BLOCKS, np.eye(3)])[:, ::-1].copy()
    loadings[12:18:2] *= -1
    study = cohort(loadings, 2)[0]
    return study.select(biomarkers=study.biomarkers[:1:-1])


@pytest.fixture(scope="module")
def result(first, changed):
    return replicate(first, changed, workers=1)


def test_only_the_factors_that_the_cohorts_share_come_back(first, result):
    assert result["replicated"].tolist() == [True, True, False]
    assert (result["congruence"][:2] > 0.97).all()
    assert result["upper"][3] < 0.4
    assert (
        (result["lower"] < result["congruence"]) & (result["congruence"] < result["upper"])
    ).all()
    assert result["p"][2] < 0.01 < 0.5 < result["p"][3]
    lacking = (BLOCKS[:2, 0] ** 2).sum() / (BLOCKS[:, 0] ** 2).sum()
    np.testing.assert_allclose(result["shared"], [1 - lacking, 1, 1], atol=0.15)
    assert repr(result).startswith("2 of 3 factors came back (1, 2)")


def test_the_other_fit_has_the_same_numbers_signs_and_settings(first, result):
    assert result.fit.study.biomarkers == first.study.biomarkers[2:]
    own = result.fit.loadings(standardized=True)
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(result.loadings[name].sel(cohort="replication"), own[name])
    assert (own["estimate"][:4, 0] > 0.5).all()
    assert result.fit.settings["engine"] == first.settings["engine"]
    assert result.fit.settings["start"] == "automatic"


def test_a_fit_is_taken_as_it_is_whatever_its_k(first, changed, quick_fit):
    other = quick_fit(changed.select(biomarkers=first.study.biomarkers[2:12]), 2)
    found = replicate(first, other)
    assert found.fit is other
    assert found["replicated"].tolist() == [True, True, False]
    assert sorted(found["partner"]) == [0, 1, 2]
    assert found.loadings["estimate"].sel(cohort="replication", factor=3).isnull().all()
    assert "Most of factor 3 lies on biomarkers that the other cohort lacks" in repr(found)
    assert b"did not come back" in canvas.render(lambda: plots.replication(found), "svg")
    with pytest.raises(Dfa4silError, match="seed= would have no effect"):
        replicate(first, other, seed=2)


def test_factors_that_return_only_as_a_mixture_are_told_apart(first):
    tree = first._tree.copy(deep=True)
    loadings = tree["posterior"]["loadings"].values
    loadings[..., :2] = loadings[..., :2] @ [[1, 1], [1, -1]]
    found = replicate(first, dfa4sil.Fit(tree, cohort(BLOCKS, 3)[0]))
    assert found["replicated"].tolist() == [False, False, True]
    assert "factors 1, 2 only as a mixture" in repr(found)


def test_what_a_plugin_learnt_from_the_first_cohort_is_learnt_afresh(
    simulated, quick_fit, tmp_path
):
    given = {"mean": Trend(by="age", size=5), "time_grid": ReferenceGrid(size=12), "kernel": "lmc"}
    quick_fit(simulated[0], penalty=0.5, **given).save(tmp_path / "fit.nc")
    found = same_arguments(dfa4sil.load(tmp_path / "fit.nc"), {"seed": 7})
    assert (found["mean"], found["time_grid"]) == (given["mean"], given["time_grid"])
    assert (found["kernel"].name, found["penalty"], found["seed"]) == ("lmc", 0.5, 7)
    chosen = Trend(knots=(0, 0.2, 1))
    assert same_arguments(quick_fit(simulated[0], mean=chosen), {})["mean"] == chosen


def test_cohorts_that_cannot_be_compared_fairly_are_announced(first, result):
    with pytest.warns(Dfa4silWarning, match="Both cohorts have 70 subjects"):
        assert replicate(first, first)["replicated"].all()
    other = result.fit
    scored = dfa4sil.Fit(other._tree, other.study.transform("normal_scores"))
    with pytest.warns(Dfa4silWarning, match="prepare both in the same way"):
        replicate(first, scored)
    with pytest.warns(Dfa4silWarning, match="In the other cohort's fit: StEM had not settled"):
        replicate(first, other.study, engine=StEM(iterations=2), workers=1)
    names = (other.study.biomarkers[0].upper(), *other.study.biomarkers[1:])
    with pytest.warns(Dfa4silWarning, match="1 more name would match but for case"):
        replicate(first, attrs.evolve(other.study, biomarkers=names), workers=1)


def test_refusals(first, changed):
    shouted = attrs.evolve(changed, biomarkers=tuple(map(str.upper, changed.biomarkers)))
    for other, options, words in [
        (shouted, {}, "share 0 biomarkers.*16 more names would match"),
        (changed.select(biomarkers=first.study.biomarkers[2:5]), {}, "too few for 3 factors"),
        (changed.to_dataframe(), {}, "not a DataFrame"),
        (changed, {"threshold": 85}, "threshold must be"),
        (changed, {"level": 95}, "level must be"),
        (changed, {"factors": 2}, "factors= is not an argument"),
    ]:
        with pytest.raises(Dfa4silError, match=words):
            replicate(first, other, **options)
