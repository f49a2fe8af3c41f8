"""Do `associate`, `group_trajectories` and the doubts about time keep their error rates?"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import dfa4sil
import false_claims as claims
import omics
from dfa4sil.analysis import associate, group_trajectories, mean_trajectories
from dfa4sil_plugins.means import Trend
from support import quiet_fit, with_columns

ROBUST = {"preset": "robust", "resamples": 0, "workers": 1}
GROUP = {"breda": "icu", "radboud": "icu", "ibd": "diagnosis"}
TIMES = [2, 8, 15, 22, 28]


def fitted(cohort, seed, **options):
    """A fit, and the matrix that turns its factors into the true ones."""
    table, loadings = cohort(seed)
    fit = quiet_fit(claims.as_study(table), 2, **ROBUST | options).align_to(loadings)
    return fit, np.linalg.pinv(loadings) @ fit.loadings()["estimate"].to_numpy()


def raised(fit):
    kinds = [doubt.kind for doubt in fit.doubts]
    return {f"doubt: {kind}": kind in kinds for kind in ("time_pattern", "informative_visits")}


def significant(found, term):
    return (found.tests.query("term == @term")["p"] < 0.05).mean()


def inert_drug(seed, **options):
    fit, turn = fitted(claims.inert_drug, seed, adjust="drug", **options)
    effects, means = fit.effects(), mean_trajectories(fit, times=claims.DAYS)["estimate"]
    course = means.to_numpy()[0] @ turn.T
    return {
        "effects significant": float(((effects["lower"] > 0) | (effects["upper"] < 0)).mean()),
        "associate significant": significant(associate(fit, "drug", "biomarkers"), "drug"),
        "peak, truly 3": np.mean(course.max(axis=0) - course[0]),
        **raised(fit),
    }


def stiff_trend(seed, **options):
    return inert_drug(seed, mean=Trend(size=5), **options)


def older_arm(seed, **options):
    fit, turn = fitted(claims.older_arm, seed, **options)
    true = np.linalg.solve(turn, [1, 0])
    curve = group_trajectories(fit, "arm", TIMES, adjust="age", follow_up=None).sel(group="b")
    rows = associate(fit, "arm + age").coefficients.query("term == 'arm'")
    inside = [
        (curve[f"difference_{kind}lower"] < true) & (curve[f"difference_{kind}upper"] > true)
        for kind in ("", "band_")
    ]
    return {
        "curve, truly 1": (turn @ curve["difference"].mean("time").to_numpy())[0],
        "intervals cover": float(inside[0].mean()),
        "bands cover": float(inside[1].all("time").mean()),
        "coefficient, truly 1": (turn @ rows["estimate"])[0],
        "coefficients cover": ((rows["lower"] < true) & (true < rows["upper"])).mean(),
        **raised(fit),
    }


def families(seed, **options):
    fit = fitted(claims.families, seed, cluster="family", **options)[0]
    curve = group_trajectories(fit, "arm", TIMES, follow_up=None).sel(group="b")
    apart = (curve["difference_lower"] > 0) | (curve["difference_upper"] < 0)
    factors = associate(fit, "arm * time")
    return {
        "intervals": float(apart.mean()),
        "bands": float((curve["p"] < 0.05).mean()),
        "factors: arm": significant(factors, "arm"),
        "factors: arm:time": significant(factors, "arm:time"),
        "biomarkers": significant(associate(fit, "arm", "biomarkers"), "arm"),
        **raised(fit),
    }


def seen_when_ill(seed, **options):
    return raised(fitted(claims.seen_when_ill, seed, **options)[0])


def real_study(name, subjects=None, seed=0):
    """A cohort with its covariates, or so many of the subjects in its two largest groups."""
    visits, group = omics.table(name), GROUP[name]
    path = Path(os.environ["DFA4SIL_REFERENCE_DATA"]) / "omics" / name / "visits.csv.gz"
    by_visit = ["calprotectin"] * (name == "ibd")
    columns = ["subject", "time", group, "age", *by_visit]
    visits = visits.merge(pd.read_csv(path, usecols=columns, dtype={"subject": str}))
    if subjects:
        groups = visits.groupby("subject")[group].first().dropna()
        groups = groups[groups.isin(groups.value_counts().index[:2])]
        chosen = groups.groupby(groups).sample(subjects // 2, random_state=seed).index
        visits = visits[visits["subject"].isin(chosen)]
        visits = visits.loc[:, visits.nunique() > 1]
    names = {"covariates": [group, "age"], "visit_covariates": by_visit}
    return dfa4sil.read_study(visits, subject="subject", time="time", **names)


def shuffled(name, shuffles, subjects=None, seed=0, **options):
    """The share of p-values under 0.05 with the subjects' covariates shuffled, in one fit."""
    study, rng = real_study(name, subjects, seed), np.random.default_rng(seed)
    fit, rows = quiet_fit(study, 3 if subjects else omics.FACTORS[name], **ROBUST | options), []
    for i in range(shuffles):
        labels = study.covariates.iloc[rng.permutation(study.n_subjects)]
        again = with_columns(fit, group=labels[GROUP[name]].array, age=labels["age"].array)
        # A shuffle gives many more p-values for biomarkers, and takes longer.
        for on in ("factors", "biomarkers")[: 1 + (i % 4 == 0)]:
            try:
                rows.append(associate(again, "group * time + age", on).tests.assign(on=on))
            except dfa4sil.Dfa4silError:
                continue  # one of two small groups was never seen late
    tests = pd.concat(rows).query("term != 'time'").dropna(subset="p")
    return (tests["p"] < 0.05).groupby([tests["on"], tests["term"]]).mean()


def mixed_models(every):
    """Discoveries in ibd, beside one random-intercept model for each metabolite."""
    import statsmodels.api as sm

    fit = quiet_fit(real_study("ibd"), 5, preset="robust", workers=1)
    study, formula = fit.study, "diagnosis + np.log(calprotectin) + age"
    table, terms = study.covariates_by_visit.reset_index(), formula.split(" + ")[:2]
    table["time"], names = study.times, study.biomarkers[::every]
    associate(fit, formula)
    for own_time, their_time in (("", ""), (" + time", " + cr(time, 3, constraints='center')")):
        began = time.process_time()
        ours = associate(fit, formula + own_time, "biomarkers").tests
        middle, theirs = time.process_time(), []
        for column in study.values.T[::every]:
            rows = table.assign(y=column).dropna()
            model = sm.MixedLM.from_formula(f"y ~ {formula}{their_time}", rows, groups="subject")
            model = model.fit()
            each = np.eye(len(model.params))
            tests = [each[model.params.index.str.startswith(term)] for term in terms]
            theirs.append([model.wald_test(test, scalar=True).pvalue for test in tests])
        seconds = (time.process_time() - middle) * every
        print(f"{formula}{own_time}: {seconds:.0f} s against our {middle - began:.2f} s")
        for term, p in zip(terms, np.transpose(theirs), strict=True):
            own = ours[(ours["term"] == term) & ours["response"].isin(names)]["p"]
            q = false_discovery_control(np.nan_to_num([own, p], nan=1), axis=1)
            print(f"  {term}: associate and mixed models {(q < 0.05).sum(axis=1)} of {len(names)}")


def main():
    simulated = {
        f.__name__: f for f in (inert_drug, stiff_trend, older_arm, families, seen_when_ill)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=[*simulated, "shuffled", "small", "mixed"])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="for mixed: every nth metabolite")
    given = parser.parse_args()
    options = {"resamples": given.resamples}
    warnings.simplefilter("ignore")
    for part in given.parts:
        print(f"## {part}", flush=True)
        if part == "mixed":
            mixed_models(given.every)
            continue
        if part == "shuffled":
            found = pd.DataFrame(
                {name: shuffled(name, given.replicates, **options) for name in GROUP}
            )
        elif part == "small":
            size = given.replicates // 4
            each = {n: [shuffled(n, size, 20, s, **options) for s in range(4)] for n in GROUP}
            found = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in each.items()})
        else:
            seeds = range(given.seed, given.seed + given.replicates)
            rows = pd.DataFrame([simulated[part](s, **options) for s in seeds], dtype=float)
            found = rows.agg(["mean", "sem"]).T
        print(found.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
