import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil.cli import main
from events import cohort_fit, cohort_model, raw_table, read


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cohort_fit().save("fit.nc")
    raw_table(5, 80).to_csv("new.csv", index=False)
    return lambda words: (main(words.split()), *capsys.readouterr())


def test_survival_gives_what_python_gives_and_the_other_commands_take_it_on(run):
    events = "--time event_time --event event --cause 1 --competing 2"
    status, out, _ = run(f"survival fit.nc {events} --adjust age,sex -o risk.nc")
    assert status == 0
    assert "sex[m]" in out
    pd.testing.assert_frame_equal(dfa4sil.load("risk.nc").coefficients, cohort_model().coefficients)

    assert run("predict risk.nc new.csv --at 6 --horizon 10 -o risks.csv")[0] == 0
    expected = cohort_model().risk(read(raw_table(5, 80)), 6, 10)["estimate"]
    np.testing.assert_allclose(pd.read_csv("risks.csv")["estimate"], expected, atol=1e-6)
    raw_table(5, 80).assign(g001=1.0).to_csv("flat.csv", index=False)
    assert run("predict risk.nc flat.csv --at 6 --horizon 10 -o flat-risks.csv")[::2] == (0, "")
    raw_table(5, 80).drop(columns="g001").to_csv("less.csv", index=False)
    assert "lacks 'g001'" in run("predict risk.nc less.csv --at 6 --horizon 10 -o some.csv")[2]
    assert "needs --at" in run("predict risk.nc new.csv -o other.csv")[2]
    assert "beyond follow-up" in run("predict risk.nc new.csv --at 6 --horizon 99 -o o.csv")[2]

    status, out, _ = run("validate risk.nc new.csv --at 0,6 --horizon 10 -o scores.csv")
    assert status == 0
    assert "on 80 subjects, of the risk within 10 from the landmarks 0, 6." in out
    assert "auc" in set(pd.read_csv("scores.csv")["measure"])


def test_a_predictor_and_the_wrong_file(run):
    assert run("predictor fit.nc --outcome ward --until 0 --case general -o ward.nc")[0] == 0
    assert "80 predictions of ward = general" in run("predict ward.nc new.csv -o p.csv")[1]
    assert "--horizon is for a survival model" in run("validate ward.nc --horizon 3")[2]
    assert "is a fit, with no outcome" in run("validate fit.nc")[2]
    assert "--until" in run("predictor fit.nc --outcome ward -o other.nc")[2]
