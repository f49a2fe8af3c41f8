"""Mean trajectories by a covariate, and the differences between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from dfa4sil.analysis.checks import check_fit, covariate, generator
from dfa4sil.analysis.grouping import follow_up_ends, subject_groups
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.summaries import as_times, mean_draws, probabilities, summarise
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import count, listing, quote, warn

FEWEST_SUBJECTS = 3
_DEFAULT_TIMES = 41
_CHUNK_NUMBERS = 1e7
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
    draws: int = 100,
    seed: int | None = None,
) -> xr.Dataset:
    """Each group's mean factors over time, and its difference from a reference group.

    Intervals are for the populations that the groups were drawn from, at each time on its own.
    Each of m posterior draws of the trajectories gives a mean and its squared standard error
    s²/n. With W the average of the latter and B the variance of the former, the variance is
    W + (1 + 1/m)·B (Rubin, 1987), with Welch–Satterthwaite degrees of freedom.

    A fit that does not know the groups draws every subject towards one mean, so differences are
    understated where visits are few. `mean_trajectories` of a trend by covariate is not.

    Args:
        fit: The fitted model.
        by: A covariate, grouped as by `subject_groups`.
        times: In the study's unit. The default is an even grid.
        reference: The group that is subtracted. The default is the first.
        bins: As for `subject_groups`.
        follow_up: A subject counts until then; see `follow_up_ends`.
        level: The probability within the intervals.
        draws: m.
        seed: The default is the fit's.

    Returns:
        `estimate`, `lower`, `upper`, `difference`, `difference_lower` and `difference_upper` over
        (group, time, factor), NaN where `n_subjects` (group, time) is below 3.
    """
    check_fit(fit)
    upper, m = probabilities(level)[2], check_count("draws", draws, 2)
    groups, grid = subject_groups(fit.study, by, bins=bins), time_points(fit.study, times)
    labels, codes = list(groups.cat.categories), groups.cat.codes.to_numpy()
    base = _position(labels, reference)
    if (codes < 0).any():
        warn(
            f"Left out {count(int((codes < 0).sum()), 'subject')} with no {quote(by)}: "
            f"{listing(groups.index[codes < 0])}."
        )
    followed = grid <= follow_up_ends(fit.study, follow_up)[:, None]
    members = (codes == np.arange(len(labels))[:, None])[:, :, None] & followed
    sizes = members.sum(axis=1)
    if (never := sizes.max(axis=1) < FEWEST_SUBJECTS).any():
        warn(
            f"Fewer than {FEWEST_SUBJECTS} subjects are followed at these times where {quote(by)} "
            f"is {listing(np.compress(never, labels))}, so those means are NaN. Merge groups, or "
            "give earlier times or follow_up=None."
        )
    sums, squares = _sums(fit, grid, members, m, generator(fit, seed))
    n = np.where(sizes >= FEWEST_SUBJECTS, sizes, np.nan)[:, :, None]
    means = sums / n
    within = np.mean(squares / n - means**2, axis=0) / (n - 1)
    wobble = within**2 / (n - 1)
    own = _pooled(means, within, wobble, upper)
    contrasts = means - means[:, [base]]
    difference = _pooled(contrasts, within + within[base], wobble + wobble[base], upper)
    difference[:, base] = difference[0, base]
    result = _dataset(own, difference, labels, grid, base, by, level)
    return result.assign(n_subjects=(_DIMS[:2], sizes))


def _sums(
    fit: Fit, grid: Array, members: np.ndarray, m: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each draw's sums and sums of squares over a group's members, (m, groups, times, k)."""
    sums, squares = np.zeros((2, m, len(members), len(grid), fit.n_factors))
    wanted, names = np.flatnonzero(members.any(axis=(0, 2))), fit.study.subjects
    # Times are summarised one by one, so a long grid need not be drawn jointly.
    for start in range(0, len(grid), _DEFAULT_TIMES):
        span = slice(start, start + _DEFAULT_TIMES)
        step = max(1, int(_CHUNK_NUMBERS // (m * len(grid[span]) * fit.n_factors)))
        for first in range(0, len(wanted), step):
            piece = wanted[first : first + step]
            values = fit.sample_trajectories(
                grid[span],
                draws=m,
                subjects=[names[i] for i in piece],
                seed=int(rng.integers(2**32)),
            ).to_numpy()
            weights = members[:, piece, span].astype(float)
            sums[:, :, span] += np.einsum("git,ditk->dgtk", weights, values)
            squares[:, :, span] += np.einsum("git,ditk->dgtk", weights, values**2)
    return sums, squares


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
        bounds if the mean was estimated and not sampled.
    """
    check_fit(fit)
    study, settings = fit.study, fit.settings["mean"]
    by = settings["settings"].get("by") if by is None else by
    grid, rows = time_points(study, times), _typical_subject(study)
    if by is None:
        if values is not None:
            raise Dfa4silError("values= needs by=, the covariate that takes those values.")
        labels = ["all"]
    else:
        column = covariate(study, by)
        if values is None:
            values = _shown_values(column, settings["settings"].get("levels"))
        shown = list(dict.fromkeys([values] if np.ndim(values) == 0 else values))
        if not shown:
            raise Dfa4silError("values is empty. Give at least one, or leave it out.")
        labels = [as_identifier(value) for value in shown]
        rows = rows.iloc[[0] * len(shown)].copy()
        rows[by] = shown
    base, means = _position(labels, reference), mean_draws(fit._draws, grid, rows)
    contrasts = means - means[:, [base]]
    if len(labels) > 1 and np.abs(contrasts).max() < 1e-12:
        raise Dfa4silError(
            f"This fit's mean ({settings['name']!r}) does not depend on {quote(by)}. Fit with "
            f"mean=Trend(by={by!r}), or compare the subjects with group_trajectories."
        )
    sampled = len(fit._draws.means) > 1
    own, difference = (summarise(x, level, sampled) for x in (means, contrasts))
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


def _shown_values(column: pd.Series, levels: Sequence[str] | None) -> list[Any]:
    distinct = column.dropna().drop_duplicates().sort_values().tolist()
    if covariate_kind(column) != "number" or levels is not None or len(distinct) <= 8:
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
