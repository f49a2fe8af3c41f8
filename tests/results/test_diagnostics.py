import attrs
import numpy as np
import pytest

import dfa4sil
from dfa4sil import Dfa4silWarning, stages
from dfa4sil.inference.gibbs import final_chains
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.simulation import Design
from dfa4sil_plugins.engines import StEM
from support import QUICK, as_study, quick_fit, quiet_fit, small_table


def test_a_sound_fit_says_so(small_study):
    fit = quiet_fit(small_study)
    assert fit.warnings == []
    assert fit.diagnostics()["converged"]
    assert "The fit converged" in repr(fit)


def test_a_short_run_warns(small_study):
    with pytest.warns(Dfa4silWarning) as caught:
        fit = dfa4sil.fit(small_study, 2, seed=1, **QUICK)
    assert [str(w.message) for w in caught] == fit.warnings
    assert "StEM had not settled" in fit.warnings[0]
    assert fit.diagnostics()["verdict"].item().startswith("Do not rely")


def test_chains_that_disagree_are_doubled_and_then_named(small_study, monkeypatch):
    values = final_chains.Sampler._values

    def apart(sampler, chain):
        return values(sampler, chain) | {
            "loadings": chain.state.loadings * (1 + (chain is sampler.chains[0]))
        }

    monkeypatch.setattr(final_chains.Sampler, "_values", apart)
    fit = quick_fit(small_study, draws=25, max_sweeps=100)
    assert fit.to_datatree()["sample_stats"].attrs["thin"] == 4
    assert any("The chains disagree" in doubt for doubt in fit.warnings)


def test_starts_that_disagree_are_named(small_study, monkeypatch):
    start = stages.start_any_size
    check = RotationCheck(1.0, 0.4)
    monkeypatch.setattr(stages, "start_any_size", lambda *a: (start(*a)[0], check))
    (doubt,) = (d for d in quick_fit(small_study).doubts if d.kind == "rival_rotation")
    assert doubt.figures == {"difference": 0.4}
    assert str(doubt).startswith("The starts disagree")
    assert 'preset="robust"' in doubt.advice


def test_a_spare_factor_that_splits_a_true_one_is_pointed_out():
    fit = quiet_fit(as_study(small_table(n=60, p=20)), 3, max_sweeps=500)
    assert any("Use fewer factors" in doubt for doubt in fit.warnings)


def test_an_empty_factor_is_named_under_any_labels():
    loadings = np.repeat([[1, 0], [0, 1], [0, 0]], [10, 10, 40], axis=0)
    design = Design(loadings=loadings, visits=range(8))
    fits = (quiet_fit(dfa4sil.simulate(design, seed=seed)[0], 3) for seed in range(1, 9))
    # Now and then the spare factor splits a true one instead, which the test above covers.
    fit = next(fit for fit in fits if fit.diagnostics()["n_biomarkers"].min() == 0)
    spare = int(fit.diagnostics()["n_biomarkers"].idxmin())
    assert any(
        doubt.startswith(f"Factor {spare} is") and "empty" in doubt for doubt in fit.warnings
    )
    turned = fit.align_to(np.roll(fit.posterior["loadings"].mean(["chain", "draw"]).values, 1, 1))
    assert any(doubt.startswith(f"Factor {spare % 3 + 1} is") for doubt in turned.warnings)


def test_relabelled_draws_reach_the_kernel(small_study, small_fit):
    @attrs.frozen
    class Turned(dfa4sil.interfaces.Alignment):
        name = "turned"

        def align(self, loadings, reference):
            return np.tile([1, 0], (len(loadings), 1)), np.tile([1.0, -1.0], (len(loadings), 1))

    fit, at = quick_fit(small_study, alignment=Turned()), small_study.to_dataframe()[:5]
    expected = small_fit.cross_correlation([0, 9])["estimate"].values[:, ::-1, ::-1]
    np.testing.assert_allclose(
        fit.cross_correlation([0, 9])["estimate"], expected * [[1, -1], [-1, 1]]
    )
    slabs = [f.posterior["prior_slab_variance"].values for f in (fit, small_fit)]
    np.testing.assert_array_equal(slabs[0], slabs[1][..., ::-1])
    np.testing.assert_allclose(fit.predict(at)["lower"], small_fit.predict(at)["lower"])


@pytest.mark.parametrize("kernel", ["cp", "lmc"])
def test_correlations_that_the_kernel_cannot_express_are_pointed_out(kernel):
    design = Design(
        n_factors=3, kernel="lmc", correlation=-0.4, loadings=np.repeat(np.eye(3), 8, 0)
    )
    study, _ = dfa4sil.simulate(design, n_subjects=200, seed=1)
    fit = quick_fit(study, 3, kernel=kernel, engine="stem")
    assert any("does not fit the factors" in doubt for doubt in fit.warnings) == (kernel == "cp")


@pytest.mark.parametrize(("size", "faint"), [(0.2, True), (1.0, False)])
def test_a_faint_factor_is_named(size, faint):
    loadings = np.repeat([[1, 0], [0, size]], 8, axis=0)
    short = {"chains": 1, "draws": 100, "warmup": 50, "engine": StEM(iterations=30)}
    kinds = []
    for seed in range(6 if faint else 2):
        study, _ = dfa4sil.simulate(Design(loadings=loadings, visits=range(5)), seed=seed)
        fit = quiet_fit(study, seed=seed, max_sweeps=100, **short)
        weaker = int((fit.loadings()["estimate"] ** 2).sum("biomarker").idxmin())
        kinds.append({doubt.kind for doubt in fit.doubts if doubt.factors == (weaker,)})
    # A chain may lose so faint a factor and call it empty, and one data set in 25 shows it clearly.
    assert sum(map(bool, kinds)) >= 4 if faint else not any(kinds)
    assert ("faint" in set.union(*kinds)) == faint


@pytest.mark.parametrize(("error", "named"), [(0.02, True), (0.6, False)])
def test_near_copies_that_take_a_factor_are_named(error, named):
    table, rng = small_table(n=60, p=12), np.random.default_rng(0)
    table["ratio"] = 3 - 100 * (table["b0"] + error * rng.standard_normal(len(table)))
    doubts = quick_fit(as_study(table), warmup=200).warnings
    assert any("hardly by the rest: 'b0', 'ratio'." in doubt for doubt in doubts) == named
