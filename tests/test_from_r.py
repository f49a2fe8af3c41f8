"""What reticulate hands over: every number as a float, and an integer NA as the least int32."""

import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, analysis, plots
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.kernels import ConvolutionProcess
from support import QUICK, as_study, quick_fit, quiet_fit, small_table

NA = -(2**31)


def test_floats_give_the_same_fit_as_integers(small_study, small_fit):
    lengths = {name: float(value) for name, value in QUICK.items() if name != "engine"}
    plugins = {"engine": StEM(iterations=8.0), "kernel": ConvolutionProcess(shared=1.0)}
    fit = quiet_fit(small_study, 2.0, seed=1.0, workers=1.0, resamples=0.0, **lengths, **plugins)
    assert repr(fit.settings) == repr(small_fit.settings)
    assert fit.loadings().identical(small_fit.loadings())


SHORT = {"engine": StEM(iterations=2), "workers": 1, "progress": False}
CALLS = {
    "top": lambda fit, n: analysis.top_biomarkers(fit, n(1), n(2)),
    "draws": lambda fit, n: fit.sample_trajectories([1], draws=n(2), seed=n(1)).to_dict(),
    "summaries": lambda fit, n: analysis.subject_summaries(fit, draws=n(4), seed=n(1)),
    "enrich": lambda fit, n: analysis.enrich(fit, n(1), {"p": ["b0", "b1"]}, min_size=n(1)).table,
    "plot": lambda fit, n: len(plots.loading_heatmap(fit, most=n(3)).axes[0].get_yticks()),
    "refits": lambda fit, n: quick_fit(fit.study, n(1), resamples=n(4), **SHORT).settings,
    "folds": lambda fit, n: analysis.cross_validate(
        fit.study, [n(1)], [0], folds=n(2), seed=n(1), draws=n(8), warmup=n(0), **SHORT
    )["mae"].to_dict(),
    "simulate": lambda fit, n: dfa4sil.simulate(
        Design(n_biomarkers=n(6), n_factors=n(1), visits=RandomVisits(counts=[n(2), n(3)])),
        n(4),
        seed=n(1),
    )[0].to_dataframe(),
    "compare": lambda fit, n: dfa4sil.compare(
        Design(n_biomarkers=6),
        {"mine": lambda study, k, seed: dfa4sil.simulation.Estimate(np.ones((6, k)))},
        **{name: n(1) for name in ("n_factors", "replicates", "seed", "workers")},
        n_subjects=n(5),
    )["loading_error"].to_dict(),
}


@pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_float_serves_for_any_whole_number(small_fit, name):
    assert repr(CALLS[name](small_fit, float)) == repr(CALLS[name](small_fit, int))


@pytest.mark.parametrize("value", [2.5, np.nan, np.inf, True, NA])
def test_other_numbers_are_still_refused(small_study, value):
    with pytest.raises(Dfa4silError):
        quick_fit(small_study, value)


def test_a_sheet_may_be_numbered_by_a_float(tmp_path):
    small_table().to_excel(path := tmp_path / "visits.xlsx", index=False)
    assert dfa4sil.read_study(path, covariates="arm", sheet=0.0).n_subjects == 30


def test_an_integer_na_is_missing(small_fit):
    table = small_table().assign(b0=lambda t: (10 * t["b0"]).round())
    table["arm"] = table["subject"].str[1:].astype(float).replace(3, np.nan)
    from_r = table.fillna({"b0": NA, "arm": NA}).astype({"b0": "int32", "arm": "int32"})
    found, expected = as_study(from_r), as_study(table)
    np.testing.assert_array_equal(found.values, expected.values)
    assert found.covariates["arm"].isna().equals(expected.covariates["arm"].isna())
    with pytest.raises(Dfa4silError, match="has no time"):
        small_fit.predict(pd.DataFrame({"subject": "s1", "time": np.int32([1, NA])}))
