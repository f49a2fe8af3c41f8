"""Cost by the number of visits, the memory guard, and real cohorts of long series."""

import json
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dfa4sil
import omics
from benchmarks.costs import measured
from benchmarks.test_scale import HERE, python
from dfa4sil.inference import widths
from dfa4sil.model.factors.labels import congruence, match
from dfa4sil.simulation import Design, RandomVisits
from support import quiet_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc"),
]
_SCORED_SUBJECTS = 300
ROBUST = {"preset": "robust", "resamples": 0}
# The engine stops early, since the peak comes in its first iterations.
GRID = [
    {"size": [100, 15, 2500, 4], **ROBUST},
    {"size": [30, 40, 2000, 4], "engine": "variational", "workers": 2},
    {"size": [10, 60, 100, 4], "exact": True, "workers": 2, **ROBUST},
    {"size": [5000, [2, 3, 4, 5], 100, 4], "engine": "variational", "gaps": 0.1},
    {"size": [300, 10, 30, 10], "engine": "variational"},
    {"size": [200, 5, 500, 3], "likelihood": "counts", **ROBUST},
    {"size": [200, 5, 500, 3], "likelihood": "student_t", **ROBUST},
    {"size": [50, 10, 1000, 3], "residual": "drift", "workers": 2},
    {"size": [300, 60, 30, 6], "gaps": 0.8, "workers": 2, **ROBUST},
    {"size": [3, 2000, 50, 3], "workers": 2, **ROBUST},
    {"size": [20, 60, 50, 4], "workers": 2},
    {"size": [100, 8, 200, 4], "workers": 2, **ROBUST, "resamples": 4},
    {"size": [100_000, [2, 3, 4, 5], 100, 4], "workers": 2, **ROBUST},
]


def costs(*cases):
    lines = python(HERE / "costs.py", *map(json.dumps, cases))[1].stdout.splitlines()
    return list(map(json.loads, lines))


@pytest.mark.parametrize(("subjects", "visits"), [(100, 5), (10, 15)])
def test_ten_times_the_visits(benchmark, figures, subjects, visits):
    cases = [
        {"size": [subjects, q, 100, 4], "iterations": 10, "predict": True, **ROBUST}
        for q in (visits, 10 * visits)
    ]
    short, long = benchmark.pedantic(costs, cases, rounds=1)
    figures(**long, **{f"{name}_ratio": long[name] / max(short[name], 1e-3) for name in long})


def test_empty_cells(benchmark, figures):
    case = {"size": [20, 50, 1000, 3], "iterations": 10, **ROBUST}
    cases = [case | {"gaps": share} for share in (0, 0.9, 0.97)]
    full, *sparse = (found["seconds"] for found in benchmark.pedantic(costs, cases, rounds=1))
    figures(a_tenth_seen=sparse[0] / full, a_thirtieth_seen=sparse[1] / full)


@pytest.mark.large
def test_the_guard_is_an_upper_bound(benchmark, figures):
    found = benchmark.pedantic(costs, [case | {"iterations": 3} for case in GRID], rounds=1)
    shares = [case["gb"] / case["estimated_gb"] for case in found]
    figures(
        shares=np.round(shares, 2),
        wide=found[0],
        many=found[-1],
        least_share=min(shares),
        greatest_share=max(shares),
    )
    assert max(shares) < 1
    assert found[0]["estimated_gb"] < 2
    assert found[-1]["estimated_gb"] < 2.5


def cohort(folder, scores=True):
    """Subject, time and biomarkers; as normal scores, unless they are counts."""
    visits = pd.read_csv(folder / "visits.csv.gz", dtype={"subject": str})
    blocks = json.loads((folder / "columns.json").read_text())["blocks"]
    values = visits[[name for block in blocks.values() for name in block]].dropna(how="all")
    if scores:
        values = ((values.rank() - 0.5) / values.count()).apply(norm.ppf)
    return visits[["subject", "time"]].join(values, how="inner").reset_index(drop=True)


def hold_out(visits, k, cells=False, **options):
    """A fit without three visits of each subject, or a twentieth of the `cells`, and its errors."""
    if cells:
        hidden = np.random.default_rng(0).random(visits.shape) < 0.05
        hidden[:, :2] = False
        train, test = visits.mask(hidden), visits.iloc[:, :2].join(visits.where(hidden).iloc[:, 2:])
        test = test[test.count(axis=1) > 2]
    else:
        test = visits.groupby("subject").sample(3, random_state=0)
        train = visits.drop(test.index)
    study, began = omics.as_study(train), time.monotonic()
    fit, seconds, gb = measured(lambda: quiet_fit(study, k, **ROBUST, **options))
    wall, names = time.monotonic() - began, list(fit.study.biomarkers)
    test = test[test["subject"].isin(test["subject"].unique()[:_SCORED_SUBJECTS])]
    found, values = fit.predict(test[["subject", "time"]]), test[names].to_numpy()
    lines, by_subject = np.zeros(values.shape), train.sort_values("time").groupby("subject")
    for row, g in np.argwhere(seen := ~np.isnan(values)):
        own = by_subject.get_group(test["subject"].iloc[row])[["time", names[g]]].dropna()
        lines[row, g] = np.interp(test["time"].iloc[row], *own.to_numpy().T) if len(own) else 0.0
    return fit, {
        "seconds": seconds,
        "wall_seconds": wall,
        "gb": gb,
        "iterations": fit.trace.sizes["iteration"],
        "converged": bool(fit.diagnostics()["engine_converged"]),
        "error": np.abs(found["estimate"].to_numpy() - values)[seen].mean(),
        "interpolation": np.abs(lines - values)[seen].mean(),
        "coverage": ((found["lower"] <= values) & (values <= found["upper"]))
        .to_numpy()[seen]
        .mean(),
    }


def beside_exact(visits, k):
    """By default, and with the narrowest cliques, as if the study were large."""
    exact, found = hold_out(visits, k, exact=True), {}
    for name, affordable in (("default", widths._AFFORDABLE), ("narrow", 0)):
        with mock.patch.object(widths, "_AFFORDABLE", affordable):
            fit, scores = hold_out(visits, k)
        found[f"{name}_given"] = (fit.settings["approximation"]["cliques"] or {}).get("given")
        found |= {f"{name}_{key}": x for key, x in differences(fit, scores, *exact).items()}
    return found


def differences(cut, ours, exact, theirs):
    loadings = [fit.loadings(standardized=True)["estimate"].to_numpy() for fit in (cut, exact)]
    own, other = (fit.cross_correlation()["estimate"].to_numpy() for fit in (cut, exact))
    order, sign = match(*loadings)
    return {
        "congruence": congruence(*loadings).min(),
        "correlation_gap": np.abs(own[np.ix_(order, order)] * np.outer(sign, sign) - other).max(),
        "error_ratio": ours["error"] / theirs["error"],
        "coverage": ours["coverage"],
        "time_ratio": ours["seconds"] / theirs["seconds"],
    }


@pytest.mark.parametrize(
    ("name", "n"),
    [("simulated", 15), ("simulated", 60), ("moving_pictures", 16), ("icu", 40), ("icu", 150)],
)
def test_beside_the_exact_fit(benchmark, figures, reference_data, name, n):
    if name == "simulated":
        design = Design(
            n_biomarkers=20,
            n_factors=3,
            visits=RandomVisits(counts=[55], span=100),
            correlation=0.4,
        )
        visits = dfa4sil.simulate(design, n_subjects=n, seed=1)[0].to_dataframe()
    elif name == "icu":
        visits = cohort(reference_data / "clinical/icu")
        sizes = visits.groupby("subject", sort=False).size()
        visits = visits[visits["subject"].isin(sizes.index[sizes.between(50, 60)][:n])]
        visits = visits.loc[:, visits.count() >= 60]
    else:
        # The 20 commonest genera, with the first two stretches of 55 visits of each site.
        visits = cohort(reference_data / "omics/moving_pictures", scores=False)
        counts = visits.iloc[:, 2:]
        shares = (counts[(counts > 0).mean().nlargest(20).index] + 0.5).div(counts.sum(axis=1), 0)
        visits = visits.iloc[:, :2].join(np.log(shares)).sort_values(["subject", "time"])
        stretch = visits.groupby("subject").cumcount() // 55
        visits = visits.assign(subject=visits["subject"] + stretch.astype(str))[stretch < 2]
        visits["time"] -= visits.groupby("subject")["time"].transform("min")
    figures(**benchmark.pedantic(beside_exact, (visits, 3), rounds=1))


@pytest.mark.parametrize("subjects", [50, pytest.param(None, marks=pytest.mark.large)])
def test_icu(benchmark, figures, reference_data, subjects):
    visits = cohort(reference_data / "clinical/icu")
    visits = visits[visits["subject"].isin(visits["subject"].unique()[:subjects])]
    found = benchmark.pedantic(hold_out, (visits, 8, True), rounds=1)[1]
    figures(**found, error_ratio=found["error"] / found["interpolation"])
    assert found["error"] < 0.75 * found["interpolation"]


@pytest.mark.large
def test_moving_pictures(benchmark, figures, reference_data):
    study = omics.as_study(cohort(reference_data / "omics/moving_pictures", scores=False))
    fit = benchmark.pedantic(quiet_fit, (study, 4), {"likelihood": "counts", **ROBUST}, rounds=1)
    figures(iterations=fit.trace.sizes["iteration"])
    assert fit.diagnostics()["engine_converged"]


@pytest.mark.large
def test_ten_factors(benchmark, figures, reference_data):
    def seconds(visits):
        study, began = omics.as_study(visits), time.process_time()
        quiet_fit(study, 10, workers=1, **ROBUST)
        return time.process_time() - began

    radboud = seconds(omics.table("radboud"))
    cdisc = benchmark.pedantic(seconds, (cohort(reference_data / "clinical/cdisc"),), rounds=1)
    figures(cdisc_seconds=cdisc, ratio=cdisc / radboud)
