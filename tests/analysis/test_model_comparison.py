import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import compare_models, cross_validation_table, model_comparison
from dfa4sil.errors import TimeLimitError
from dfa4sil.refits.scoring import SCORES
from dfa4sil.simulation import Design
from dfa4sil_plugins.engines import StEM, Variational
from dfa4sil_plugins.means import Trend
from dfa4sil_plugins.priors import SpikeSlab

QUICK = {"engine": "variational", "draws": 10, "folds": 2, "seed": 3, "workers": 1}
SETTINGS = {"right": {}, "one factor": {"n_factors": 1}, "white": {"residual": "white"}}


def compare(study, settings=SETTINGS, k=2, **options):
    return compare_models(study, k, settings, **QUICK | options)


@pytest.fixture(scope="module")
def study(design):
    return dfa4sil.simulate(design.replace(missing=0.1), n_subjects=40, seed=2)[0]


@pytest.fixture(scope="module")
def result(study):
    return compare(study)


def test_the_true_model_wins_and_pairing_is_what_shows_it(result):
    against = result.sel(other_setting="right").drop_sel(setting="right")
    gap, error = (against[f"joint_log_density_difference{end}"] for end in ("", "_se"))
    assert (gap < -3 * error).all()
    assert (against["mae_difference_se"] < 0.6 * np.sqrt(2) * against["mae_se"]).all()
    for name in SCORES:
        scores = result[name].to_numpy()
        np.testing.assert_allclose(
            result[f"{name}_difference"], scores[:, None] - scores, atol=1e-12
        )
    assert result.attrs["verdict"].count("worse in density") == 2
    table = cross_validation_table(result).set_index("predictor")
    assert list(table.index) == [*SETTINGS, "subject mean", "interpolation"]
    assert table["n_factors"].dropna().tolist() == [2, 1, 2]
    assert table["mae_difference"]["white"] == against["mae_difference"].sel(setting="white")


def test_a_setting_scores_as_in_cross_validate_and_the_error_is_the_jackknifes(
    study, result, monkeypatch
):
    alone = dfa4sil.cross_validate(study, 2, 0, residual="white", **QUICK).squeeze()
    for name in (*SCORES, "mae_se"):
        assert result[name].sel(setting="white").item() == pytest.approx(alone[name].item())
    assert result["fold"].equals(alone["fold"].reset_coords(drop=True))

    marks, mark = {name: [] for name in SETTINGS}, model_comparison._mark

    def spy(name, train, exam, *rest):
        found = mark(name, train, exam, *rest)
        marks[name].append([found[0][0], exam.counts()[0]])
        return found

    monkeypatch.setattr(model_comparison, "_mark", spy)
    compare(study, {name: SETTINGS[name] for name in ("right", "white")})
    (right, counts), (white, _) = (np.hstack(marks[name]) for name in ("right", "white"))
    without_one = ((white - right).sum() - (white - right)) / (counts.sum() - counts)
    found = result["mae_difference_se"].sel(setting="white", other_setting="right")
    assert float(found) == pytest.approx(np.sqrt(39) * without_one.std(), rel=0.02)


def test_the_robust_preset_may_choose_k_and_is_never_resampled(study, monkeypatch):
    monkeypatch.setattr("dfa4sil.fitting.refit_halves", lambda *given: pytest.fail("resampled"))
    quick = {name: QUICK[name] for name in ("draws", "folds", "seed", "workers")}
    settings = {"one": {"preset": "robust"}, "any": {"preset": "robust", "n_factors": None}}
    result = compare_models(study, 1, settings, **quick)
    assert result["n_factors"][0] == 1 < 2 <= result["n_factors"][1] <= 3
    parts = {"kernel": "lmc", "mean": "trend", "prior": "soft_spike", "residual": "drift"}
    parts["engine"] = Variational(rotate=True, pooling=0.75)
    for options in ({"preset": "robust", "resamples": 4}, parts):
        alone = dfa4sil.cross_validate(study, 1, 0, **options, **quick)
        assert alone["mae"].item() == pytest.approx(result["mae"].sel(setting="one").item())


def test_likelihoods_and_adjustments_are_settings(design):
    heavy = design.replace(likelihood="student_t", n_subjects=40)
    study, rng = dfa4sil.simulate(heavy, seed=1)[0], np.random.default_rng(0)
    plate = rng.integers(2, size=study.n_visits)
    study = attrs.evolve(
        study,
        values=study.values + np.outer(plate, rng.normal(0, 1, study.n_biomarkers)),
        visit_covariates=pd.DataFrame({"plate": np.array(["A", "B"], object)[plate]}),
    )
    both = {"adjust": ["plate"], "likelihood": "student_t"}
    result = compare(study, {"plain": {}, "plate": {"adjust": "plate"}, "both": both})
    assert (np.diff(result["joint_log_density"]) > 0).all()
    assert result["mae"][1] < 0.9 * result["mae"][0]


def test_counts_are_marked_on_a_scale_that_every_setting_shares():
    design = Design(n_subjects=24, n_biomarkers=8, likelihood="counts", biomarker_means=3, depth=1)
    study, settings = dfa4sil.simulate(design, seed=1)[0], {"counts": {"likelihood": "counts"}}
    with pytest.warns(Dfa4silWarning, match="Only some settings take the values as counts"):
        mixed = compare(study, settings | {"gaussian": {}})
    xr.testing.assert_equal(
        mixed["mae"].sel(setting=["gaussian"]), compare(study, {"gaussian": {}})["mae"]
    )
    assert np.isfinite(mixed["mae_difference"]).all()
    assert compare(study, settings)["mae"].item() != mixed["mae"][0]


def test_any_settings_groups_are_spread_over_the_folds(study):
    result = compare(study, {"flat": {}, "by arm": {"mean": Trend(by="arm")}}, folds=4)
    assert (pd.crosstab(result["fold"].to_numpy(), study.covariates["arm"].to_numpy()) == 5).all(
        axis=None
    )


@pytest.mark.processes
def test_it_resumes_and_runs_anywhere(study, result, tmp_path, monkeypatch):
    calls, mark, path = itertools.count(), model_comparison._mark, tmp_path / "run"

    def interrupted(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return mark(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(model_comparison, "_mark", interrupted)
        with pytest.raises(KeyboardInterrupt):
            compare(study, checkpoint=path)
    assert compare(study, checkpoint=path, seed=None, workers=2).identical(result)
    monkeypatch.setattr(model_comparison, "_mark", None)
    assert compare(study, checkpoint=path).identical(result)
    with pytest.raises(Dfa4silError, match="differs in: settings"):
        compare(study, SETTINGS | {"white": {"kernel": "lmc"}}, checkpoint=path)


def test_an_unsettled_engine_and_a_time_limit_name_their_setting(study):
    with pytest.warns(Dfa4silWarning, match="'hasty' did not settle in 2 of 2 folds"):
        compare(study, {"hasty": {"engine": StEM(iterations=2)}})
    with pytest.raises(TimeLimitError, match="In the setting 'right'"):
        compare(study, time_limit=0)


class OwnDraw(SpikeSlab):
    def draw(self, *arguments):
        return super().draw(*arguments)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["cp", "lmc"], "settings takes a dict"),
        ({"a": {"kernal": "lmc"}}, "Did you mean 'kernel'"),
        ({"a": {"preset": "sturdy"}}, "preset='sturdy' is not known"),
        ({"a": {"n_factors": [2, 3]}}, "a setting of its own"),
        ({"a": {}, "b": {"n_factors": 12}}, "In the setting 'b'"),
        ({"a": {}, "b": {"prior": OwnDraw()}}, "In the setting 'b': .* `learn`"),
        ({"a": {"adjust": "sex"}}, "adjust="),
        ({"a": {"seed": 1}}, "cannot have 'seed'"),
        ({"a": lambda study, k, seed: None}, "is a function"),
    ],
)
def test_bad_settings_stop_before_any_fit(study, settings, words, monkeypatch):
    monkeypatch.setattr(model_comparison, "fit_with", None)
    with pytest.raises(Dfa4silError, match=words):
        compare(study, settings)
