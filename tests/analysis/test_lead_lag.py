import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, plots
from dfa4sil.analysis import lead_lag
from dfa4sil.analysis.lag_products import Series
from dfa4sil.results.contents import contents
from dfa4sil.results.cross_loadings import spanning_rotations
from dfa4sil.simulation import Design
from dfa4sil.study.copies import copied_subjects
from dfa4sil_plugins.engines import Variational
from related_factors import cross_loadings, follower
from support import quiet_fit

FAST = {"preset": "robust", "resamples": 0, "draws": 8, "workers": 1}


def fitted(study, loadings, **options):
    return quiet_fit(study, loadings.shape[1], **FAST | options).align_to(loadings)


@pytest.fixture(scope="module")
def led():
    return fitted(*follower(0, coupling=0.9, p=10))


def test_a_lead_is_found_with_its_direction_whatever_the_labels(led):
    (row,) = lead_lag(led, level=0.99).itertuples()
    assert (row.factor, row.other_factor) == (1, 2)
    assert -8 < row.lower < -5 < row.upper < -2
    assert row.p == row.q < 0.001
    assert row.correlation == pytest.approx(0.9, abs=0.3)
    swapped = led.align_to(led.loadings()["estimate"].to_numpy()[:, ::-1] * [1, -1])
    (other,) = lead_lag(swapped, level=0.99).itertuples()
    np.testing.assert_allclose(
        [other.delay, other.lower, other.correlation], [-row.delay, -row.upper, -row.correlation]
    )


def test_the_products_are_those_of_dense_numpy(led):
    series, times = Series.of(contents(led)), led.study.times
    products, information = series.products(0, 1)
    rows = series.runs[-1][0]
    first, second = series._precisions(rows[None], [0, 1])[:, 0]
    lags = times[rows, None] - times[rows]
    basis = [np.interp(lags, series.knots, unit) for unit in np.eye(len(series.knots))]
    a, b = series.scores[rows].T
    own = series.clusters[rows[0]]
    np.testing.assert_allclose(products[own], [a @ first @ one @ second @ b for one in basis])
    dense = [[np.trace(first @ one @ second @ other.T) for other in basis] for one in basis]
    np.testing.assert_allclose(information[own], dense, atol=1e-10)


@pytest.mark.slow
def test_means_that_peak_in_turn_are_no_lead_even_under_a_constant_mean():
    studies = (follower(seed, 80, 0, peaks=(3, 8), p=8) for seed in range(3))
    found = pd.concat(lead_lag(fitted(*one, mean="constant")) for one in studies)
    assert found["p"].max() > 0.05
    assert abs(found["delay"].mean()) < 1.5


@pytest.mark.slow
def test_copies_of_subjects_narrow_the_interval_unless_they_are_clusters():
    study, loadings = follower(1, 40, coupling=0.9, p=8)
    sizes, rows = np.tile(np.diff(study.offsets), 9), np.tile(np.arange(study.n_visits), 9)
    study = copied_subjects(study, rows, sizes, covariates={"person": np.arange(360) % 40})
    options = {"engine": Variational(max_iterations=5), "residual": "intercept"}
    plain, clustered = (
        lead_lag(fitted(study, loadings, cluster=name, **options)).eval("upper - lower").item()
        for name in (None, "person")
    )
    assert clustered > 1.5 * plain


def test_what_cannot_show_a_lead_is_refused(led):
    with pytest.raises(Dfa4silError, match="this fit has one"):
        lead_lag(quiet_fit(led.study.select(led.study.subjects[:20]), 1, **FAST))
    firsts = led.study.select(led.study.subjects[:30])
    firsts = firsts._take(np.union1d(firsts.offsets[:-1], np.arange(firsts.offsets[3])))
    with pytest.raises(Dfa4silError, match=r"needs 6 subjects with two .* has 3 subjects"):
        lead_lag(quiet_fit(firsts, 2, **FAST))
    twice = dfa4sil.simulate(Design(n_subjects=10, n_biomarkers=6, visits=[0, 7]), seed=1)[0]
    with pytest.raises(Dfa4silError, match="is 7 apart"):
        lead_lag(quiet_fit(twice, 2, engine=Variational(max_iterations=2), draws=8))


def test_a_symmetric_kernels_lag_curves_say_so(led):
    assert "by construction" in led.cross_correlation([-5, 5]).attrs["symmetry_note"]
    assert "symmetry_note" not in led.cross_correlation().attrs
    assert "by construction" in plots.correlation_by_lag(led).axes[0].get_xlabel()
    few, engine = led.study.select(led.study.subjects[:15]), Variational(max_iterations=2)
    delayed = quiet_fit(few, 2, kernel="cp_delay", engine=engine, draws=8)
    assert "symmetry_note" not in delayed.cross_correlation(5).attrs


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.7])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_range_ends_where_the_cross_loadings_reach_their_size(correlation, sign):
    # True factors, of which two with no cross-loadings are mixtures.
    true = np.array([[1, correlation], [correlation, 1]])
    loadings = np.array([[0.8, 0.2 * sign], [0.2 * sign, 0.6]])
    covariance = loadings @ true @ loadings.T
    sd = np.sqrt(np.diag(covariance))
    found = covariance / np.outer(sd, sd)
    bounds = spanning_rotations(found[None], found, np.diag(sd), 0.2)
    assert bounds[1 if sign > 0 else 2, 0, 1] == pytest.approx(correlation, abs=1e-6)
    np.testing.assert_allclose(np.einsum("baa->ba", bounds), 1)


def test_the_range_holds_the_truth_that_the_estimate_misses():
    fit = fitted(*cross_loadings(0), residual="intercept")
    pairs = np.triu_indices(3, 1)
    estimate, lower, upper = fit.cross_correlation(cross_loadings=0.3).to_dataarray().values
    assert estimate[pairs].mean() > 0.15
    assert (lower[pairs] < 0).all()
    assert (upper[pairs] < 0.95).all()
    none = fit.cross_correlation([0, 5], cross_loadings=0)
    for bound in ("lower", "upper"):
        np.testing.assert_allclose(none[bound], fit.cross_correlation([0, 5])["estimate"], 1e-6)
    with pytest.raises(Dfa4silError, match="cross_loadings must be"):
        fit.cross_correlation(cross_loadings=-0.3)
