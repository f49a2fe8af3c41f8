import attrs
import numpy as np
import pytest

from dfa4sil import Dfa4silError
from dfa4sil.analysis import match_factors, redundant_biomarkers, top_biomarkers, variance_explained
from dfa4sil_plugins.means import Trend


def test_top_biomarkers_rank_clear_loadings_only(fit):
    names = fit.study.biomarkers
    assert set(top_biomarkers(fit, 1, 3)["biomarker"]) == set(names[:3])
    # By chance a small false loading is sometimes clear too; it then comes last.
    listed = top_biomarkers(fit, 2, None)["biomarker"]
    assert set(listed[:4]) == set(names[6:10])
    assert len(listed) == (fit.loadings()["inclusion"].sel(factor=2) > 0.5).sum() < len(names)
    negative = top_biomarkers(fit, 1, direction="negative")["biomarker"].tolist()
    assert negative[:2] == [names[1], names[5]]
    assert (fit.loadings()["estimate"].sel(factor=1, biomarker=negative) < 0).all()
    assert top_biomarkers(fit, top=2)["rank"].tolist() == [1, 2, 1, 2]
    for factor in (0, 3, 1.5, True):
        with pytest.raises(Dfa4silError, match="numbered from 1 to 2"):
            top_biomarkers(fit, factor)


@pytest.mark.parametrize("mean", ["constant", Trend(by="arm")])
def test_variance_explained_is_that_of_the_true_factors(simulated, quick_fit, mean):
    study, truth = simulated
    result = variance_explained(fit := quick_fit(study, mean=mean).align_to(truth))
    parts = truth.loadings.values**2 * truth.factors.values.var(axis=0)
    parts /= study.values.var(axis=0)[:, None]
    np.testing.assert_allclose(result["estimate"], parts.mean(axis=0), atol=0.04)
    assert np.abs(result["by_biomarker"] - parts.sum(axis=1)).mean() < 0.08
    assert float(result["total"]) == pytest.approx(float(result["estimate"].sum()), abs=0.01)
    included = fit.loadings()["inclusion"].to_numpy() > 0.5
    assert included[truth.loadings.values != 0].all()
    assert result["n_biomarkers"].values.tolist() == included.sum(axis=0).tolist()


def test_factors_are_followed_through_k_order_and_sign(simulated, fit, quick_fit):
    study, truth = simulated
    turned = fit.align_to(-truth.loadings.values[:, ::-1])
    three = quick_fit(study, 3)
    table = match_factors({"three": three, "two": fit, "turned": turned})
    lasting = table[table["persists"]]
    # A surplus factor may be empty or split a true one, whose track then ends.
    assert lasting["track"].tolist() in ([1, 1, 1, 2, 2, 2], [1, 1, 1], [2, 2, 2])
    a, b = (
        one.loadings(standardized=True)["estimate"].sel(factor=factor).to_numpy()
        for one, factor in ((fit, lasting["factor"].iloc[0]), (three, lasting["factor"].iloc[2]))
    )
    congruence = abs(a @ b) / np.sqrt((a @ a) * (b @ b))
    np.testing.assert_allclose(lasting["congruence"].iloc[:3], [np.nan, 1, congruence])
    rows = table[table["fit"] == "turned"]
    assert (rows["factor"].tolist(), rows["sign"].tolist()) == ([2, 1], [-1, -1])
    assert (table["fit"][table["n_fits"] == 1] == "three").sum() == 3 - len(lasting) // 3
    # Either way it explains nothing new.
    assert np.ptp(table.groupby("fit")["share"].sum()) < 0.05
    with pytest.raises(Dfa4silError, match="two or more"):
        match_factors(fit)


def test_the_better_measured_of_two_near_copies_is_kept(simulated):
    study, rng = simulated[0], np.random.default_rng(0)
    values = rng.normal(size=(study.n_visits, 300))
    values[:, 299] = 5 - values[:, 0] + 0.3 * values[:, 299]
    values[:50, 0] = np.nan
    values[:, 1], values[5:, 2] = 7.0, np.nan
    values[:5, 2] = values[:5, 3]
    wide = attrs.evolve(study, biomarkers=range(300), values=values)
    correlation = pytest.approx(np.corrcoef(values[50:, 0], values[50:, 299])[0, 1])
    assert redundant_biomarkers(wide).values.tolist() == [["0", "299", correlation]]
    assert redundant_biomarkers(wide, 0.99).empty
