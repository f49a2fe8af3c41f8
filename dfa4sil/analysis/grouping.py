"""Who is in which group, and until when each subject is followed."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_study, covariate
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results.summaries import as_times
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier, natural_key
from dfa4sil.study.wording import listing, quote

_MOST_CODES = 8
_MOST_GROUPS = 50


def subject_groups(
    study: Study, by: str, *, bins: int | Sequence[float] | None = None
) -> pd.Series:
    """Each subject's group, as ordered text labels; missing where the covariate is.

    Args:
        study: The data.
        by: A covariate. Each value is a group, except that numbers with more than 8 values are
            cut into tertiles.
        bins: For a number: how many groups of equal size, or a list of cut points. A value at a
            cut point belongs below it.
    """
    check_study(study)
    if isinstance(by, str) and by in study.visit_covariates:
        raise Dfa4silError(
            f"{quote(by)} changes from visit to visit, so it cannot divide the subjects into "
            f"groups. Test it with analysis.associate, or fit with mean=Trend(by={by!r}) and read "
            "its curves with mean_trajectories."
        )
    column = covariate(study, by)
    kind, values = covariate_kind(column), column.dropna()
    if values.empty:
        raise Dfa4silError(f"The covariate {quote(by)} is missing for every subject.")
    if kind == "number" and (bins is not None or values.nunique() > _MOST_CODES):
        return _binned(column, 3 if bins is None else bins)
    if bins is not None:
        raise Dfa4silError(f"bins= cuts numbers, and {quote(by)} holds {kind}s. Leave it out.")
    if kind == "text":
        levels = sorted(values.unique(), key=natural_key)
    else:
        levels = [as_identifier(value) for value in values.drop_duplicates().sort_values()]
    if len(levels) > _MOST_GROUPS:
        raise Dfa4silError(
            f"The covariate {quote(by)} has {len(levels)} values ({listing(levels, 3)}), and the "
            f"limit is {_MOST_GROUPS} groups. Merge them, or give it as numbers."
        )
    labels = [None if pd.isna(value) else as_identifier(value) for value in column]
    return pd.Series(pd.Categorical(labels, levels, ordered=True), column.index, name=by)


def _binned(column: pd.Series, bins: Any) -> pd.Series:
    values = column.to_numpy(dtype=float)
    seen = values[~np.isnan(values)]
    if np.ndim(bins):
        cuts = np.unique(as_times(bins, "bins"))
    else:
        count = min(check_count("bins", bins, 2), _MOST_GROUPS)
        cuts = np.unique(np.quantile(seen, np.arange(1, count) / count, method="inverted_cdf"))
        # Where most subjects share the top value, the cut goes just below it.
        cuts = np.unique(np.minimum(cuts, seen[seen < seen.max()].max(initial=seen.min())))
    for digits in range(4, 18):
        shown = [f"{cut:.{digits}g}" for cut in cuts]
        # As few digits as leave every label true.
        rounded = np.array(shown, dtype=float)
        if len(set(shown)) == len(shown) and np.array_equal(
            np.searchsorted(rounded, seen), np.searchsorted(cuts, seen)
        ):
            break
    labels = [f"≤ {shown[0]}", *(f"({a}, {b}]" for a, b in pairwise(shown)), f"> {shown[-1]}"]
    codes = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    groups = pd.Categorical.from_codes(codes, labels, ordered=True).remove_unused_categories()
    return pd.Series(groups, column.index, name=column.name)


def follow_up_ends(study: Study, follow_up: str | None = "last_visit") -> Array:
    """The time at which each subject's follow-up ends, (n,).

    Args:
        study: The data.
        follow_up: "last_visit"; a numeric covariate in the study's time unit, for which the last
            visit stands in where it is missing; or None for no end.
    """
    check_study(study)
    if follow_up is None:
        return np.full(study.n_subjects, np.inf)
    last = study.times[study.offsets[1:] - 1]
    if follow_up == "last_visit":
        return last
    column = covariate(study, follow_up)
    if covariate_kind(column) == "date" and study.origins is not None:
        ends = (column.to_numpy() - study.origins) / np.timedelta64(1, "D")
    elif covariate_kind(column) == "number":
        ends = column.to_numpy(dtype=float)
    else:
        raise Dfa4silError(
            f"follow_up={quote(follow_up)} must hold times in the study's unit, and holds "
            f'{listing(column.dropna().unique(), 3)}. Name another covariate, or "last_visit".'
        )
    return np.where(np.isnan(ends), last, ends)


def typical_visit(study: Study) -> pd.DataFrame:
    """One row, with each covariate's median or commonest value."""
    row = study.covariates_by_visit.iloc[[0]].set_axis(["asked for"])
    for name, column in (*study.covariates.items(), *study.visit_covariates.items()):
        if len(seen := column.dropna()):
            number = covariate_kind(column) == "number"
            typical = seen.quantile(0.5, interpolation="lower") if number else seen.mode().iloc[0]
            row[name] = pd.Series([typical], row.index, dtype=column.dtype)
    return row
