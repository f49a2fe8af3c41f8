"""A function from a seed to a study and its truth, as the design of a comparison."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.simulation import Design, Estimate, score
from support import QUICK, quick_fit

DESIGN = Design(n_subjects=20, n_biomarkers=8, correlation=0.4)
BUILT_IN = ["mad", "loading_error", "coverage", "trajectory_error", "trajectory_coverage"]


def compare(designs, settings=None, **options):
    options = {"replicates": 2, "seed": 1, "workers": 1, **QUICK} | options
    return dfa4sil.compare(designs, settings or {"fit": {}}, **options)


def in_plain_tables(seed, keep=("loadings", "cross_correlation", "factors")):
    """With the rows of each table in another order than the study's."""
    study, truth = dfa4sil.simulate(DESIGN, seed=seed)
    factors = truth.factors.to_pandas().assign(
        subject=truth.factors["subject"], time=truth.factors["time"]
    )
    plain = {
        "loadings": truth.loadings.to_pandas()[::-1],
        "cross_correlation": truth.cross_correlation.to_numpy(),
        "factors": factors[::-1],
    }
    return study, {name: plain[name] for name in keep}


def test_plain_tables_are_scored_as_the_truth_of_a_design_is():
    designs = {
        "tables": in_plain_tables,
        "truth": lambda seed: dfa4sil.simulate(DESIGN, seed=seed),
        "loadings": partial(in_plain_tables, keep=["loadings"]),
    }
    result = compare(designs, replicates=1)
    assert result["n_subjects"].to_numpy().tolist() == [20]
    for name in designs:
        found = result.sel(design=name).squeeze()
        study, truth = dfa4sil.simulate(DESIGN, seed=int(found["seed"]))
        expected = score(quick_fit(study, seed=int(found["seed"])), truth)
        for metric in BUILT_IN:
            known = name != "loadings" or metric in ("loading_error", "coverage")
            np.testing.assert_allclose(found[metric], expected[metric] if known else np.nan)


def test_any_truth_reaches_the_users_scores_and_the_study_resumes(tmp_path):
    def varying(seed):
        return dfa4sil.simulate(DESIGN, 10 + seed % 7, seed=seed)[0], {"size": 10 + seed % 7}

    def method(study, n_factors, seed):
        calls.append(n_factors)
        return Estimate(np.ones((8, 1)))

    calls, scores = [], {"gap": lambda fit, truth: fit.study.n_subjects - truth["size"]}
    for replicates in (2, 4):
        options = {"scores": scores, "replicates": replicates, "path": tmp_path / "runs.nc"}
        result = compare(varying, {"mine": method}, **options)
    assert result["gap"].sel(design="varying").to_numpy().ravel().tolist() == [0] * 4
    assert result["loading_error"].isnull().all()
    assert calls == [None] * 4


def with_truth(truth):
    return lambda seed: (dfa4sil.simulate(DESIGN, seed=seed)[0], truth)


@pytest.mark.parametrize(
    ("simulator", "options", "words"),
    [
        (lambda: None, {}, r"must be a function of \(seed\)"),
        (lambda seed: (pd.DataFrame(), 1), {}, r"a Study and its truth, not \(DataFrame, int\)"),
        (lambda seed: dfa4sil.simulate(DESIGN), {}, "two different studies for one seed"),
        (with_truth({"loading": 1}), {}, "has no loadings"),
        (with_truth(np.ones((5, 2))), {}, "In the truth of .* the study has 8 biomarkers"),
        (
            with_truth({"loadings": np.ones((8, 2)), "factors": np.ones((3, 2))}),
            {},
            "a row a visit",
        ),
        (in_plain_tables, {"n_subjects": 50}, "sets its own sample size"),
        ([lambda seed: 1, lambda seed: 2], {}, "give a dict"),
    ],
)
def test_a_faulty_simulator_is_refused_before_any_run(simulator, options, words):
    with pytest.raises(Dfa4silError, match=words):
        compare(simulator, **options)
