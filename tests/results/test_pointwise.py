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


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_runs_and_prefers_the_true_model(small_study, tmp_path):
    fits = {k: quick_fit(small_study, k, draws=60, max_sweeps=60) for k in (1, 2)}
    trees = {k: fit.to_datatree(log_likelihood=True) for k, fit in fits.items()}
    values = trees[2]["log_likelihood"]["value"]
    assert values.sizes == {"chain": 2, "draw": 60, "subject": small_study.n_subjects}
    fitted = logsumexp(values, axis=(0, 1), b=1 / 120).sum()
    one, two = (arviz.loo(trees[k]).elpd_loo for k in (1, 2))
    assert one + 20 < two < fitted

    assert "log_likelihood" not in fits[2].to_datatree().children
    fits[2].save(tmp_path / "fit.nc")
    again = dfa4sil.load(tmp_path / "fit.nc").to_datatree(log_likelihood=True)
    np.testing.assert_array_equal(again["log_likelihood"]["value"], values)


def test_an_approximations_draws_come_with_a_warning(small_study):
    fit = quick_fit(small_study, engine="variational")
    with pytest.warns(Dfa4silWarning, match="will flatter this fit"):
        tree = fit.to_datatree(log_likelihood=True)
    assert np.isfinite(tree["log_likelihood"]["value"]).all()
