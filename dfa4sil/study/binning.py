"""Merging the visits that fall in one interval of time."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from dfa4sil.study.censoring import merge_sides
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.merging import merge_covariates, merge_rows, run_starts
from dfa4sil.study.steps import Array, Step
from dfa4sil.study.wording import count, listing

if TYPE_CHECKING:
    from dfa4sil.study.study import Study


def apply_binning(step: Step, study: "Study") -> "Study":
    """`study` with its visits merged, and a note of what that did."""
    width, rule = step.settings["width"], step.settings["rule"]
    # Rounded first, or 0.3 / 0.1 = 2.9999999999999996 would fall a bin short.
    times = np.floor(np.round(study.times / width, 9)) * width + 0.0
    reach = max(float((study.times - times).max()), 0.0), float(study.times.max())
    steps = [attrs.evolve(step, reach=reach) if own is step else own for own in study.preparation]
    study = attrs.evolve(study, preparation=tuple(steps))
    if step.biomarkers and not set(study.biomarkers) <= set(step.biomarkers):
        return _bin_one_view(step, study)
    starts, table = run_starts(study.visit_subjects, times), study.visit_covariates
    note = f"{step.label} turned {count(study.n_visits, 'visit')} into {starts.sum():,}."
    runs = table.groupby(np.cumsum(starts))
    labels = [name for name in table.columns if covariate_kind(table[name]) != "number"]
    if mixed := [name for name in labels if (runs[name].nunique() > 1).any()]:
        kept = "last" if rule == "last" else "first"
        note += f" Where merged visits differ in {listing(mixed)}, the {kept} is kept."
    sides = merge_sides(study.censored, study.values, starts, rule) if study.is_censored else None
    return study._take(
        np.flatnonzero(starts),
        times=times[starts],
        values=merge_rows(study.values, starts, rule),
        censored=sides,
        visit_covariates=merge_covariates(table, starts, rule),
        notes=(*study.notes, note),
    )


def known_times(study: "Study") -> Array:
    """When each visit's values were all known, (N,). A bin is dated at its start, and so later."""
    times = study.times
    for step in reversed(study.preparation):
        if step.kind == "bin_times":
            lag, last = step.reach or (step.settings["width"], np.inf)
            times = np.minimum(times + lag, np.maximum(times, last))
    return times


def _bin_one_view(step: Step, study: "Study") -> "Study":
    """Repeat the binning that a view had before it was joined, and leave the others' times."""
    from dfa4sil.study.joining import side_by_side  # it needs Study, which needs this file

    inside, parts = np.isin(study.biomarkers, step.biomarkers), []
    for mask in (inside, ~inside):
        rows = np.flatnonzero(~np.isnan(study.values[:, mask]).all(axis=1))
        if len(rows):
            part = study._take(rows).select(biomarkers=mask)
            parts.append(apply_binning(step, part) if mask is inside else part)
    joined = side_by_side(parts, ["binned", "other"][: len(parts)])._reindexed(study.biomarkers)
    kept = {name: getattr(study, name) for name in ("biomarker_views", "annotation", "source")}
    return attrs.evolve(joined, **kept, notes=parts[0].notes, preparation=study.preparation)
