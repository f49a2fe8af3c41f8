"""From a formula to the design of a regression over a study's visits."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.analysis.tests.curves import natural_spline
from dfa4sil.analysis.tests.expressions import Expressions
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.study import Study
from dfa4sil.study.wording import count, listing, quote

TIME = "time"
_MOST_TIME_KNOTS = 6

# A term is a product of parts. Each is its text, and whether that is only a column's name.
Term = tuple[tuple[str, bool], ...]


def parse(formula: object) -> tuple[list[Term], bool]:
    """The terms, and whether the course in time is left in, which `- time` denies."""
    from formulaic import Formula, SimpleFormula  # slow to import
    from formulaic.errors import FormulaicError

    example = 'as in "arm * time + age"'
    if not isinstance(formula, str):
        raise Dfa4silError(f"The formula must be text, {example}; not {formula!r:.80}.")
    if "~" in (text := formula.strip().removeprefix("~")) and "`" not in text.partition("~")[0]:
        raise Dfa4silError(f"Give only the right of the ~, {example}. on= chooses the responses.")
    try:
        parsed, with_time = Formula(text), Formula(f"{TIME} + {text.strip() or 1}")
    except (FormulaicError, SyntaxError, ValueError) as error:
        advice = "Put a name that holds spaces or signs between backticks."
        if "|" in text:
            advice = "Random effects need no term: a subject's visits are already correlated."
        raise Dfa4silError(
            f"Cannot read the formula {quote(formula)}. {str(error).splitlines()[0]} {advice}"
        ) from None
    if not isinstance(parsed, SimpleFormula) or not isinstance(with_time, SimpleFormula):
        raise Dfa4silError(f"The formula must be one sum of terms, {example}.")
    if "1" not in map(str, parsed):
        raise Dfa4silError("The model always has an intercept. Leave 0 or -1 out of the formula.")
    terms = [
        tuple((part.expr, part.eval_method.value == "lookup") for part in term.factors)
        for term in parsed
        if str(term) != "1"
    ]
    if not terms:
        raise Dfa4silError(f"The formula has no term to test. Name some, {example}.")
    return terms, TIME in map(str, with_time)


@attrs.frozen(eq=False)
class Design:
    """The columns of a regression.

    Attributes:
        visits: Those that have every covariate.
        columns: Ones, and then the terms' columns, centred, (visits, m).
        names: Each column's.
        terms: The columns of each term that was asked for.
        parts: What each of those multiplies.
        curve: The columns of the smooth curve in time, if there is one.
        clocked: The columns of the terms that hold time, or any function of it.
        groups: The covariates that are categories, at those visits.
        covariates: The names of all that it uses.
        notes: What was left out.
    """

    visits: Integers
    columns: Array
    names: list[str]
    terms: dict[str, list[int]]
    parts: dict[str, set[str]]
    curve: list[int]
    clocked: set[int]
    groups: pd.DataFrame
    covariates: set[str]
    notes: list[str]

    @property
    def tested(self) -> list[int]:
        return [j for places in self.terms.values() for j in places]

    @classmethod
    def of(cls, study: Study, terms: list[Term], timed: bool, among: Any = True) -> Self:
        """Over the visits of the mask `among`.

        If `timed`, it has a curve in time, unless a term is another function of time.
        """
        table = study.covariates_by_visit.reset_index(drop=True)
        clocks = {study.time_column, TIME}
        expressions = Expressions(table.assign(**dict.fromkeys(clocks, study.times)))
        values = {text: expressions.column(text, plain) for term in terms for text, plain in term}
        visits, notes = _complete(study, values, expressions.used, among)
        curves = [text for text in values if text in clocks]
        in_time = clocks | {text for text, used in expressions.used.items() if clocks & used}
        timed &= in_time == clocks
        asked = [tuple(text for text, _ in term) for term in terms]
        clock, times = (*curves, TIME)[0], study.times[visits]
        timed &= bool(np.ptp(times))
        if timed:
            values[clock] = pd.Series(study.times)
        coded = {
            text: _coded(text, column.iloc[visits], text in clocks)
            for text, column in values.items()
        }
        every = list(dict.fromkeys([(clock,)] * timed + asked))
        columns, names, places = _matrix(every, coded, len(visits))
        labels = {":".join(term): term for term in asked}
        groups = {text: value for text, value in coded.items() if isinstance(value, pd.Categorical)}
        return cls(
            visits,
            columns,
            names,
            {label: places[every.index(term)] for label, term in labels.items()},
            {label: {TIME if x in clocks else x for x in term} for label, term in labels.items()},
            places[0] if timed else [],
            {j for term, own in zip(every, places, strict=True) if in_time & {*term} for j in own},
            pd.DataFrame(groups),
            set().union(*expressions.used.values()) - clocks,
            notes,
        )


def _complete(
    study: Study, values: dict[str, pd.Series], used: dict[str, set[str]], among: Any
) -> tuple[Integers, list[str]]:
    """The visits that have every value, and a note of the others."""
    among, lacking = np.broadcast_to(among, study.n_visits), {}
    for text, column in values.items():
        if column.dtype == float and (bad := np.isinf(column.to_numpy()) & among).any():
            row = int(bad.argmax())
            raise Dfa4silError(
                f"{quote(text)} is not finite at {count(int(bad.sum()), 'visit')}, first for "
                f"subject {quote(study.subjects[study.visit_subjects[row]])} at time "
                f"{study.times[row]:g}. Correct it. For the logarithm of what can be 0, use log1p."
            )
        if (gaps := column.isna().to_numpy() & among).any():
            lacking[", ".join(sorted(used[text]))] = gaps
    visits = np.flatnonzero(among & ~np.any([np.zeros_like(among), *lacking.values()], axis=0))
    causes = ", ".join(f"{gaps.sum():,} lack {quote(name)}" for name, gaps in lacking.items())
    if not len(visits):
        raise Dfa4silError(f"No visit has every covariate: {causes}.")
    lost = len(np.unique(study.visit_subjects[among])) - len(
        np.unique(study.visit_subjects[visits])
    )
    note = f"Left out {among.sum() - len(visits):,} of {count(int(among.sum()), 'visit')}"
    note += f", and with them {count(lost, 'subject')}" * bool(lost)
    return visits, [f"{note}: {causes}."] if lacking else []


def _coded(text: str, column: pd.Series, clock: bool) -> Any:
    """As formulaic takes it: categories, numbers, or a spline's columns by name."""
    if column.nunique() < 2:
        raise Dfa4silError(
            f"{quote(text)} is {listing(column.unique())} at every visit that is used, so there is "
            "nothing to compare. Leave it out."
        )
    if column.dtype != float:
        return column.array.remove_unused_categories()
    if clock:
        size = int(np.clip(round(len(column) ** 0.25), 3, _MOST_TIME_KNOTS))
        return natural_spline(column.to_numpy(), size, _MOST_TIME_KNOTS)
    if df := column.attrs.get("df"):
        return natural_spline(column.to_numpy(), df + 1, df + 1)
    return column.to_numpy()


def _matrix(
    terms: list[tuple[str, ...]], coded: dict[str, Any], n: int
) -> tuple[Array, list[str], list[list[int]]]:
    """formulaic's contrasts: the columns, their names, and each term's. It only looks names up."""
    if not terms:
        return np.ones((n, 1)), ["Intercept"], []
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor
    from formulaic.parser.types import Term as Product

    one = Product([Factor("1", eval_method="literal")])
    products = [Product([Factor(text, eval_method="lookup") for text in term]) for term in terms]
    splines = {text: value for text, value in coded.items() if isinstance(value, dict)}
    table = pd.DataFrame({text: coded[text] for text in coded if text not in splines}, range(n))
    found = SimpleFormula([one, *products]).get_model_matrix(table, context=splines)
    columns, places = np.array(found, dtype=np.float64), found.model_spec.term_indices
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    return columns, list(found.model_spec.column_names), [places[term] for term in products]
