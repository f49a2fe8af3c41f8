"""A study in words."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dfa4sil.runtime import markup
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.wording import count, listing

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

_MOST_BIOMARKERS = 100


def headline(study: "Study") -> str:
    """The sizes, in one line."""
    censored = f", {(study.censored != 0).mean():.1%} censored" if study.is_censored else ""
    return (
        f"{count(study.n_subjects, 'subject')}, {count(study.n_visits, 'visit')}, "
        f"{count(study.n_biomarkers, 'biomarker')}, {np.isnan(study.values).mean():.1%} missing"
        f"{censored}"
    )


def describe(study: "Study") -> str:
    """The text of `Study.describe`."""
    lines, sections = _outline(study)
    for title, entries in sections.items():
        lines += ["", title, *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)


def study_as_html(study: "Study") -> str:
    """The same for a notebook. Only the notes start open."""
    (title, *lines), sections = _outline(study)
    parts = [markup.folded(name, entries, name == "Notes") for name, entries in sections.items()]
    return markup.view(f"Study of {title}", [markup.paragraph(*lines), *parts])


def _outline(study: "Study") -> tuple[list[str], dict[str, list[str]]]:
    visits = np.diff(study.offsets)
    span, unit = f"{study.times.min():g} to {study.times.max():g}", ""
    if study.origins is not None:
        start = repr(study.origin_column) if study.origin_column else "each subject's first visit"
        first, last = np.datetime_as_string(np.sort(study.origins)[[0, -1]], unit="D")
        unit = f" days from {start} (dated {first} to {last})"
    lines = [
        headline(study),
        *study.source,
        f"Subjects: column {study.subject_column!r}: {listing(study.subjects, 5)}",
        f"Times: column {study.time_column!r}: {span}{unit}",
        f"Visits a subject: {visits.min()} to {visits.max()}, median {np.median(visits):g}",
    ]
    if study.steps:
        lines.append(f"Steps: {', '.join(study.steps)}")
    sections = {
        "Notes": list(study.notes),
        "Covariates": [f"{name}: {_covariate(cells)}" for name, cells in study.covariates.items()],
        "Covariates by visit": [
            f"{name}: {_covariate(cells, 'visit')}"
            for name, cells in study.visit_covariates.items()
        ],
        "Views": [_view(study, view, names) for view, names in study.views.items()],
        "Censored": _censored(study),
        "Annotation": [listing(study.annotation, 20)] if len(study.annotation.columns) else [],
        "Biomarkers": _biomarker_table(study),
    }
    return lines, {title: entries for title, entries in sections.items() if entries}


def _view(study: "Study", view: str, names: tuple[str, ...]) -> str:
    present = ~np.isnan(study.values[:, study._columns(names)]).all(axis=1)
    subjects = len(set(study.visit_subjects[present]))
    return (
        f"{view}: {count(len(names), 'biomarker')}, at {count(int(present.sum()), 'visit')} of "
        f"{count(subjects, 'subject')}"
    )


def _censored(study: "Study") -> list[str]:
    lines = []
    for g in np.flatnonzero(study.censored.any(axis=0)):
        parts = []
        for side, word in ((-1, "below"), (1, "above")):
            if len(limits := study.values[study.censored[:, g] == side, g]):
                span = " to ".join(dict.fromkeys(f"{x:g}" for x in (limits.min(), limits.max())))
                parts.append(f"{len(limits):,} {word} {span}")
        lines.append(f"{study.biomarkers[g]}: {', '.join(parts)}")
    more = len(lines) - _MOST_BIOMARKERS
    return lines[:_MOST_BIOMARKERS] + [f"and {more:,} more"] * (more > 0)


def _covariate(column: pd.Series, unit: str = "subject") -> str:
    kind, seen = covariate_kind(column), column.dropna()
    if seen.empty:
        return f"missing for every {unit}"
    if kind == "number":
        text = f"numbers from {seen.min():g} to {seen.max():g}"
    elif kind == "date":
        text = f"dates from {seen.min().date()} to {seen.max().date()}"
    else:
        levels = seen.astype(str).value_counts().sort_index()
        text = ", ".join(f"{level} ({n:,})" for level, n in levels.iloc[:8].items())
        text += f" and {len(levels) - 8:,} more" if len(levels) > 8 else ""
    gaps = len(column) - len(seen)
    return f"{text}; missing for {count(gaps, unit)}" if gaps else text


def _biomarker_table(study: "Study") -> list[str]:
    names = study.biomarkers[:_MOST_BIOMARKERS]
    rows = [f"{'values':>8} {'minimum':>11} {'median':>11} {'maximum':>11}  name"]
    for name, column in zip(names, study.values.T, strict=False):
        seen = column[~np.isnan(column)]
        figures = [f"{x:.6g}" for x in np.quantile(seen, [0, 0.5, 1])] if len(seen) else ["-"] * 3
        rows.append(f"{len(seen):>8,} {' '.join(f'{x:>11}' for x in figures)}  {name}")
    if study.n_biomarkers > len(names):
        rows.append(f"and {study.n_biomarkers - len(names):,} more")
    return rows
