"""`predictor`: a binary or numeric outcome from the visits up to a time, or time itself."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, stdtrit

from dfa4sil.analysis.checks import check_fit, covariate
from dfa4sil.analysis.outcomes import histories
from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.events import as_labels, labels_of, who
from dfa4sil.analysis.outcomes.features import (
    LAST_VALUES,
    PREDICTOR_BLOCKS,
    Features,
    check_use,
    effects_of,
)
from dfa4sil.analysis.outcomes.model import ENOUGH, FEWEST_EVENTS, OutcomeModel, by_subject
from dfa4sil.analysis.outcomes.shrinkage import shrink
from dfa4sil.analysis.outcomes.validation import Validation, validate
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.summaries import interval_dataset, probabilities
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.landmark import rows_until, subject_times, too_early
from dfa4sil.study.wording import as_names, count, listing, quote, warn


def predictor(
    fit: Fit,
    outcome: str,
    *,
    until: float | str | None = None,
    case: Any = None,
    adjust: Any = None,
    use: Any = None,
) -> "Predictor":
    """Learn to predict a subject's outcome from the visits up to a time.

    Args:
        fit: A fit whose study has the outcome.
        outcome: A covariate with numbers or two labels. Or else "time", the study's time column,
            or a covariate that restates it: each visit is then scored alone, without its time.
        until: The last time that a prediction may see, or a covariate with each subject's.
        case: The label whose chance is predicted, or several. The default is 1, True, or the
            later of two in the alphabet.
        adjust: Covariates that may help to predict.
        use: What it may use besides those, as in `survival`, with "averages", each biomarker's
            mean level since the first visit, in place of "slopes". The default is all.
    """
    check_fit(fit)
    study, names = fit.study, [] if adjust is None else list(dict.fromkeys(as_names(adjust)))
    line, cases = _line_in_time(study, outcome, until), list[str]()
    if line is None:
        if outcome in study.visit_covariates:
            raise Dfa4silError(
                f"{quote(outcome)} changes from visit to visit, and an outcome other than time is "
                "one value a subject. Make a covariate of its value at the visit that you mean."
            )
        cases = _cases(covariate(study, outcome), case)
        if until is None:
            raise Dfa4silError(
                f"Say up to which time visits may predict {quote(outcome)}, as in "
                f"until={study.times.min():g}. Later ones may already show the outcome."
            )
        subject_times(study, until)
    elif until is not None or case is not None:
        raise Dfa4silError(
            f"{quote(outcome)} is the time of the visits, which until= would give away and case= "
            "does not suit. Leave them out: each visit is then scored alone."
        )
    histories.check_blind(fit, [outcome], names)
    for name, why in histories.covariates_used(fit, names).items() if line else ():
        if _line_in_time(study, name, None):
            raise Dfa4silError(
                f"{quote(name)} restates the time of the visits, which is the outcome, but {why}, "
                "so it would leak into the predictions. Leave it out there."
            )
    if until == outcome:
        raise Dfa4silError(f"{quote(outcome)} is the outcome, so until= would give it away.")
    blocks = check_use(use, PREDICTOR_BLOCKS)
    if use is None and (line or _only_first_visits(study, until)):
        blocks.remove("averages")  # they would repeat the levels
    until = until if until is None or isinstance(until, str) else float(until)
    settings = {"outcome": outcome, "until": until, "case": cases, "adjust": names, "use": blocks}
    model = Predictor(fit, settings | {"line": line})
    model._regression()
    for note in model.notes:
        warn(note)
    return model


def _only_first_visits(study: Study, until: Any) -> bool:
    return bool((subject_times(study, until) <= study.times[study.offsets[:-1]]).all())


def _line_in_time(study: Study, outcome: str, until: Any) -> list[float] | None:
    """(a, b) if the outcome is a + b·time, at every visit or at each subject's last one in view."""
    table = study.covariates_by_visit
    if not isinstance(outcome, str) or outcome not in table:
        return [0.0, 1.0] if str(outcome) in ("time", study.time_column) else None
    if covariate_kind(table[outcome]) != "number" or table[outcome].nunique() < 3:
        return None
    rows = np.arange(study.n_visits)
    if outcome in study.covariates:
        rows = rows if until is None else rows_until(study, subject_times(study, until))
        rows = rows[np.diff(study.visit_subjects[rows], append=-1) != 0]
    values = table[outcome].to_numpy(float)[rows]
    values, times = values[np.isfinite(values)], study.times[rows][np.isfinite(values)]
    if len(np.unique(times)) < 3:
        return None
    slope, start = np.polyfit(times, values, 1)
    close = np.std(values - slope * times) <= 1e-3 * values.std()
    return [float(start), float(slope)] if close else None


def _cases(column: pd.Series, case: Any) -> list[str]:
    """The labels that count as 1, or none for a numeric outcome."""
    name, held = quote(column.name), sorted(set(labels_of(column)) - {None})
    cases = as_labels(case, column)
    if unknown := [label for label in cases if label not in held]:
        raise Dfa4silError(f"case={quote(unknown[0])} is not in {name}, which has {listing(held)}.")
    if len(held) < 2:
        raise Dfa4silError(f"{name} is the same for every subject, so there is nothing to predict.")
    numeric = covariate_kind(column) == "number"
    if cases or len(held) == 2:
        return cases or (as_labels(column.max(), column) if numeric else held[1:])
    if not numeric:
        raise Dfa4silError(f"{name} holds {listing(held)}. Say which to predict, with case=.")
    return []


class _Regression(NamedTuple):
    """`noise` is a numeric outcome's residual SD and its degrees of freedom."""

    features: Features
    weights: Array
    noise: Array
    effects: Array


class Predictor(OutcomeModel):
    """Predictions of one outcome, from `predictor` or `dfa4sil.load`. It is for research alone."""

    kind = "predictor"
    _learnt: _Regression | None = None

    @property
    def outcome(self) -> str:
        """What is predicted, such as "icu = 1"."""
        cases = " or ".join(self.settings["case"])
        return self.settings["outcome"] + (f" = {cases}" if cases else "")

    def __repr__(self) -> str:
        until, top = self.settings["until"], self.importance().head(8)
        seen = "one visit, without its time" if until is None else f"visits up to {until}"
        lines = [f"Predictor of {self.outcome}, from {seen}", "What carries it:"]
        shown = top[["kind", "weight", "share"]].rename_axis(None)
        lines.append(shown.to_string(float_format="{:.2f}".format))
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _alone(self, study: Study) -> Views:
        """Every visit as if it were its subject's only one, and at the same time as all others."""
        rows, usual = np.arange(study.n_visits), np.median(self.fit.study.times)
        return Views(study, rows, rows, np.full(len(rows), usual), alone=True)

    def _outcomes(self, study: Study) -> Array:
        """Each subject's, or NaN."""
        column = covariate(study, self.settings["outcome"])
        if self.settings["case"]:
            return np.where(
                column.isna(), np.nan, np.isin(labels_of(column), self.settings["case"])
            )
        if covariate_kind(column) != "number" or np.isinf(column).any():
            raise Dfa4silError(f"The outcome {quote(column.name)} must hold finite numbers.")
        return column.to_numpy(float)

    def _new_labels(self, study: Study) -> list[str]:
        if not self.settings["case"]:
            return []
        name = self.settings["outcome"]
        here, known = (set(labels_of(covariate(one, name))) for one in (study, self.fit.study))
        if not (new := sorted(here - known - {None})):
            return []
        return [f"The model never saw {listing(new)} in {quote(name)}, and it counts as no case."]

    def _examples(self, study: Study) -> tuple[Views | None, Array, list[str]]:
        """Whoever can be learnt from or scored, their outcomes, and notes on the rest."""
        if line := self.settings["line"]:
            views = self._alone(study.prepare_like(self.fit.study))
            return views, line[0] + line[1] * views.study.times, []
        outcomes, at = self._outcomes(study), subject_times(study, self.settings["until"])
        seen = histories.visible(self.fit, study, np.where(np.isnan(outcomes), -np.inf, at))
        kept = pd.Index(study.subjects).isin(seen.subjects if seen else [])
        reasons = {
            f"no {quote(self.settings['outcome'])}": np.isnan(outcomes),
            f"no visit by until={self.settings['until']}": ~kept & ~np.isnan(outcomes),
        }
        notes = [f"Left out {who(study, m)} with {why}." for why, m in reasons.items() if m.any()]
        return None if seen is None else Views.whole(seen, at[kept]), outcomes[kept], notes

    def _regression(self) -> _Regression:
        self._learnt = self._learnt or self._learn(self.settings["use"])
        return self._learnt

    def _learn(self, use: list[str]) -> _Regression:
        views, y, self.notes = self._examples(self.fit.study)
        if views is None:
            raise Dfa4silError(too_early(self.fit.study, f"until={self.settings['until']}"))
        binary = bool(self.settings["case"])
        if (rarer := int(min(y.sum(), len(y) - y.sum())) if binary else 0) < FEWEST_EVENTS * binary:
            raise Dfa4silError(
                f"There are too few subjects on one side of {quote(self.outcome)}: {rarer}, and "
                f"{FEWEST_EVENTS} are needed. {' '.join(self.notes)}".strip()
            )
        if len(y) < 2 * FEWEST_EVENTS or not y.std():
            raise Dfa4silError(
                f"{quote(self.outcome)} has {count(len(set(y)), 'distinct value')} in "
                f"{count(len(y), 'case')} to learn from, which is too few."
            )
        features, x = Features.learn(self.fit, views, self.settings["adjust"], use, False)
        centre, unit = (0.0, 1.0) if binary else (y.mean(), y.std())
        y = (y - centre) / unit

        def variance(eta: Array, freedom: float) -> float:
            # As if one more row had a small error, so that an exact fit keeps some.
            return float(((y - eta) ** 2).sum() + 0.1) / (max(len(y) - freedom, 0.0) + 1)

        def family(eta: Array, freedom: float) -> tuple[Array, Array]:
            if binary:
                return y - expit(eta), expit(eta) * expit(-eta)
            return (y - eta) / variance(eta, freedom), np.full(len(y), 1 / variance(eta, freedom))

        # With one row a subject the data can seldom say whether few columns matter or many, and
        # the mean of the two models predicts better than either.
        priors, blocks = [False] if use == LAST_VALUES else [False, True], features.blocks(self.fit)
        with one_blas_thread():
            found = [shrink(x, blocks, family, sparse=sparse) for sparse in priors]
        weights, noise = np.mean([one.values for one in found], axis=0), np.array([0.0, 1e9])
        if not binary:
            freedom = float(np.mean([one.freedom for one in found]))
            noise[:] = unit * variance(x @ weights[0], freedom) ** 0.5, max(len(y) - freedom, 2)
        weights = weights * unit + centre * (np.arange(x.shape[1]) == 0)
        return _Regression(features, weights, noise, effects_of(x[:, 1:], weights[0, 1:]))

    def _bounds(self, learnt: _Regression, views: Views, level: float = 0.95) -> Array:
        eta = learnt.features.columns(self.fit, views) @ learnt.weights.T
        if line := self.settings["line"]:
            times = line[0] + line[1] * self.fit.study.times
            eta[:, 0] = eta[:, 0].clip(times.min(), times.max())  # no other was ever seen
        spread = np.hypot(eta[:, 1:].std(axis=1), learnt.noise[0])
        bounds = (
            eta[:, 0]
            + np.r_[0, stdtrit(learnt.noise[1], probabilities(level)[1:])][:, None] * spread
        )
        return expit(bounds) if self.settings["case"] else bounds

    def predict(
        self, history: Study, *, each_visit: bool = False, level: float = 0.95
    ) -> xr.Dataset:
        """Each subject's chance of a binary outcome, or value of a numeric one.

        Args:
            history: The subjects' visits, as they were read, and the `adjust` covariates. Later
                visits than `until` are ignored, and the fitted study's preparation is applied.
            each_visit: Where the outcome is time, give it over `visit`, and not only for each
                subject's last.
            level: The probability within the interval. That of a number is for the subject's own
                value, and so includes the noise.
        """
        probabilities(level)
        history, learnt = self._read(history), self._regression()
        if not self.settings["line"]:
            if each_visit:
                raise Dfa4silError(
                    "each_visit= is for a predictor of time. This one is by subject."
                )
            at = subject_times(history, self.settings["until"])
            seen, kept = self._visible(history, at, f"until={self.settings['until']}")
            bounds = self._bounds(learnt, Views.whole(seen, at[kept]), level)
            return by_subject(history, kept, bounds, level).assign_attrs(outcome=self.outcome)
        seen, kept = self._visible(history, np.full(history.n_subjects, np.inf), "any time")
        views = self._alone(seen)
        if each_visit:
            bounds, owners = self._bounds(learnt, views, level), np.array(seen.subjects, object)
            found = interval_dataset(bounds, {"visit": views.last}, level)
            found = found.assign_coords(subject=("visit", owners[views.subjects]))
        else:
            bounds = self._bounds(learnt, views.take(seen.offsets[1:] - 1), level)
            found = by_subject(history, kept, bounds, level)
        return found.assign_attrs(outcome=self.outcome)

    def importance(self) -> pd.DataFrame:
        """What carries the prediction, as in `Survival.importance`.

        `weight` is the change in the outcome, or in its log odds, for one SD of the level.
        """
        return self._regression().features.importance(self.fit, self._regression().effects)

    def validate(
        self,
        study: Study | None = None,
        *,
        folds: int = 5,
        seed: int | None = None,
        level: float = 0.95,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = True,
    ) -> Validation:
        """Score `predict` on subjects that it never saw, beside ridge regression on last values.

        The arguments are those of `Survival.validate`.
        """
        study = None if study is None else self._read(study)
        notes, strata = list[str](), None
        if study is not None:
            views, y, notes = self._examples(study)
            notes += self._new_labels(study)
            if views is None or not y.std():
                raise Dfa4silError(
                    f"{quote(self.outcome)} does not vary among the subjects of this study that "
                    f"can be scored. {' '.join(notes)}".strip()
                )
            if self.settings["case"] and (rarer := int(min(y.sum(), (1 - y).sum()))) < ENOUGH:
                notes.append(
                    f"One side of {quote(self.outcome)} has only {count(rarer, 'subject')}, so the "
                    "measures are rough, and their intervals too narrow."
                )
        elif self.settings["case"]:
            strata = np.nan_to_num(self._outcomes(self.fit.study), nan=2).astype(np.int64)
        running = {"workers": workers, "executor": executor, "progress": progress}
        return validate(self, study, {}, strata, notes, folds, seed, level, running)

    def _held_out(self, study: Study, **asked: Any) -> pd.DataFrame:
        views, y, _ = self._examples(study)
        if views is None:
            return pd.DataFrame()
        columns = {"subject": np.array(views.study.subjects, object)[views.subjects], "outcome": y}
        columns["estimate"] = self._bounds(self._regression(), views)[0]
        return pd.DataFrame(
            columns | {"baseline": self._bounds(self._learn(LAST_VALUES), views)[0]}
        )

    def _to_dataset(self) -> xr.Dataset:
        learnt = self._regression()
        return learnt.features.to_dataset().assign(
            weights=(("sample", "term"), learnt.weights),
            noise=("noise_parameter", learnt.noise),
            effects=(("effect", "used_feature"), learnt.effects),
        )

    def _restore(self, dataset: xr.Dataset) -> None:
        arrays = (dataset[name].to_numpy() for name in _Regression._fields[1:])
        self._learnt = _Regression(Features.from_dataset(dataset), *arrays)
