import attrs
import numpy as np
import pytest

import dfa4sil
import measured
from dfa4sil.model.loadings.blind_visits import further_blind
from support import quiet_fit

LOADINGS = np.kron(np.eye(2), np.full((10, 1), 0.8))
NONE = np.zeros(9, dtype=bool)


def test_a_visit_is_blind_in_any_rotation_if_it_lacks_one_factors_biomarkers():
    observed = np.ones((9, 20), dtype=bool)
    observed[0, :10] = observed[1, ::2] = observed[2] = False
    for turn in (np.eye(2), np.array([[0.8, 0.6], [-0.6, 0.8]])):
        assert np.flatnonzero(further_blind(observed, LOADINGS @ turn, NONE)).tolist() == [0, 2]
    assert np.flatnonzero(further_blind(observed, LOADINGS, np.arange(9) == 0)).tolist() == [2]
    assert not further_blind(observed, 0.2 * LOADINGS, NONE).any()


def test_none_is_set_aside_if_the_assays_seldom_meet():
    observed = np.ones((9, 20), dtype=bool)
    observed[:7, :10] = False
    assert not further_blind(observed, LOADINGS, NONE).any()


def with_a_factor_left_out(seed):
    """Factor 1 has 40 biomarkers, which a fifth of the visits lack. Factor 3 will not be fitted."""
    loadings = np.random.default_rng(seed).normal(0, 0.1, (240, 3))
    loadings[:40, 0] += 1.5
    loadings[40:200, 1] += 1.0
    loadings[140:, 2] += 0.4 * (-1) ** np.arange(100)
    design = measured.two_factors(loadings=loadings, correlation=0.0, n_subjects=40)
    whole, _ = dfa4sil.simulate(design, seed=seed)
    values = whole.values.copy()
    values[::5, :40] = np.nan
    values[::5, 140:] += 0.8 * np.outer((-1) ** np.arange(len(values[::5])), (-1) ** np.arange(100))
    return attrs.evolve(whole, values=values), whole


def test_a_missing_assay_inflates_no_factor_under_the_preset_and_is_told_of_otherwise():
    short, rows = {"draws": 20, "workers": 1}, []
    for seed in range(3):
        study, whole = with_a_factor_left_out(seed)
        fits = [quiet_fit(one, 2, preset="robust", resamples=0, **short) for one in (whole, study)]
        fits.append(quiet_fit(study, 2, engine="variational", **short))
        sizes = [np.linalg.norm(fit.loadings()["estimate"][:40], axis=0) for fit in fits]
        guarded, told = ([d for d in fit.doubts if d.kind == "inflated"] for fit in fits[1:])
        assert not guarded
        assert told[0].factors == (sizes[2].argmax() + 1,)
        assert not fits[2].diagnostics()["converged"]
        rows.append([*(np.max(sizes[1:], axis=1) / sizes[0].max()), told[0].figures["times"]])
    kept, inflated, stated = np.mean(rows, axis=0)
    assert kept == pytest.approx(1, abs=0.2)
    assert inflated > 2
    assert stated == pytest.approx(inflated, rel=0.3)
