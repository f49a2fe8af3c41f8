"""Scoring an outcome model on subjects that it never saw, always beside a simple baseline."""

import warnings
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.analysis.outcomes import histories, measures
from dfa4sil.analysis.outcomes.events import duration
from dfa4sil.analysis.outcomes.model import OutcomeModel
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference.checkpoint import Checkpoint
from dfa4sil.interfaces import Array, Integers
from dfa4sil.refits.folds import Fold, Folds
from dfa4sil.refits.route import Runner, refit
from dfa4sil.refits.same_settings import same_settings
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.executors import check_executor
from dfa4sil.runtime.markup import folded, view
from dfa4sil.runtime.progress import Progress
from dfa4sil.settings import Settings
from dfa4sil.study import Study
from dfa4sil.study.clusters import cluster_codes
from dfa4sil.study.wording import count, warn

_BOOTSTRAPS, _CELLS_AT_ONCE = 400, 2_000_000
_MODELS = ("estimate", "baseline")
# For each measure of accuracy, its name and the direction that is better.
_ACCURACY = {"auc": ("AUC", 1), "brier": ("Brier score", -1), "mae": ("mean absolute error", -1)}
_IDEAL = {"observed_to_expected": 1.0, "bias": 0.0, "calibration_slope": 1.0}
_CALIBRATION_GROUPS = 5


@attrs.frozen(eq=False, repr=False)
class Validation:
    """How well a model predicts subjects that it never saw. `print` gives the findings.

    Intervals are from a bootstrap of the scored subjects, or of their clusters.

    Attributes:
        outcome: What was predicted.
        design: How it was scored, in words.
        measures: `auc`, `brier` and `observed_to_expected`, or for a number `mae`, `rmse` and
            `bias`, and then `calibration_slope`, as means over any landmarks. The columns are
            `estimate`, `lower` and `upper`, and the same for the `baseline` and the `difference`.
        by_landmark: That table for each landmark `at`. A predictor has none.
        calibration: For the "model" and the "baseline", in fifths of their predictions, the mean
            `predicted` and the `observed`, with `lower` and `upper`.
        predictions: One row for each subject, and landmark or visit: the outcome, the model's
            `estimate` and the `baseline`'s.
        verdict: Whether the model does better than the baseline, in words.
        notes: What was left out or doubted.
        horizon: That of the risks, for a survival model.
    """

    outcome: str
    design: str
    measures: pd.DataFrame
    by_landmark: pd.DataFrame | None
    calibration: pd.DataFrame
    predictions: pd.DataFrame
    verdict: str
    notes: list[str]
    horizon: float | None

    def _table(self) -> pd.DataFrame:
        """The measures as text, with their intervals."""

        def cells(name: str, prefix: str) -> list[str]:
            rows = self.measures[[name, f"{prefix}lower", f"{prefix}upper"]].to_numpy()
            return ["{:.3f} ({:.3f} to {:.3f})".format(*row) for row in rows]

        columns = {"model": cells("estimate", "")}
        columns |= {name: cells(name, f"{name}_") for name in ("baseline", "difference")}
        return pd.DataFrame(columns, list(self.measures.index))

    def __repr__(self) -> str:
        lines = [
            f"Validation of {self.outcome}",
            self.design,
            self._table().to_string(),
            self.verdict,
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        return view(title, [folded("Summary", lines, shown=True)])


def validate(
    model: Any,
    study: Study | None,
    asked: dict[str, Any],
    strata: Integers | None,
    notes: list[str],
    folds: int,
    seed: int | None,
    level: float,
    running: dict[str, Any],
) -> Validation:
    """Score `model` on `study`, or else in folds over which each code of `strata` is spread."""
    probabilities(level)
    check_executor(running["executor"], running["workers"])
    fit = model.fit
    seed = int(fit.settings["seed"]) if seed is None else check_count("seed", seed, 0)
    if study is None:
        settings = same_settings(fit, seed=seed, **running)
        dealt = Folds.of(fit.study, folds, [settings], strata=strata)
        tasks = {
            str(f): (type(model), model.settings, part, settings.for_refit(own), asked)
            for f, (part, own) in enumerate(zip(dealt.parts, dealt.seeds, strict=True))
        }
        with Progress(settings.progress) as bar:
            found = Runner(settings, Checkpoint(None), bar).run(
                "Folds", in_a_fold, tasks, short=True
            )
        parts = [pd.DataFrame(part).assign(fold=int(f) + 1) for f, part in found.items()]
        table, notes = pd.concat([part for part in parts if len(part)]), [*notes, *dealt.doubts]
        how = f"{len(tasks)}-fold cross-validation"
    else:
        table, how = model._held_out(study, **asked), "Another cohort"
        notes = [*notes, *_overlap(fit.study, study)]
        if seen := histories.visible(fit, study, np.full(study.n_subjects, np.inf)):
            notes += histories.check_range(fit, seen, model.settings["adjust"])
    scored = study or fit.study
    places = pd.Index(scored.subjects).get_indexer(table["subject"])
    order = np.argsort(places, kind="stable")
    table, places = table.iloc[order].reset_index(drop=True), places[order]
    name = fit.settings.get("cluster")
    clusters = cluster_codes(scored, name if name in scored.covariates else None)
    units = pd.factorize(places if clusters is None else clusters[places])[0]

    design = f"{how}, on {count(len(set(places)), 'subject')}"
    if asked:
        design += f", of the risk within {duration(scored, asked['horizon'])} from the landmark"
        design += f"{'s' * (len(asked['at']) > 1)} {', '.join(f'{s:g}' for s in asked['at'])}"
    design += f". The baseline is ridge regression on last values. Intervals are {level:.0%}."
    numeric = not asked and not model.settings["case"]
    scorer = _Scorer(table, units, asked.get("horizon"), numeric, level)
    overall, by_landmark, calibration = scorer.tables(np.random.default_rng(seed))
    for note in notes:
        warn(note)
    return Validation(
        model.outcome,
        design,
        overall,
        by_landmark,
        calibration,
        table,
        _verdict(overall),
        notes,
        asked.get("horizon"),
    )


def in_a_fold(
    kind: type[OutcomeModel], made: dict[str, Any], fold: Fold, settings: Settings, asked: dict
) -> dict[str, list[Any]]:
    """The test subjects' predictions, with all else learnt from the training subjects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # the whole study has raised the same
        try:
            model = kind(refit(fold.train, settings, settings.seed), made)
            return model._held_out(fold.test, **asked).to_dict("list")
        except Dfa4silError as error:
            raise type(error)(f"In a fold's training subjects: {error}") from None


def _overlap(fitted: Study, study: Study) -> list[str]:
    """Identifiers alone may agree by chance, so the times and covariates must too."""

    def keys(one: Study) -> set[tuple[Any, ...]]:
        names = [name for name in fitted.covariates if name in study.covariates]
        rows = one.covariates[names].astype(str).itertuples()
        return set(zip(rows, map(tuple, np.split(one.times, one.offsets[1:-1])), strict=True))

    shared = len(keys(fitted) & keys(study))
    if shared <= study.n_subjects / 4:
        return []
    return [
        f"{count(shared, 'subject')} of this study have the identifier, times and covariates of "
        "one that the model learnt from. If they are the same people, these scores flatter it."
    ]


@attrs.frozen(eq=False)
class _Scorer:
    """`units` are what the bootstrap draws, a code for each row of `table`."""

    table: pd.DataFrame
    units: Integers
    horizon: float | None
    numeric: bool
    level: float

    def tables(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Any, pd.DataFrame]:
        n, size = self.units.max() + 1, max(1, _CELLS_AT_ONCE // len(self.table))
        batches = [self._scores(np.ones((1, n)))]
        for first in range(0, _BOOTSTRAPS, size):
            counts = rng.multinomial(n, np.full(n, 1 / n), min(size, _BOOTSTRAPS - first))
            batches.append(self._scores(counts.astype(float)))
        scores, curves = (
            pd.concat(parts, ignore_index=True) for parts in zip(*batches, strict=True)
        )
        overall = scores.T.groupby(["model", "measure"], sort=False).mean().T
        each = {at: self._compared(scores[at]) for at in scores.columns.unique("at")}
        by_landmark = None if self.horizon is None else pd.concat(each, names=["at"])
        calibration = self._interval(curves.xs("observed", axis=1, level=2), "observed", "")
        calibration.insert(0, "predicted", curves.xs("predicted", axis=1, level=2).iloc[0])
        if not self.numeric:
            calibration = calibration.clip(0, 1)
        return self._compared(overall), by_landmark, calibration.rename_axis(["model", "group"])

    def _scores(self, drawn: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The measures and the calibration curves, one row for each sample of the units."""
        table, counts = self.table, drawn[:, self.units]
        weights, outcome = (
            counts.copy(),
            np.array(table.get("outcome", np.zeros(len(table))), float),
        )
        landmarks = np.array(table.get("at", np.zeros(len(table))))
        scores, curves = dict[tuple, Array](), dict[tuple, Array]()
        with np.errstate(divide="ignore", invalid="ignore"):
            for at in np.unique(landmarks):
                rows = np.flatnonzero(landmarks == at)
                if self.horizon is not None:
                    stop, status = (table[name].to_numpy()[rows] for name in ("time", "status"))
                    found = measures.known_at(counts[:, rows], stop, status, at + self.horizon)
                    outcome[rows], weights[:, rows] = found
                for name in _MODELS:
                    own = weights[:, rows], outcome[rows], table[name].to_numpy()[rows]
                    values = (
                        measures.of_numbers(*own)
                        if self.numeric
                        else measures.of_risks(counts[:, rows], *own)
                    )
                    scores |= {(at, name, measure): value for measure, value in values.items()}
            for name, label in zip(_MODELS, ("model", "baseline"), strict=True):
                guess = table[name].to_numpy()
                for j, rows in enumerate(np.array_split(np.argsort(guess), _CALIBRATION_GROUPS), 1):
                    curves[label, j, "predicted"] = measures.mean(counts[:, rows], guess[rows])
                    curves[label, j, "observed"] = measures.mean(weights[:, rows], outcome[rows])
        found = pd.DataFrame(scores).rename_axis(columns=["at", "model", "measure"])
        return found, pd.DataFrame(curves)

    def _interval(self, samples: pd.DataFrame, name: str, prefix: str) -> pd.DataFrame:
        """Row 0 is the estimate, and the rest are the bootstrap's."""
        tails = samples.iloc[1:].quantile(probabilities(self.level)[1:]).to_numpy()
        found = samples.iloc[0].to_numpy()
        bounds = np.fmin(tails[0], found), np.fmax(tails[1], found)
        names = [name, f"{prefix}lower", f"{prefix}upper"]
        return pd.DataFrame(np.transpose([found, *bounds]), samples.columns, names)

    def _compared(self, samples: Any) -> pd.DataFrame:
        model, baseline = (samples[name] for name in _MODELS)
        parts = [
            self._interval(model, "estimate", ""),
            self._interval(baseline, "baseline", "baseline_"),
        ]
        parts.append(self._interval(model - baseline, "difference", "difference_"))
        return pd.concat(parts, axis=1)


def _verdict(table: pd.DataFrame) -> str:
    better, worse = [], []
    for measure in table.index.intersection(list(_ACCURACY)):
        name, sign = _ACCURACY[measure]
        gains = sign * table.loc[measure, ["difference_lower", "difference_upper"]]
        better += [name] * bool(gains.min() > 0)
        worse += [name] * bool(gains.max() < 0)
    words = [
        f"The {side} is better than the {other} in {' and '.join(names)}."
        for side, other, names in (("model", "baseline", better), ("baseline", "model", worse))
        if names
    ] or ["The baseline is as good: no difference in accuracy is beyond chance."]
    if table.loc["auc", "lower"] <= 0.5 if "auc" in table.index else table["lower"].iloc[-1] <= 0:
        return " ".join([*words, "The model may predict no better than chance."])
    off = [
        f"{measure} is {table.loc[measure, 'estimate']:.2f} for {ideal:g}"
        for measure, ideal in _IDEAL.items()
        if measure in table.index
        and not table.loc[measure, "lower"] <= ideal <= table.loc[measure, "upper"]
    ]
    return " ".join(words) + (f" The model is miscalibrated: {', and '.join(off)}." if off else "")
