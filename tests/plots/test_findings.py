"""What the report says in words, on a simulated study whose truth is known."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import analysis
from dfa4sil.plots import canvas
from dfa4sil.simulation import Design, RandomVisits
from support import quiet_fit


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
