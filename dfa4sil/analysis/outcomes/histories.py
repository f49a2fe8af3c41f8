"""What a prediction may see of a subject: no later visit or outcome, nor what learnt from them."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from dfa4sil.analysis.checks import check_study
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Array
from dfa4sil.model.specification import design_matrix
from dfa4sil.refits.folds import unprepared
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.study import Study
from dfa4sil.study.landmark import rows_until
from dfa4sil.study.wording import listing, quote, warn


def covariates_used(fit: Fit) -> dict[str, str]:
    """The covariates without which the fit cannot score a subject, and why."""
    draws, table = contents(fit).draws, fit.study.covariates_by_visit
    used = dict.fromkeys(draws.measurement.covariates, "the fit adjusted for it")
    for step in fit.study.preparation:
        used |= {term["name"]: "it was regressed out" for term in step.settings.get("terms", ())}
    # A plugin need not say what it reads, so each covariate is taken away in turn.
    for name in table:
        try:
            design_matrix(draws.plugin("mean"), np.zeros(1), table[:1].drop(columns=name))
        except (Dfa4silError, KeyError):
            used[name] = "the fit's mean depends on it"
    return used


def check_blind(fit: Fit, outcomes: Sequence[str], adjust: Sequence[str]) -> None:
    """Refuse a model that could not score a subject without that subject's outcome."""
    used = covariates_used(fit) | dict.fromkeys(adjust, "adjust= names it")
    if leaked := [name for name in outcomes if name in used]:
        raise Dfa4silError(
            f"{quote(leaked[0])} is the outcome, but {used[leaked[0]]}, so it would leak into the "
            "predictions. Leave it out there."
        )


def as_read(fit: Fit, history: Study) -> Study:
    """The history, less any step of preparation that is not the fitted study's own."""
    check_study(history)
    steps = fit.study.preparation
    if history.preparation == steps[: len(history.preparation)]:
        return history
    raw, undone, _ = unprepared(history)
    if raw.preparation != steps[: len(raw.preparation)]:
        raise Dfa4silError(
            f"The history was prepared on its own ({listing(history.steps)}), and not by the steps "
            f"that the fitted study learnt ({listing(fit.study.steps) or 'none'}). Give it as it "
            "was read: those steps are applied to it."
        )
    warn(
        f"The history's own {listing(step.label for step in undone)} had learnt from its other "
        "visits. That was undone, and the fitted study's steps applied. Give it as it was read."
    )
    return raw


def visible(fit: Fit, history: Study, at: Array) -> Study | None:
    """Of a history from `as_read`, the visits known at each subject's `at`, on the fit's scale."""
    rows = rows_until(history, at)
    if not len(rows):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)  # `check_biomarkers` says it once
        return attrs.evolve(history._take(rows).prepare_like(fit.study), notes=())


def check_biomarkers(fit: Fit, history: Study) -> list[str]:
    """A note on the fit's biomarkers that the history lacks."""
    if absent := sorted(set(fit.study.biomarkers) - set(history.biomarkers)):
        return [f"The history lacks {listing(absent, 5)}, which the other biomarkers stand in for."]
    return []
