"""Each subject's log-likelihood, for ArviZ. test_prediction.py has its values in dense NumPy."""

import warnings

import numpy as np
import pytest
from scipy.special import logsumexp

import dfa4sil
from dfa4sil import Dfa4silWarning
from support import quick_fit

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz


def elpd(data):
    found = arviz.loo(data)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_runs_and_prefers_the_true_model(small_study, tmp_path):
    fits = {k: quick_fit(small_study, k, draws=60, max_sweeps=60) for k in (1, 2)}
    assert "log_likelihood" not in fits[2].to_datatree().children
    tree = fits[2].to_datatree(log_likelihood=True)
    values = tree["log_likelihood"]["value"]
    assert values.sizes == {"chain": 2, "draw": 60, "subject": small_study.n_subjects}

    for k, fit in fits.items():
        fit.save(tmp_path / f"{k}.nc", log_likelihood=True)
    one, two = (elpd(arviz.from_netcdf(tmp_path / f"{k}.nc")) for k in fits)
    assert one + 20 < two < logsumexp(values, axis=(0, 1), b=1 / 120).sum()
    # Before its version 1, ArviZ has a container of its own.
    assert elpd(getattr(arviz, "from_datatree", lambda same: same)(tree)) == pytest.approx(two)
    again = dfa4sil.load(tmp_path / "2.nc").to_datatree(log_likelihood=True)
    np.testing.assert_array_equal(again["log_likelihood"]["value"], values)


def test_an_approximations_draws_come_with_a_warning(small_study):
    fit = quick_fit(small_study, engine="variational")
    with pytest.warns(Dfa4silWarning, match="will flatter this fit"):
        tree = fit.to_datatree(log_likelihood=True)
    assert np.isfinite(tree["log_likelihood"]["value"]).all()
