"""A fit in a few lines of text."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from dfa4sil.interfaces.likelihood import ByView
from dfa4sil.model.specification import KINDS
from dfa4sil.results.naming import factor_label, is_unstable
from dfa4sil.results.stability import verdicts

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit

_TOP, _LONGEST_NAME, _WIDTH = 5, 40, 96
MOST_FACTORS_IN_MATRIX = 10


def from_chains(fit: "Fit") -> bool:
    """Whether the draws are those of Markov chains. A deterministic engine's have no R-hat."""
    found = fit._tree["diagnostics"].to_dataset()
    return "r_hat" in found and not found["r_hat"].isnull().all()


def _named(plugin: dict[str, Any]) -> str:
    if plugin["name"] != ByView.name:
        return plugin["name"]
    views = plugin["settings"]["views"]
    return "{" + ", ".join(f"{view}: {one['name']}" for view, one in views.items()) + "}"


def overview(fit: "Fit") -> list[str]:
    """What was fitted, with which settings, and for how long."""
    study, settings, sizes = fit.study, fit.settings, fit._contents.posterior.sizes
    plugins = ", ".join(f"{kind}={_named(settings[kind])}" for kind in KINDS if kind in settings)
    if adjust := settings.get("adjust"):
        plugins += f", adjust={adjust}"
    if cluster := settings.get("cluster"):
        plugins += f", cluster={cluster}"
    if (cut := settings.get("approximation")) and cut["cliques"]:
        plugins += f", with {cut['subjects']} long series under Vecchia's approximation"
    if settings.get("preset", "paper") != "paper":
        plugins = f"preset={settings['preset']}: {plugins}"
    draws = f"{sizes['chain']} chains of {sizes['draw']} draws"
    if not from_chains(fit):
        draws = f"{sizes['chain'] * sizes['draw']} independent draws"
    if fit._refits is not None:
        draws += f", and {fit._refits.count} refits on random halves of the subjects"
    return [
        f"Fit of {fit.n_factors} factor{'s' * (fit.n_factors > 1)} to {study.n_subjects} "
        f"subjects, {study.n_visits} visits and {study.n_biomarkers} biomarkers",
        f"{plugins}, penalty={settings['penalty']:g}, seed={settings['seed']}",
        draws,
    ]


def _short(name: str) -> str:
    tail = _LONGEST_NAME // 3
    cut = f"{name[: _LONGEST_NAME - tail - 1]}…{name[-tail:]}"
    return name if len(name) <= _LONGEST_NAME else cut


def _leading(fit: "Fit") -> dict[str, list[str]]:
    loadings, lines = fit.loadings(standardized=True), {}
    estimate, included = loadings["estimate"].to_numpy(), loadings["inclusion"].to_numpy() > 0.5
    for a, name in enumerate(fit.factor_names):
        top = [g for g in np.argsort(-np.abs(estimate[:, a])) if included[g, a]]
        items = [f"{_short(fit.study.biomarkers[g])} {estimate[g, a]:+.2f}" for g in top[:_TOP]]
        items += [f"and {len(top) - _TOP:,} more"] * (len(top) > _TOP)
        marks = [_short(name)] if name else []
        if fit._stability is not None:
            word = verdicts(fit._stability)[a]
            marks.append(f"{word}, {float(fit._stability['congruence'][a]):.2f}")
        label = f"factor {a + 1}" + f" ({'; '.join(marks)})" * bool(marks)
        lines[label] = items or ["none"]
    return lines


def factor_lines(fit: "Fit") -> dict[str, str]:
    """Each factor's label, and its largest standardised loadings."""
    return {label: ", ".join(items) for label, items in _leading(fit).items()}


def loadings_heading(fit: "Fit") -> str:
    key = ", after the congruence to expect in a new cohort of this size"
    return "Largest standardised loadings" + key * (fit._stability is not None)


def strongest_pairs(fit: "Fit") -> list[str]:
    """In place of a matrix too large to read. Pairs of stable factors come first."""
    values, unstable = fit.cross_correlation()["estimate"].to_numpy(), is_unstable(fit)
    a, b = np.triu_indices(fit.n_factors, 1)
    best = np.lexsort((-np.abs(values[a, b]), unstable[a] | unstable[b]))[:_TOP]
    return [
        f"{factor_label(fit, i + 1, '')} with {factor_label(fit, j + 1, '')} {values[i, j]:+.2f}"
        for i, j in zip(a[best], b[best], strict=True)
    ]


def pairs_heading(fit: "Fit") -> str:
    return (
        "Strongest cross-correlations at lag 0"
        + ", stable factors first" * is_unstable(fit).any().item()
    )


def _filled(opening: str, items: list[str]) -> list[str]:
    """Lines that break between items, so that a name stays beside its number."""
    lines = [opening]
    for item in [*(f"{item}," for item in items[:-1]), items[-1]]:
        if len(lines[-1]) + 1 + len(item) > _WIDTH:
            lines.append(" " * 5)
        lines[-1] += f" {item}"
    return lines


def describe_fit(fit: "Fit") -> str:
    lines = [
        *(line for part in overview(fit) for line in textwrap.wrap(part, _WIDTH)),
        "",
        *textwrap.wrap(fit.diagnostics().attrs["verdict"], _WIDTH),
        "",
        f"{loadings_heading(fit)}:",
    ]
    for label, items in _leading(fit).items():
        lines += _filled(f"  {label}:", items)
    if fit.n_factors == 1:
        return "\n".join(lines)
    correlation, unstable = fit.cross_correlation(), is_unstable(fit)
    if fit.n_factors > MOST_FACTORS_IN_MATRIX:
        lines += ["", f"{pairs_heading(fit)}:", *_filled(" ", strongest_pairs(fit))]
    else:
        lines += ["", "Cross-correlation at lag 0:"]
        for a, row in enumerate(correlation["estimate"].to_numpy()):
            label = f"factor {a + 1}:".ljust(len(f"factor {fit.n_factors}:"))
            numbers = " ".join(f"{value:z5.2f}" for value in row)
            lines.append(f"  {label} {numbers}{'  (unstable)' if unstable[a] else ''}")
    return "\n".join([*lines, *textwrap.wrap(correlation.attrs.get("note", ""), _WIDTH)])
