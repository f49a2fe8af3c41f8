"""Mean trajectories by a covariate, and the differences between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dfa4sil.analysis.checks import check_fit, covariate, generator
from dfa4sil.analysis.grouping import follow_up_ends, subject_groups, typical_visit
from dfa4sil.analysis.tests import adjusting
from dfa4sil.analysis.tests.collinearity import check_rank
from dfa4sil.analysis.tests.formula import TIME, Design, Term
from dfa4sil.analysis.tests.group_curves import Groups, bounds, group_curves
from dfa4sil.analysis.tests.responses import DRAWS, Factors
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import as_times, mean_draws, probabilities, summarise
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import as_names, count, listing, quote, warn

FEWEST_SUBJECTS = 3
_DEFAULT_TIMES = 41
_BOUNDS = ("lower", "upper", "band_lower", "band_upper")
_DIMS = ("group", "time", "factor")


def time_points(study: Study, times: ArrayLike | None) -> Array:
    """The times asked for, or an even grid over the study."""
    if times is None:
        return np.unique(np.linspace(study.times.min(), study.times.max(), _DEFAULT_TIMES))
    return as_times(times)


def group_trajectories(
    fit: Fit,
    by: str,
    times: ArrayLike | None = None,
    *,
    adjust: str | Sequence[str] | None = None,
    reference: Any = None,
    bins: int | Sequence[float] | None = None,
    follow_up: str | None = "last_visit",
    level: float = 0.95,
    draws: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Each group's mean factors over time, and its difference from a reference group.

    A fit draws every subject towards one mean. Here each group's own mean is estimated first, by
    generalised least squares, so a difference keeps its size however few the visits.

    Intervals are for the populations that the groups were drawn from. Their standard errors are
    sandwiches over the subjects, or over the clusters of a fit with `cluster=`, plus the error of
    the loadings: from the refits, or else from posterior draws.

    Args:
        fit: The fitted model.
        by: A covariate, grouped as by `subject_groups`.
        times: In the study's unit. The default is an even grid.
        adjust: Covariates, of subjects or of visits, to hold at their averages. Those that the
            fit or the study was adjusted for are always among them.
        reference: The group that is subtracted. The default is the first.
        bins: As for `subject_groups`.
        follow_up: A subject counts until then; see `follow_up_ends`.
        level: The probability within the intervals and the bands.
        draws: How many posterior draws of the loadings to use. The default is 50.
        seed: Of the simulation that sets the bands' width. The default is the fit's.

    Returns:
        Over (group, time, factor), and NaN where `n_subjects` (group, time) is below 3: `estimate`,
        with `lower` and `upper`, which hold at each time alone, and `band_lower` and `band_upper`,
        which hold at all the times together. `difference` has the same four bounds, as in
        `difference_band_lower`. `p` (group, factor) tests that it is 0 at all the times.
    """
    check_fit(fit)
    probabilities(level)
    study, m = fit.study, DRAWS if draws is None else check_count("draws", draws, 2)
    groups, grid = subject_groups(study, by, bins=bins), time_points(study, times)
    labels, rng = list(groups.cat.categories), generator(fit, seed)
    base, followed = _position(labels, reference), grid <= follow_up_ends(study, follow_up)[:, None]
    compared, sizes, names = _compared(
        fit, groups, [] if adjust is None else as_names(adjust), followed
    )
    own, difference = np.empty((2, 5, len(labels), len(grid), fit.n_factors))
    p, shown = np.empty((len(labels), fit.n_factors)), sizes >= FEWEST_SUBJECTS
    with one_blas_thread():
        for code, pair in enumerate(group_curves(Factors(fit, m), compared, grid, base)):
            own[:, code] = bounds(pair[0], shown[code], level, rng)[0]
            difference[:, code], p[code] = bounds(pair[1], shown[code] & shown[base], level, rng)
    held = np.unique(np.c_[compared.codes, compared.units], axis=0)[:, 0]
    if (lone := (np.bincount(held, minlength=len(labels)) < 2) & shown.any(axis=1)).any():
        warn(
            f"Where {quote(by)} is {listing(np.compress(lone, labels))}, all subjects are of one "
            "cluster, so the mean has no interval. Merge groups, or fit without cluster=."
        )
        own[1:, lone] = difference[1:, lone | lone[base]] = p[lone | lone[base]] = np.nan
    difference[:, base], p[base] = 0 * difference[0, base], np.nan
    result = _dataset(own, difference, labels, grid, base, by, level).assign_attrs(adjust=names)
    return result.assign(n_subjects=(_DIMS[:2], sizes), p=(_DIMS[::2], p))


def _compared(
    fit: Fit, groups: pd.Series, adjust: list[str], followed: np.ndarray
) -> tuple[Groups, Integers, list[str]]:
    """Who is compared, how many are followed, (groups, times), and what is adjusted for."""
    study, by, codes = fit.study, str(groups.name), groups.cat.codes.to_numpy().astype(np.int64)
    if clash := [name for name in adjust if name in (by, TIME, study.time_column)]:
        raise Dfa4silError(f"The curves are by {quote(clash[0])}, so leave it out of adjust=.")
    terms: list[Term] = [((name, True),) for name in dict.fromkeys(adjust)]
    counted = (codes >= 0) & (adjusting.subject_weights(fit) > 0)
    design = Design.of(study, terms, False, counted[study.visit_subjects])
    subjects, labels = study.visit_subjects[design.visits], groups.cat.categories
    members = np.eye(len(labels))[codes] * np.isin(np.arange(len(codes)), subjects)[:, None]
    check_rank(design, {quote(by): members[subjects]})
    units, _, notes = adjusting.independent_units(fit, design.visits)
    notes = design.notes + notes + adjusting.already_removed(fit, {by}, True)
    if (codes < 0).any():
        absent = groups.index[codes < 0]
        warn(f"Left out {count(len(absent), 'subject')} with no {quote(by)}: {listing(absent)}.")
    sizes = (members.T @ followed).astype(np.int64)
    if (never := sizes.max(axis=1) < FEWEST_SUBJECTS).any():
        warn(
            f"Fewer than {FEWEST_SUBJECTS} subjects are followed at these times where {quote(by)} "
            f"is {listing(labels[never])}, so those means are NaN. Merge groups, or give earlier "
            "times or follow_up=None."
        )
    for note in notes:
        warn(note)
    earlier = adjusting.earlier_columns(fit, design.visits, {by, *adjust})
    # In units so small that their prior says nothing.
    asked = 1e3 * design.columns[:, 1:] / design.columns[:, 1:].std(axis=0)
    examples = typical_visit(study).iloc[[0] * len(labels)].copy()
    examples[by] = (
        study.covariates[by].iloc[[np.argmax(codes == c) for c in range(len(labels))]].array
    )
    if (weights := adjusting.visit_weights(fit, design.visits)) is not None:
        members[subjects, codes[subjects]] = weights
    totals, covariates = (members.T @ followed)[codes], np.hstack([asked, *earlier.values()])
    shares = followed / np.where(totals > 0, totals, 1.0)
    compared = Groups(design.visits, codes[subjects], units, covariates, examples, shares, weights)
    return compared, sizes, [*design.terms, *earlier]


def _with_refits(
    own: Array, difference: Array, halves: Array, base: int, level: float
) -> tuple[Array, Array]:
    """Both sets of bounds, widened by the refits' own means, (refits, groups, times, k)."""
    return widened(own, halves, level), widened(difference, halves - halves[:, [base]], level)


def mean_trajectories(
    fit: Fit,
    by: str | None = None,
    times: ArrayLike | None = None,
    *,
    values: Sequence[Any] | None = None,
    reference: Any = None,
    level: float = 0.95,
) -> xr.Dataset:
    """The model's own mean of the factors, as fitted by `mean=Trend(by=...)` or any other mean.

    Other covariates are held at their median or their commonest value.

    Args:
        fit: The fitted model.
        by: A covariate that the mean depends on. The default is the first of the mean's own. For
            one that changes by visit, each curve is that of a subject who keeps the value.
        times: In the study's unit. The default is an even grid.
        values: Those of `by` to show. The default is each level, or a number's quartiles.
        reference: The value that is subtracted. The default is the first.
        level: The probability within the intervals.

    Returns:
        Posterior medians and intervals in the layout of `group_trajectories`, with no bands. There
        are no bounds if the mean was estimated, and the fit not resampled.
    """
    check_fit(fit)
    study, settings = fit.study, fit.settings["mean"]
    mean = contents(fit).draws.plugin("mean")
    by = next(iter(mean.covariates()), None) if by is None else by
    grid, rows = time_points(study, times), typical_visit(study)
    if by is None:
        if values is not None:
            raise Dfa4silError("values= needs by=, the covariate that takes those values.")
        labels = ["all"]
    else:
        by_visit = isinstance(by, str) and by in study.visit_covariates
        column = study.visit_covariates[by] if by_visit else covariate(study, by)
        if values is None:
            values = _shown_values(column, by in mean.groups())
        shown = list(dict.fromkeys([values] if np.ndim(values) == 0 else values))
        if not shown:
            raise Dfa4silError("values is empty. Give at least one, or leave it out.")
        labels = [as_identifier(value) for value in shown]
        rows = rows.iloc[[0] * len(shown)].copy()
        rows[by] = shown
    base, means = _position(labels, reference), mean_draws(contents(fit).draws, grid, rows)
    contrasts = means - means[:, [base]]
    if len(labels) > 1 and np.abs(contrasts).max() < 1e-12:
        raise Dfa4silError(
            f"This fit's mean ({settings['name']!r}) does not depend on {quote(by)}. Fit with "
            f"mean=Trend(by={by!r}), or test it with analysis.associate."
        )
    sampled = len(contents(fit).draws.means) > 1
    own, difference = (summarise(x, level, sampled) for x in (means, contrasts))
    if (refits := contents(fit).refits) is not None:
        halves = mean_draws(refits, grid, rows)
        own, difference = _with_refits(own, difference, halves, base, level)
    return _dataset(own, difference, labels, grid, base, by or "", level)


def _shown_values(column: pd.Series, grouped: bool) -> list[Any]:
    distinct = column.dropna().drop_duplicates().sort_values().tolist()
    if covariate_kind(column) != "number" or grouped or len(distinct) <= 8:
        return distinct
    return column.quantile([0.25, 0.5, 0.75], interpolation="nearest").tolist()


def _position(labels: list[str], reference: Any) -> int:
    if reference is not None and as_identifier(reference) not in labels:
        raise Dfa4silError(f"reference={reference!r} is not among the groups, {listing(labels)}.")
    return 0 if reference is None else labels.index(as_identifier(reference))


def _dataset(
    own: Array, difference: Array, labels: list[str], grid: Array, base: int, by: str, level: float
) -> xr.Dataset:
    names = [
        *zip(("estimate", *_BOUNDS), own, strict=False),
        *zip(("difference", *(f"difference_{name}" for name in _BOUNDS)), difference, strict=False),
    ]
    coords = (np.array(labels, dtype=object), grid, np.arange(1, own.shape[-1] + 1))
    return xr.Dataset(
        {name: (_DIMS, values) for name, values in names},
        dict(zip(_DIMS, coords, strict=True)),
        {"by": by, "reference": labels[base], "level": level},
    )
