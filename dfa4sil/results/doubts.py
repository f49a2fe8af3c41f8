"""A reason to doubt a fit: a record that is kept with the fit, and worded when it is shown."""

import enum
import json
from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np

from dfa4sil.interfaces import Integers
from dfa4sil.study.wording import listing


class Gravity(enum.IntEnum):
    """What a doubt puts in question. A fit counts as converged if none is graver than DATA."""

    DATA = 1
    FACTORS = 2
    INFERENCE = 3


# A sentence is filled from the doubt's figures. {factors} is "Factor 2 is" or "Factors 1, 3 are".
KINDS: dict[str, tuple[Gravity, str]] = {
    "engine": (Gravity.INFERENCE, "{reason}"),
    "chains_disagree": (
        Gravity.INFERENCE,
        "The chains disagree: {count} of {total} loadings have R-hat above {bound}, up to "
        "{r_hat:.2f} for {biomarker!r}. Their standardised values differ between chains by up to "
        "{gap:.2g}.",
    ),
    "correlations_disagree": (
        Gravity.INFERENCE,
        "The chains disagree on a cross-correlation (R-hat {r_hat:.2f}).",
    ),
    "short_chains": (
        Gravity.INFERENCE,
        "The chains are too short: some loadings have only {ess:.0f} effective draws.",
    ),
    "refits_failed": (
        Gravity.FACTORS,
        "Of the refits on halves of the subjects, {count} failed and were left out, so stability "
        "and intervals may be too hopeful. The first said: {error}",
    ),
    "no_refits": (
        Gravity.FACTORS,
        "{count} of the {total} refits on halves of the subjects failed, so this fit has no "
        "stability, and its intervals are the posterior's alone, which may be far too narrow. "
        "The first said: {error}",
    ),
    "refits_unsettled": (
        Gravity.FACTORS,
        "The engine did not settle in {count} of the {total} refits on halves of the subjects, so "
        "stability and intervals are rough.",
    ),
    "rival_rotation": (
        Gravity.FACTORS,
        "The starts disagree: another rotation of the factors fits about as well, with "
        "cross-correlations that differ by up to {difference:.2f}. The data do not settle what "
        "{which} means, though predictions are little affected.",
    ),
    "kernel_misfit": (
        Gravity.FACTORS,
        "The kernel {kernel!r} does not fit the factors: in the sparsest rotation a correlation "
        "is {misfit:.2f} from the nearest that it can give, so the reported factors may be "
        "mixtures.",
    ),
    "empty": (Gravity.FACTORS, "{factors} empty: no biomarker loads clearly there."),
    "nearly_empty": (
        Gravity.FACTORS,
        "{factors} nearly empty: with only one or two biomarkers, a factor is hard to tell from "
        "their own noise.",
    ),
    "collinear": (Gravity.FACTORS, "{factors} nearly one: they correlate above {bound}."),
    "curved": (
        Gravity.FACTORS,
        "{factors} a curved function of one another: a parabola explains {share:.0%} of what a "
        "line leaves. They may be one process to which biomarkers do not respond linearly, "
        "however stable they are.",
    ),
    "faint": (
        Gravity.FACTORS,
        "{factors} faint: these data say little there that the other factors do not, so the "
        "loadings and cross-correlations may be those of a wrong rotation.",
    ),
    "inflated": (
        Gravity.FACTORS,
        "{factors} inflated by visits that lack most of the biomarkers concerned. There it stands "
        "for something else, which makes its loadings up to {times:.1f} times too large, and its "
        "predictions for the missing values wrong.",
    ),
    "rare_counts": (
        Gravity.FACTORS,
        "{factors} set by counts that are zero at over {zeros:.0%} of the visits, of which the "
        "study has {count}. A few samples decide their loadings, and the fit may never settle.",
    ),
    "stray": (
        Gravity.FACTORS,
        "{factors} not the one that its prior describes: the biomarkers that the prior favours "
        "hold only {share:.0%} of its squared loadings.",
    ),
    "stray_times": (Gravity.FACTORS, "{visits}"),
    "near_copies": (
        Gravity.DATA,
        "{factors} set by a few biomarkers that nearly repeat one another, and hardly by the "
        "rest: {biomarkers}.",
    ),
    "single_visits": (
        Gravity.DATA,
        "No subject has two visits, so the data say nothing on change over time, nor on how a "
        "biomarker's own variance splits into subject mean and noise. Only the loadings and the "
        "lag-0 cross-correlations are estimated.",
    ),
    "time_pattern": (
        Gravity.DATA,
        "{factors} left with a course in time that the mean does not follow, worth {share:.0%} of "
        "the variance. It can pass for the effect of anything that changes with time, and for a "
        "correlation between factors.",
    ),
    "informative_visits": (
        Gravity.DATA,
        "{factors} related to how often subjects are seen (p = {p:.1g}), as when the ill come back "
        "sooner. Means then describe the visits more than the subjects, and groups that were "
        "followed in different ways can seem to differ.",
    ),
    "time_grid": (
        Gravity.DATA,
        "The time grid distorts the gaps between visits: the intraclass correlation of the shifts "
        "is {icc:.2f}, below {bound}.",
    ),
    "confounded": (
        Gravity.DATA,
        "A covariate in adjust= is confounded: {pairs}. Its effects are hard to tell from a real "
        "trend or difference, and may take that away.",
    ),
    "few_clusters": (
        Gravity.DATA,
        "cluster={name!r} gives only {count} clusters, worth {worth:.0f} of equal size. Errors "
        "that rest on so few are rough, and intervals may be too narrow.",
    ),
    "clusters_unused": (
        Gravity.DATA,
        "Without refits, the fit's own intervals, such as those of the loadings, still take the "
        "subjects of one {name!r} as independent. Tests and cross-validation allow for them.",
    ),
    "whole_numbers": (
        Gravity.DATA,
        "All values{where} are whole numbers, and were fitted as continuous.",
    ),
    "wholly_censored": (
        Gravity.DATA,
        "Every value of {biomarkers} is censored, so the data hardly place their loadings.",
    ),
    "outliers": (
        Gravity.DATA,
        "Gross outliers in {count} biomarker(s), such as {biomarkers}, can take over a factor.",
    ),
}


def _numbers(factors: Iterable[Any]) -> tuple[int, ...]:
    return tuple(map(int, factors))


def _plain(figures: dict[str, Any]) -> dict[str, Any]:
    """As they will come back from a file."""
    return json.loads(json.dumps(figures, default=lambda value: value.tolist()))


@attrs.frozen
class Doubt:
    """One reason to doubt a fit. `str` words it.

    Attributes:
        kind: What was found, such as "faint" or "chains_disagree".
        factors: The factors that it is about, numbered from 1. Empty for the fit as a whole.
        figures: The numbers and names behind it. A doubt from a file of format 1 has only `text`.
        advice: What to do about it.
    """

    kind: str
    factors: tuple[int, ...] = attrs.field(default=(), converter=_numbers)
    figures: dict[str, Any] = attrs.field(factory=dict, converter=_plain, hash=False)
    advice: str = ""

    def __str__(self) -> str:
        if "text" in self.figures:
            finding = f"{_subject(self.factors) if self.factors else ''} {self.figures['text']}"
        elif self.kind in KINDS:
            words = {n: listing(v) if isinstance(v, list) else v for n, v in self.figures.items()}
            words["which"] = _which(sorted(self.factors))
            finding = KINDS[self.kind][1].format(factors=_subject(sorted(self.factors)), **words)
        else:
            finding = f"A later dfa4sil found a doubt of the kind {self.kind!r}."
        return " ".join(f"{finding} {self.advice}".split())

    @property
    def gravity(self) -> Gravity:
        return KINDS[self.kind][0] if self.kind in KINDS else Gravity.FACTORS

    def renumbered(self, order: Integers) -> Self:
        """For the fit whose factor a is this one's `order[a]`, both counted from 0."""
        new = np.argsort(order) + 1
        return attrs.evolve(self, factors=[new[a - 1] for a in self.factors])


def _which(factors: list[int]) -> str:
    if not factors:
        return "each factor"
    return f"{'each of factors' if factors[1:] else 'factor'} {', '.join(map(str, factors))}"


def _subject(factors: Iterable[int]) -> str:
    numbers = list(map(str, factors))
    return f"Factor {numbers[0]} is" if len(numbers) == 1 else f"Factors {', '.join(numbers)} are"
