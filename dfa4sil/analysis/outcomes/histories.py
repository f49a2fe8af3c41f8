"""What a prediction may see of a subject: no later visit or outcome, nor what learnt from them."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd
from scipy.special import bdtrc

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

_VISITS_FOR_A_RANGE = 10_000


def covariates_used(fit: Fit, adjust: Sequence[str]) -> dict[str, str]:
    """The covariates without which a model cannot score a subject, and why."""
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
    return dict.fromkeys(adjust, "adjust= names it") | used


def check_blind(fit: Fit, outcomes: Sequence[str], adjust: Sequence[str]) -> None:
    """Refuse a model that could not score a subject without that subject's outcome."""
    used = covariates_used(fit, adjust)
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


def check_range(fit: Fit, seen: Study, adjust: Sequence[str]) -> list[str]:
    """A note on columns that mostly lie beyond the fitted study's, as those in another unit do."""
    numbers = list(fit.study.covariates_by_visit[list(adjust)].select_dtypes("number"))
    names = [*fit.study.biomarkers, *numbers]

    def columns(study: Study, step: int) -> Array:
        table = study.covariates_by_visit[::step].reindex(columns=numbers)
        table = table.apply(pd.to_numeric, errors="coerce")  # `Covariates` names such a fault
        return np.c_[study.values[::step], table.to_numpy(float)]

    known = columns(fit.study, 1 + fit.study.n_visits // _VISITS_FOR_A_RANGE)
    new = pd.DataFrame(columns(seen, 1)).groupby(seen.visit_subjects).last().to_numpy()
    # Normal scores are held at the ends of their range, so those count as beyond it.
    low, high = np.fmin.reduce(known), np.fmax.reduce(known)
    (ends, total), (out, n) = (
        (((x <= low) | (x >= high)).sum(axis=0), np.isfinite(x).sum(axis=0)) for x in (known, new)
    )
    chance = bdtrc(out - 1, n, ends / np.maximum(total, 1))
    beyond = np.array(names)[(2 * out > n) & (chance < 0.01 / len(names))]
    if not len(beyond):
        return []
    return [
        f"Most of the latest values of {listing(beyond, 5)} are beyond the range that the model "
        "learnt from, so the predictions may be far off. Check the units."
    ]


def check_biomarkers(fit: Fit, history: Study) -> list[str]:
    """A note on the fit's biomarkers that the history lacks."""
    if absent := sorted(set(fit.study.biomarkers) - set(history.biomarkers)):
        return [f"The history lacks {listing(absent, 5)}, which the other biomarkers stand in for."]
    return []
