"""The options for views, limits, likelihoods and `adjust`, from their text to their values."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import dfa4sil
from dfa4sil.cli import values
from dfa4sil.errors import Dfa4silError

if TYPE_CHECKING:
    from dfa4sil.study import Study


def by_view(flag: str, items: Sequence[str], example: str) -> list[str] | dict[str, list[str]]:
    """A,B as a list, or VIEW=A,VIEW=B as a dict."""
    if not any("=" in item for item in items):
        return list(items)
    found: dict[str, list[str]] = {}
    for view, value in values.pairs(flag, items, example):
        found.setdefault(view, []).append(value)
    return found


def likelihood(texts: Sequence[str]) -> Any:
    """One plugin for all biomarkers, or a dict of them by view."""
    items = [item for text in texts for item in ([text] if ":" in text else text.split(","))]
    named = [re.fullmatch(r"([^=:]+)=(.+)", item) for item in items]
    if all(named):
        return {one[1].strip(): values.plugin("likelihood", one[2]) for one in named if one}
    if len(items) > 1:
        raise Dfa4silError(
            "--likelihood takes one name, or one for each view, as in "
            "--likelihood genus=counts --likelihood protein=student_t."
        )
    return values.plugin("likelihood", items[0])


def covariates(options: dict[str, Any]) -> list[str]:
    """Those that the likelihoods, `adjust` and `cluster` among these arguments of `fit` name."""
    chosen, adjust = options.get("likelihood", {}), options.get("adjust", [])
    plugins = chosen.values() if isinstance(chosen, dict) else [chosen]
    groups = adjust.values() if isinstance(adjust, dict) else [adjust]
    groups = [*groups, [options["cluster"]] if "cluster" in options else []]
    return [name for names in (*groups, *(one.covariates() for one in plugins)) for name in names]


def limits(flag: str, items: Sequence[str] | None) -> Any:
    """The argument of `Study.censor`."""

    def limit(text: str) -> float | str:
        return text if text == "zeros" else values.numbers(flag, [text])[0]

    if not items:
        return None
    if len(items) == 1 and "=" not in items[0]:
        return limit(items[0])
    return {name: limit(text) for name, text in values.pairs(flag, items, "IL6=1.2,CRP=0.5")}


def split(study: "Study", items: Sequence[str]) -> dict[str, "Study"]:
    """The views of one table, by patterns of their biomarkers' names."""
    from dfa4sil.study.wording import count, listing, warn

    owners: dict[str, str] = {}
    for view, pattern in (pairs := values.pairs("--views", items, "'protein=p_*,genus=g_*'")):
        names = [name for name in study.biomarkers if name == pattern or fnmatchcase(name, pattern)]
        if not names:
            raise Dfa4silError(
                f"--views {view}={pattern} matches none of {listing(study.biomarkers)}."
            )
        for name in names:
            if owners.setdefault(name, view) != view:
                raise Dfa4silError(
                    f"--views puts {name!r} in both {owners[name]!r} and {view!r}. Narrow one."
                )
    if left := [name for name in study.biomarkers if name not in owners]:
        warn(f"Left out {count(len(left), 'biomarker')} that no view matches: {listing(left)}.")
    return {
        view: study.select(biomarkers=[owners.get(name) == view for name in study.biomarkers])
        for view in dict(pairs)
    }


def joined(views: dict[str, "Study"], more: Sequence[tuple[str, "Study"]]) -> "Study":
    for view, study in more:
        if view in views:
            raise Dfa4silError(f"Two views are named {view!r}. Give --join another name.")
        views = views | {view: study}
    return dfa4sil.join(views)
