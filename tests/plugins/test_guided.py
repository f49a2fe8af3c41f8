"""The prior "guided", and its factors' names in everything that shows a fit."""

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning, analysis, plots
from dfa4sil.plots import canvas
from dfa4sil.simulation import Design
from dfa4sil_plugins.priors import Guided
from support import QUICK, quick_fit

NAMES = [f"m{g}" for g in range(18)]
BLOCKS = np.repeat(np.eye(3), 6, axis=0)
# The second lacks a member, and has one that is wrong and one that was not measured.
PATHWAYS = {"Weakest": NAMES[:6], "<$Middle$>": ["M6", *NAMES[7:11], "m17", "unmeasured"]}


pytestmark = pytest.mark.filterwarnings("ignore:In the other cohort")


@pytest.fixture(scope="module")
def simulated():
    design = Design(
        n_subjects=80,
        loadings=pd.DataFrame(BLOCKS * [0.7, 0.9, 1.2], NAMES),
        correlation=0.4,
        covariates=lambda rng, n: pd.DataFrame({"arm": np.arange(n) % 2}),
    )
    return dfa4sil.simulate(design, seed=1)


@pytest.fixture(scope="module")
def fit(simulated):
    return quick_fit(simulated[0], 3, prior=Guided(pathways=PATHWAYS))


def assert_in_order(fit):
    found = np.abs(fit.loadings(standardized=True)["estimate"].to_numpy())
    assert found[BLOCKS == 1].min() > 0.45
    assert found[BLOCKS == 0].max() < 0.2


def test_pathways_set_the_first_factors_and_the_data_correct_them(fit):
    assert_in_order(fit)
    assert fit.factor_names == (*PATHWAYS, "")


@pytest.mark.parametrize("engine", [QUICK["engine"], "variational"])
def test_a_table_of_inclusion_from_a_file(simulated, tmp_path, engine):
    table = pd.DataFrame(0.9 * BLOCKS, NAMES, ["a", "b", "c"])
    table[["c", "a", "b"]][::-1].to_csv(tmp_path / "inclusion.csv")
    prior = Guided(inclusion=tmp_path / "inclusion.csv", use=["a", "b", "c"])
    fit = quick_fit(simulated[0], 3, prior=prior, engine=engine, workers=1)
    assert_in_order(fit)
    assert np.abs(fit.loadings()["estimate"].to_numpy()[BLOCKS == 0]).max() < 1e-6


def test_names_follow_their_factors_and_are_saved(fit, tmp_path):
    fit.align_to(fit.loadings()["estimate"].to_numpy()[:, ::-1]).save(tmp_path / "fit.nc")
    assert dfa4sil.load(tmp_path / "fit.nc").factor_names == fit.factor_names[::-1]


def test_names_are_in_the_summary_and_the_tables(fit):
    assert "factor 1 (Weakest): m" in repr(fit)
    assert "factor 1 (Weakest)" in fit._repr_html_()
    tables = analysis.tidy_tables(fit, times=[0.5], by="arm") | {
        "top": analysis.top_biomarkers(fit)
    }
    for name in set(tables) - {"subjects"}:
        found = tables[name].groupby("factor")["factor_name"].unique()
        assert found.map(list).tolist() == [[name] for name in fit.factor_names]
    assert "for factor 1 (Weakest)" in repr(analysis.enrich(fit, 1, {"all": NAMES}))


@pytest.mark.parametrize(
    "draw",
    [
        plots.loadings,
        plots.loading_heatmap,
        plots.cross_correlation,
        plots.trajectories,
        plots.kernel_draws,
        lambda fit: plots.group_differences(fit, "arm"),
    ],
)
def test_names_are_in_the_figures_as_text(fit, draw):
    assert b"&lt;$Middle$&gt;" in canvas.render(lambda: draw(fit), "svg")


def test_replication_says_that_both_fits_had_the_same_guide(fit):
    design = Design(n_subjects=60, loadings=pd.DataFrame(BLOCKS, NAMES))
    other = dfa4sil.simulate(design, seed=2)[0].select(biomarkers=NAMES[1:])
    with pytest.warns(Dfa4silWarning, match="factors 1, 2 in both cohorts"):
        result = analysis.replicate(fit, other)
    assert result.fit.factor_names == tuple(result["factor_name"]) == fit.factor_names


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"pathways": {"a": ["x", "y"]}}, "'a' guides no biomarker"),
        ({"pathways": dict.fromkeys("abcd", NAMES)}, "names 4 factors, and n_factors is 3"),
        ({"pathways": PATHWAYS, "use": ["Weak"]}, "names 'Weak', which is not among"),
        ({"inclusion": pd.DataFrame({"a": [90]}, ["m1"])}, "90 for 'm1' on 'a'"),
        ({"pathways": PATHWAYS, "inside": 0.001}, "must be above outside"),
    ],
)
def test_refusals(simulated, settings, words):
    with pytest.raises(Dfa4silError, match=words):
        quick_fit(simulated[0], 3, prior=Guided(**settings))
