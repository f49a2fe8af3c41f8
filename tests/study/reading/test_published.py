"""Real files as their owners saved them, each in one call, against pandas' reading of its cells."""

import numpy as np
import pandas as pd
import pytest

from dfa4sil import read_study

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning", "error::RuntimeWarning")


@pytest.fixture
def published(reference_data):
    return reference_data / "published"


def sheet(samples):
    """Vendors' examples have no subjects: each three samples in turn are made one's visits."""
    order = np.arange(len(samples))
    return pd.DataFrame({"sample": samples, "subject": order // 3, "time": order % 3})


def cells(path, title):
    return pd.read_excel(path, title, header=None, engine="calamine")


def test_hmp2(published):
    paths = [published / f"HMP2_{name}.tsv" for name in ("taxonomy", "metadata")]
    options = {"samples": paths[1], "visit_covariates": "antibiotics", "repeats": "mean"}
    study = read_study(paths[0], "subject", "collection", "diagnosis", **options)
    assert (study.n_subjects, study.n_visits, study.n_biomarkers) == (130, 1595 - 42, 87)
    values, about = (pd.read_csv(path, sep="\t", index_col="ID") for path in paths)
    means = values.groupby([about["subject"], about["collection"]]).mean()
    np.testing.assert_allclose(study.values, means)


def test_olink_with_its_limits(published):
    raw = cells(path := published / "olink_inflammation.xlsx", "Radboud original").set_index(0)
    values, limits = raw.iloc[5:-3, :92].astype(float), raw.loc["LOD"].iloc[:92].astype(float)
    values = values[~values.index.duplicated()]
    options = {"sheet": "Radboud original", "repeats": "first", "detection_limit": "censor"}
    study = read_study(path, samples=sheet(values.index), **options)
    assert (study.n_visits, study.biomarkers) == (437, tuple(raw.loc["Assay"].iloc[:92]))
    np.testing.assert_array_equal(study.censored, -(values <= limits).astype(int))
    np.testing.assert_array_equal(study.values, values.clip(lower=limits, axis=1))


def test_metabolon(published):
    raw = cells(path := published / "metabolon_v1.1_example.xlsx", "OrigScale")
    samples = sheet(raw.iloc[0, 6:].tolist())
    study = read_study(path, samples=samples, sheet="OrigScale", visit_covariates="RUN_DAY")
    np.testing.assert_array_equal(study.values.T, raw.iloc[7:, 6:].astype(float))
    assert study.values.shape == (100, 100)
    assert study.annotation["pathway"].to_dict() == dict(raw.iloc[7:, [0, 3]].to_numpy())
    assert study.visit_covariates["RUN_DAY"].tolist() == raw.iloc[3, 6:].tolist()


def test_nightingale(published):
    raw = cells(path := published / "nightingale_v1_example.xlsx", "Results")
    study = read_study(path, samples=sheet(raw.iloc[15:, 2].tolist()), sheet="Results")
    assert (study.values.shape, study.biomarkers) == ((50, 12), tuple(raw.iloc[10, 3:]))
    np.testing.assert_array_equal(study.values, raw.iloc[15:, 3:].astype(float))


def test_somascan(published):
    study = read_study(path := published / "example_data10.adat", samples=sheet(range(1, 10)))
    rows = [line.split("\t")[-5284:] for line in path.read_text("utf-8").splitlines()[-10:-1]]
    np.testing.assert_array_equal(study.values, np.array(rows, dtype=float))
    assert study.annotation.loc["10001-7", "Target"] == "c-Raf"


def test_cdisc(published):
    options = {"biomarker_column": "LBTESTCD", "value_column": "LBSTRESN"}
    options |= {"covariates": ["AGE", "ARM"], "covariate_table": published / "dm.rda"}
    study = read_study(published / "lb.rda", "USUBJID", "LBDY", **options)
    assert "59,580 rows of 47 tests" in study.describe()
    # One test has only words, and five are constant.
    assert (study.n_subjects, study.n_biomarkers) == (254, 41)
    first = study.to_dataframe().loc[0, ["USUBJID", "LBDY", "AGE", "ARM", "ALB"]]
    assert first.tolist() == ["01-701-1015", -7, 63, "Placebo", 38]


DAYS = {
    f"W{week}T{draw}{again}": None if again else 7 * (week - 1) + 2 * (draw - 1)
    for week in range(1, 7)
    for draw in range(1, 5)
    for again in ("", 1, 2)
}


@pytest.mark.parametrize(
    ("name", "keys", "options", "counts"),
    [
        (
            "breda",
            ["breda_nr", "date"],
            {"missing": ["30-02-2020", "04-04-,2020", "01-040-2020"]},
            (252, 526, 63),
        ),
        ("radboud", ["pat_id", "time"], {"visit_times": DAYS}, (143, 516, 221)),
    ],
)
def test_an_r_workspace(published, reference_data, name, keys, options, counts):
    path = published / "zoodsma.RData"
    tables = {"sheet": name, "samples": (path, f"annot.{name}"), "biomarker_table": (path, "conv")}
    study = read_study(path, *keys, repeats="first", **tables, **options)
    assert (study.n_subjects, study.n_visits, study.n_biomarkers) == counts
    tidy = pd.read_csv(reference_data / "omics" / name / "visits.csv.gz")
    about = study.annotation[study.annotation["Olink.panel"] == "Olink INFLAMMATION"]
    own = study.select(biomarkers=list(about.index))
    np.testing.assert_allclose(own.values, tidy.filter(regex="^INF_"), atol=1e-4)
