"""`predictor` on real omics, beside scikit-learn's ridge regression and lasso."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dfa4sil
import omics
from events import quietly, robust_fit


def with_icu(name):
    path = Path(os.environ["DFA4SIL_REFERENCE_DATA"]) / "omics" / name / "visits.csv.gz"
    icu = pd.read_csv(path, usecols=["subject", "icu"]).groupby("subject")["icu"].first()
    table = omics.table(name)
    table["time"] -= table.groupby("subject")["time"].transform("min")
    return table.assign(icu=table["subject"].map(icu))


def hospitals():
    """Learn intensive care from one hospital's first samples, and predict it in the other."""
    tables = {name: with_icu(name) for name in ("breda", "radboud")}
    shared = tables["breda"].columns.intersection(tables["radboud"].columns)
    proteins = shared.drop(["subject", "time", "icu"])
    for names in (("breda", "radboud"), ("radboud", "breda")):
        train, test = (
            dfa4sil.read_study(
                tables[n][shared], subject="subject", time="time", covariates=["icu"]
            )
            for n in names
        )
        found = dfa4sil.analysis.predictor(robust_fit(train, 4), "icu", until=0).validate(test)
        first, other = (tables[name].query("time == 0").dropna(subset="icu") for name in names)
        x, z = (part[proteins].fillna(first[proteins].mean()) for part in (first, other))
        ridge = LogisticRegressionCV(Cs=20, scoring="neg_log_loss", max_iter=1000)
        ridge = make_pipeline(StandardScaler(), ridge).fit(x, first["icu"])
        print(f"\n{' to '.join(names)}\n{found}")
        auc = roc_auc_score(other["icu"], ridge.decision_function(z))
        print(f"scikit-learn's ridge: AUC {auc:.3f}", flush=True)


def labour(seed):
    """Days to labour from one visit's proteins, in five folds of women."""
    table = omics.table("labour")
    model = dfa4sil.analysis.predictor(robust_fit(omics.as_study(table), 5), "time")
    found = model.validate(seed=seed, workers=1)
    fold = table["subject"].map(found.predictions.groupby("subject")["fold"].first())
    x, errors = table.iloc[:, 2:], []
    for held in fold.unique():
        train = fold != held
        inner = list(GroupKFold(5).split(x[train], groups=table["subject"][train]))
        lasso = make_pipeline(StandardScaler(), LassoCV(cv=inner, alphas=30, eps=0.01, tol=1e-3))
        lasso.fit(x[train], table["time"][train])
        errors += list(lasso.predict(x[~train]) - table["time"][~train])
    print(f"\n{model}\n{found}")
    mae, rmse = np.abs(errors).mean(), np.sqrt(np.mean(np.square(errors)))
    print(f"The lasso: MAE {mae:.2f}, RMSE {rmse:.2f}")


if __name__ == "__main__":
    with quietly():
        hospitals()
        for seed in range(4):
            labour(seed)
