"""What each factor is made of, how much it explains, and whether it persists between fits."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from dfa4sil.analysis.checks import check_factor, check_fit
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.results import Fit
from dfa4sil.results.components import terms
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.results.naming import with_factor_columns
from dfa4sil.results.resampled import widened
from dfa4sil.results.summaries import interval_dataset, summarise
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study.wording import check_choice


def top_biomarkers(
    fit: Fit,
    factor: int | None = None,
    top: int | None = 10,
    *,
    direction: str = "both",
    level: float = 0.95,
) -> pd.DataFrame:
    """The biomarkers with the largest standardised loadings, by absolute value.

    Only loadings with an inclusion probability above ½ count, so there may be fewer than `top`.

    Args:
        fit: The fitted model.
        factor: From 1. The default is every factor.
        top: The most for each factor, or None for no limit.
        direction: "both", "positive" or "negative" loadings.
        level: The probability within the intervals.

    Returns:
        The columns factor, rank, biomarker, estimate, lower, upper and inclusion; then
        factor_name if the prior names factors, and stable if the fit was resampled.
    """
    check_fit(fit)
    check_choice("direction", direction, ("both", "positive", "negative"))
    most = fit.study.n_biomarkers if top is None else check_count("top", top, 1)
    loadings = fit.loadings(standardized=True, level=level)
    table = loadings.to_dataframe(["factor", "biomarker"]).reset_index()
    if factor is not None:
        table = table[table["factor"] == check_factor(fit, factor)]
    size = table["estimate"] * (-1 if direction == "negative" else 1)
    table = table.assign(size=size.abs() if direction == "both" else size)
    table = table[(table["size"] > 0) & (table["inclusion"] > 0.5)]
    table = table.sort_values(["factor", "size"], ascending=[True, False])
    table = table.assign(rank=table.groupby("factor").cumcount() + 1)
    columns = ["factor", "rank", "biomarker", "estimate", "lower", "upper", "inclusion"]
    table = table.loc[table["rank"] <= most, columns].reset_index(drop=True)
    return with_factor_columns(fit, table)


def _shares(fit: Fit, draws: Draws) -> Iterator[Array]:
    """For some draws or for each refit, the share of each biomarker that each factor explains."""
    for one in terms(draws, contents(fit).cohort):
        loadings, whole = one.draw.loadings, one.covariance + np.cov(one.means.T, ddof=0)
        parts = (loadings * (loadings @ whole))[:, one.draw.order]
        left = one.residual.sum(axis=0) + one.lines.var(axis=0)
        yield parts / (parts.sum(axis=1) + left)[:, None]


def variance_explained(fit: Fit, *, level: float = 0.95) -> xr.Dataset:
    """The share of the biomarkers' variance that each factor explains.

    With standardised loadings l_g and the factors' covariance S over visits, which includes
    their mean's, biomarker g owes l_ga·(S·l_g)_a to factor a. These add up to l_gᵀ·S·l_g, so what
    correlated factors explain together is split between them; one that only cancels part of
    another can get a share just below 0. Shares are of the model's variance of a biomarker,
    averaged over biomarkers. In a resampled fit, intervals include the scatter of the refits.

    Returns:
        `estimate`, `lower`, `upper` and `n_biomarkers` (inclusion above ½) over factor; `total`;
        and `by_biomarker`, the share of each that all factors explain.
    """
    check_fit(fit)
    shares, totals = zip(
        *((one.mean(0), one.sum(1)) for one in _shares(fit, contents(fit).draws)), strict=True
    )
    bounds = summarise(np.array(shares), level)
    if (refits := contents(fit).refits) is not None:
        halves = np.array([one.mean(axis=0) for one in _shares(fit, refits)])
        # A share is below 0 only as far as the draws themselves go.
        bounds = np.maximum(widened(bounds, halves, level), np.minimum(bounds[1], 0.0))
    inclusion = contents(fit).inclusion
    coords = {"factor": inclusion["factor"].to_numpy()}
    result = interval_dataset(bounds, coords, level)
    return result.assign(
        n_biomarkers=(inclusion > 0.5).sum("biomarker"),
        total=np.median(np.sum(shares, axis=1)),
        by_biomarker=inclusion.isel(factor=0, drop=True).copy(data=np.median(totals, axis=0)),
    )


def variance_by_view(fit: Fit, *, level: float = 0.95) -> xr.Dataset:
    """`variance_explained` within each view. For counts, the variance is that of the log rates.

    Returns:
        `estimate`, `lower`, `upper` and `n_biomarkers` over (factor, view); each view's `total`.
    """
    check_fit(fit)
    if not (views := list(fit.study.views)):
        raise Dfa4silError("This study has no views. Use variance_explained, or dfa4sil.join.")
    members = np.array(fit.study.biomarker_views)[:, None] == np.array(views)
    average = members / members.sum(axis=0)
    shares = np.array([one.T @ average for one in _shares(fit, contents(fit).draws)])
    bounds = summarise(shares, level)
    if (refits := contents(fit).refits) is not None:
        halves = np.array([one.T @ average for one in _shares(fit, refits)])
        bounds = np.maximum(widened(bounds, halves, level), np.minimum(bounds[1], 0.0))
    inclusion = contents(fit).inclusion
    coords = {"factor": inclusion["factor"].to_numpy(), "view": np.array(views, dtype=object)}
    return interval_dataset(bounds, coords, level).assign(
        n_biomarkers=(tuple(coords), (inclusion.to_numpy() > 0.5).T.astype(int) @ members),
        total=("view", np.median(shares.sum(axis=1), axis=0)),
    )


def match_factors(
    fits: Iterable[Fit] | Mapping[Any, Fit], *, threshold: float = 0.85
) -> pd.DataFrame:
    """Follow factors through fits with different k, or with different seeds or settings.

    Fits are taken in order of k. Each one's factors are assigned, one to one, to the tracks so
    far by Tucker's congruence |aᵀb|/(‖a‖·‖b‖) of the standardised loadings with a track's latest
    member. A factor that reaches `threshold` with none starts a new track.

    Args:
        fits: Two or more with biomarkers in common; a dictionary gives them names.
        threshold: The least congruence of a match.

    Returns:
        A row for each factor of each fit, by track: `fit`, `n_factors`, `factor`, `track`;
        `sign`, which turns it the way of its track's first member; `congruence` with the member
        before; `share` of variance; `n_fits` in the track; `persists`, if the track has several
        members and is in every fit from its first on; and its three top `biomarkers`.
    """
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = dict(enumerate(fits)) if isinstance(fits, Iterable) else {}
    if len(named) < 2:
        raise Dfa4silError("match_factors takes a list or a dictionary of two or more fits.")
    if not isinstance(threshold, Real) or not 0 < float(threshold) <= 1:
        raise Dfa4silError(f"threshold must be above 0 and at most 1, not {threshold!r}.")
    for fit in named.values():
        check_fit(fit)
    shared = sorted(set.intersection(*(set(fit.study.biomarkers) for fit in named.values())))
    if len(shared) < 2:
        raise Dfa4silError("These fits share fewer than two biomarkers, so nothing can be matched.")

    tracks: list[Array] = []
    rows = []
    for place, (name, fit) in enumerate(sorted(named.items(), key=lambda x: x[1].n_factors)):
        loadings = fit.loadings(standardized=True)["estimate"].sel(biomarker=shared).to_numpy()
        unit = loadings / np.maximum(np.linalg.norm(loadings, axis=0), 1e-300)
        agreement = unit.T @ np.reshape(tracks, (-1, len(shared))).T
        close = np.where(np.abs(agreement) >= threshold - 1e-12, np.abs(agreement), 0.0)
        pairs = zip(*linear_sum_assignment(close, maximize=True), strict=True)
        found = {a: track for a, track in pairs if close[a, track]}
        shares, leading = variance_explained(fit)["estimate"], top_biomarkers(fit, top=3)
        for a in range(fit.n_factors):
            track = found.get(a, len(tracks))
            sign = -1 if a in found and agreement[a, track] < 0 else 1
            tracks[track : track + 1] = [sign * unit[:, a]]
            rows.append(
                {"fit": name, "n_factors": fit.n_factors, "factor": a + 1, "track": track + 1}
                | {"sign": sign, "congruence": close[a, track] if a in found else np.nan}
                | {"share": float(shares[a]), "remaining": len(named) - place}
                | {"biomarkers": ", ".join(leading["biomarker"][leading["factor"] == a + 1])}
            )
    table = pd.DataFrame(rows).sort_values("track", kind="stable", ignore_index=True)
    remaining = table.pop("remaining").groupby(table["track"])
    n_fits = remaining.transform("size")
    table.insert(7, "n_fits", n_fits)
    table.insert(8, "persists", (n_fits > 1) & (n_fits == remaining.transform("max")))
    return table
