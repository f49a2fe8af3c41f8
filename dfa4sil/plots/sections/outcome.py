"""An outcome model: its hazard ratios, what carries its predictions, and how good they are."""

import numpy as np

from dfa4sil.analysis import Predictor, Survival, Validation
from dfa4sil.analysis.outcomes.association import ratios_as_text
from dfa4sil.analysis.outcomes.events import duration
from dfa4sil.errors import Dfa4silError
from dfa4sil.plots import outcomes
from dfa4sil.plots.sections.section import Request, Section, interval, p_value
from dfa4sil.results import Fit

_MEASURES = {
    "auc": "AUC (0.5 is chance, 1 is perfect)",
    "brier": "Brier score (less is better)",
    "observed_to_expected": "Observed over expected (1 is right)",
    "calibration_slope": "Calibration slope (1 is right)",
    "mae": "Mean absolute error",
    "rmse": "Root mean squared error",
    "bias": "Mean error",
}


def check_outcome(fit: Fit, model: object, validation: object) -> None:
    if model is not None and not isinstance(model, Survival | Predictor):
        raise Dfa4silError(
            "outcome= takes the result of analysis.survival or analysis.predictor, not a "
            f"{type(model).__name__}."
        )
    if model is not None and not model.fit.loadings().equals(fit.loadings()):
        raise Dfa4silError("outcome= was made from another fit. Report on its own, `model.fit`.")
    if validation is not None and not (
        isinstance(validation, Validation) and model and validation.outcome == model.outcome
    ):
        raise Dfa4silError("validation= takes what `validate` gave for the model in outcome=.")


def outcome(asked: Request) -> Section:
    section, model, validation = Section("Outcome"), asked.outcome, asked.validation
    if model is None:
        return section
    title, horizon = repr(model).splitlines()[0], None
    section.text(f"{title}. This is for research, not clinical decisions.")
    if isinstance(model, Survival):
        _hazard_ratios(section, model)
        horizon = validation.horizon if validation else model.usual_horizon
    for note in model.notes:
        section.text(note, "note")
    section.text("What carries the prediction", "heading")
    within = (
        "" if horizon is None else f"For the risk within {duration(model.fit.study, horizon)}. "
    )
    section.figure(
        "Importance",
        f"{within}Biomarkers that move together stand in for each other, so this is not a test. "
        "A share below 0 offsets the others.",
        lambda: outcomes.importance(model, horizon=horizon),
    )
    if isinstance(model, Survival) and horizon is not None:
        section.figure(
            "One subject's risk",
            "The subject with the most visits of those who had the event. Each risk uses only the "
            "visits up to then, but the model has learnt from this subject too.",
            lambda: outcomes.risk_over_time(
                model, model.fit.study, _example(model), horizon=horizon
            ),
        )
    if validation is None:
        section.text("The predictions have not been validated: see the model's validate.", "note")
    else:
        _validation(section, validation)
    return section


def _example(model: Survival) -> str:
    study, events = model.fit.study, model._events
    before = np.bincount(study.visit_subjects, study.times < events.stop[study.visit_subjects])
    late = np.diff(study.offsets) > before
    return study.subjects[np.lexsort((before, ~late, events.status == 1))[-1]]


def _hazard_ratios(section: Section, model: Survival) -> None:
    table, k = model.coefficients, model.fit.n_factors
    ratios = ["{} ({} to {})".format(*row) for row in ratios_as_text(table).to_numpy()]
    section.by_factor["Hazard ratio"] = [
        text.replace(" to ", "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}") for text in ratios[:k]
    ]
    clear = np.flatnonzero((table["lower"] * table["upper"]).to_numpy()[:k] > 0)
    parts = [f"{ratios[a]} for factor {a + 1}" for a in clear]
    section.findings.append(
        f"One SD more multiplies the hazard of {model.outcome} by {', and '.join(parts)}."
        + " Read the model's notes before you report that." * bool(model.notes)
        if parts
        else f"No factor is clearly related to the hazard of {model.outcome}."
    )
    section.figure(
        "Hazard ratios",
        "For each factor's current value, with the other factors and the covariates held fixed.",
        lambda: outcomes.hazard_ratios(model),
    )
    tests = model.proportional_hazards["p"]
    section.table(
        ["", "Hazard ratio", "p", "p for a change with time"],
        zip(table.index, ratios, map(p_value, table["p"]), map(p_value, tests), strict=False),
        numeric=(1, 2, 3),
    )


def _validation(section: Section, found: Validation) -> None:
    section.text("Validation", "heading")
    section.text(f"{found.design} {found.verdict}")
    for note in found.notes:
        section.text(note, "note")
    rows = [
        [
            _MEASURES[name],
            *(interval(a, b, c, "z.3f") for a, b, c in values.to_numpy().reshape(3, 3)),
        ]
        for name, values in found.measures.iterrows()
    ]
    section.table(["", "Model", "Baseline", "Difference"], rows, numeric=(1, 2, 3))
    section.figure(
        "Calibration",
        "Subjects in fifths of their predictions. On the dashed line, predictions are right.",
        lambda: outcomes.calibration(found),
    )
    name = "an AUC" if "auc" in found.measures.index else "a mean absolute error"
    section.findings.append(
        f"In subjects that it never saw, the model predicts {found.outcome} with {name} of "
        f"{rows[0][1]}; last values alone give {found.measures['baseline'].iloc[0]:.3f}. "
        f"{found.verdict}"
    )
