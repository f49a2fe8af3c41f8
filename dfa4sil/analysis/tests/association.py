"""`associate`: which factors or biomarkers go with which covariates."""

import attrs
import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from dfa4sil.analysis.checks import check_fit
from dfa4sil.analysis.tests import adjusting
from dfa4sil.analysis.tests.collinearity import check_rank
from dfa4sil.analysis.tests.formula import TIME, Design, parse
from dfa4sil.analysis.tests.random_effects import (
    model_freedom,
    shrunken_course,
    with_own_intercepts,
)
from dfa4sil.analysis.tests.regression import Estimates, Regression
from dfa4sil.analysis.tests.responses import Biomarkers, Factors, Responses
from dfa4sil.analysis.tests.sites import settle_sites
from dfa4sil.interfaces import Array, Integers
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study.wording import check_choice, count, listing, quote, warn

# The root of the prior precision of a standardised coefficient that is tested: as good as none.
_FLAT = 1e-3


@attrs.frozen(eq=False, repr=False)
class Associations:
    """What `associate` found. Printing it lists the discoveries for each term.

    Attributes:
        tests: One row for each `response` and `term`: the F `statistic`, its degrees of freedom
            `df` and `df_error`, `p`, and `q`, the false discovery rate over that term's responses.
        coefficients: One row for each `response` and coefficient's `name`: its `term`, `estimate`,
            `se`, `lower`, `upper`, `p` and `q`. A factor's are in its standard deviations, and a
            biomarker's in the study's units.
        formula, on: As they were given.
        n_subjects, n_visits: Those that were used.
        notes: What was left out or could not be tested. Each was also raised as a warning.
    """

    tests: pd.DataFrame
    coefficients: pd.DataFrame
    formula: str
    on: str
    n_subjects: int
    n_visits: int
    notes: list[str]

    def __repr__(self) -> str:
        responses = count(self.tests["response"].nunique(), self.on[:-1])
        lines = [
            f"{responses} ~ {self.formula}",
            f"{count(self.n_subjects, 'subject')}, {count(self.n_visits, 'visit')}. At a false "
            "discovery rate of 5%:",
        ]
        width = self.tests["term"].str.len().max()
        for term, rows in self.tests.groupby("term", sort=False):
            found = rows[rows["q"] < 0.05].sort_values("p")["response"]
            words = f"{len(found):,}: {listing(found, 5)}" if len(found) else "none"
            lines.append(f"  {term:{width}}  {words if rows['p'].notna().any() else 'not tested'}")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def associate(fit: Fit, formula: str, on: str = "factors", *, level: float = 0.95) -> Associations:
    """Regress each factor, or each biomarker, on covariates of the subjects and of the visits.

    It is generalised least squares under the fit's covariance, with the random intercepts' variance
    estimated again given the covariates. Standard errors are sandwiches over the subjects, or over
    the clusters of a fit with `cluster=`. A fit's `weights=` count as sampling weights. A factor's
    scores are not shrunken, and its errors include those of the loadings.

    Args:
        fit: The fitted model.
        formula: The right side of one, such as "arm * time + log(crp) + age". `time` is a smooth
            curve in the study's time, and is adjusted for even if it is not named. So is whatever
            the fit was adjusted for. The manual lists the functions; nothing is run as code.
        on: "factors" or "biomarkers".
        level: The probability within the intervals.
    """
    check_fit(fit)
    check_choice("on", on, ("factors", "biomarkers"))
    upper, counted = probabilities(level)[2], adjusting.subject_weights(fit) > 0
    design = Design.of(fit.study, *parse(formula), counted[fit.study.visit_subjects])
    units, unit, notes = adjusting.independent_units(fit, design.visits)
    notes = design.notes + notes + adjusting.lone_levels(design.groups, units, unit)
    notes += adjusting.already_removed(fit, design.covariates, on == "factors")
    notes += adjusting.unadjusted_course(fit, design)
    earlier = adjusting.earlier_columns(fit, design.visits, design.covariates)
    course = adjusting.sharp_course(fit, design)
    given = {f"{quote(name)} (which the fit was adjusted for)": x for name, x in earlier.items()}
    unnamed = np.delete(design.columns, [0, *design.tested], axis=1)
    given[f'the course in time (which "- {TIME}" leaves out)'] = np.c_[unnamed, course]
    check_rank(design, given)
    with one_blas_thread():
        responses = Factors(fit) if on == "factors" else Biomarkers(fit)
        single, *joint = _estimates(responses, design, [course, *earlier.values()], units)
    tests = _tests(responses, design, joint)
    coefficients = _coefficients(responses, design, single, upper)
    notes += _untested(tests, unit)
    for note in notes:
        warn(note)
    n_subjects = len(np.unique(fit.study.visit_subjects[design.visits]))
    return Associations(tests, coefficients, formula, on, n_subjects, len(design.visits), notes)


def _estimates(
    responses: Responses, design: Design, nuisance: list[Array], units: Integers
) -> list[Estimates]:
    """Of the terms' coefficients, and then of what each term's test is about."""
    scale = np.sqrt(np.mean(design.columns**2, axis=0))
    columns = np.hstack([design.columns / scale, *nuisance])
    m, fit = columns.shape[1], responses.fit
    prior = np.diag(np.where(np.arange(m) < len(scale), _FLAT, 1 / adjusting.NUISANCE_SD))
    held = np.zeros(len(responses.names), dtype=bool)
    if isinstance(responses, Biomarkers) and not responses.cells.gaussian:
        settle_sites(responses, design.visits, columns, prior)
        # These pseudo-values hold the estimates, and are right only under their own covariance.
        for hidden in responses.cells.hidden:
            held[hidden.columns] = True
    weights = adjusting.visit_weights(fit, design.visits)
    # A model's variance knows of no weights, and too little of clusters, to moderate a sandwich.
    plain = isinstance(responses, Biomarkers) and contents(fit).clusters is None and weights is None
    coefficients, found, most = np.eye(m)[:, design.tested] / scale[design.tested], [], []
    for which in responses.pieces(columns.size):
        first = Regression(*responses.whitened(design.visits, which, columns), prior, units)
        tables = with_own_intercepts(first, held[which])
        regression = Regression(*tables, prior, units, weights)
        if design.curve and not any(TIME in parts for parts in design.parts.values()):
            course = shrunken_course(regression, design.curve, design.tested)
            both = np.hstack([np.broadcast_to(prior, (len(course), m, m)), course])
            regression = Regression(*tables, both, units, weights)
        terms = [_type_two(regression, design, term) for term in design.terms]
        found.append([regression.estimate(coefficients), *(_joint(regression, c) for c in terms)])
        most += [model_freedom(regression, [coefficients, *terms])] if plain else []
    joined = [Estimates.joined(list(parts)) for parts in zip(*found, strict=True)]
    if isinstance(responses, Factors):
        return [one.with_mixing(responses.mixing) for one in joined]
    if not plain:
        return joined
    single, *joint = map(np.concatenate, zip(*most, strict=True))
    return [
        joined[0].moderated(single, False),
        *(
            one.moderated(own.min(axis=1, keepdims=True), True)
            for one, own in zip(joined[1:], joint, strict=True)
        ),
    ]


def _type_two(regression: Regression, design: Design, term: str) -> Array:
    """The contrasts that are a term's coefficients without the interactions that hold it."""
    above = [t for t, parts in design.parts.items() if parts > design.parts[term]]
    identity = np.eye(regression.design.shape[-1])
    kept = np.delete(np.arange(len(identity)), [j for t in above for j in design.terms[t]])
    rows = regression.information[:, kept]
    return rows.mT @ np.linalg.solve(rows[:, :, kept], identity[kept][:, design.terms[term]][None])


def _joint(regression: Regression, contrasts: Array) -> Estimates:
    """There is no test if any one of them has no standard error."""
    joint = regression.estimate(contrasts, jointly=True)
    each = regression.estimate(contrasts) if contrasts.shape[-1] > 1 else joint
    return attrs.evolve(joint, freedom=joint.freedom * np.isfinite(each.se).all(1, keepdims=True))


def _with_q(table: pd.DataFrame, family: str) -> pd.DataFrame:
    """Benjamini and Hochberg's adjustment within each family, over the p-values that exist."""
    from scipy.stats import false_discovery_control  # slow to import

    tested = table.dropna(subset="p").groupby(family)["p"]
    return table.assign(q=tested.transform(false_discovery_control))


def _tests(responses: Responses, design: Design, joint: list[Estimates]) -> pd.DataFrame:
    each = [np.where(one.freedom[:, 0] > 0, one.joint_test(), np.nan) for one in joint]
    results = np.stack(each, axis=-1)
    statistic, left, p = results.reshape(3, -1)
    table = pd.MultiIndex.from_product([responses.names, design.terms], names=["response", "term"])
    df = np.tile([len(places) for places in design.terms.values()], len(responses.names))
    found = table.to_frame(index=False).assign(statistic=statistic, df=df, df_error=left, p=p)
    return _with_q(found, "term")


def _coefficients(
    responses: Responses, design: Design, found: Estimates, upper: float
) -> pd.DataFrame:
    terms = {design.names[j]: term for term, places in design.terms.items() for j in places}
    index = pd.MultiIndex.from_product([responses.names, terms], names=["response", "name"])
    value = np.where(found.freedom > 0, found.value, np.nan)
    estimate, se = ((x * responses.units[:, None]).ravel() for x in (value, found.se))
    freedom = np.maximum(found.freedom.ravel(), 1.0)
    reach = se * stdtrit(freedom, upper)
    table = index.to_frame(index=False).assign(
        term=lambda rows: rows["name"].map(terms),
        estimate=estimate,
        se=se,
        lower=estimate - reach,
        upper=estimate + reach,
        p=2 * stdtr(freedom, -np.abs(estimate / se)),
    )
    return _with_q(table, "name")


def _untested(tests: pd.DataFrame, unit: str) -> list[str]:
    return [
        f"The term {quote(term)} has no test for {listing(rows['response'], 3)}: too few {unit}s "
        f"with values inform its {count(rows['df'].iloc[0], 'coefficient')}."
        for term, rows in tests[tests["p"].isna()].groupby("term", sort=False)
    ]
