"""Everything that shows a fit, given a variational one with an unstable factor."""

import re

import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, analysis, plots
from dfa4sil.plots import canvas
from dfa4sil.results.naming import numbered
from dfa4sil.results.text import strongest_pairs
from dfa4sil.simulation import Design
from support import quiet_fit


@pytest.fixture(scope="module")
def resampled():
    """Three clear factors, of which the last is then made unstable."""
    design = Design(
        n_subjects=60,
        loadings=np.kron(np.eye(3), np.linspace(1.2, 0.7, 7)[:, None]),
        covariates=lambda rng, n: pd.DataFrame({"arm": np.arange(n) % 2}),
    )
    study = dfa4sil.simulate(design, seed=1)[0]
    options = {"preset": "robust", "residual": "intercept", "resamples": 4, "workers": 1}
    fit = quiet_fit(study, 3, chains=1, draws=40, **options)

    def change(tree):
        tree["stability"]["stable"].values[2] = False
        tree["stability"]["congruence"].values[2] = 0.6

    return altered(fit, change)


def altered(fit, change):
    tree = fit._tree.copy(deep=True)
    change(tree)
    return dfa4sil.Fit(tree, fit.study)


def test_the_summary(resampled):
    text, congruence = repr(resampled), resampled.stability()["congruence"].to_numpy()
    assert "preset=robust" in text
    assert "40 independent draws, and 4 refits" in text
    assert f"factor 1 (stable, {congruence[0]:.2f}):" in text
    assert f"factor 3 (unstable, {congruence[2]:.2f}):" in text
    assert max(map(len, text.splitlines())) <= 96
    assert "factor 3 (unstable" in resampled._repr_html_()
    assert strongest_pairs(resampled)[0].startswith("1 with 2 ")


def test_the_tables(resampled):
    tables = analysis.tidy_tables(resampled, times=[0.5], by="arm")
    assert "diagnostics" not in tables
    np.testing.assert_array_equal(
        tables["stability"]["congruence"], resampled.stability()["congruence"]
    )
    for name in set(tables) - {"subjects"}:
        assert tables[name]["stable"].equals(tables[name]["factor"] < 3)
    pairs = tables["cross_correlation"]
    assert pairs["other_stable"].equals(pairs["other_factor"] < 3)


@pytest.mark.parametrize(
    ("draw", "mark"),
    [
        (plots.loadings, "Factor 3 (unstable)"),
        (plots.trajectories, "Factor 3 (unstable)"),
        (plots.loading_heatmap, "3*"),
        (plots.cross_correlation, "3*"),
        (plots.correlation_by_lag, "3*"),
        (plots.stability, "3*"),
        (plots.engine_trace, "Variational bound"),
        (plots.chain_traces, "independent draws"),
    ],
)
def test_the_figures(resampled, draw, mark):
    text = canvas.render(lambda: draw(resampled), "svg").decode()
    assert mark in text
    assert not re.search(r"[12](\*| \(unstable)", text)


def test_a_stable_space_is_drawn(resampled):
    def change(tree):
        tree["stability"]["space"].values[1:] = 1
        tree["stability"]["space_congruence"].values[1:] = 0.93

    lines = plots.stability(altered(resampled, change)).axes[0].lines
    (together,) = (line for line in lines if line.get_label() == "2, 3 together")
    assert together.get_xydata().tolist() == [[0.93, 1], [0.93, 2]]


def test_stability_cannot_be_drawn_without_refits(fitted):
    with pytest.raises(Dfa4silError, match="not resampled"):
        plots.stability(fitted)


@pytest.mark.usefixtures("text_only")
def test_the_report(resampled, tmp_path):
    text = resampled.report(tmp_path / "report.html").read_text("utf-8")
    assert "<h2>Stable factors: 2 of 3" in text
    assert text.index("<h2>Findings") < text.index("<h2>Stable factors")
    assert "Read the unstable factor 3 with caution" in text
    assert 'alt="Stability"' in text
    assert "<h3>Factor 3 (unstable)</h3>" in text
    assert "refitted to 4 random halves" in text
    assert not re.search("R-hat|Gibbs|left out\\. ", text)


def test_refits_that_disagree_widen_shares_and_differences(resampled):
    def swap(tree):
        """In each split, one half mixes and shrinks the first two factors, and one doubles them."""
        loadings = tree["resampling"]["loadings"].values
        loadings[:, 0, :, :2] = loadings[:, 0, :, :2] @ [[0.3, 0.2], [-0.2, 0.3]]
        loadings[:, 1, :, :2] *= 2

    # An error in the loadings scales a difference, so the groups must differ for it to show.
    study = resampled.study
    level = np.add.reduceat(study.values[:, :14].mean(axis=1), study.offsets[:-1])
    apart = study.covariates.assign(arm=1 * (level > np.median(level)))

    def widths(fit):
        fit = dfa4sil.Fit(fit._tree, attrs.evolve(study, covariates=apart))
        shares = analysis.variance_explained(fit)
        groups = analysis.group_trajectories(fit, "arm", [0.2, 0.5], draws=4).sel(group="1")
        both = shares["upper"] - shares["lower"], groups["difference_upper"] - groups["difference"]
        return np.array([float(width.sel(factor=[1, 2]).mean()) for width in both])

    assert (widths(altered(resampled, swap)) > 1.5 * widths(resampled)).all()


def test_a_late_wide_band_neither_sets_the_scale_nor_runs_off_it(resampled):
    times = [*np.linspace(0.1, 0.9, 20), 3]
    axes = plots.group_differences(resampled, "arm", times=times, follow_up=None).axes[0]
    means = analysis.group_trajectories(resampled, "arm", times, follow_up=None)
    low, high = axes.get_ylim()
    assert low < axes.dataLim.y0 < axes.dataLim.y1 < high < 0.6 * means["difference_upper"].max()
    assert np.isfinite(axes.lines[0].get_ydata()).tolist() == [True] * 20 + [False]


def test_runs_of_factors_are_joined():
    assert numbered([7, 1, 2, 3, 5, 8], "factor") == "factors 1–3, 5, 7, 8"
    assert numbered([4], "factor") == "factor 4"
