"""Hazard ratios for the factors' current values: their table, intervals and checks."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from dfa4sil.analysis.outcomes import courses
from dfa4sil.analysis.outcomes.calibration import Rows, calibrate, rows_of, solve, unseen_variance
from dfa4sil.analysis.outcomes.covariates import Covariates
from dfa4sil.analysis.outcomes.cox import Cox
from dfa4sil.analysis.outcomes.deviations import own_effects
from dfa4sil.analysis.outcomes.events import Events
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.results.resampled import scatter
from dfa4sil.study.wording import listing

# The fit's own uncertainty is carried over from so many draws, on so many rows.
_DRAWS, _ROWS = 20, 8000


def associate(
    fit: Fit, events: Events, adjust: list[str], level: float
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The table of log hazard ratios, that of the tests of proportional hazards, and doubts."""
    rows = rows_of(fit.study, events)
    covariates = Covariates.of(rows.views, adjust)
    for term in covariates.terms:
        _check_varies(term)
    mean, covariance = courses.factors(fit, rows.views)
    x = np.c_[mean, covariates.columns(rows.views)]
    x -= x.mean(axis=0)
    names = [f"factor{a + 1}" for a in range(fit.n_factors)] + covariates.labels
    if clash := {*names[: fit.n_factors], "all"} & set(covariates.labels):
        raise Dfa4silError(f"The tables have a row {listing(clash)} already. Rename the covariate.")
    cox = Cox(rows.start, rows.stop, rows.event)
    estimate, eta, _, bread = calibrate(cox, rows, x, covariance, names)

    meat, freedom = cox.moments(eta, x, x)[1], None
    variance = np.diag(bread @ meat @ bread.T)
    owners = rows.views.subjects
    if (clusters := contents(fit).clusters) is not None:
        owners = clusters[owners]
        totals = pd.DataFrame(cox.scores(eta, x)).groupby(owners).sum().to_numpy()
        totals = totals - totals.mean(axis=0)
        if (freedom := len(totals) - len(names)) < 1:
            raise Dfa4silError(
                f"{len(totals)} clusters are too few for the standard errors of {len(names)} "
                "hazard ratios. Adjust for less, or fit without cluster=."
            )
        variance = ((totals @ bread.T) ** 2).sum(axis=0) * len(totals) / freedom
    doubts = _doubts(fit, cox, rows, x, covariance, owners, estimate)
    units = np.r_[np.ones(fit.n_factors), covariates.units]
    se = np.sqrt(variance + _variance_from_the_fit(fit, rows, x, estimate)) / units
    estimate, upper = estimate / units, (1 + level) / 2
    reach = se * (ndtri(upper) if freedom is None else stdtrit(freedom, upper))
    size = -np.abs(estimate / se)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    columns["p"] = 2 * (ndtr(size) if freedom is None else stdtr(freedom, size))
    table = pd.DataFrame(columns, pd.Index(names, name="name"))
    return table, proportional_hazards(cox, eta, x, names), doubts


def _doubts(
    fit: Fit, cox: Cox, rows: Rows, x: Array, covariance: Array, units: Integers, beta: Array
) -> list[str]:
    """Notes on where the factors' ratios rest on an assumption, with what they are without it."""
    notes = []

    def ratios(logs: Array) -> str:
        return ", ".join(f"{np.exp(logs[a]):.3g} for factor{a + 1}" for a in range(fit.n_factors))

    named, shift = own_effects(fit, rows, x, covariance, units)
    if named:
        notes.append(
            f"The hazard follows {listing(named)} beyond what the factors explain, and the "
            "factors' hazard ratios absorb some of that. With each such biomarker's own deviation "
            f"held fixed, they are {ratios(beta + shift)}."
        )
    if (unseen := unseen_variance(covariance[rows.event], beta).mean()) > 1:
        plain = solve(cox, x, np.zeros((len(x), 1, 1)), [""] * x.shape[1]).estimate
        notes.append(
            "The hazard ratios rest on a large correction for measurement error: at the events, "
            f"the visits leave the log hazard uncertain, with an SD of {unseen**0.5:.1f}. For the "
            f"factors as the visits estimate them, with no correction, they are {ratios(plain)}."
        )
    return notes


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
    chosen = rows.sample(_ROWS)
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
    # A factor's unit is an SD estimated from n subjects, which variational draws take as known.
    variance[:k] = np.maximum(variance[:k], estimate[:k] ** 2 / (2 * fit.study.n_subjects))
    if held.refits is None:
        return variance
    halves = under(held.refits, np.arange(held.refits.count))
    return np.maximum(variance, scatter(estimate, halves)[0] ** 2)


def ratios_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Each hazard ratio and its ends, with enough digits to tell them apart."""
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(-700, 700))
    digits = np.clip(1 - np.floor(np.log10(table["upper"] - table["lower"])), 3, 9).astype(int)
    cells = [
        [f"{ratio:#.{n}g}".rstrip(".") for ratio in row]
        for row, n in zip(ratios.to_numpy(), digits, strict=True)
    ]
    return pd.DataFrame(cells, ratios.index, ratios.columns)


def proportional_hazards(cox: Cox, eta: Array, x: Array, names: list[str]) -> pd.DataFrame:
    """Score tests of a change with the rank of time (Grambsch and Therneau, 1994)."""
    ranks = np.cumsum(cox.counts) - cox.counts / 2
    ranks = ranks / cox.counts.sum() - 0.5
    (left, plain), (score, mixed), (_, squared) = (
        cox.moments(eta, x, x, ranks**j) for j in range(3)
    )
    explained = np.linalg.solve(plain, mixed).T
    score, variance = score - explained @ left, squared - explained @ mixed
    each = score**2 / np.maximum(np.diag(variance), 1e-12)
    statistic = np.r_[each, score @ np.linalg.pinv(variance) @ score]
    freedom = np.r_[np.ones(len(names), dtype=int), len(names)]
    columns = {"statistic": statistic, "df": freedom, "p": chdtrc(freedom, statistic)}
    return pd.DataFrame(columns, pd.Index([*names, "all"], name="name"))
