"""The real omics cohorts of the reference data, and how well their factors replicate."""

import json
import os
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import dfa4sil
import one_gp
from dfa4sil.model.factors.labels import congruence, match, unit_columns
from dfa4sil.model.halves import halves
from support import quiet_fit

FACTORS = {"breda": 4, "radboud": 5, "ibd": 5, "infant": 4, "labour": 5}
BLOCK = {"infant": "metabolite", "labour": "protein"}
LOGGED = ("ibd", "infant")


def table(name):
    """Biomarkers seen at most visits, and visits with 30% of them. 0 is half the least value."""
    folder = Path(os.environ["DFA4SIL_REFERENCE_DATA"]) / "omics" / name
    visits = pd.read_csv(folder / "visits.csv.gz", dtype={"subject": str}, low_memory=False)
    blocks = json.loads((folder / "columns.json").read_text())["blocks"]
    columns = [c for block in blocks if block == BLOCK.get(name, block) for c in blocks[block]]
    values = visits[columns].astype(float)
    if name in LOGGED:
        values = values.loc[:, values.max() > 0]
        values = np.log(values.clip(lower=values.where(values > 0).min() / 2, axis=1))
    values = values.loc[:, (values.count() > len(values) / 2) & (values.nunique() > 1)]
    seen = values.count(axis=1) > 0.3 * values.shape[1]
    return visits[["subject", "time"]].join(values)[seen].reset_index(drop=True)


def as_study(visits):
    return dfa4sil.read_study(visits, subject="subject", time="time")


def two_halves(visits, seed):
    """Two studies with no subject in common, on the biomarkers that vary in both."""
    sizes = visits.groupby("subject").size()
    members = halves(sizes.to_numpy(), 1, np.random.default_rng(seed))[0]
    parts = [visits[visits["subject"].isin(sizes.index[half])] for half in members]
    poor = [(part.count() <= 10) | (part.nunique() < 2) for part in parts]
    return [as_study(part.loc[:, ~(poor[0] | poor[1])]) for part in parts]


@attrs.frozen
class Agreement:
    """Of two fits. `congruence` is by factor of the first, and `order` its partners."""

    congruence: np.ndarray
    order: np.ndarray
    disagreement: float

    @classmethod
    def of(cls, first, second):
        a, b = (fit.loadings(standardized=True) for fit in (first, second))
        x, y = a["estimate"].to_numpy(), b["estimate"].to_numpy()
        order, sign = match(unit_columns(y), unit_columns(x))
        reach = [(one["upper"] - one["lower"]).to_numpy() / 2 for one in (a, b)]
        y = y[:, order] * sign
        apart = (x - y) ** 2 > reach[0] ** 2 + reach[1][:, order] ** 2
        return cls(congruence(y, x), order, apart[(abs(x) > 0.1) | (abs(y) > 0.1)].mean())


def hide_a_visit(visits, seed):
    """A study, and one visit of each subject who has three or more."""
    hidden = visits.groupby("subject").filter(lambda rows: len(rows) >= 3)
    hidden = hidden.groupby("subject").sample(random_state=seed)
    return visits.drop(hidden.index), hidden


def scores(fit, test, baseline=False):
    """The error in SDs and the coverage, on about 60 biomarkers. Then that of one GP for each."""
    train = fit.study.to_dataframe()
    names = list(fit.study.biomarkers[:: max(1, fit.study.n_biomarkers // 60)])
    found, true = fit.predict(test).sel(biomarker=names), test[names].to_numpy()
    seen, sd = ~np.isnan(true), train[names].std().to_numpy()
    inside = (found["lower"].to_numpy() <= true) & (true <= found["upper"].to_numpy())
    figures = [(abs(found["estimate"].to_numpy() - true) / sd)[seen].mean(), inside[seen].mean()]
    if baseline:
        theirs = np.transpose([one_gp.predict(train, test, one) for one in names])
        figures.append((abs(theirs - true) / sd)[seen].mean())
    return figures


def hold_out(name, seed, **options):
    train, test = hide_a_visit(table(name), seed)
    return scores(quiet_fit(as_study(train), FACTORS[name], **options), test, baseline=True)
