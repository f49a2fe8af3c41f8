"""Tests of covariates against the factors and the biomarkers, as tables and in words."""

from keyword import iskeyword
from typing import Any

from dfa4sil import analysis
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots.sections.section import FALSE_DISCOVERIES, Request, Section, interval, p_value
from dfa4sil.plots.sections.terms import Term
from dfa4sil.results import Fit
from dfa4sil.results.naming import factor_label, is_unstable
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.wording import count

_MOST_NAMED = 3


def associations(asked: Request) -> Section:
    """Those of `formula`; or else of each grouping on its own, adjusted as asked."""
    section, fit = Section("Associations"), asked.fit
    if asked.formula is None and not asked.groupings:
        return section
    section.text(
        "Each factor and each biomarker is regressed on the covariates, allowing for time and for "
        "repeated visits. q is the false discovery rate among a term's tests, and a result is "
        f"called clear where it is under {FALSE_DISCOVERIES:g}. An association need not be a "
        "cause, and no clear difference is not evidence of none."
    )
    if asked.formula is not None:
        terms = []
        with section.trying("Associations"):
            terms = Term.all_of(fit, asked.formula)
        for term in terms:
            others = [other.parts[0] for other in terms if other is not term and other.is_main]
            _show(section, asked, term, [name for name in others if name != "time"])
        if not section.findings:
            section.findings.append(f"The terms {asked.formula} could not be tested.")
        return section
    for by in asked.groupings:
        others = [name for name in asked.adjust if name != by]
        with section.trying(f"Associations with {by}"):
            for term in _grouping_terms(fit, by, others):
                _show(section, asked, term, others)
    return section


def _grouping_terms(fit: Fit, by: str, others: list[str]) -> list[Term]:
    """The grouping's own term, and its interaction with time if every group has a course."""
    study, groups = fit.study, analysis.subject_groups(fit.study, by)
    column = study.covariates[by]
    own, *rest = (
        name if name.isidentifier() and not iskeyword(name) else f"`{name}`"
        for name in [by, *others]
    )
    if covariate_kind(column) == "number" and groups.nunique() == column.nunique():
        own = f"C({own})"  # codes, which the curves also take as groups
    try:
        terms = Term.all_of(fit, " + ".join([f"{own} * time", *rest]), but="time")
    except Dfa4silError:
        terms = Term.all_of(fit, " + ".join([own, *rest]))
    return [term for term in terms if term is terms[0] or not term.is_main]


def _size(row: Any) -> str:
    digits = ".2f" if 0.1 <= row.upper - row.lower < 100 else ".2g"
    return interval(row.estimate, row.lower, row.upper, f"z{digits}")


def _show(section: Section, asked: Request, term: Term, others: list[str]) -> None:
    fit = asked.fit
    if term.tests["factors"]["p"].isna().all():
        return
    factors = {f"factor{a}": factor_label(fit, a) for a in range(1, fit.n_factors + 1)}
    adjusted = f", adjusted for {_and(others)}" if others and term.is_main else ""
    words = f"{_factor_sentence(fit, term)} {_biomarker_sentence(term)}"
    section.text(_heading(term) + adjusted, "heading")
    section.text(words[0].upper() + words[1:])
    # Of the default tests, an interaction is worth the reader's time only if it found something.
    shown = term.is_main or bool(term.clear("factors")) or asked.formula is not None
    folded = term.sizes["factors"].empty and not term.clear("factors")
    _table(section, term, "factors", factors, "Each factor" * folded)
    if clear := term.clear("biomarkers")[: asked.top]:
        _table(
            section, term, "biomarkers", {name: name for name in clear}, "The clearest biomarkers"
        )
    if shown:
        said = " ".join(section.findings)
        cautions = [caution for caution in term.cautions if caution not in said]
        section.findings.append(" ".join([f"{_heading(term)}{adjusted}: {words}", *cautions]))
    # A formula's other terms are mostly there to be adjusted for.
    wanted = term.clear("factors") or asked.formula is None or not section.by_factor
    if wanted and len(term.sizes["factors"]) and len(section.by_factor) < _MOST_NAMED:
        _column(section, term, list(factors))


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _heading(term: Term) -> str:
    others, words = [part for part in term.parts if part != "time"], term.contrasts
    if others != term.parts:
        return f"The course over time, by {_and(others)}" if others else "Over time"
    if not term.is_main:
        return f"The interaction of {_and(others)}"
    if len(words) != 1:
        return f"By {others[0]}"
    return words[0].replace("per ", "Per ", 1) if words[0].startswith("per ") else f"In {words[0]}"


def _table(section: Section, term: Term, on: str, labels: dict[str, str], under: str) -> None:
    unit = "SD" if on == "factors" else "fitted scale"
    rows = [
        (
            label,
            *map(_size, term.effects(on, response).itertuples()),
            *map(p_value, term.tests[on].loc[response, ["p", "q"]]),
        )
        for response, label in labels.items()
    ]
    columns = [
        on[:-1].capitalize(),
        *(f"{one} ({unit}, 95% CI)" for one in term.contrasts),
        "p",
        "q",
    ]
    section.table(columns, rows, range(1, len(columns)), under)


def _column(section: Section, term: Term, responses: list[str]) -> None:
    words, clear = term.contrasts, term.clear("factors")

    def cell(response: str) -> str:
        rows = term.effects("factors", response).itertuples()
        lines = [
            f"{row.words}: " * (len(words) > 1) + _size(row).replace(" ", "\N{NO-BREAK SPACE}")
            for row in rows
        ]
        return "\n".join(lines) if response in clear else "not clear"

    heading = words[0] if len(words) == 1 else f"by {term.parts[0]}"
    section.by_factor[f"{heading}\n(SD, 95% CI)"] = [*map(cell, responses)]


def _factor_sentence(fit: Fit, term: Term) -> str:
    clear = [int(name.removeprefix("factor")) for name in term.clear("factors")]
    clear.sort(key=lambda a: is_unstable(fit)[a - 1])
    if not clear:
        return "no factor shows a clear association."
    if term.sizes["factors"].empty:
        one, many = ("changes", "change") if term.parts == ["time"] else ("differs", "differ")
        return f"{_marked(fit, clear)} {many if len(clear) > 1 else one}."
    parts, leading = [], analysis.top_biomarkers(fit, top=2)
    for a in clear[:_MOST_NAMED]:
        row, own = term.largest("factors", f"factor{a}"), leading[leading["factor"] == a]
        signed = [
            f"{'↑' if x > 0 else '↓'}{name}"
            for name, x in own[["biomarker", "estimate"]].to_numpy()
        ]
        name = f"factor {factor_label(fit, a)}" + f" [{', '.join(signed)}]" * bool(signed)
        size = f"{abs(row.estimate):#.2g} SD {'higher' if row.estimate > 0 else 'lower'}"
        where = " in " + " than in ".join(row.words.rsplit(" vs ", 1))
        parts.append(f"{name} is {size}" + where * (len(term.contrasts) > 1))
    if rest := clear[_MOST_NAMED:]:
        parts.append(f"{_marked(fit, rest)} also show{'s' * (len(rest) == 1)} an association")
    return "; ".join(parts) + "."


def _marked(fit: Fit, factors: list[int]) -> str:
    """'factors 1 and 4 (unstable)'."""
    labels = [factor_label(fit, a) for a in sorted(factors)]
    return f"factor{'s' * (len(labels) > 1)} {_and(labels)}"


def _biomarker_sentence(term: Term) -> str:
    clear, tested = term.clear("biomarkers"), int(term.tests["biomarkers"]["p"].notna().sum())
    among = count(tested, "testable " * (tested < len(term.tests["biomarkers"])) + "biomarker")
    if not clear:
        return f"None of {among} shows a clear association on its own."
    return (
        f"{len(clear):,} of {among} show{'s' * (len(clear) == 1)} a clear "
        f"association, {'most clearly' if len(clear) > _MOST_NAMED else 'namely'} "
        f"{_and(clear[:_MOST_NAMED])}."
    )
