"""Several assays of one cohort, side by side in one Study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.identifiers import natural_key
from dfa4sil.study.merging import run_starts
from dfa4sil.study.steps import Array, Step
from dfa4sil.study.study import Study
from dfa4sil.study.wording import count, listing, quote, warn


def join(views: Mapping[str, Study]) -> Study:
    """One study from several assays of a cohort, each of which becomes a view.

    Subjects are matched by identifier, and visits by time. A visit or a subject that a view lacks
    is missing there. A biomarker's name becomes `view:name` only if two views use it, and so does
    that of a covariate by visit on which they differ, such as each assay's own plate.

    Args:
        views: Each view's name and Study, prepared or not.
    """
    if not isinstance(views, Mapping) or not views:
        raise Dfa4silError("join takes a dict of studies, as in join({'protein': a, 'genus': b}).")
    for view, study in views.items():
        if not isinstance(view, str) or not view or not isinstance(study, Study):
            raise Dfa4silError(
                f"join takes a name and a Study for each view, but {view!r} has a "
                f"{type(study).__name__}. Read each table with read_study first."
            )
        if len(study.views) > 1:
            raise Dfa4silError(
                f"{quote(view)} already has the views {listing(study.views)}. Join them all in one "
                "call; select(biomarkers=view) gives each back."
            )
    uses = Counter(name for study in views.values() for name in study.biomarkers)
    parts = [_as_view(view, study, uses) for view, study in views.items()]
    joined = side_by_side(parts, list(views))
    return attrs.evolve(joined, notes=(*joined.notes, *_overlap_notes(joined)))


def _as_view(view: str, study: Study, uses: Mapping[str, int]) -> Study:
    def renamed(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{view}:{name}" if uses.get(name, 0) > 1 else name for name in names)

    names = renamed(study.biomarkers)
    steps = tuple(
        attrs.evolve(
            step, label=f"{view}: {step.label}", biomarkers=renamed(step.biomarkers) or names
        )
        for step in study.preparation
    )
    return attrs.evolve(
        study,
        biomarkers=names,
        biomarker_views=[view] * len(names),
        annotation=study.annotation.set_axis(names),
        preparation=steps,
        source=[f"{view}: {line}" for line in study.source],
        notes=[f"{view}: {line}" for line in study.notes],
    )


def side_by_side(parts: Sequence[Study], labels: Sequence[str]) -> Study:
    """The union of the parts' visits, with each part's biomarkers in turn."""
    subjects = sorted({name for part in parts for name in part.subjects}, key=natural_key)
    places = [pd.Index(subjects).get_indexer(pd.Index(part.subjects)) for part in parts]
    origins, each_time = _common_clock(parts, labels, places, len(subjects))
    owners = np.concatenate(
        [at[part.visit_subjects] for part, at in zip(parts, places, strict=True)]
    )
    times = np.concatenate(each_time)
    order = np.lexsort([times, owners])
    # Times that differ by rounding alone are one visit.
    starts = run_starts(owners[order])
    starts[1:] |= np.diff(times[order]) > 1e-12 * np.abs(times).max()
    rows = np.split(
        (np.cumsum(starts) - 1)[np.argsort(order)],
        np.cumsum([part.n_visits for part in parts])[:-1],
    )
    owners, times = owners[order][starts], times[order][starts]
    values = np.full((len(times), sum(part.n_biomarkers for part in parts)), np.nan)
    sides, first = np.zeros(values.shape, np.int8), 0
    for part, own in zip(parts, rows, strict=True):
        block = own, slice(first, first := first + part.n_biomarkers)
        values[block], sides[block] = part.values, part.censored
    by_visit, renames = _visit_covariates(parts, labels, rows, len(times))
    covariates = _subject_covariates(parts, labels, subjects, set(by_visit.columns))
    return Study(
        subjects=subjects,
        biomarkers=[name for part in parts for name in part.biomarkers],
        offsets=np.append(0, np.cumsum(np.bincount(owners))),
        times=times,
        values=values,
        censored=sides,
        covariates=covariates,
        visit_covariates=by_visit,
        biomarker_views=[view for part in parts for view in part.biomarker_views],
        annotation=pd.concat([part.annotation for part in parts]),
        subject_column=parts[0].subject_column,
        time_column=parts[0].time_column,
        origins=origins,
        origin_column=None if origins is None else parts[0].origin_column,
        utc=parts[0].utc,
        integer_ids=all(part.integer_ids for part in parts),
        source=[line for part in parts for line in part.source],
        notes=[line for part in parts for line in part.notes],
        preparation=tuple(
            _with_covariates(step, names)
            for part, names in zip(parts, renames, strict=True)
            for step in part.preparation
        ),
    )


def _common_clock(
    parts: Sequence[Study], labels: Sequence[str], places: Sequence[Any], n: int
) -> tuple[Any, list[Array]]:
    """Each subject's origin, and each part's times from it.

    Times read from dates count from a subject's first visit in that table, which need not be
    the first in another.
    """
    dated = [
        (part, label) for part, label in zip(parts, labels, strict=True) if part.origins is not None
    ]
    if len(dated) < len(parts):
        if loose := [label for part, label in dated if part.origin_column is None]:
            raise Dfa4silError(
                f"The times of {quote(loose[0])} were read from dates and count from each "
                "subject's first visit, but another view's are plain numbers, so they cannot be "
                "matched. Read it with origin=, the date that the other view counts from."
            )
        return None, [part.times for part in parts]
    stamps = np.full((len(parts), n), np.datetime64("NaT", "us"))
    for row, part, at in zip(stamps, parts, places, strict=True):
        row[at] = part.origins
    origins = np.fmin.reduce(stamps, axis=0)
    # An origin that was named is kept, and the first view's wins.
    for part, at in reversed(list(zip(parts, places, strict=True))):
        if part.origin_column is not None:
            origins[at] = part.origins
    shifts = (stamps - origins) / np.timedelta64(1, "D")
    return origins, [
        part.times + shift[at][part.visit_subjects]
        for part, shift, at in zip(parts, shifts, places, strict=True)
    ]


def _combined(columns: Sequence[pd.Series], index: pd.Index) -> tuple[pd.Series, Any]:
    """One column from several that overlap, and the first label at which they differ, or None."""
    stacked = pd.concat(
        [column.dropna() for column in columns if column.notna().any()] or columns[:1]
    )
    if any(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        stacked = stacked.astype("category")
    differing = stacked.groupby(level=0).nunique().loc[lambda n: n > 1].index
    merged = stacked[~stacked.index.duplicated()].reindex(index)
    return merged, differing[0] if len(differing) else None


def _subject_covariates(
    parts: Sequence[Study], labels: Sequence[str], subjects: list[str], by_visit: set[str]
) -> pd.DataFrame:
    tables, index, columns = [part.covariates for part in parts], pd.Index(subjects), {}
    for name in dict.fromkeys(name for table in tables for name in table if name not in by_visit):
        held = {label: t[name] for label, t in zip(labels, tables, strict=True) if name in t}
        columns[name], subject = _combined(list(held.values()), index)
        if subject is not None:
            said = [f"{quote(c[subject])} in {quote(v)}" for v, c in held.items() if subject in c]
            raise Dfa4silError(
                f"The covariate {quote(name)} of subject {quote(subject)} is {' and '.join(said)}. "
                "Correct it, or read it with one view only."
            )
    return pd.DataFrame(columns, index=index)


def _visit_covariates(
    parts: Sequence[Study], labels: Sequence[str], rows: Sequence[Any], n_visits: int
) -> tuple[pd.DataFrame, list[dict[str, str]]]:
    """The covariates by visit, and each part's new names for those on which the parts differ."""
    tables = [part.covariates_by_visit.set_axis(own) for part, own in zip(parts, rows, strict=True)]
    index, columns = pd.RangeIndex(n_visits), {}
    renames: list[dict[str, str]] = [{} for _ in parts]
    for name in dict.fromkeys(name for part in parts for name in part.visit_covariates):
        held = [j for j, table in enumerate(tables) if name in table]
        merged, differing = _combined([tables[j][name] for j in held], index)
        if differing is None:
            columns[name] = merged
            continue
        for j in held:
            renames[j][name] = f"{labels[j]}:{name}"
            columns[renames[j][name]] = tables[j][name].reindex(index)
    return pd.DataFrame(columns, index=index), renames


def _with_covariates(step: Step, names: Mapping[str, str]) -> Step:
    if "terms" not in step.settings:
        return step
    terms = [t | {"name": names.get(t["name"], t["name"])} for t in step.settings["terms"]]
    return attrs.evolve(step, settings={"terms": terms})


def _overlap_notes(study: Study) -> list[str]:
    """How the views meet. It warns where they seem not to be of one cohort, or on one clock."""
    seen = ~np.isnan(study.values)
    present = np.array([seen[:, study._columns(view)].any(axis=1) for view in study.views])
    subjects = np.logical_or.reduceat(present, study.offsets[:-1], axis=1)
    notes = [
        f"Joined {listing(study.views)}: {count(int(present.all(axis=0).sum()), 'visit')} of "
        f"{study.n_visits:,}, and {count(int(subjects.all(axis=0).sum()), 'subject')} of "
        f"{study.n_subjects:,}, have every view."
    ]
    for view, own in zip(study.views, subjects, strict=True):
        if len(subjects) > 1 and not (own & (subjects.sum(axis=0) > 1)).any():
            theirs, others = (np.compress(mask, study.subjects) for mask in (own, ~own))
            notes.append(
                f"The view {quote(view)} shares no subject with another: it has "
                f"{listing(theirs, 3)}, and the others {listing(others, 3)}. If they are one "
                "cohort, spell the identifiers alike."
            )
            warn(notes[-1])
            break
    return notes
