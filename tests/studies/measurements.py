"""Limits, outliers, counts, views and batches, on simulated studies and on real cohorts.

Name the parts to run. The real ones need DFA4SIL_REFERENCE_DATA, and `views` needs mofapy2.
"""

import argparse
import contextlib
import io
import json
import os
import subprocess
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from scipy.stats import rankdata

import dfa4sil
import measured
import one_gp
from dfa4sil import analysis
from dfa4sil.results import prediction
from dfa4sil_plugins.likelihoods import Counts
from support import quiet_fit

MODELS = {
    "paper": {},
    "variational": {"engine": "variational"},
    "robust": {"preset": "robust", "resamples": 0},
}


def cohort(name):
    """Each block of a cohort as a view."""
    folder = Path(os.environ["DFA4SIL_REFERENCE_DATA"]) / "omics" / name
    table, about = (
        pd.read_csv(folder / "visits.csv.gz"),
        json.loads((folder / "columns.json").read_text()),
    )
    options = {"subject": "subject", "time": "time", "covariates": about["subject_level"]}
    return {
        view: dfa4sil.read_study(
            table, biomarkers=[n for n in names if table[n].std() > 0], **options
        )
        for view, names in about["blocks"].items()
    }


def limits(fit, given):
    (whole,) = cohort("breda").values()
    study, reference = measured.lowest_censored(whole), fit(whole, 4)
    ways = {
        "censored": study,
        "set to the limit": attrs.evolve(study, censored=None),
        "left missing": attrs.evolve(study, values=np.where(study.censored, np.nan, study.values)),
    }
    for name, one in ways.items():
        result = fit(one, 4)
        sizes = (
            measured.relative_size(result, reference),
            measured.relative_length(result, reference),
        )
        print("  {}: {:.3f} factor by factor, {:.3f} in any rotation".format(name, *sizes))


def outliers(fit, given):
    squares, found = [], []
    for seed in range(given.replicates):
        clean, truth = dfa4sil.simulate(measured.two_factors(), seed=seed)
        fits = [fit(clean, 2), fit(clean, 2, likelihood="student_t")]
        found.append([measured.listed(fits[1]).mean()])
        for unit in (None, 0.5):
            dirty, wild = measured.with_outliers(clean, seed, unit)
            fits += [fit(dirty, 2), fit(dirty, 2, likelihood="student_t")]
            found[-1].append(measured.listed(fits[-1])[wild].mean())
        squares.append([measured.loading_error(one, truth) ** 2 for one in fits])
    ratios, shares = np.sqrt(np.mean(squares, 0) / np.mean(squares, 0)[0]), np.mean(found, 0)
    for j, name in enumerate(("clean", "off by the biomarker's SD", "off by the noise's SD")):
        gaussian, heavy = ratios[2 * j : 2 * j + 2]
        print(
            f"  {name}: error {gaussian:.3f} Gaussian, {heavy:.3f} Student-t; lists {shares[j]:.4f}"
        )


def counts(fit, given):
    rows = []
    for seed in range(given.replicates):
        study, truth = dfa4sil.simulate(measured.sparse_counts(), seed=seed)
        study = study.select(biomarkers=study.values.any(axis=0))
        study = attrs.evolve(
            study, values=np.where(study.values.any(1)[:, None], study.values, np.nan)
        )
        true = truth.loadings.sel(biomarker=list(study.biomarkers)).to_numpy()
        fits = [fit(study, 2, likelihood=one) for one in (Counts(depth="depth"), "counts")]
        row = [np.mean(study.values == 0)]
        for one in (*fits, fit(study.transform("clr"), 2)):
            found = one.align_to(true - true.mean(axis=0)).loadings()["estimate"].to_numpy()
            # Only contrasts between parts of a whole can be known from their shares.
            ours, theirs = found - found.mean(axis=0), true - true.mean(axis=0)
            row += [
                np.sqrt(np.mean((ours - theirs) ** 2)),
                np.corrcoef(ours.ravel(), theirs.ravel())[0, 1],
            ]
        rows.append(row)
    zeros, *scores = np.mean(rows, axis=0)
    print(f"  {zeros:.0%} zeros")
    for j, name in enumerate(("counts, known depth", "counts, total as depth", "clr")):
        print(f"  {name}: error {scores[2 * j]:.3f}, correlation {scores[2 * j + 1]:.3f}")


def told_apart(scores, groups):
    """The accuracy and AUC of linear discriminant analysis, with each subject left out in turn."""
    odds = np.empty(len(groups))
    for i in range(len(groups)):
        x, y = np.delete(scores, i, axis=0), np.delete(groups, i)
        means = np.array([x[~y].mean(axis=0), x[y].mean(axis=0)])
        direction = np.linalg.solve(np.cov((x - means[y.astype(int)]).T), means[1] - means[0])
        odds[i] = (scores[i] - means.mean(axis=0)) @ direction + np.log(y.sum() / (~y).sum())
    auc = (rankdata(odds)[groups].mean() - (groups.sum() + 1) / 2) / (~groups).sum()
    return f"accuracy {np.mean((odds > 0) == groups):.3f}, AUC {auc:.3f}"


def genera(fit, given):
    study, rng = cohort("infant")["genus"].drop_sparse_visits(), np.random.default_rng(0)
    hidden = np.array(
        [
            rng.integers(*ends)
            for ends in zip(study.offsets, study.offsets[1:], strict=False)
            if np.ptp(ends) > 2
        ]
    )
    train = study._take(np.delete(np.arange(study.n_visits), hidden))
    at, values = study.to_dataframe().iloc[hidden, :2], study.values[hidden]
    result, depth = fit(train, 4, likelihood="counts"), values.sum(axis=1)
    for level in (0.8, 0.95):
        found = result.predict(at.assign(depth=depth), level=level)
        lower, upper = found["lower"].to_numpy(), found["upper"].to_numpy()
        inside, common = (lower <= values) & (values <= upper), np.median(train.values, axis=0) >= 5
        print(
            f"  {level:.0%} intervals hold {inside.mean():.3f}; "
            f"{inside[:, common].mean():.3f} for {common.sum()} common genera"
        )
    # An interval of whole numbers must hold more than its level, so ties are broken at random.
    asked = pd.Index(train.subjects).get_indexer(at["subject"].astype(str)), study.times[hidden]
    levels, ranks = (np.arange(40) + 0.5) / 40, np.empty(values.shape)
    for rows, forecast in prediction.forecasts(
        result._draws, result._cohort, *asked, (study, hidden)
    ):
        grid = forecast.quantiles(levels)
        below, ties = (grid < values[rows]).sum(axis=0), (grid == values[rows]).sum(axis=0)
        ranks[rows] = (below + rng.random(ties.shape) * ties) / len(levels)
    print(
        "  with ties broken: "
        + ", ".join(f"{np.mean(np.abs(ranks - 0.5) <= x / 2):.3f}" for x in (0.8, 0.95))
    )


def diets(fit, given):
    study = cohort("infant")["genus"].drop_sparse_visits()
    # TEMPTED takes no subject with one visit.
    study = study.select(subjects=np.diff(study.offsets) > 1)
    diet = study.covariates["diet"]
    groups = (diet == "Breast milk").to_numpy()
    table = analysis.subject_summaries(
        fit(study, 2, likelihood="counts", draws=20),
        window=(study.times.min(), study.times.max()),
        draws=10,
    )
    print(
        "  two factors:", told_apart(table[["factor1_level", "factor2_level"]].to_numpy(), groups)
    )
    means = pd.DataFrame(study.transform("clr").values).groupby(study.visit_subjects).mean()
    print(
        "  principal components:", told_apart(np.linalg.svd(means - means.mean())[0][:, :2], groups)
    )
    if given.gemelli:
        text = study.to_dataframe()[["subject", "time", *study.biomarkers]].to_csv(index=False)
        command = [given.gemelli, str(Path(__file__).with_name("tempted_scores.py"))]
        done = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True)
        scores = pd.read_csv(io.StringIO(done.stdout), index_col=0).rename(str)
        print("  TEMPTED:", told_apart(scores.loc[list(study.subjects)].to_numpy(), groups))


def mofa(study, k):
    """Every value as MOFA fills it in, with the visits as its samples."""
    from mofapy2.run.entry_point import entry_point

    centre, spread = np.nanmean(study.values, axis=0), np.nanstd(study.values, axis=0)
    values = (study.values - centre) / spread
    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_matrix([[values[:, study._columns(view)]] for view in study.views])
        model.set_model_options(factors=k)
        model.set_train_options(seed=1)
        model.build()
        model.run()
    found = model.model.getExpectations()
    return centre + spread * (found["Z"]["E"] @ np.vstack([w["E"] for w in found["W"]]).T)


def views(fit, given):
    whole, errors = dfa4sil.join(cohort("radboud")), {}
    for seed, (view, names) in enumerate(whole.views.items()):
        columns, values = whole._columns(view), whole.values.copy()
        rows = np.flatnonzero(np.random.default_rng(seed).random(whole.n_visits) < 0.2)
        values[np.ix_(rows, columns)] = np.nan
        study = attrs.evolve(whole, values=values)
        table = study.to_dataframe()
        at = table.iloc[rows, :2]
        guesses = {"one GP": np.transpose([one_gp.predict(table, at, name) for name in names])}
        for k in given.factors:
            guesses[f"k = {k}"] = (
                fit(study, k, draws=20).predict(at)["estimate"].to_numpy()[:, columns]
            )
            guesses[f"MOFA, k = {k}"] = mofa(study, k)[np.ix_(rows, columns)]
        for name, guess in guesses.items():
            gaps = np.abs(guess - whole.values[np.ix_(rows, columns)]) / np.nanstd(
                values[:, columns], 0
            )
            errors.setdefault(name, {})[view] = np.nanmean(gaps)
        print(
            f"  {view}:",
            {name: round(float(own[view]), 3) for name, own in errors.items()},
            flush=True,
        )
    table = pd.DataFrame(errors).T
    table["mean"] = table.mean(axis=1)
    print(table.assign(gain=1 - table["mean"] / table["mean"].iloc[0]).round(3))


def labour(fit, given):
    study = dfa4sil.join(cohort("labour"))
    for k in given.factors:
        result = fit(study, k, resamples=10, draws=40)
        asked = study.visit_subjects, study.times, "factors", np.array([0.5])
        at_visits = prediction.predict(result._draws, result._cohort, *asked)[0]
        table = result.stability()[["congruence", "stable"]].to_dataframe()
        table["with time"] = [np.corrcoef(factor, study.times)[0, 1] for factor in at_visits.T]
        table["led by"] = abs(result.loadings(standardized=True)["estimate"]).idxmax("biomarker")
        shares = analysis.variance_by_view(result)["estimate"].to_pandas()
        print(table.join(shares).round(3).to_string(), flush=True)


def batches(fit, given):
    rows = []
    for seed in range(given.replicates):
        clean, _ = dfa4sil.simulate(measured.two_factors(), seed=seed)
        study, effects = measured.with_plates(clean, seed)
        fits = [fit(study, 3), fit(study, 3, adjust="plate")]
        found = fits[1].effects()
        late, whole = measured.late_assays(seed)
        rows.append(
            [
                *(measured.plate_share(one) for one in fits),
                float(((found["lower"] < effects) & (effects < found["upper"])).mean()),
                *measured.late_errors(fit(late, 2), whole),
            ]
        )
    print(
        "  most of a factor that plates explain: {:.3f}, and {:.3f} adjusted; effects covered "
        "{:.3f}\n  late assays: bias {:.3f}, intercept SD {:.2f}".format(*np.mean(rows, axis=0))
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (limits, outliers, counts, genera, diets, views, labour, batches)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["robust"])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--factors", nargs="+", type=int, default=[10, 15])
    parser.add_argument("--gemelli", help="a Python that has gemelli, to run TEMPTED")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
    for part in arguments.parts:
        for model in arguments.models:
            print(f"{part}, {model}", flush=True)
            shared = MODELS[model] | {"workers": 1}
            parts[part](
                lambda study, k, shared=shared, **own: quiet_fit(study, k, **shared | own),
                arguments,
            )
