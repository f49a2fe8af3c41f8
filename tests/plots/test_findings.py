"""What the report says in words, on a simulated study whose truth is known."""

import html
import re

import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import analysis
from dfa4sil.plots import canvas
from dfa4sil.simulation import Design, RandomVisits
from support import quiet_fit, with_columns


@pytest.fixture(scope="module")
def trial():
    """icu raises the factor of g001 to g005 by 1.5. Sex does nothing. One value is mistyped."""

    def covariates(rng, n):
        sexes = np.array(["f", "m"])[np.arange(n) // 2 % 2]
        return pd.DataFrame({"icu": np.arange(n) % 2, "sex": sexes, "age": rng.normal(60, 9, n)})

    def mistype(rng, study, truth):
        values = study.values.copy()
        values[1, 7] += 12
        return values

    design = Design(
        n_subjects=80,
        visits=RandomVisits(counts=[4]),
        loadings=np.repeat(np.eye(2), 5, axis=0),
        intercept_sd=0.2,
        covariates=covariates,
        factor_mean=lambda times, table: np.outer(table["icu"] - 0.5, [1.5, 0]),
        process_sd=[0.66, 1],
        observe=mistype,
    )
    study, truth = dfa4sil.simulate(design, seed=1)
    options = {"preset": "robust", "residual": "intercept", "resamples": 0, "draws": 20}
    return quiet_fit(study, 2, workers=1, **options).align_to(truth)


@pytest.fixture
def say(trial, tmp_path, monkeypatch):
    """The findings, and the whole page, as text. No figure is drawn."""
    monkeypatch.setattr(canvas, "render", lambda draw, kind: b"")

    def say(**options):
        page = html.unescape(trial.report(tmp_path / "r.html", **options).read_text("utf-8"))
        return re.search(r'<section id="findings">.*?</section>', page, re.DOTALL)[0], page

    return say


def test_a_mistyped_value_is_named_and_no_lead_or_correlation_is_claimed(trial, say):
    findings, page = say(by=[])
    assert f"value {trial.study.values[1, 7]:.4g} of g008 for subject s001" in findings
    assert not re.search("together:|opposite ways", findings)
    assert ("come before" in findings) == (analysis.lead_lag(trial)["q"][0] < 0.05)
    wide = trial.cross_correlation(cross_loadings=0.3)
    assert f"{wide['lower'][0, 1]:.2f} to {wide['upper'][0, 1]:.2f}".replace("-", "−") in page


@pytest.mark.parametrize(("delay", "first", "second"), [(3.0, 2, 1), (-3.0, 1, 2)])
def test_a_lead_is_told_the_right_way_round(say, monkeypatch, delay, first, second):
    row = {"factor": 1, "other_factor": 2, "delay": delay, "p": 0.01, "q": 0.01}
    row |= dict(zip(["lower", "upper"], sorted([delay / 3, 2 * delay]), strict=True))
    monkeypatch.setattr(analysis, "lead_lag", lambda fit: pd.DataFrame([row]))
    assert f"factor {first} come before those in factor {second}, by 3 (1 to 6)" in say(by=[])[0]


def test_the_group_that_differs_is_told_with_its_size_and_direction(trial, say):
    findings, page = say(by="icu", adjust="age")
    found = analysis.associate(trial, "icu + age").coefficients.iloc[0]
    assert (found["response"], found["name"]) == ("factor1", "icu")
    assert re.search(
        rf"In icu = 1 vs icu = 0, adjusted for age: factor 1 \[↑g00[1-5], ↑g00[1-5]\] is "
        rf"{found['estimate']:.1f} SD higher",
        findings,
    )
    size = f"{found['estimate']:.2f} ({found['lower']:.2f} to {found['upper']:.2f})"
    assert size in " ".join(findings.split())
    assert "The means and differences are adjusted for age" in page


def test_the_findings_say_which_visits_were_left_out(trial, tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "render", lambda draw, kind: b"")
    crp = np.where(np.arange(320) % 4, np.arange(320) % 7, np.nan)
    path = with_columns(trial, {"crp": crp}).report(tmp_path / "r.html", by=[], formula="icu + crp")
    findings, _, rest = path.read_text("utf-8").partition("<nav>")
    assert findings.count("Left out 80 of 320 visits") == 1
    assert "missing for 80 visits" in rest
    assert "In icu = 1 vs icu = 0, adjusted for crp" in findings


def test_each_term_of_a_formula_is_told_as_clear_only_if_it_is(trial, say):
    formula = "C(icu, Treatment(1)) + sex * time + log(age)"
    findings, tests = say(by=[], formula=formula)[0], analysis.associate(trial, formula).tests
    assert re.search(
        r"In icu = 0 vs icu = 1, adjusted for sex and log\(age\): .* SD lower", findings
    )
    headings = {
        "sex": "In sex = m vs sex = f",
        "time": "Over time",
        "log(age)": "Per unit of log(age)",
        "sex:time": "The course over time, by sex",
    }
    for term, heading in headings.items():
        (line,) = (line for line in findings.splitlines() if line.startswith(f"<li>{heading}"))
        assert ("no factor shows" in line) == (tests[tests["term"] == term]["q"] >= 0.05).all()


@pytest.mark.parametrize("options", [{"adjust": "agee"}, {"formula": "icu + agee"}])
def test_a_slip_in_the_model_is_an_error(say, options):
    with pytest.raises(dfa4sil.Dfa4silError, match="Did you mean 'age'"):
        say(**options)


@pytest.mark.filterwarnings("ignore:Left out")
def test_adjusted_curves_have_their_whole_band_and_count_only_those_used(trial):
    ages = trial.study.covariates.assign(age=lambda table: table["age"].mask(np.arange(80) < 4))
    fit = dfa4sil.Fit(trial._tree, attrs.evolve(trial.study, covariates=ages))
    options = {"times": [0.0, 0.5], "adjust": "age", "follow_up": None}
    axes = dfa4sil.plots.group_differences(fit, "icu", factors=1, **options).axes[0]
    means = analysis.group_trajectories(fit, "icu", **options).sel(group="1", factor=1)
    for line, end in zip(axes.lines, ["", "_band_lower", "_band_upper"], strict=False):
        np.testing.assert_allclose(line.get_ydata(), means[f"difference{end}"])
    assert {text.get_text() for text in axes.texts} == {
        "Number at risk",
        "icu = 0",
        "icu = 1",
        "38",
    }
    assert axes.figure.legends[0].get_texts()[0].get_text() == "icu = 1 minus icu = 0"
