import attrs
import numpy as np
import pandas as pd
import pytest

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.analysis import compare_models
from dfa4sil.cli import main
from dfa4sil.refits.folds import deal
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.results.contents import contents
from dfa4sil_plugins.engines import Variational
from support import as_study, quiet_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
HASTY = {"engine": Variational(max_iterations=3), "draws": 8, "workers": 1}
FAMILY = np.repeat(np.arange(8), [1, 2, 2, 3, 3, 4, 4, 5])


def with_columns(study, **columns):
    return attrs.evolve(study, covariates=study.covariates.assign(**columns))


@pytest.fixture(scope="module")
def study():
    return with_columns(as_study(small_table(n=24, p=6, visits=(2, 4))), family=FAMILY)


def together(values):
    return all(len(set(values[one == FAMILY])) == 1 for one in set(FAMILY))


def test_halves_keep_clusters_together_and_the_file_keeps_them(study, tmp_path):
    weights = 1 + np.arange(24) % 2
    fit = quiet_fit(study, 1, cluster="family", weights=weights, resamples=4, **HASTY)
    fit.save(tmp_path / "fit.nc")
    loaded = dfa4sil.load(tmp_path / "fit.nc")
    assert all(together(members) for members in contents(loaded).refits.members)
    np.testing.assert_array_equal(contents(loaded).clusters, FAMILY)
    assert "only 8 clusters, worth 7" in " ".join(loaded.warnings)
    assert "cluster=family" in repr(loaded)
    settings = same_settings(loaded)
    assert settings.cluster == "family"
    np.testing.assert_array_equal(settings.weights, weights)


def test_a_fit_without_refits_says_that_its_intervals_ignore_clusters(study):
    kinds = [doubt.kind for doubt in quiet_fit(study, 1, cluster="family", **HASTY).doubts]
    assert "clusters_unused" in kinds


def test_folds_keep_clusters_together_and_are_alike_in_size(study):
    for seed in range(5):
        fold = deal(study, 2, ["arm"], np.random.default_rng(seed), None, FAMILY)
        assert together(fold)
        fold = deal(study, 2, [], np.random.default_rng(seed), None, FAMILY)
        assert np.ptp(np.bincount(fold)) <= np.ptp(np.bincount(FAMILY))


def test_copies_of_a_subject_add_nothing_to_a_cross_validations_precision():
    table = small_table(n=12, p=6, visits=(2, 4))
    copies = [table.assign(subject=table["subject"] + end) for end in "abcd"]
    study = as_study(pd.concat(copies))
    study = with_columns(study, person=[name[:-1] for name in study.subjects])
    options = HASTY | {"folds": 2, "seed": 1}
    plain = dfa4sil.cross_validate(study, 1, 0, **options)
    clustered = compare_models(study, 1, {"one": {}}, cluster="person", **options)
    assert (clustered["fold"].to_numpy().reshape(12, 4).std(axis=1) == 0).all()
    ratio = clustered["baseline_mae_se"] / plain["baseline_mae_se"]
    np.testing.assert_allclose(ratio, 2, rtol=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "famly"}, "Did you mean 'family'"),
        ({"cluster": ["family", "arm"]}, "the name of one covariate"),
        ({"cluster": "gaps"}, "'gaps' is missing for 1 subject: 's0'"),
        ({"cluster": "same"}, "every subject in one cluster"),
        ({"cluster": "plate"}, "changes within subject 's0'"),
        ({"cluster": "arm", "resamples": 4}, "needs 6 of them; cluster= gives 2"),
        ({"cluster": "arm", "k": None}, "gives 2. Give n_factors"),
        ({"cluster": "arm", "penalty": "cv"}, "folds=5 needs as many clusters"),
    ],
)
def test_refusals(study, options, message):
    study = with_columns(study, same="x", gaps=np.where(FAMILY, FAMILY, np.nan))
    study = attrs.evolve(study, visit_covariates={"plate": np.arange(study.n_visits) % 2})
    with pytest.raises(Dfa4silError, match=message):
        quiet_fit(study, **options)


def test_a_cluster_that_was_regressed_out_cannot_be_held_out(study):
    labelled = with_columns(study, site=[f"site {one}" for one in FAMILY])
    with pytest.raises(Dfa4silError, match="No subject can be held out"):
        dfa4sil.cross_validate(labelled.regress_out("site"), 1, 0, cluster="site")


def test_the_command_line_reads_the_column(study, tmp_path):
    study.to_dataframe().drop(columns="arm").to_csv(table := tmp_path / "visits.csv", index=False)
    options = "--cluster family -k 1 --no-figure --engine variational:max_iterations=3 --draws 8"
    assert main(["fit", str(table), "-o", str(tmp_path / "fit.nc"), *options.split()]) == 0
    fit = dfa4sil.load(tmp_path / "fit.nc")
    assert (fit.settings["cluster"], fit.study.n_biomarkers) == ("family", 6)
