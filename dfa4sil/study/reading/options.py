"""What the user asked of the reader, and what the reader has to tell them."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import attrs
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.merging import RULES
from dfa4sil.study.wording import as_names, check_choice, fold, listing, quote, tidy, warn

DETECTION_RULES = ("censor", "half", "sqrt2", "limit", "missing")
DATE_ORDERS = ("dmy", "mdy", "ymd")


def _name(name: Any) -> str | None:
    return None if name is None else tidy(name)


def _names(names: Any) -> tuple[str, ...]:
    return () if names is None else tuple(dict.fromkeys(map(tidy, as_names(names))))


def _names_or_none(names: Any) -> tuple[str, ...] | None:
    return None if names is None else _names(names)


def _pairs(given: Any, option: str, example: str) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if not isinstance(given, Mapping | pd.Series):
        raise Dfa4silError(f"{option}= takes a dictionary, such as {example}.")
    return [(tidy(as_identifier(key)), value) for key, value in given.items()]


def _visit_times(given: Any) -> dict[str, float | None]:
    pairs = _pairs(given, "visit_times", "{'V1': 0, 'V2': 28}")
    for label, time in pairs:
        number = isinstance(time, Real) and not isinstance(time, bool) and math.isfinite(time)
        if not number and time is not None:
            shown = "..." if time is ... else repr(time)
            raise Dfa4silError(
                f"visit_times= gives {shown} for {quote(label)}. Give the visit's time as a "
                "number, or None to drop its rows."
            )
    return {label: None if time is None else float(time) for label, time in pairs}


def _where(given: Any) -> dict[str, list[Any]]:
    return {
        name: list(kept) if isinstance(kept, Iterable) and not isinstance(kept, str) else [kept]
        for name, kept in _pairs(given, "where", "{'specimen': 'serum'}")
    }


def split_missing(given: Any) -> tuple[list[Any], dict[str, tuple[str, ...]]]:
    """The codes for every column, and those of a dictionary by column. A list may hold both."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    items = list(given) if several else [] if given is None else [given]
    pairs = [pair for item in items if isinstance(item, Mapping) for pair in item.items()]
    by_column = {fold(as_identifier(name)): _names(codes) for name, codes in pairs}
    return [item for item in items if not isinstance(item, Mapping)], by_column


class Ambiguity(Dfa4silError):
    """A refusal that arguments of `read_study` would settle. `...` is a value for the user."""

    def __init__(self, message: str, **settle: Any) -> None:
        super().__init__(message)
        self.settle = settle


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """The settings of `read_study`, which documents them.

    `series` holds the columns of `subject` after the first, and `missing_in` the codes by column.
    """

    subject: str = attrs.field(converter=tidy)
    time: str = attrs.field(converter=tidy)
    series: tuple[str, ...] = attrs.field(default=(), converter=_names)
    covariates: tuple[str, ...] | None = attrs.field(default=None, converter=_names_or_none)
    biomarkers: tuple[str, ...] | None = attrs.field(default=None, converter=_names_or_none)
    ignore: tuple[str, ...] = attrs.field(default=(), converter=_names)
    categorical: tuple[str, ...] = attrs.field(default=(), converter=_names)
    missing: tuple[str, ...] = attrs.field(default=(), converter=_names)
    missing_in: dict[str, tuple[str, ...]] = attrs.field(factory=dict)
    origin: str | None = attrs.field(default=None, converter=_name)
    visit_covariates: tuple[str, ...] = attrs.field(default=(), converter=_names)
    visit_times: dict[str, float | None] = attrs.field(default=None, converter=_visit_times)
    where: dict[str, list[Any]] = attrs.field(default=None, converter=_where)
    limits: tuple[str, ...] = attrs.field(default=(), converter=_names)
    biomarker_column: tuple[str, ...] = attrs.field(default=(), converter=_names)
    biomarker_names: str | None = attrs.field(default=None, converter=_name)
    value_column: str | None = attrs.field(default=None, converter=_name)
    sample_column: str | None = attrs.field(default=None, converter=_name)
    date_order: str | None = None
    detection_limit: str | None = None
    repeats: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    fill_subjects: bool | None = None
    drop_blank_subjects: bool = False
    ragged: bool = False
    layer: str | None = None

    def __attrs_post_init__(self) -> None:
        check_choice("date_order", self.date_order, (None, *DATE_ORDERS))
        check_choice("detection_limit", self.detection_limit, (None, *DETECTION_RULES))
        check_choice("repeats", self.repeats, (None, *RULES))
        check_choice("decimal", self.decimal, (None, ".", ","))
        mark = self.delimiter
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n'):
            raise Dfa4silError(f"delimiter={mark!r} must be one character, such as ';' or '\\t'.")
        if self.biomarkers == ():
            raise Dfa4silError("biomarkers is empty. Name at least one, or leave it out.")
        if self.limits and self.detection_limit != "censor":
            raise Dfa4silError("limits= belongs to detection_limit='censor'. Give that too.")
        if self.fill_subjects and self.drop_blank_subjects:
            raise Dfa4silError("Give fill_subjects=True or drop_blank_subjects=True, not both.")
        keys = [self.subject, self.time, *(self.covariates or ()), *self.visit_covariates]
        twice = {name for name in keys if keys.count(name) > 1 or name in (self.biomarkers or ())}
        if twice:
            raise Dfa4silError(
                f"{listing(sorted(twice))} is named in two of subject, time, covariates, "
                "visit_covariates and biomarkers. Give each column one role."
            )

    @property
    def identifying(self) -> tuple[str, ...]:
        """The columns that together name a series of visits."""
        return (self.subject, *self.series)

    @property
    def describing(self) -> tuple[str, ...]:
        """The columns, beside the subject and time, that describe a visit and are not modelled."""
        origin = [self.origin] if self.origin else []
        covariates = [*(self.covariates or ()), *self.visit_covariates]
        return (*self.series, *origin, *covariates, *self.where)

    @property
    def named(self) -> tuple[str, ...]:
        """The columns and biomarkers that the lists of names mention."""
        return (*self.describing, *(self.biomarkers or ()), *self.ignore)


@attrs.frozen
class Report:
    """Collects how a table was understood (`facts`) and what was dropped or assumed (`notes`).

    `advice` has the arguments that the warnings call for, and `coded` the names in `missing_in`
    that were met.
    """

    facts: list[str] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    warnings: list[str] = attrs.field(factory=list)
    advice: dict[str, Any] = attrs.field(factory=dict)
    coded: set[str] = attrs.field(factory=set)

    def warn(self, note: str, **advice: Any) -> None:
        """A note that the user must see: data was dropped, or a guess was made."""
        self.notes.append(note)
        self.warnings.append(note)
        self.advice.update(advice)

    def announce(self) -> None:
        """Give all such notes as one warning."""
        if self.warnings:
            warn("\n".join(self.warnings))
