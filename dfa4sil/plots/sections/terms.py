"""What `associate` found for each term, with its names and coefficients in plain words."""

import re
import warnings
from typing import Any, Self

import attrs
import pandas as pd

from dfa4sil import analysis
from dfa4sil.errors import Dfa4silWarning
from dfa4sil.plots.groups import group_name
from dfa4sil.plots.sections.section import FALSE_DISCOVERIES
from dfa4sil.results import Fit
from dfa4sil.study import Study
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.wording import quote, warn


@attrs.frozen(eq=False)
class Term:
    """One term's results.

    Attributes:
        parts: What it multiplies, without the formula's syntax: ["arm", "time"] or ["log(crp)"].
        tests: By response, for "factors" and for "biomarkers".
        sizes: The same for its coefficients, with `words` for each. Curves have none to show.
        cautions: The model's notes.
    """

    parts: list[str]
    tests: dict[str, pd.DataFrame]
    sizes: dict[str, pd.DataFrame]
    cautions: list[str]

    @classmethod
    def all_of(cls, fit: Fit, formula: str, but: str = "") -> list[Self]:
        """Those of the formula, `but` for one."""
        study, kinds = fit.study, ("factors", "biomarkers")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Dfa4silWarning)  # those that apply are raised below
            whole = {on: analysis.associate(fit, formula, on) for on in kinds}
        names = [name for name in whole["factors"].tests["term"].unique() if name != but]
        known = {*study.covariates, *study.visit_covariates, study.time_column}
        main = [name for name in names if name in known or ":" not in _unquoted(name)]
        # Beside an interaction, a main effect's coefficient is no average difference.
        plain = whole
        if main and main != names:
            additive = " + ".join(f"`{name}`" if name in known else name for name in main)
            plain = {on: analysis.associate(fit, additive, on) for on in kinds}
        superseded = tuple(f"The term {quote(name)} " for name in main if plain is not whole)
        for note in (note for found in whole.values() for note in found.notes):
            if not note.startswith(superseded):
                warn(note)
        return [
            cls(
                _parts(study, name, name in main),
                {on: _rows((plain if name in main else whole)[on].tests, name) for on in kinds},
                {on: _worded(study, _rows(plain[on].coefficients, name)) for on in kinds},
                plain["factors"].notes,
            )
            for name in names
        ]

    @property
    def is_main(self) -> bool:
        return len(self.parts) == 1

    @property
    def contrasts(self) -> list[str]:
        """The `words` of its coefficients."""
        return self.sizes["factors"]["words"].unique().tolist()

    def clear(self, on: str) -> list[str]:
        """The responses with a clear result, the clearest first."""
        tests = self.tests[on]
        return tests[tests["q"] < FALSE_DISCOVERIES].sort_values("p").index.tolist()

    def effects(self, on: str, response: str) -> pd.DataFrame:
        return self.sizes[on][self.sizes[on].index == response]

    def largest(self, on: str, response: str) -> Any:
        """A response's clearest coefficient, or None."""
        return next(self.effects(on, response).sort_values("p").itertuples(), None)


def _unquoted(text: str) -> str:
    return re.sub("`.*?`", "", text)


def _rows(table: pd.DataFrame, term: str) -> pd.DataFrame:
    return table[table["term"] == term].set_index("response")


def _parts(study: Study, term: str, main: bool) -> list[str]:
    parts = [term] if main else re.findall(r"(?:`.*?`|[^:])+", term)
    bare = (re.sub(r"^C\((`.*?`|[^,()]*).*\)$", r"\1", part).replace("`", "") for part in parts)
    return ["time" if part == study.time_column else part for part in bare]


def _worded(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """With `words`, as "died vs alive" or "per unit of age", unless they are a spline's."""
    if rows.empty:
        return rows.assign(words="")
    term = rows["term"].iloc[0]
    label, suffixes = _parts(study, term, True)[0], rows["name"].str.removeprefix(term)
    if (suffixes == "").all():
        binary = set(study.covariates_by_visit.get(label, pd.Series([])).dropna()) == {0, 1}
        return rows.assign(
            words=f"{label} = 1 vs {label} = 0" if binary else f"per unit of {label}"
        )
    levels = suffixes.str.extract(r"^\[T\.(.*)\]$", flags=re.DOTALL)[0]
    if levels.isna().any():
        return rows.iloc[:0].assign(words="")
    column = study.covariates_by_visit.get(label, pd.Series([False, True])).dropna()
    left = set(map(as_identifier, column)) - set(levels)
    base = group_name(label, left.pop()) if len(left) == 1 else "the reference"
    return rows.assign(words=[f"{group_name(label, level)} vs {base}" for level in levels])
