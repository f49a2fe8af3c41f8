import numpy as np
import pytest

import dfa4sil
from dfa4sil import Dfa4silWarning
from support import as_study, quick_fit, small_table


def read(table):
    return dfa4sil.read_study(table, subject="subject", time="time", covariates="arm")


def with_times(*times):
    table = small_table()
    table.loc[[10 * n for n in range(1, len(times) + 1)], "time"] = times
    return table


@pytest.mark.parametrize("times", [[20240131], [45322, 20240131, 20240515], [-9999], [-1e6, 1e6]])
def test_each_stray_visit_is_named_on_reading(times):
    table = with_times(*times)
    with pytest.warns(Dfa4silWarning, match="far from the others") as said:
        read(table)
    for row in table[table["time"].isin(times)].itertuples():
        assert f"subject {row.subject!r} at {row.time:.0f}" in " ".join(
            str(w.message) for w in said
        )


def test_a_fit_with_one_does_not_count_as_converged():
    fit = quick_fit(as_study(table := with_times(20240131)))
    (doubt,) = (doubt for doubt in fit.doubts if doubt.kind == "stray_times")
    assert f"subject {table['subject'][10]!r} at 20240131" in str(doubt)
    assert doubt.gravity > 1


@pytest.mark.parametrize(
    "schedule",
    [
        lambda t: np.exp(t / 10),  # ever wider gaps
        lambda t: np.where(t > 80, t + 1e4, t),  # a late follow-up of many
        lambda t: np.where(t > 99, 1000, t),
        lambda t: t + 45000,
    ],
)
def test_a_design_is_no_slip(schedule):
    table = small_table()
    study = as_study(table.assign(time=schedule(table["time"].to_numpy())))
    assert not any("far from" in note for note in study.notes)
