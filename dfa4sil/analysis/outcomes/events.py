"""When each subject entered and left follow-up, and why."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import covariate
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.landmark import subject_times
from dfa4sil.study.wording import count, listing, quote, suggest

CENSORED, CAUSE, COMPETING = 0, 1, 2


def who(study: Study, marked: np.ndarray) -> str:
    """'2 subjects ('a', 'b')'."""
    names = [study.subjects[i] for i in np.flatnonzero(marked)]
    return f"{count(len(names), 'subject')} ({listing(names, 5)})"


def duration(study: Study, length: float) -> str:
    """'1096 days', where the time column is named for its unit."""
    unit = study.time_column.lower().removesuffix("s")
    unit = "day" if study.origins is not None else unit
    named = unit in ("minute", "hour", "day", "week", "month", "year")
    return f"{length:g}" + f" {unit}{'s' * (length != 1)}" * named


def labels_of(column: pd.Series) -> np.ndarray:
    """A column's values as text, in which 1, 1.0 and True are alike. A gap is None."""
    if covariate_kind(column) == "boolean":
        column = column.astype("Int64")
    codes, values = pd.factorize(column)
    return np.array([*map(as_identifier, values), None], dtype=object)[codes]


def as_labels(given: Any, column: pd.Series) -> list[str]:
    """One value of a column, or several, as `labels_of` would give them."""
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    values = [] if given is None else list(given) if np.ndim(given) else [given]
    if covariate_kind(column) == "boolean":
        values = [{"true": True, "false": False}.get(str(v).lower(), v) for v in values]
    return [as_identifier(int(v) if isinstance(v, bool | np.bool_) else v) for v in values]


@attrs.frozen(eq=False)
class Events:
    """Subject i is at risk over (start, stop], which may be empty, and leaves with `status`.

    Attributes:
        notes: What was left out or assumed.
    """

    start: Array
    stop: Array
    status: Integers
    notes: list[str]

    def at_risk(self, time: float) -> np.ndarray:
        return (self.start <= time) & (time < self.stop)

    def times(self, status: int = CAUSE) -> Array:
        """Those of the events of this kind that ended some time at risk."""
        return self.stop[(self.status == status) & (self.start < self.stop)]


@attrs.frozen
class Endpoint:
    """The covariates that describe an event, and the labels of its causes."""

    time: str
    event: str
    cause: list[str]
    competing: list[str]
    entry: str | float | None

    @classmethod
    def of(
        cls, study: Study, time: str, event: str, cause: Any, competing: Any, entry: Any
    ) -> Self:
        if not isinstance(time, str) or time == event:
            raise Dfa4silError(
                f"time= names the covariate that says when follow-up ended, and event= another "
                f"that says why; not {time!r:.40} and {event!r:.40}."
            )
        held = sorted(set(labels_of(column := covariate(study, event))) - {None})
        causes, rivals = as_labels(cause, column), as_labels(competing, column)
        if not causes and not set(held) <= {"0", "1"}:
            raise Dfa4silError(
                f"{quote(event)} holds {listing(held)}, and not only 0 and 1. Say which of them is "
                "the event with cause=, and which rule it out with competing=."
            )
        for option, labels in (("cause", causes), ("competing", rivals)):
            if unknown := [label for label in labels if label not in held]:
                raise Dfa4silError(
                    f"{option}={quote(unknown[0])} is not a value of {quote(event)}, which holds "
                    f"{listing(held)}.{suggest(unknown[0], held)}"
                )
        if both := set(causes or ["1"]) & set(rivals):
            raise Dfa4silError(f"{listing(both)} is given as the cause and as competing with it.")
        if entry is not None and not isinstance(entry, str):
            entry = float(subject_times(study, entry)[0])
        return cls(time, event, causes or ["1"], rivals, entry)

    def check_labels(self, study: Study) -> None:
        """Another cohort must have the cause, under the same label."""
        held = sorted(set(labels_of(covariate(study, self.event))) - {None})
        if not set(self.cause) & set(held):
            raise Dfa4silError(
                f"The model's event is {listing(self.cause)} in {quote(self.event)}, which here "
                f"holds {listing(held)}. Label it as the fitted study does."
            )

    @property
    def label(self) -> str:
        return self.event if self.cause == ["1"] else f"{self.event} = {' or '.join(self.cause)}"

    def read(self, study: Study) -> Events:
        stop, labels = subject_times(study, self.time), labels_of(covariate(study, self.event))
        if (gaps := pd.isna(labels)).any():
            raise Dfa4silError(
                f"{quote(self.event)} is missing for {who(study, gaps)}, so the cause is unknown. "
                "Fill it in, or leave them out with select(subjects=...)."
            )
        status = np.select([np.isin(labels, self.cause), np.isin(labels, self.competing)], [1, 2])
        known, notes = known_times(study), []
        start = known[study.offsets[:-1]]
        if self.entry is not None:
            entry = subject_times(study, self.entry)
            if (early := stop < entry).any():
                raise Dfa4silError(
                    f"{quote(self.time)} comes before {quote(self.entry)} for {who(study, early)}: "
                    "an event cannot precede entry. Correct the times, or leave them out."
                )
            if (unseen := entry < start).any():
                notes.append(
                    f"The first visit comes after entry for {who(study, unseen)}. They count as "
                    "at risk from that visit, which they had to survive to."
                )
            start = np.maximum(start, entry)
        if (empty := stop <= start).any():
            notes.append(
                f"Left out {who(study, empty)} whose {quote(self.time)} is not after their entry "
                "or first visit."
            )
        if (late := study.times > stop[study.visit_subjects]).any():
            owners = np.bincount(study.visit_subjects[late], minlength=study.n_subjects) > 0
            notes.append(
                f"{count(int(late.sum()), 'visit')} of {who(study, owners)} came after "
                f"{quote(self.time)}. No hazard uses them. Check that it is in the unit of the "
                f"visits' times, and to keep them from the fit too, use until({self.time!r})."
            )
        waits = (stop - known[study.offsets[1:] - 1])[status == CAUSE]
        if len(waits) and np.median(waits) > np.ptp(known) > 0:
            notes.append(
                f"Half the events come {np.median(waits):.3g} or more after the last visit, and "
                f"all the visits span {np.ptp(known):.3g}. Check that {quote(self.time)} is in "
                "their unit. If it is, the factors then are far forecasts: trust the risks, and "
                "not the hazard ratios."
            )
        others = pd.Series(labels[status == CENSORED]).value_counts().index
        if len(others) > 1:
            rarer = "; ".join(f"{quote(v)}, in {who(study, labels == v)}" for v in others[1:6])
            notes.append(
                f"Taken as censored, as {quote(others[0])} is: {rarer}. If that rules out the "
                "event, name it in competing=, or risks will be too high."
            )
        return Events(start, stop, status, notes)
