import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.simulation import Design, Events


def test_each_cause_has_its_hazard_and_ends_the_visits():
    causes = {"competing_rate": 0.03, "competing_association": [0, -0.5], "dropout_rate": 0.02}
    design = Design(
        n_biomarkers=2,
        loadings=np.eye(2),
        visits=[0, 5, 10],
        kernel=lambda s, t: np.exp(-(((s - t) / 1e3) ** 2))[:, None, None] * np.eye(2),
        covariates=lambda rng, n: pd.DataFrame({"z": rng.normal(size=n)}),
        truth_times=[0],
        events=Events(rate=0.05, association=[1, 0], effects={"z": 0.4}, end=12, **causes),
    )
    study, truth = dfa4sil.simulate(design, 3000, seed=1)
    table, y = study.covariates, truth.trajectories.to_numpy()[:, 0]
    ends, x = table["event_time"].to_numpy(), np.c_[np.ones(3000), y, table["z"]]
    assert (study.times <= ends[study.visit_subjects]).all()
    assert study.n_visits == len(truth.factors) == (ends[:, None] >= [0, 5, 10]).sum()
    hazards = {1: 0.05 * np.exp(x @ [0, 1, 0, 0.4]), 2: 0.03 * np.exp(-0.5 * y[:, 1]), 0: 0.02}
    for code, hazard in hazards.items():
        # The factors hardly move, so this is the score of the true exponential model.
        seen, expected = (table["event"] == code) & (ends < 12), hazard * ends
        assert (abs((seen - expected).to_numpy() @ x) < 4 * np.sqrt(expected @ x**2)).all()


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: 0.1, "takes simulation.Events"),
        (lambda: Events(rate=0.1, association=[1, 2, 3]), "association"),
        (lambda: Events(rate=0.1, dropout_rate=-1), "dropout_rate"),
        (lambda: Events(rate=0.1, effects={"age": 1}), "names 'age'"),
        (lambda: Events(rate=0.1, end=-5), "after the first visit"),
    ],
)
def test_faults_are_named(events, message):
    with pytest.raises(Dfa4silError, match=message):
        dfa4sil.simulate(Design(events=events()), 5, seed=1)


@pytest.mark.parametrize("name", ["paper", "covid"])
def test_the_built_in_designs_take_events(name):
    design = dfa4sil.simulation.get_design(name).replace(events=Events(rate=0.2))
    assert dfa4sil.simulate(design, 12, seed=1)[0].covariates["event"].any()
