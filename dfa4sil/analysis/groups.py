"""Mean trajectories by a covariate, and the differences between them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from dfa4sil.analysis.checks import check_fit, covariate
from dfa4sil.analysis.grouping import follow_up_ends, subject_groups
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.prediction.conditioning import Cohort, Conditioner
from dfa4sil.prediction.group_mean import Batch, GroupMean, batches, place_knots
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.results.prediction import _chunks
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import as_times, mean_draws, probabilities, summarise
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import count, listing, quote, warn

FEWEST_SUBJECTS = 3
_DEFAULT_TIMES, _DRAWS = 41, 20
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

    Intervals are for the populations that the groups were drawn from, at each time on its own.
    Each of m posterior draws of the loadings gives an estimate, and its variance by a jackknife
    over subjects. With W the average of the latter and B the variance of the former, the variance
    is W + (1 + 1/m)·B (Rubin, 1987), with Welch–Satterthwaite degrees of freedom. In a resampled
    fit they also include the scatter of the refits.

    Args:
        fit: The fitted model.
        by: A covariate, grouped as by `subject_groups`.
        times: In the study's unit. The default is an even grid.
        reference: The group that is subtracted. The default is the first.
        bins: As for `subject_groups`.
        follow_up: A subject counts until then; see `follow_up_ends`.
        level: The probability within the intervals.
        draws: m. The default is 20.
        seed: Has no effect, as nothing here is random.

    Returns:
        `estimate`, `lower`, `upper`, `difference`, `difference_lower` and `difference_upper` over
        (group, time, factor), NaN where `n_subjects` (group, time) is below 3.
    """
    check_fit(fit)
    upper, m = probabilities(level)[2], _DRAWS if draws is None else check_count("draws", draws, 2)
    groups, grid = subject_groups(fit.study, by, bins=bins), time_points(fit.study, times)
    labels, codes = list(groups.cat.categories), groups.cat.codes.to_numpy()
    base = _position(labels, reference)
    if (codes < 0).any():
        warn(
            f"Left out {count(int((codes < 0).sum()), 'subject')} with no {quote(by)}: "
            f"{listing(groups.index[codes < 0])}."
        )
    followed = grid <= follow_up_ends(fit.study, follow_up)[:, None]
    sizes = np.array([followed[codes == code].sum(axis=0) for code in range(len(labels))])
    if (never := sizes.max(axis=1) < FEWEST_SUBJECTS).any():
        warn(
            f"Fewer than {FEWEST_SUBJECTS} subjects are followed at these times where {quote(by)} "
            f"is {listing(np.compress(never, labels))}, so those means are NaN. Merge groups, or "
            "give earlier times or follow_up=None."
        )
    knots = place_knots(fit.study.times[codes[fit.study.visit_subjects] >= 0], len(labels))
    held = contents(fit)
    picks, asked = held.draws.spaced(m), (held.cohort, grid, knots, followed)
    found = [_one_group(held.draws, picks, codes == code, *asked) for code in range(len(labels))]
    means, within, wobble = np.stack(found, axis=2)
    within, wobble = within.mean(axis=0), wobble.mean(axis=0)
    own = _pooled(means, within, wobble, upper)
    contrasts = means - means[:, [base]]
    difference = _pooled(contrasts, within + within[base], wobble + wobble[base], upper)
    if (refits := contents(fit).refits) is not None:
        halves = np.empty((refits.count, *own.shape[1:]))
        for r, code in np.ndindex(halves.shape[:2]):
            members = refits.members[r] & (codes == code)
            halves[r, code] = _one_group(refits, np.array([r]), members, *asked, False)[0, 0]
        own, difference = _with_refits(own, difference, halves, base, level)
    difference[:, base] = difference[0, base]
    result = _dataset(own, difference, labels, grid, base, by, level)
    return result.assign(n_subjects=(_DIMS[:2], sizes))


def _with_refits(
    own: Array, difference: Array, halves: Array, base: int, level: float
) -> tuple[Array, Array]:
    """Both sets of bounds, widened by the refits' own means, (refits, groups, times, k)."""
    return widened(own, halves, level), widened(difference, halves - halves[:, [base]], level)


def _one_group(
    draws: Draws,
    picks: Integers,
    members: np.ndarray,
    cohort: Cohort,
    grid: Array,
    knots: Array,
    followed: np.ndarray,
    jackknife: bool = True,
) -> Array:
    """Each picked draw's estimate, variance and v²/df, (3, picks, times, k); NaN for too few."""
    study, k, sizes = cohort.study, draws.covariance.k, followed[members].sum(axis=0)
    out = np.full((3, len(picks), len(grid), k), np.nan)
    if not len(times := np.flatnonzero(sizes >= FEWEST_SUBJECTS)):
        return out
    subjects, chosen = np.flatnonzero(members), [draws.draw(int(index)) for index in picks]
    means = [GroupMean.empty(knots, grid[times], sizes[times], k) for _ in chosen]
    numbers = 8 * (len(times) + len(knots)) * k * k * np.diff(study.offsets)[subjects].mean()
    pieces = [subjects[piece] for piece in _chunks(cohort, subjects, k, numbers)]

    def each_batch(step: Callable[[GroupMean, Batch, Array], None]) -> None:
        for piece in pieces:
            asked = np.repeat(piece, len(times)), np.tile(grid[times], len(piece))
            conditioner = Conditioner(draws, cohort, *asked, smooth=True)
            visits = study.times[np.isin(study.visit_subjects, piece)]
            counts = np.repeat(followed[np.ix_(piece, times)], k, axis=1)[..., None].astype(float)
            for draw, mean in zip(chosen, means, strict=True):
                conditioner.condition(draw)
                for batch in batches(conditioner, visits, knots):
                    step(mean, batch, counts[batch.places])

    with one_blas_thread():
        each_batch(GroupMean.add)
        for mean in means:
            mean.solve()
        if jackknife:
            each_batch(GroupMean.leave_out)
    for s, (draw, mean) in enumerate(zip(chosen, means, strict=True)):
        found = np.reshape([mean.estimate, *mean.variance()], (3, -1, k))[..., draw.order]
        found[0] *= draw.sign
        out[:, s, times] = found
    return out


def _pooled(estimates: Array, within: Array, wobble: Array, upper: float) -> Array:
    """Rubin's rules over the first axis. `wobble` is Σ v²/df over the terms v of `within`."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    variance = within + between
    freedom = variance**2 / (wobble + between**2 / (m - 1))
    centre, half = estimates.mean(axis=0), stdtrit(freedom, upper) * np.sqrt(variance)
    return np.stack([centre, centre - half, centre + half])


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
        by: The covariate that the mean depends on. The default is the mean's own `by`.
        times: In the study's unit. The default is an even grid.
        values: Those of `by` to show. The default is each level, or a number's quartiles.
        reference: The value that is subtracted. The default is the first.
        level: The probability within the intervals.

    Returns:
        Posterior medians and intervals in the layout of `group_trajectories`. There are no
        bounds if the mean was estimated, and the fit not resampled.
    """
    check_fit(fit)
    study, settings = fit.study, fit.settings["mean"]
    mean = contents(fit).draws.plugin("mean")
    by = next(iter(mean.covariates()), None) if by is None else by
    grid, rows = time_points(study, times), _typical_subject(study)
    if by is None:
        if values is not None:
            raise Dfa4silError("values= needs by=, the covariate that takes those values.")
        labels = ["all"]
    else:
        column = covariate(study, by)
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
            f"mean=Trend(by={by!r}), or compare the subjects with group_trajectories."
        )
    sampled = len(contents(fit).draws.means) > 1
    own, difference = (summarise(x, level, sampled) for x in (means, contrasts))
    if (refits := contents(fit).refits) is not None:
        halves = mean_draws(refits, grid, rows)
        own, difference = _with_refits(own, difference, halves, base, level)
    return _dataset(own, difference, labels, grid, base, by or "", level)


def _typical_subject(study: Study) -> pd.DataFrame:
    table = study.covariates
    row = table.iloc[[0]].set_axis(["asked for"])
    for name, column in table.items():
        if len(seen := column.dropna()):
            number = covariate_kind(column) == "number"
            typical = seen.quantile(0.5, interpolation="lower") if number else seen.mode().iloc[0]
            row[name] = pd.Series([typical], row.index, dtype=column.dtype)
    return row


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
        *zip(("estimate", "lower", "upper"), own, strict=False),
        *zip(("difference", "difference_lower", "difference_upper"), difference, strict=False),
    ]
    coords = (np.array(labels, dtype=object), grid, np.arange(1, own.shape[-1] + 1))
    return xr.Dataset(
        {name: (_DIMS, values) for name, values in names},
        dict(zip(_DIMS, coords, strict=True)),
        {"by": by, "reference": labels[base], "level": level},
    )
