"""What the user asked of the reader, and what the reader has to tell them."""

from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.merging import RULES
from dfa4sil.study.wording import as_names, check_choice, listing, tidy, warn

DETECTION_RULES = ("half", "sqrt2", "limit", "missing")
DATE_ORDERS = ("dmy", "mdy", "ymd")


def _name(name: Any) -> str | None:
    return None if name is None else tidy(name)


def _names(names: Any) -> tuple[str, ...]:
    return () if names is None else tuple(dict.fromkeys(map(tidy, as_names(names))))


def _names_or_none(names: Any) -> tuple[str, ...] | None:
    return None if names is None else _names(names)


@attrs.frozen(kw_only=True)
class Options:
    """The settings of `read_study`, which documents them."""

    subject: str = attrs.field(converter=tidy)
    time: str = attrs.field(converter=tidy)
    covariates: tuple[str, ...] | None = attrs.field(default=None, converter=_names_or_none)
    biomarkers: tuple[str, ...] | None = attrs.field(default=None, converter=_names_or_none)
    ignore: tuple[str, ...] = attrs.field(default=(), converter=_names)
    categorical: tuple[str, ...] = attrs.field(default=(), converter=_names)
    missing: tuple[str, ...] = attrs.field(default=(), converter=_names)
    origin: str | None = attrs.field(default=None, converter=_name)
    biomarker_column: str | None = attrs.field(default=None, converter=_name)
    value_column: str | None = attrs.field(default=None, converter=_name)
    sample_column: str | None = attrs.field(default=None, converter=_name)
    date_order: str | None = None
    detection_limit: str | None = None
    repeats: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    fill_subjects: bool | None = None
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
        keys = [self.subject, self.time, *(self.covariates or ())]
        twice = {name for name in keys if keys.count(name) > 1 or name in (self.biomarkers or ())}
        if twice:
            raise Dfa4silError(
                f"{listing(sorted(twice))} is named in two of subject, time, covariates and "
                "biomarkers. Give each column one role."
            )

    @property
    def named(self) -> tuple[str, ...]:
        """The columns and biomarkers that the lists of names mention."""
        return (*(self.covariates or ()), *(self.biomarkers or ()), *self.ignore)


@attrs.frozen
class Report:
    """Collects how a table was understood (`facts`) and what was dropped or assumed (`notes`)."""

    facts: list[str] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    warnings: list[str] = attrs.field(factory=list)

    def warn(self, note: str) -> None:
        """A note that the user must see: data was dropped, or a guess was made."""
        self.notes.append(note)
        self.warnings.append(note)

    def announce(self) -> None:
        """Give all such notes as one warning."""
        if self.warnings:
            warn("\n".join(self.warnings))
