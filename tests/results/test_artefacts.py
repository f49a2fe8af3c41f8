"""What "stable" must not certify."""

import numpy as np
import pytest

import factor_traps as traps
from dfa4sil import plots
from dfa4sil.model.outcome import Refits
from dfa4sil.results.artefacts import curvature
from dfa4sil.results.diagnostics import once_resampled
from dfa4sil.results.doubts import Doubt
from dfa4sil.results.stability import findings, stability
from dfa4sil.results.verdict import doubts_of, with_doubts
from support import quiet_fit

QUICK = {"preset": "robust", "resamples": 0, "draws": 40, "workers": 1}


@pytest.fixture(scope="module")
def clean():
    return quiet_fit(traps.as_study(traps.clean(0)[0]), 2, **QUICK)


def of_kind(fit, kind):
    return [doubt for doubt in fit.doubts if doubt.kind == kind]


def test_a_curve_is_told_from_a_line_and_from_a_few_far_points():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    assert curvature(np.c_[x, x**2 + 0.5 * noise]) > 0.6
    assert curvature(np.c_[x + 0.3 * x**2, x - 0.3 * x**2 + 0.3 * noise]) > 0.5
    assert curvature(np.c_[x, x + 0.2 * noise]) < 0.05
    assert curvature(np.r_[np.c_[x, noise], [[9, 30], [-9, 30]]]) < 0.05


def test_the_halves_of_a_saturating_process_are_named():
    table, members = traps.saturating(0)
    fit = quiet_fit(traps.as_study(table), 4, **QUICK)
    home = (members.T @ fit.loadings()["estimate"].to_numpy() ** 2).argmax(axis=0)
    pairs = [np.array(doubt.factors) - 1 for doubt in of_kind(fit, "curved")]
    assert {home[a] for a, b in pairs if home[a] == home[b]} == {0, 1}
    assert "curved function" in fit.diagnostics().attrs["verdict"]


@pytest.mark.parametrize("noise", [0.05, 0.25])
def test_a_factor_of_near_copies_names_them(noise):
    table, rng = traps.clean(0, p=30)[0], np.random.default_rng(1)
    own = rng.normal(size=len(table))
    table = table.assign(**{f"c{j}": own + noise * rng.normal(size=len(own)) for j in range(3)})
    (doubt,) = of_kind(quiet_fit(traps.as_study(table), 3, **QUICK), "near_copies")
    assert (doubt.factors, doubt.figures["biomarkers"]) == ((3,), ["c0", "c1", "c2"])


def test_clean_data_raise_neither_doubt(clean):
    assert not of_kind(clean, "curved") + of_kind(clean, "near_copies")


def test_a_rival_of_a_stable_factor_stays_a_doubt(clean):
    rival = Doubt("rival_rotation", (1, 2), {"difference": 0.4})
    found = with_doubts(clean.diagnostics(), [rival])
    refits = Refits(np.ones((2, 2, 9), bool), {"settled": np.ones((2, 2), bool)}, [])
    (kept,) = doubts_of(once_resampled(found, refits, np.array([False, True])))
    assert (kept.kind, kept.factors) == ("rival_rotation", (2,))
    assert "what factor 2 means" in str(kept)
    assert not doubts_of(once_resampled(found, refits, np.array([False, False])))


def test_a_verdict_that_changes_with_the_seed_is_borderline():
    rng = np.random.default_rng(0)
    loadings, verdicts = np.eye(3).repeat(10, axis=0), []
    for _ in range(40):
        noise = rng.normal(size=(10, 2, 30, 3)) * [0.1, 0.275, 0.6]
        verdicts.append(stability(loadings, loadings + noise))
    stable, near = (np.mean([v[name] for v in verdicts], 0) for name in ("stable", "borderline"))
    assert 0.1 < stable[1] < 0.9
    assert near[1] > 0.75
    assert (stable[[0, 2]].tolist(), near[[0, 2]].tolist()) == ([1, 0], [0, 0])
    one = next(v for v in verdicts if v["borderline"][1])
    assert findings(one)[0] == "Factor 1 is stable; 2 is borderline; 3 is not stable."
    assert ((one["lower"] < one["congruence"]) & (one["congruence"] < one["upper"])).all()


def test_the_tree_shows_each_k_and_marks_the_fits_factors(clean):
    axes = plots.factor_tree(clean).axes[0]
    circles = [text for text in axes.texts if not hasattr(text, "xy")]
    by_k = {k: [int(t.get_text()) for t in circles if t.get_position()[0] == k] for k in (2, 4)}
    assert len(circles) == 1 + 2 + 3 + 4
    assert min(by_k[2]) >= 90 > min(by_k[4])
    assert sorted(text.get_text() for text in axes.texts if hasattr(text, "xy")) == ["1", "2"]
