"""An outcome model's time, as a share of its fit's."""

import time

import numpy as np
import pytest

import dfa4sil
from dfa4sil.simulation import Design, Events
from support import quiet_fit


@pytest.mark.parametrize("n", [30_000, pytest.param(100_000, marks=pytest.mark.large)])
def test_survival_takes_no_longer_than_the_fit(benchmark, figures, n):
    design = Design(
        n_biomarkers=100,
        n_factors=4,
        visits=[0, 10, 40, 75],  # with no short gap, the nugget and so the ratios would be a guess
        correlation=0.4,
        events=Events(rate=0.003, association=[1, 0, 0.5, 0], end=100),
    )
    study, truth = dfa4sil.simulate(design, n, seed=1)
    began = time.process_time()
    fit = quiet_fit(study, 4, engine="variational")
    fitting = time.process_time() - began
    aligned, history = fit.align_to(truth), study.select(study.subjects[:1000])
    clock = [time.process_time()]
    model = benchmark.pedantic(
        dfa4sil.analysis.survival, (aligned, "event_time", "event"), rounds=1
    )
    clock.append(time.process_time())
    model.risk(history, at=25, horizon=10)
    survival, risk = np.diff([*clock, time.process_time()])
    figures(fit_cpu=fitting, survival_to_fit=survival / fitting, first_risk_to_fit=risk / fitting)
    assert abs(model.coefficients["estimate"] - [1, 0, 0.5, 0]).max() < 0.1
    assert survival < fitting
