"""Hazard ratios where the factors are poorly known, or are not all that matters."""

import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import analysis
from dfa4sil.analysis.outcomes.calibration import calibrate, rows_of, solve
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.analysis.outcomes.events import Endpoint
from events import DESIGN, cohort_fit, quietly, read, robust_fit


def one_visit(seed, n, association, unknown=(0.25, 0.25), wait=4):
    """A factor that never moves. `unknown` is its variance given a low visit and a high one."""
    rng = np.random.default_rng(seed)
    mean = rng.normal(0, 0.75**0.5, n)
    variance = np.where(mean < 0, *unknown)
    error = rng.normal(0, np.sqrt(variance))
    time = rng.exponential(wait * np.exp(-association * (mean + error)))
    table = {"subject": np.arange(n), "time": 0.0, "g001": mean, "g002": error}
    study = read(pd.DataFrame(table | {"end": time.clip(max=1), "died": time < 1}))
    rows = rows_of(study, Endpoint.of(study, "end", "died", None, None, None).read(study))
    x = study.values[rows.views.last, :1]
    given = x, variance[rows.views.last, None, None], ["factor1"]
    cox = Cox(rows.start, rows.stop, rows.event)
    found = calibrate(cox, rows, *given)
    se = found.bread * np.sqrt(cox.moments(found.eta, x, x)[1])
    return solve(cox, *given).estimate.item(), found.estimate.item(), se.item()


def test_allowing_for_survival_since_the_visit_removes_most_of_the_bias():
    before, after, _ = one_visit(0, 8000, 2.0)
    assert before < 1.7
    assert after == pytest.approx(2, abs=0.25)


def test_those_who_are_less_well_known_have_a_higher_mean_hazard():
    before, after, _ = one_visit(0, 12_000, 1.0, unknown=(1.0, 0.0), wait=8)
    assert 0.92 < before < 1.2
    assert after == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_standard_error_allows_for_that_step():
    _, estimates, errors = np.transpose([one_visit(seed, 600, 2.0) for seed in range(200)])
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.2)


def test_a_biomarker_that_matters_beyond_the_factors_is_named():
    fit, named = cohort_fit(), []
    table, values = fit.study.covariates, fit.study.values.copy()
    ends = table["event_time"].where(table["event"] == 1, 45).to_numpy()
    values[:, 2] -= ((ends - ends.mean()) / ends.std())[fit.study.visit_subjects]
    for study in (fit.study, attrs.evolve(fit.study, values=values)):
        with quietly():
            same = dfa4sil.Fit(fit.to_datatree().drop_nodes("observed_data"), study)
            notes = analysis.survival(same, "event_time", "event", cause=1, competing=2).notes
        named.append([note for note in notes if "beyond what the factors explain" in note])
    assert named[0] == []
    assert named[1][0].startswith("The hazard follows 'g003'")


@pytest.mark.slow
def test_holding_a_deviation_fixed_takes_the_credit_back_from_its_factor():
    """The hazard follows one biomarker's random intercept, and no factor."""
    design = DESIGN.replace(
        visits=[0, 15],
        effects={"age": [0.07, *[0] * 7]},
        intercept_sd=[0, *[0.7] * 7],
        events=attrs.evolve(DESIGN.events, association=0.0, effects={"age": 0.1}),
    )
    study, truth = dfa4sil.simulate(design, 4000, seed=1)
    with quietly():
        fit = robust_fit(study).align_to(truth)
        model = analysis.survival(fit, "event_time", "event", cause=1, competing=2)
    first = model.coefficients.loc["factor1"]
    note = next(note for note in model.notes if note.startswith("The hazard follows 'g001'"))
    held = float(note.split("they are ")[1].split()[0])
    assert first["estimate"] > 4 * first["se"]
    assert abs(np.log(held)) < 3.5 * first["se"]


@pytest.mark.slow
def test_a_large_correction_is_noted_with_the_ratios_that_lack_it():
    events = attrs.evolve(DESIGN.events, rate=0.01, association=[2.5, 0])
    study, truth = dfa4sil.simulate(DESIGN.replace(visits=[0, 15], events=events), 1500, seed=1)
    with quietly():
        fit = robust_fit(study).align_to(truth)
        model = analysis.survival(fit, "event_time", "event", cause=1, competing=2)
    note = next(note for note in model.notes if "correction for measurement error" in note)
    plain = np.log(float(note.split("they are ")[1].split()[0]))
    assert 1 < plain < model.coefficients.loc["factor1", "estimate"] - 0.1
