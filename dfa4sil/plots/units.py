"""From the fitted scale of a biomarker back to the units of the user's table."""

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.plots import canvas
from dfa4sil.study import Study
from dfa4sil.study.regression import needed_visits, regression_design
from dfa4sil.study.steps import Step

_WORDS = {"normal_scores": "normal score", "regress_out": "adjusted"}


def _steps(study: Study, g: int) -> tuple[list[Step], list[Step]]:
    """The steps that set biomarker g's scale: those that must stay, and those that can be undone.

    What a log-ratio or a regression on covariates by visit took away is unknown between visits.
    """
    own = [step for step in study.preparation if study.biomarkers[g] in step.biomarkers]
    steps, by_visit = (
        [s for s in own if s.kind not in ("censor", "bin_times")],
        study.visit_covariates,
    )
    stays = [
        step.kind == "clr" or any(t["name"] in by_visit for t in step.settings.get("terms", ()))
        for step in steps
    ]
    cut = max((j + 1 for j, stay in enumerate(stays) if stay), default=0)
    return steps[:cut], steps[cut:]


def _bracket(steps: list[Step]) -> str:
    return f" ({', '.join(_WORDS.get(step.kind, step.kind) for step in steps)})" * bool(steps)


def kept_steps(study: Study, g: int) -> str:
    """What `undo_steps` leaves done, as " (clr)", or nothing."""
    return _bracket(_steps(study, g)[0])


def scale_label(study: Study, g: int, original: bool) -> tuple[str, bool]:
    """The label of biomarker g's axis, and whether that axis should be logarithmic."""
    (kept, undone), name = _steps(study, g), canvas.plain(study.biomarkers[g], 50)
    if shown := kept if original else kept + undone:
        return name + _bracket(shown), False
    return name, bool(undone) and undone[0].kind == "log" and not undone[0].settings


def undo_steps(study: Study, g: int, subject: int, values: Array) -> Array:
    """A subject's values of biomarker g as they were read.

    Every step rises with the value, so quantiles stay quantiles. Normal scores beyond the
    study's range become its least or greatest value.
    """
    for step in reversed(_steps(study, g)[1]):
        j = step.biomarkers.index(study.biomarkers[g])
        if step.kind == "regress_out":
            needed, own = needed_visits(study, [g]), slice(*study.offsets[subject : subject + 2])
            row = regression_design(study, step.settings["terms"], needed)[own][
                needed[own].argmax()
            ]
            values = values + row @ step.arrays["coefficients"][:, j]
        elif step.kind == "normal_scores":
            table = slice(*step.arrays["offsets"][j : j + 2])
            values = np.interp(values, step.arrays["scores"][table], step.arrays["knots"][table])
        else:
            values = {"log": np.exp, "log1p": np.expm1}[step.kind](values)
            values = values - step.settings.get("added", 0.0)
    return values
