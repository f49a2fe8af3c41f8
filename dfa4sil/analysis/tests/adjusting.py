"""What a regression takes from the fit beside its responses: clusters, a course, adjustments."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from dfa4sil.analysis.grouping import typical_visit
from dfa4sil.analysis.tests.curves import fine_course
from dfa4sil.analysis.tests.formula import TIME, Design
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.specification import design_matrix
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.study.regression import Term, known_columns
from dfa4sil.study.wording import count, listing, quote

# The prior standard deviation of a coefficient that is only adjusted for, in the response's own.
NUISANCE_SD = 2.0
_FEW_CLUSTERS = 10
_CHANCE = 0.01


def _removed(fit: Fit) -> list[Term]:
    """The covariates whose effects `regress_out` took from the biomarkers."""
    steps = [step for step in fit.study.preparation if step.kind == "regress_out"]
    return [term for step in steps for term in step.settings["terms"]]


def _adjusted(fit: Fit) -> list[Term]:
    return contents(fit).draws.measurement.adjustment.terms


def earlier_columns(fit: Fit, visits: Integers, named: set[str]) -> dict[str, Array]:
    """Centred columns for what the fit or the study was adjusted for, unless it is `named` again.

    Such a covariate took a share of the effect of any other that goes with it. A regression on
    both gives that share back.
    """
    table, found = fit.study.covariates_by_visit.iloc[visits], {}
    for term in [*_adjusted(fit), *_removed(fit)]:
        if (name := term["name"]) not in named and name in table:
            columns = pd.DataFrame(known_columns(term, table[name]))
            found[name] = (columns - columns.mean()).fillna(0.0).to_numpy()
    return found


def course_design(fit: Fit, times: Array, covariates: pd.DataFrame) -> Array:
    """That of the fit's own mean, at times in the study's unit."""
    draws = contents(fit).draws
    return design_matrix(draws.plugin("mean"), draws.units.times(times), covariates)


def sharp_course(fit: Fit, design: Design) -> Array:
    """Columns for what the smooth curve in time cannot follow, or none if not needed.

    They are needed if a covariate changes sharply with time, as it could then stand in for a peak.
    They also pay where the fit's mean found a sharp course. The responses have no say.
    """
    times, smooth = fit.study.times[design.visits], design.columns[:, design.curve]
    if not design.curve:
        return smooth
    fine = fine_course(times, smooth)
    own = course_design(fit, times, typical_visit(fit.study).iloc[[0] * len(times)])
    if own.size and np.linalg.matrix_rank(own) > 2 * (len(design.curve) + 1):
        return fine
    return fine if _follow(design, smooth, fine) else fine[:, :0]


def _follow(design: Design, smooth: Array, fine: Array) -> list[str]:
    """The terms of covariates that go with the `fine` columns, given the `smooth` ones."""
    terms = [t for t, js in design.terms.items() if not design.clocked & set(js) for _ in js]
    others = design.columns[:, [j for t in dict.fromkeys(terms) for j in design.terms[t]]]
    others = others - smooth @ np.linalg.lstsq(smooth, others)[0]
    explained = ((fine.T @ others) ** 2).sum(axis=0) / (fine**2).sum(axis=0).max(initial=1e-300)
    rest, df = np.maximum((others**2).sum(axis=0) - explained, 1e-12 * explained), fine.shape[1]
    left = len(fine) - df - smooth.shape[1] - 1
    with np.errstate(all="ignore"):
        p = fdtrc(df, left, explained * left / (rest * df))
    return list(dict.fromkeys(t for t, x in zip(terms, p, strict=True) if x < _CHANCE / len(p)))


def unadjusted_course(fit: Fit, design: Design) -> list[str]:
    """A note if the formula's function of time is too stiff for a covariate that follows time."""
    if design.curve or not design.clocked:
        return []
    own = design.columns[:, sorted(design.clocked)]
    terms = _follow(design, own, fine_course(fit.study.times[design.visits], own))
    return [
        f"The formula's own function of time cannot follow how {listing(terms)} changes with time, "
        f'so any course in the responses may pass for its effect. Write "{TIME}" for a curve that '
        "can."
    ] * bool(terms)


def already_removed(fit: Fit, compared: set[str], factors: bool) -> list[str]:
    """Notes on covariates whose effect is no longer in the responses."""
    notes = []
    if factors and (names := sorted(compared & {term["name"] for term in _adjusted(fit)})):
        notes.append(
            f"The fit was adjusted for {listing(names)}, which took its effect from the factors, "
            "so a difference there is near 0 whatever the truth. To test it, fit without it in "
            'adjust=, or use associate with on="biomarkers".'
        )
    if names := sorted(compared & {term["name"] for term in _removed(fit)}):
        notes.append(
            f"The study was adjusted for {listing(names)} by regress_out, so a difference there is "
            "near 0 whatever the truth. To test it, fit the study without that step."
        )
    return notes


def subject_weights(fit: Fit) -> Array:
    weights = contents(fit).weights
    return np.ones(fit.study.n_subjects) if weights is None else weights


def visit_weights(fit: Fit, visits: Integers) -> Array | None:
    """The fit's, with the mean 1, or None if they are all alike."""
    weights = subject_weights(fit)[fit.study.visit_subjects[visits]]
    return weights / weights.mean() if np.ptp(weights) else None


def independent_units(fit: Fit, visits: Integers) -> tuple[Integers, str, list[str]]:
    """Each visit's cluster or else subject, from 0; which of those it is; and any note."""
    subjects, name = fit.study.visit_subjects[visits], fit.settings.get("cluster")
    clusters = contents(fit).clusters
    codes, distinct = pd.factorize(subjects if clusters is None else clusters[subjects])
    unit = "subject" if name is None else "cluster"
    found = count(len(distinct), unit) + ("" if name is None else f" of {quote(name)}")
    advice = "" if name is None else " So few are better adjusted for, in a fit without cluster=."
    if len(distinct) < 3:
        raise Dfa4silError(
            f"Standard errors need at least 3 {unit}s, and there are {found}.{advice}"
        )
    note = (
        f"There are only {found}, so the standard errors are rough and the tests have little "
        f"power.{advice}"
    )
    return codes.astype(np.int64), unit, [note] * (len(distinct) < _FEW_CLUSTERS)


def lone_levels(groups: pd.DataFrame, units: Integers, unit: str) -> list[str]:
    """Notes on levels whose variation cannot be estimated."""
    notes = []
    for name, column in groups.items():
        sizes = pd.Series(units).groupby(column.array, observed=True).nunique()
        if len(sizes) > 2 and (sizes == 1).all():
            raise Dfa4silError(
                f"{quote(name)} has a level for each {unit} ({listing(sizes.index, 3)}), so "
                "nothing is left to compare it with. If it is meant to hold numbers, correct its "
                "cells. Otherwise leave it out."
            )
        if (sizes == 1).any():
            notes.append(
                f"Only one {unit} has each of these levels of {quote(name)}: "
                f"{listing(sizes.index[sizes == 1])}. What rests on it has no standard error and "
                "no p-value. Merge it with another level."
            )
    return notes
