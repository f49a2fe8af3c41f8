"""`survival`: hazard ratios for the factors, and each subject's risk."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.outcomes import histories
from dfa4sil.analysis.outcomes.association import associate, ratios_as_text
from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.events import CAUSE, COMPETING, Endpoint, Events
from dfa4sil.analysis.outcomes.features import LAST_VALUES, RISK_BLOCKS, check_use
from dfa4sil.analysis.outcomes.landmarks import Ladder
from dfa4sil.analysis.outcomes.model import ENOUGH, FEWEST_EVENTS, OutcomeModel, by_subject
from dfa4sil.analysis.outcomes.shrinkage import DRAWS
from dfa4sil.analysis.outcomes.validation import Validation, validate
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.naming import is_unstable, numbered
from dfa4sil.results.summaries import as_times, probabilities
from dfa4sil.runtime.arguments import check_amount
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times
from dfa4sil.study.landmark import subject_times
from dfa4sil.study.wording import as_names, count, quote, warn

_SUBJECTS_AT_ONCE = 2000
_TABLES = ("coefficients", "proportional_hazards")


def survival(
    fit: Fit,
    time: str,
    event: str,
    *,
    cause: Any = None,
    competing: Any = None,
    entry: str | float | None = None,
    adjust: Any = None,
    use: Any = None,
    level: float = 0.95,
) -> "Survival":
    """Relate the time to an event to the trajectories. No hazard sees a later visit.

    Args:
        fit: A fit whose study has the covariates named here.
        time: When the event happened or follow-up ended, in the unit of the visits' times.
        event: What happened then: 1 for the event and 0 for none, or labels.
        cause: The label of the event, or several.
        competing: The labels of events that rule it out. All others are censored.
        entry: When subjects came under observation: a time, or a covariate with each one's. None
            is at risk before a first visit.
        adjust: Covariates. One that changes by visit is carried forward.
        use: What `risk` may use besides those. The default is all of "factors"; "levels", each
            biomarker's own; "extremes", their squares; "gaps", how uncertain each level is,
            which tells how lately it was measured; and "slopes", where the factors are heading.
        level: The probability within the intervals of `coefficients`.
    """
    check_fit(fit)
    probabilities(level)
    endpoint = Endpoint.of(fit.study, time, event, cause, competing, entry)
    names = [] if adjust is None else list(dict.fromkeys(as_names(adjust)))
    histories.check_blind(fit, [time, event], names)
    settings = attrs.asdict(endpoint) | {"adjust": names, "level": float(level)}
    model = Survival(fit, settings | {"use": check_use(use, RISK_BLOCKS)})
    model._associate()
    for note in model.notes:
        warn(note)
    return model


class Survival(OutcomeModel):
    """Hazard ratios and risks, from `survival` or `dfa4sil.load`. It is for research alone.

    Attributes:
        coefficients: Over "factor1", … and the covariates: `estimate`, the log of the cause's
            hazard ratio for one unit, with `se`, `lower`, `upper` and `p`. A factor's unit is its
            standard deviation between subjects.
        proportional_hazards: For each and for "all", a test that it does not change with time:
            `statistic`, `df` and `p`.
    """

    kind = "survival"
    coefficients: pd.DataFrame
    proportional_hazards: pd.DataFrame

    def __init__(self, fit: Fit, settings: dict[str, Any]) -> None:
        super().__init__(fit, settings)
        self._endpoint = Endpoint(**{name: settings[name] for name in attrs.fields_dict(Endpoint)})
        self._learnt: Ladder | None = None

    @property
    def outcome(self) -> str:
        """The event in words, such as "status = died"."""
        return self._endpoint.label

    @property
    def usual_horizon(self) -> float:
        """The default of `validate` and `importance`."""
        return self._question(self._events, None, None)[1]

    @cached_property
    def _events(self) -> Events:
        events = self._endpoint.read(self.fit.study)
        if (found := len(events.times())) < FEWEST_EVENTS:
            raise Dfa4silError(
                f"There are too few events of {quote(self.outcome)} after a visit: {found}, and "
                f"{FEWEST_EVENTS} are needed. {' '.join(events.notes)}".strip()
            )
        return events

    def _associate(self) -> None:
        fit, events, settings = self.fit, self._events, self.settings
        self.coefficients, self.proportional_hazards, doubts = associate(
            fit, events, settings["adjust"], settings["level"]
        )
        self.notes = [*events.notes, *doubts]
        found, tests = len(events.times()), self.proportional_hazards
        if found < ENOUGH * len(self.coefficients):
            self.notes.append(
                f"There are few events of {quote(self.outcome)}: {found}, for "
                f"{count(len(self.coefficients), 'hazard ratio')}. With under {ENOUGH} for each, "
                "they tend to be too large, and their intervals are rough."
            )
        if tests["p"].iloc[-1] < 0.01:
            self.notes.append(
                f"The hazards are not proportional (p = {tests['p'].iloc[-1]:.1g}), above all for "
                f"{quote(tests['p'].iloc[:-1].idxmin())}. Read each ratio as a mean over follow-up."
            )
        if len(unstable := np.flatnonzero(is_unstable(fit)) + 1):
            self.notes.append(
                f"Another cohort may not give {numbered(unstable, 'factor')} again, so do not "
                "report a hazard ratio there. Risks are not affected."
            )
        if "weights" in fit.settings:
            self.notes.append("The fit's weights are not used: each subject counts once.")

    def __repr__(self) -> str:
        events, table = self._events, self.coefficients
        shown = ratios_as_text(table).assign(p=table["p"])
        shown = shown.rename(columns={"estimate": "hazard ratio"}).rename_axis(None)
        rivals = len(events.times(COMPETING))
        title = f"Survival model of {self.outcome}: {count(len(events.times()), 'event')}"
        title += f", and {rivals:,} competing," * bool(rivals)
        lines = [
            f"{title} in {count(int((events.start < events.stop).sum()), 'subject')}",
            shown.to_string(float_format="{:.3g}".format),
            f"Intervals are {self.settings['level']:.0%}. The test of proportional hazards gives "
            f"p = {self.proportional_hazards['p'].iloc[-1]:.2g}.",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _ladder(self, horizon: float) -> Ladder:
        """Learnt on first use, as far as this horizon needs."""
        if self._learnt is None or self._learnt.reach < horizon:
            adjust, use = self.settings["adjust"], self.settings["use"]
            self._learnt = Ladder.learn(self.fit, self._events, adjust, use, horizon)
        return self._learnt

    def _check_reach(self, at: Array, horizon: Any) -> float:
        """The horizon, if the subjects that the model learnt from were followed that long."""
        if (horizon := check_amount("horizon", horizon)) == 0:
            raise Dfa4silError("horizon is the time ahead of `at`, and must be above 0.")
        events, end = self._events, at.max() + horizon
        stops = events.stop[events.start < events.stop]
        hair, span = 1e-9 * abs(end), f"at={at.max():g} with horizon={horizon:g} ends at {end:g}"
        if end > stops.max() + hair or horizon > (events.stop - events.start).max() + hair:
            raise Dfa4silError(
                f"The horizon is beyond follow-up: {span}. The last {quote(self._endpoint.time)} "
                f"is {stops.max():g}, and nobody was followed for over "
                f"{(events.stop - events.start).max():g}. Shorten the horizon."
            )
        if (left := int((stops >= end - hair).sum())) < ENOUGH:
            warn(f"The horizon is near the end of follow-up: {span}, with {left} still at risk.")
        if at.max() > (last := known_times(self.fit.study).max()) + horizon:
            warn(
                f"at={at.max():g} is long after the last visit that the model learnt from, at "
                f"{last:g}, so the risks are those of an earlier time."
            )
        return horizon

    def risk(
        self, history: Study, at: float | str, horizon: float, *, level: float = 0.95
    ) -> xr.Dataset:
        """The chance of the event within `horizon` after `at`, for a subject still at risk then.

        Args:
            history: The subjects' visits, as they were read, and the `adjust` covariates. Later
                visits are ignored, and the fitted study's preparation is applied.
            at: The landmark, or a covariate with each subject's.
            horizon: In the study's unit.
            level: The probability within the interval, which is for the risk of subjects with
                such a history. It is NaN, as the estimate is, for one with no visit by `at`.
        """
        tails, history = probabilities(level)[1:], self._read(history)
        if isinstance(at, str) and at in (self._endpoint.time, self._endpoint.event):
            raise Dfa4silError(f"{quote(at)} is the outcome, so at= would give it away.")
        times = subject_times(history, at)
        horizon = self._check_reach(times, horizon)
        seen, kept = self._visible(history, times, f"at={at}")
        if (soonest := times[kept].min()) < (entry := self._events.start.min()) - horizon:
            warn(f"at={soonest:g} is long before the model's subjects were at risk, at {entry:g}.")
        views, ladder, bounds = Views.whole(seen, times[kept]), self._ladder(horizon), []
        for first in range(0, seen.n_subjects, _SUBJECTS_AT_ONCE):
            rows = np.arange(seen.n_subjects)[first : first + _SUBJECTS_AT_ONCE]
            bounds.append(
                _interval(ladder.risks(self.fit, views.take(rows), horizon, DRAWS), tails)
            )
        found = by_subject(history, kept, np.hstack(bounds), level)
        return found.assign_attrs(outcome=self.outcome, at=at, horizon=horizon)

    def importance(self, horizon: float | None = None) -> pd.DataFrame:
        """What carries the risk within `horizon`: biomarkers, factors and covariates, in order.

        `share` is each one's part of the variance of the log hazard, and the last columns split
        it by what is used. `weight` is the log hazard ratio for one SD of its level, shrunk.
        Correlated biomarkers stand in for each other, so neither is a test.
        """
        horizon = self._question(self._events, None, horizon)[1]
        ladder = self._ladder(horizon)
        return ladder.features.importance(self.fit, ladder.effects[ladder.rung(horizon)])

    def _question(self, events: Events, at: Any, horizon: Any) -> tuple[Array, float]:
        """By default, quartiles of the visits' times, and the median wait from the last."""
        times, visits = self._events.times(), known_times(self.fit.study)
        step = 10 ** np.floor(np.log10((times.max() - visits.min()) / 20))
        if at is None:
            usual = np.quantile(visits, [0.25, 0.5, 0.75], method="inverted_cdf")
            usual = np.ceil(usual / step - 1e-9) * step
            landmarks = np.unique(usual[usual < np.median(times)].round(12)) + 0.0
            landmarks = landmarks if len(landmarks) else self._events.start.min(keepdims=True)
        else:
            landmarks = np.unique(as_times(at, "at"))
        if horizon is None and (waits := times[times > landmarks[-1]] - landmarks[-1]).size:
            horizon = round(np.floor(np.median(waits) / step) * step, 12) or np.median(waits)
        horizon = step if horizon is None else horizon
        if at is None:
            # The user did not choose these, so one that cannot be scored is no fault of theirs.
            while len(landmarks) > 1 and landmarks[-1] + check_amount("horizon", horizon) > min(
                events.stop.max(), self._events.stop.max()
            ):
                landmarks = landmarks[:-1]
            scored = [_cases(events, s, check_amount("horizon", horizon)) > 0 for s in landmarks]
            landmarks = landmarks[scored] if any(scored) else landmarks
        return landmarks, self._check_reach(landmarks, horizon)

    def validate(
        self,
        study: Study | None = None,
        *,
        at: Any = None,
        horizon: float | None = None,
        folds: int = 5,
        seed: int | None = None,
        level: float = 0.95,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = True,
    ) -> Validation:
        """Score `risk` on subjects that it never saw, beside a ridge Cox model on last values.

        Args:
            study: Another cohort, as it was read, with the outcome. Without one, the preparation,
                the fit and the model are all learnt again in each fold of the fitted study.
            at: One landmark or several. The default is the quartiles of the visits' times.
            horizon: The default is the median wait for the event after the last landmark.
            folds: The number of groups of subjects.
            seed: Fixes the folds and the bootstrap. The default is the fit's.
            level: The probability within the intervals.
            workers: Processes for the folds. The default is one for each core.
            executor: A `concurrent.futures.Executor` or a Dask client, in their place.
            progress: Whether to show a bar on a terminal or in a notebook.
        """
        if study is not None:
            self._endpoint.check_labels(study := self._read(study))
        events = self._events if study is None else self._endpoint.read(study)
        landmarks, horizon = self._question(events, at, horizon)
        for s in landmarks:
            if (
                not _cases(events, s, horizon)
                or not (events.stop >= s + horizon - 1e-9 * abs(s + horizon)).any()
            ):
                raise Dfa4silError(
                    f"Risks at {s:g} cannot be scored within a horizon of {horizon:g}: that needs "
                    f"an event of {quote(self.outcome)} within it, and follow-up to its end. Give "
                    "another at= or horizon=."
                )
        running = {"workers": workers, "executor": executor, "progress": progress}
        asked = {"at": landmarks.tolist(), "horizon": horizon}
        notes = [] if study is None else list(events.notes)
        if (fewest := min(_cases(events, s, horizon) for s in landmarks)) < ENOUGH:
            notes.append(
                f"One landmark has only {count(fewest, 'event')} within the horizon, so its "
                "measures are rough, and their intervals too narrow."
            )
        return validate(self, study, asked, events.status, notes, folds, seed, level, running)

    def _held_out(self, study: Study, **asked: Any) -> pd.DataFrame:
        events, horizon, parts = self._endpoint.read(study), asked["horizon"], []
        simple = Ladder.learn(self.fit, self._events, self.settings["adjust"], LAST_VALUES, horizon)
        for s in asked["at"]:
            seen = histories.visible(self.fit, study, np.where(events.at_risk(s), s, -np.inf))
            if seen is None:
                continue
            views = Views.whole(seen, np.full(seen.n_subjects, float(s)))
            rows = pd.Index(study.subjects).get_indexer(pd.Index(seen.subjects))
            columns = {"subject": list(seen.subjects), "at": s, "time": events.stop[rows]}
            columns["status"] = events.status[rows]
            for name, ladder in (("estimate", self._ladder(horizon)), ("baseline", simple)):
                columns[name] = ladder.risks(self.fit, views, horizon)[:, 0]
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts) if parts else pd.DataFrame()

    def _to_dataset(self) -> xr.Dataset:
        dataset = self._ladder(np.inf).to_dataset()
        for name in _TABLES:
            table = getattr(self, name)
            labels = {f"{name}_row": table.index.to_numpy(object)}
            labels[f"{name}_column"] = table.columns.to_numpy(object)
            dataset[name] = xr.DataArray(table.to_numpy(float), labels)
        return dataset

    def _restore(self, dataset: xr.Dataset) -> None:
        self._learnt = Ladder.from_dataset(dataset)
        tables = (dataset[n].to_pandas().rename_axis(index="name", columns=None) for n in _TABLES)
        self.coefficients, tests = tables
        self.proportional_hazards = tests.astype({"df": int})


def _cases(events: Events, at: float, horizon: float) -> int:
    return int(
        (events.at_risk(at) & (events.status == CAUSE) & (events.stop <= at + horizon)).sum()
    )


def _interval(risks: Array, tails: Array) -> Array:
    """From an estimate and its draws, an interval that is normal in log(−log(1 − risk))."""
    linked = np.log(-np.log1p(-risks.clip(1e-300, 1 - 1e-15)))
    reach = ndtri(tails)[:, None] * linked[:, 1:].clip(linked[:, :1] - 10).std(axis=1)
    lower, upper = -np.expm1(-np.exp(linked[:, 0] + reach))
    return np.array([risks[:, 0], np.minimum(lower, risks[:, 0]), np.maximum(upper, risks[:, 0])])
