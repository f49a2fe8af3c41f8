import io

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection

import dfa4sil
from dfa4sil import Dfa4silError, analysis, plots
from dfa4sil.plots import canvas
from dfa4sil.plots.groups import Groups, group_name
from dfa4sil.plots.predictions import Check
from dfa4sil_plugins.engines import StEM
from measured import as_views

BY = '"><b>$s_$'


def enriched(fit):
    names = list(fit.study.biomarkers)
    edges = pd.DataFrame({"pathway": "$p^$", "source": names[:3], "target": names[1:4]})
    return analysis.enrich(fit, 1, {"$p^$": names[:4], "other": names[4:]}, top=3, edges=edges)


FIGURES = {
    "visit_schedule": lambda fit, **more: plots.visit_schedule(fit, BY, **more),
    "time_grid": lambda fit, **more: plots.time_grid(fit, "reference", most=8, **more),
    "trajectories": lambda fit, **more: plots.trajectories(fit, BY, times=[0, 900], **more),
    "group_differences": lambda fit, **more: plots.group_differences(fit, BY, times=0, **more),
    "biomarker_bands": lambda fit, **more: plots.biomarker_bands(fit, r"$\bad{$", most=2, **more),
    "predictive_check": plots.predictive_check,
    "posterior_predictive": lambda fit, **more: plots.posterior_predictive(
        fit, replicates=2, **more
    ),
    "residuals": plots.residuals,
    "factor_tree": plots.factor_tree,
    "variance_components": plots.variance_components,
    "loadings": plots.loadings,
    "loading_heatmap": plots.loading_heatmap,
    "cross_correlation": plots.cross_correlation,
    "correlation_by_lag": plots.correlation_by_lag,
    "correlation_by_time": plots.correlation_by_time,
    "engine_trace": plots.engine_trace,
    "chain_traces": lambda fit, **more: plots.chain_traces(fit, [(r"$\bad{$", 2)], **more),
    "effects": lambda fit, **more: plots.effects(fit, top=7, **more),
    "variance_by_view": plots.variance_by_view,
    "kernel_draws": lambda fit, **more: plots.kernel_draws(fit, draws=2, **more),
    "enrichment": lambda fit, **more: plots.enrichment(enriched(fit), **more),
}


@pytest.fixture(scope="module")
def adjusted(awkward, short_fit):
    study = awkward.study
    views = {r"$\bad{$": study.biomarkers[:3], "$v^$": study.biomarkers[3:]}
    return short_fit(as_views(study, **views), adjust=BY)


def segments(axes):
    return next(c for c in axes.collections if isinstance(c, LineCollection)).get_segments()


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_every_figure_is_tried_here():
    elsewhere = {"cross_validation", "replication", "report", "stability"}
    elsewhere |= {"calibration", "hazard_ratios", "importance", "risk_over_time"}  # test_outcomes
    assert set(plots.__all__) == {*FIGURES, *elsewhere}


@pytest.mark.filterwarnings("ignore:Glyph", "ignore::dfa4sil.Dfa4silWarning")
@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_draws_on_the_users_axes_and_reads_no_name_as_maths(name, request):
    fit = request.getfixturevalue(
        "adjusted" if name in ("effects", "variance_by_view") else "awkward"
    )
    figure, (axes, other) = pyplot.subplots(2)
    assert FIGURES[name](fit, ax=axes) is figure
    assert axes.has_data()
    assert not other.has_data()
    assert pyplot.get_fignums() == [figure.number]
    # Each of these names is a syntax error to mathtext.
    figure.savefig(io.BytesIO(), format="svg")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_shown_as_typed(awkward):
    picture = canvas.render(lambda: plots.loading_heatmap(awkward), "svg").decode()
    assert ">$x_1$<" in picture
    assert "&lt;script&gt;" in picture
    legend = plots.visit_schedule(awkward, BY).legends[0]
    assert any("_<i>f</i>" in text.get_text() for text in legend.get_texts())


@pytest.mark.parametrize("follow_up", ["last_visit", "futime", None])
def test_trajectories_end_with_each_subjects_follow_up(fitted, follow_up):
    study = fitted.study
    drawn = segments(plots.trajectories(fitted, follow_up=follow_up).axes[0])
    expected = {
        "last_visit": study.to_dataframe().groupby("patient")["day"].max(),
        "futime": study.covariates["futime"].clip(upper=study.times.max()),
        None: np.full(study.n_subjects, study.times.max()),
    }[follow_up]
    np.testing.assert_allclose(sorted(line[-1, 0] for line in drawn), np.sort(expected))


@pytest.mark.filterwarnings("ignore:Fewer than 3 subjects")
def test_each_panel_shows_its_own_factor_and_group_means(fitted):
    times, study = [0.0, 500.0, 1000.0], fitted.study
    axes = plots.trajectories(fitted, "status", factors=2, follow_up=None, times=times).axes[0]
    expected = fitted.trajectories(times, smooth=True)["estimate"].sel(factor=2, time=500)
    # The lines come from fewer draws, which moves them by less than their width.
    drawn = sorted(line[1, 1] for line in segments(axes))
    np.testing.assert_allclose(drawn, np.sort(expected), atol=0.03)
    means = analysis.group_trajectories(fitted, "status", times, follow_up=None)
    np.testing.assert_allclose(axes.lines[1].get_ydata(), means["estimate"].sel(factor=2)[1])
    died = (study.covariates["status"] == "died").sum()
    assert axes.figure.legends[0].get_texts()[1].get_text() == f"died (n = {died})"
    difference = plots.group_differences(
        fitted, "status", reference="died", factors=2, follow_up=None, times=times
    )
    np.testing.assert_allclose(
        difference.axes[0].lines[0].get_ydata(),
        means["estimate"].sel(factor=2)[0] - means["estimate"].sel(factor=2)[1],
    )


def test_the_numbers_at_risk_stand_under_their_times(fitted):
    axes = plots.trajectories(fitted, "sex", factors=1, most=0, follow_up="futime").axes[0]
    shown = [(text.xy[0], text.get_text()) for text in axes.texts if text.get_text().isdecimal()]
    table, ticks = fitted.study.covariates, axes.get_xticks()
    assert len(ticks) > 2
    assert shown == [
        (time, str(((table["sex"] == sex) & (table["futime"] >= time)).sum()))
        for sex in "fm"
        for time in ticks
    ]


@pytest.mark.parametrize(
    ("label", "name"),
    [("0", "x = 0"), ("Yes", "x = Yes"), ("≤ 5", "x ≤ 5"), ("(5, 9]", "x 5 to 9"), ("CD", "CD")],
)
def test_a_groups_name_stands_alone(label, name):
    assert group_name("x", label) == name


@pytest.mark.parametrize("biomarker", ["protime", "albumin", "bili"])
def test_a_log_axis_is_labelled_along_its_length(fitted, biomarker):
    axes = plots.biomarker_bands(fitted, biomarker, most=3, original_units=True).axes[0]
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    assert len(ticks) >= 3
    assert ticks[-1] / ticks[0] > (high / low) ** 0.5


def test_a_sample_keeps_the_small_groups_and_those_with_no_value(raw):
    covariates = raw.covariates.assign(arm=["a"] * 52 + ["b"] * 5 + [None] * 3)
    groups = Groups.of(attrs.evolve(raw, covariates=covariates), "arm")
    assert groups.labels == ["a", "b", "no value"]
    assert np.bincount(groups.codes[groups.sample(20)]).tolist() == [12, 5, 3]


def test_bands_are_the_fits_predictions(fitted):
    median, measured = plots.biomarker_bands(fitted, "albumin", ["7"]).axes[0].lines
    at = pd.DataFrame({"patient": "7", "day": median.get_xdata()})
    expected = fitted.predict(at)["estimate"].sel(biomarker="albumin")
    np.testing.assert_allclose(median.get_ydata(), expected)
    own = fitted.study.select(["7"], ["albumin"])
    np.testing.assert_array_equal(measured.get_xydata(), np.c_[own.times, own.values])


@pytest.mark.parametrize("kind", ["log", "log1p", "normal_scores"])
def test_original_units_give_back_the_table(raw, short_fit, kind):
    fit = short_fit(raw.transform(kind).regress_out("age", "sex"), 1)
    axes = plots.biomarker_bands(fit, "ast", ["7"], original_units=True).axes[0]
    values = raw.select(["7"], ["ast"]).values[:, 0]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), values)
    assert values.min() / 2 < np.median(axes.lines[0].get_ydata()) < values.max() * 2


def test_the_predictive_check_does_not_see_the_hidden_visit(short_fit):
    # Visits are independent, so the others say nothing of the hidden one, though it would itself.
    rng = np.random.default_rng(0)
    values = rng.normal(size=(240, 1)) + 0.3 * rng.normal(size=(240, 5))
    frame = pd.DataFrame(values).add_prefix("b")
    frame = frame.assign(subject=np.repeat(range(60), 4), time=np.tile(range(4), 60))
    check = Check.of(short_fit(dfa4sil.read_study(frame), 1))
    assert check.error(check.predicted) > 0.6
    assert check.coverage > 0.85


def test_loadings_stand_beside_their_own_names(fitted):
    summary = fitted.loadings(standardized=True).sel(factor=2)
    axes = plots.loadings(fitted, 2, top=4).axes[0]
    expected = summary.sortby(-abs(summary["estimate"])).isel(biomarker=slice(4))
    assert labels(axes) == expected["biomarker"].to_numpy().tolist()
    bounds = np.array(segments(axes))[:, :, 0]
    np.testing.assert_allclose(bounds, np.c_[expected["lower"], expected["upper"]])
    heatmap = plots.loading_heatmap(fitted).axes[0]
    cells = heatmap.images[0].get_array()[:, 1]
    np.testing.assert_allclose(cells, summary["estimate"].sel(biomarker=labels(heatmap)))


def test_many_biomarkers_are_cut_to_the_strongest_of_each_factor(short_fit):
    rng = np.random.default_rng(1)
    weights = np.zeros((2, 300))
    weights[0, :100], weights[1, 100:130] = 3.0, 1.5
    values = rng.normal(size=(90, 2)) @ weights + rng.normal(size=(90, 300))
    frame = pd.DataFrame(values).add_prefix("b")
    frame = frame.assign(subject=np.repeat(range(30), 3), time=np.tile(range(3), 30))
    fit = short_fit(dfa4sil.read_study(frame))
    numbers = np.array([int(name[1:]) for name in labels(plots.loading_heatmap(fit).axes[0])])
    assert len(numbers) == 60
    assert ((numbers >= 100) & (numbers < 130)).sum() > 20


def test_the_time_grid_joins_observed_and_model_times(raw, short_fit):
    fit = short_fit(raw.transform("log"), 1, time_grid="reference")
    observed, moved = plots.time_grid(fit, most=100).axes[0].lines
    np.testing.assert_array_equal(np.sort(observed.get_xdata()), np.sort(raw.times))
    assert set(moved.get_xdata()) <= set(fit.settings["time_grid"]["settings"]["points"])


@pytest.mark.parametrize("correlation", [-0.95, 0.95])
def test_curves_from_a_kernel_have_its_correlation(correlation):
    figure = plots.kernel_draws("cp", correlation=correlation, draws=6, time_span=49)
    curves = np.hstack([[line.get_ydata() for line in axes.lines] for axes in figure.axes])
    assert np.corrcoef(curves)[0, 1] * np.sign(correlation) > 0.6
    assert figure.axes[0].lines[0].get_xdata()[-1] == 49


def test_a_sampled_kernel_has_bands_by_lag(raw, short_fit, fitted):
    from dfa4sil_plugins.engines import Bayes

    sampled = short_fit(raw.select(raw.subjects[:25]).transform("log"), engine=Bayes())
    assert plots.correlation_by_lag(sampled, lags=[1, 500]).axes[0].collections
    axes = plots.correlation_by_lag(fitted, lags=[1, 500]).axes[0]
    assert not axes.collections
    expected = fitted.cross_correlation([1, 500])["estimate"].sel(factor=1, other_factor=2)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
def test_the_cross_validation_curve_shows_a_penalty_of_zero(raw):
    short = {"engine": StEM(iterations=4), "draws": 8, "warmup": 2, "workers": 1, "seed": 1}
    scores = dfa4sil.cross_validate(raw.transform("log"), [1, 2], [0, 0.1, 10], folds=2, **short)
    by_penalty, by_size = plots.cross_validation(scores).axes
    np.testing.assert_allclose(by_penalty.lines[0].get_xydata()[:, 1], scores["mae"][0])
    assert by_penalty.get_xlim()[0] < 0 < 10 < by_penalty.get_xlim()[1]
    np.testing.assert_allclose(by_size.lines[0].get_xydata()[:, 1], scores["deficit"])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.trajectories(fit, "staus"), "Did you mean 'status'"),
        (lambda fit: plots.trajectories(fit, factors=0), "numbered from 1 to 2"),
        (lambda fit: plots.trajectories(fit, follow_up="sex"), "must hold times"),
        (lambda fit: plots.trajectories(fit, "age", bins=20), "can tell 12 apart"),
        (lambda fit: plots.trajectories(fit.study), "takes a Fit"),
        (lambda fit: plots.loadings(fit, [1, 2], ax=pyplot.gca()), "2 panels"),
        (lambda fit: plots.loadings(fit, ax="left"), "takes matplotlib Axes"),
        (lambda fit: plots.biomarker_bands(fit, "billi"), "Did you mean 'bili'"),
        (lambda fit: plots.biomarker_bands(fit, "bili", ["nobody"]), "nobody"),
        (lambda fit: plots.time_grid(fit.study), "no grid of its own"),
        (lambda fit: plots.engine_trace(fit, "nothing"), "among the trace's"),
        (lambda fit: plots.chain_traces(fit, "bili"), "pairs"),
        (lambda fit: plots.kernel_draws("cp", parameters={"rate": 1}), "have the shapes"),
        (plots.cross_validation, "cross_validate"),
        (plots.enrichment, "analysis.enrich"),
    ],
)
def test_bad_arguments_are_named(fitted, draw, message):
    with pytest.raises(Dfa4silError, match=message):
        draw(fitted)
