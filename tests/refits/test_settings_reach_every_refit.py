"""Through public names alone, so that each test can be run against an earlier release."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, TimeLimitError
from dfa4sil.analysis import compare_models
from dfa4sil_plugins.engines import StEM, Variational
from support import as_study, quick_fit, quiet_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
HASTY = {"engine": Variational(max_iterations=3), "draws": 8, "workers": 1}


@pytest.fixture(scope="module")
def study():
    return as_study(small_table(n=16, p=6, visits=(2, 4)))


def watched(act):
    """An engine that calls `act(run)` before each step."""

    @attrs.frozen
    class Watched(Variational):
        name = "watched"

        def step(self, run):
            act(run)
            return Variational.step(self, run)

    return HASTY | {"engine": Watched(max_iterations=3)}


def estimate(fit):
    return fit.loadings(standardized=True)["estimate"].to_numpy()


@pytest.mark.slow
def test_a_start_from_a_fit_keeps_its_numbers_under_the_preset():
    study = dfa4sil.datasets.pbcseq().transform("log")
    options = {"preset": "robust", "resamples": 0, "draws": 8}
    first = quiet_fit(study, 2, **options)
    again = quiet_fit(study, 2, start=first, **options)
    np.testing.assert_allclose(estimate(again), estimate(first), atol=0.1)


@pytest.mark.parametrize("options", [{}, HASTY])
def test_a_start_from_a_fit_keeps_its_order_and_signs(small_study, small_fit, options):
    first = small_fit.align_to(small_fit.loadings()["estimate"].to_numpy()[:, ::-1] * [1, -1])
    again = quick_fit(small_study, start=first, **options)
    np.testing.assert_allclose(estimate(again), estimate(first), atol=0.4)


def test_no_cross_validation_changes_an_engines_settings(study, monkeypatch):
    seen = set()

    def step(engine, run):
        seen.add(engine)
        return dfa4sil.interfaces.Stop(True, "Seen.")

    monkeypatch.setattr(StEM, "step", step)
    short = {"folds": 2, "draws": 8, "warmup": 0, "workers": 1, "seed": 1}
    compare_models(study, 1, {"stem": {"engine": "stem"}}, **short)
    dfa4sil.cross_validate(study, 1, 0, **short)
    assert seen == {StEM()}


def test_the_search_for_a_penalty_ignores_subjects_of_weight_zero(study, monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("dfa4sil.") and hasattr(module, "PENALTIES"):
            monkeypatch.setattr(module, "PENALTIES", ())
    weights = np.arange(study.n_subjects) % 4 > 0
    values = np.where(weights[study.visit_subjects, None], study.values, -study.values)
    options = HASTY | {"engine": Variational(max_iterations=2), "kernel": "independent"}
    one, other = (
        quiet_fit(own, 1, penalty="cv", weights=weights, **options).cross_validation
        for own in (study, attrs.evolve(study, values=values))
    )
    for name in ("mae", "joint_log_density", "baseline_mae"):
        np.testing.assert_allclose(one[name], other[name], rtol=0.03)


@pytest.mark.parametrize("options", [{"resamples": 4}, {"penalty": "cv"}])
def test_a_time_limit_stops_a_refit_that_is_under_way(study, monkeypatch, options):
    late, steps = [0.0], []
    for clock in (time.monotonic, time.time):
        monkeypatch.setattr(time, clock.__name__, lambda clock=clock: clock() + late[0])

    def act(run):
        if run.n_subjects < study.n_subjects:
            late[0] += 1e4
            steps.append(run.iteration)

    with pytest.raises(TimeLimitError, match="limit of 5000 s"):
        quiet_fit(study, 1, time_limit=5000, **watched(act), **options)
    assert steps == [0]


@pytest.mark.slow
@pytest.mark.processes
def test_a_worker_that_dies_twice_costs_one_split(study, tmp_path):
    def act(run):
        if run.n_subjects == 8 and len(list(tmp_path.iterdir())) < 2:
            (tmp_path / str(os.getpid())).touch()
            os._exit(1)

    with ThreadPoolExecutor(1) as executor:
        fit = quiet_fit(study, 1, resamples=6, executor=executor, **watched(act))
    assert fit.to_datatree()["resampling"].sizes["split"] == 2
    assert any("1 failed" in doubt and "exit code 1" in doubt for doubt in fit.warnings)


def test_refits_that_all_fail_cost_only_themselves_and_are_tried_again(study, tmp_path):
    broken = [True]

    def act(run):
        if broken and run.n_subjects == 8:
            raise np.linalg.LinAlgError("Singular matrix")

    options = watched(act) | {"resamples": 4, "checkpoint": tmp_path / "run"}
    for _ in range(30):
        try:
            fit = quiet_fit(study, 1, time_limit=0, **options)
            break
        except TimeLimitError:
            pass
    assert any("4 of the 4" in doubt and "Singular" in doubt for doubt in fit.warnings)
    fit.save(tmp_path / "fit.nc")
    assert "no stability" in " ".join(repr(dfa4sil.load(tmp_path / "fit.nc")).split())
    broken.clear()
    mended = quiet_fit(study, 1, **options)
    assert mended.posterior.identical(fit.posterior)
    assert mended.stability().sizes == {"factor": 1}


def test_the_choice_of_k_is_not_repeated_on_resuming(study, tmp_path, monkeypatch):
    shown, options = [], HASTY | {"checkpoint": tmp_path / "run"}
    monkeypatch.setattr(
        "dfa4sil.runtime.progress.Progress.show", lambda _, label, *done: shown.append(label)
    )
    unbroken = quiet_fit(study, None, **HASTY)
    assert any("Choosing k" in label for label in shown)
    with pytest.raises(TimeLimitError):
        quiet_fit(study, None, time_limit=0, **options)
    shown.clear()
    resumed = quiet_fit(study, None, **options)
    assert not any("Choosing k" in label for label in shown)
    assert resumed.posterior.identical(unbroken.posterior)
    assert resumed.to_datatree()["choice_of_k"].identical(unbroken.to_datatree()["choice_of_k"])


def test_a_weighted_fits_checkpoint_is_refused_without_the_weights(study, tmp_path):
    options = HASTY | {"checkpoint": tmp_path / "run"}
    quiet_fit(study, 1, weights=1 + np.arange(16) % 2, **options)
    with pytest.raises(Dfa4silError, match="differs in: weights"):
        quiet_fit(study, 1, **options)
