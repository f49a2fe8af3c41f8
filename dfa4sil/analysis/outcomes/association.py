"""Hazard ratios for the factors' current values, by regression calibration within risk sets.

The hazard is h₀(t)·exp(βᵀy(t) + γᵀz). Given the visits before t, y(t) is normal with mean m and
covariance V, so the hazard that can be observed is close to

    h₀(t)·exp(βᵀm + ½·βᵀVβ + γᵀz)

(Prentice, 1982; Tsiatis, DeGruttola and Wulfsohn, 1995). The estimates set the Cox score of (m, z)
to zero. The variance term is an offset there, so that visits which stop before an event cannot
make an association where there is none.
"""

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from dfa4sil.analysis.outcomes import courses
from dfa4sil.analysis.outcomes.courses import Views
from dfa4sil.analysis.outcomes.covariates import Covariates
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.analysis.outcomes.events import CAUSE, Events
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.results.resampled import scatter
from dfa4sil.study import Study
from dfa4sil.study.binning import known_times
from dfa4sil.study.wording import listing

# Follow-up is cut into spans with equal numbers of events, and again at a span's first few visits.
_SPANS, _VISITS_IN_A_SPAN = 20, 3
# The fit's own uncertainty is carried over from so many draws, on so many subjects.
_DRAWS, _SUBJECTS = 20, 500


class Rows(NamedTuple):
    """Stretches of follow-up, over which the factors are taken as constant."""

    views: Views
    start: Array
    stop: Array
    event: np.ndarray
    span: Integers


def rows_of(study: Study, events: Events) -> Rows:
    """Nothing about a row's view depends on what ends the row."""
    levels = np.arange(1, _SPANS + 1) / _SPANS
    ends = np.unique(np.quantile(events.times(), levels, method="inverted_cdf"))
    stop, everyone = np.minimum(events.stop, ends[-1]), np.arange(study.n_subjects)
    known, owners = known_times(study), study.visit_subjects
    places = owners * (len(ends) + 1) + np.searchsorted(ends, known, "right")
    early = np.arange(len(known)) - np.searchsorted(places, places) < _VISITS_IN_A_SPAN
    who = np.r_[everyone, owners[early], np.repeat(everyone, len(ends))]
    when = np.r_[events.start, known[early], np.tile(ends, len(everyone))]
    inside = (events.start[who] <= when) & (when < stop[who])
    keys = np.unique(who[inside] + 1j * when[inside])
    who, start = keys.real.astype(np.int64), keys.imag.copy()
    final, span = np.r_[who[1:] != who[:-1], True], np.searchsorted(ends, start, "right")
    views = attrs.evolve(Views.at(study, who, start), times=(start + ends[span]) / 2)
    until = np.where(final, stop[who], np.roll(start, -1))
    return Rows(views, start, until, final & (events.status[who] == CAUSE), span)


def solve(cox: Cox, x: Array, covariance: Array, names: list[str]) -> tuple[Array, Array, Array]:
    """The coefficients, and there η and its derivative in them. x starts with the k factors."""
    k, estimate = covariance.shape[1], np.zeros(x.shape[1])
    _check_rank(cox.moments(np.zeros(len(x)), x, x)[1], names)
    for _ in range(50):
        z = x.copy()
        z[:, :k] += covariance @ estimate[:k]
        eta = (x + z) @ estimate / 2
        gradient, slope = cox.moments(eta, x, z)
        step = np.linalg.lstsq(slope, gradient, rcond=0)[0]
        if np.abs(step).max() < 1e-7 and np.linalg.cond(slope) < 1e10:
            return estimate, eta, z
        estimate = estimate + step / max(1.0, np.abs(step).max())
        if np.abs(estimate).max() > 20:
            break
    raise Dfa4silError(
        f"The hazard ratio of {names[np.abs(estimate).argmax()]!r} has no finite estimate: too few "
        "events fall on one side of it, or the visits say too little of it. Merge its levels, "
        "leave it out, or fit fewer factors."
    )


def _check_rank(information: Array, names: list[str]) -> None:
    sizes, vectors = np.linalg.eigh(information)
    if sizes[0] < 1e-9 * sizes[-1] or sizes[-1] <= 0:
        tied = np.array(names)[np.abs(vectors[:, 0]) > 0.1]
        fault = "are collinear" if len(tied) > 1 else "does not vary"
        raise Dfa4silError(
            f"Among the subjects at risk, {listing(tied)} {fault}, so there is no hazard ratio to "
            "estimate. Leave one out of adjust=, or fit fewer factors."
        )


def associate(
    fit: Fit, events: Events, adjust: list[str], level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of log hazard ratios, and that of the tests of proportional hazards."""
    rows = rows_of(fit.study, events)
    covariates = Covariates.of(rows.views, adjust)
    for term in covariates.terms:
        _check_varies(term)
    mean, covariance = courses.factors(fit, rows.views)
    x = np.c_[mean, covariates.columns(rows.views)]
    x -= x.mean(axis=0)
    names = [f"factor{a + 1}" for a in range(fit.n_factors)] + covariates.labels
    cox = Cox(rows.start, rows.stop, rows.event)
    estimate, eta, z = solve(cox, x, covariance, names)

    bread, freedom = np.linalg.inv(cox.moments(eta, x, z)[1]), None
    meat = cox.moments(eta, x, x)[1]
    variance = np.diag(bread @ meat @ bread.T)
    if (clusters := contents(fit).clusters) is not None:
        owners = clusters[rows.views.subjects]
        totals = pd.DataFrame(cox.scores(eta, x)).groupby(owners).sum().to_numpy()
        if (freedom := len(totals) - len(names)) < 1:
            raise Dfa4silError(
                f"{len(totals)} clusters are too few for the standard errors of {len(names)} "
                "hazard ratios. Adjust for less, or fit without cluster=."
            )
        variance = ((totals @ bread.T) ** 2).sum(axis=0) * len(totals) / freedom
    units = np.r_[np.ones(fit.n_factors), covariates.units]
    se = np.sqrt(variance + _variance_from_the_fit(fit, rows, x, estimate)) / units
    estimate, upper = estimate / units, (1 + level) / 2
    reach = se * (ndtri(upper) if freedom is None else stdtrit(freedom, upper))
    size = -np.abs(estimate / se)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    columns["p"] = 2 * (ndtr(size) if freedom is None else stdtr(freedom, size))
    table = pd.DataFrame(columns, pd.Index(names, name="name"))
    return table, proportional_hazards(cox, eta, x, names)


def _check_varies(term: dict) -> None:
    if len(term.get("levels", "..")) < 2:
        raise Dfa4silError(
            f"{term['name']!r} is the same for everyone at risk. Leave it out of adjust=."
        )


def _variance_from_the_fit(fit: Fit, rows: Rows, x: Array, estimate: Array) -> Array:
    """What the uncertainty in the loadings, the kernel and the rotation adds to each variance.

    Under another draw or refit the factors are nearly a linear map of these. So the coefficients
    there are those that give the same log hazards, by least squares within each span.
    """
    subjects = np.unique(rows.views.subjects)
    chosen = np.isin(rows.views.subjects, subjects[:: 1 + len(subjects) // _SUBJECTS])
    views, span, k = rows.views.take(chosen), rows.span[chosen], fit.n_factors

    def centred(columns: Array) -> Array:
        return columns - pd.DataFrame(columns).groupby(span).transform("mean").to_numpy()

    def under(draws: Draws, indices: Integers) -> Array:
        means, own = np.empty((len(indices), len(span), k)), centred(x[chosen])
        for part, place, found in courses.factor_means(fit, views, draws, indices.tolist()):
            means[place, part] = found
        designs = (np.c_[centred(mean), own[:, k:]] for mean in means)
        return np.array([np.linalg.lstsq(d, own @ estimate)[0] for d in designs])

    held = contents(fit)
    variance = under(held.draws, held.draws.spaced(_DRAWS)).var(axis=0, ddof=1)
    if held.refits is None:
        return variance
    halves = under(held.refits, np.arange(held.refits.count))
    return np.maximum(variance, scatter(estimate, halves)[0] ** 2)


def proportional_hazards(cox: Cox, eta: Array, x: Array, names: list[str]) -> pd.DataFrame:
    """Score tests of a change with the rank of time (Grambsch and Therneau, 1994)."""
    ranks = np.cumsum(cox.counts) - cox.counts / 2
    ranks = ranks / cox.counts.sum() - 0.5
    (_, plain), (score, mixed), (_, squared) = (cox.moments(eta, x, x, ranks**j) for j in range(3))
    variance = squared - mixed @ np.linalg.solve(plain, mixed)
    each = score**2 / np.maximum(np.diag(variance), 1e-12)
    statistic = np.r_[each, score @ np.linalg.pinv(variance) @ score]
    freedom = np.r_[np.ones(len(names), dtype=int), len(names)]
    columns = {"statistic": statistic, "df": freedom, "p": chdtrc(freedom, statistic)}
    return pd.DataFrame(columns, pd.Index([*names, "all"], name="name"))
