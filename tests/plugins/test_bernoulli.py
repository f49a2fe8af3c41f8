from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.interfaces import Likelihood
from dfa4sil.testing import check_likelihood
from dfa4sil_plugins.engines import MCEM, Bayes, StEM
from dfa4sil_plugins.likelihoods import Bernoulli
from support import quiet_fit

MIXED = Path(__file__).parents[1] / "data" / "cases" / "binary-view" / "mixed.csv"


@pytest.fixture(scope="module")
def study():
    names = {"rna": [f"rna{i}" for i in range(4)], "mut": [f"mut{i}" for i in range(3)]}
    return dfa4sil.join({v: dfa4sil.read_study(MIXED, biomarkers=own) for v, own in names.items()})


def test_the_peak_and_the_quantiles_against_a_grid():
    rng, z = np.random.default_rng(0), np.linspace(-60, 60, 24_001)[:, None]
    values, mean = rng.integers(0, 2, 60) * 1.0, rng.normal(0, 5, 60)
    variance = np.exp(rng.uniform(-3, 3, 60))
    prior = -((z - mean) ** 2) / (2 * variance)
    best = z[np.argmax(Bernoulli().log_density(values, z) + prior, axis=0), 0]
    mode, spread = Bernoulli().peak(values, mean, variance)
    np.testing.assert_allclose(mode, best, atol=0.02)
    general = Likelihood.peak(Bernoulli(), values, mean, variance)[1]
    assert np.median(np.abs(spread / general - 1)) < 1e-3
    zero = np.average(ndtr(-z) + 0 * prior, axis=0, weights=np.exp(prior))
    levels = np.array([0.025, 0.5, 0.975])
    assert (Bernoulli().quantiles(levels, mean, variance) == (levels[:, None] > zero)).all()


@pytest.mark.parametrize(
    "engine",
    [
        "variational",
        *(pytest.param(one(), marks=pytest.mark.slow) for one in (StEM, MCEM, Bayes)),
    ],
)
def test_a_binary_view_under_each_engine(study, engine):
    short = {} if engine == "variational" else {"chains": 2, "warmup": 100, "max_sweeps": 200}
    options = {"likelihood": {"mut": "bernoulli"}, "draws": 100, "workers": 1, **short}
    fit = quiet_fit(study, 1, engine=engine, **options)
    assert abs(np.sign(fit.loadings()["estimate"]).sum()) == 7
    found = fit.predict(study.to_dataframe()).isel(biomarker=slice(4, None))
    assert set(found.to_dataarray().to_numpy().flat) == {0, 1}
    assert (found["estimate"].to_numpy() == study.values[:, 4:]).mean() > 0.7


def test_other_values_are_refused(study):
    with pytest.raises(Dfa4silError, match="takes 0 or 1, but 'rna0'"):
        dfa4sil.fit(study, 1, likelihood="bernoulli")


@pytest.mark.slow
def test_it_passes_the_checks():
    assert "saving and loading" in check_likelihood("bernoulli")
