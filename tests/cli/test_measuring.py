"""Views, limits, likelihoods and adjustment from the command line."""

import pytest

import dfa4sil
import measured
from dfa4sil.cli import main

FIT = ["fit", "proteins.csv", "-k", 1, "-o", "fit.nc", "--no-figure", "--engine", "variational"]
FIT += ["--visit-covariates", "plate", "--draws", 8, "--workers", 1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = measured.two_factors(4, n_subjects=15, biomarker_means=9.0)
    proteins, _ = measured.with_plates(dfa4sil.simulate(design, seed=0)[0], 0)
    genera, _ = dfa4sil.simulate(design.replace(likelihood="counts", biomarker_means=2.0), seed=0)
    proteins.to_dataframe().to_csv("proteins.csv", index=False)
    genera.to_dataframe().rename(columns=lambda name: name.replace("g0", "mb")).to_csv(
        "genera.csv", index=False
    )
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def test_two_files_become_views_with_their_own_likelihoods(run):
    words = ["--join", "genus=genera.csv", "--censor-lower", "g001=8", "--adjust", "proteins=plate"]
    words += ["--transform", "proteins=log", "--likelihood", "genus=counts:depth=1"]
    status, _, errors = run(*FIT, *words, "--likelihood", "proteins=student_t")
    assert status == 0, errors
    fit = dfa4sil.load("fit.nc")
    assert fit.study.steps == ("censor(g001)", "log(proteins)")
    assert fit.study.censored[:, 0].any()
    assert fit.settings["adjust"] == {"proteins": ["plate"]}
    assert fit.settings["likelihood"]["settings"]["views"]["genus"]["settings"] == {"depth": 1}


def test_patterns_split_one_table(run):
    words = ["--views", "a=g001,a=g002,b=*3", "--transform", "log", "--pseudocount", 1]
    status, text, errors = run("check", "proteins.csv", "--visit-covariates", "plate", *words)
    assert status == 0
    assert "no view matches: 'g004'" in errors
    assert "log(pseudocount=1.0)" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--views", "a=x*"], "--views a=x* matches none of 'g001'"),
        (["--views", "a=g*,b=*1"], "'g001' in both 'a' and 'b'"),
        (["--likelihood", "counts,student_t"], "one for each view"),
        (["--likelihood", "counts"], "takes whole numbers from 0 up, but 'g001' of subject"),
        (["--censor-lower", "low"], "--censor-lower takes numbers"),
        (["--pseudocount", 1], "needs --transform"),
        (["--join", "genus=fit.nc"], "fit.nc"),
    ],
)
def test_slips_are_named(run, words, message):
    status, _, errors = run(*FIT, *words)
    assert status == 1
    assert message in errors
