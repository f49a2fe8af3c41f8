"""What all cross-validations of predictions share: short fits, and an exam for each fold."""

from collections.abc import Sequence

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.refits.folds import Folds, Prepare
from dfa4sil.refits.scoring import Exam
from dfa4sil.settings import Settings
from dfa4sil.study import Study

# Predictions average exact Gaussians, so they need far fewer draws than intervals for loadings.
SHORT_CHAINS = {"chains": 1, "draws": 100, "warmup": 20}


def for_prediction(settings: Settings) -> Settings:
    """Without refits or longer chains, which change no prediction. The engine is left alone."""
    return settings.replace(resamples=0, max_sweeps=settings.max_sweeps or settings.draws)


def held_out(
    study: Study, folds: int, models: Sequence[Settings], prepare: Prepare | None
) -> tuple[Folds, list[Exam]]:
    """The folds, and each one's exam. The models share weights and clusters."""
    dealt = Folds.of(study, folds, models, prepare)
    # All models are marked on one scale: the latent one only if they share it.
    linked = {spec.measurement.continuous(spec.study).any(axis=0).tobytes() for spec in dealt.specs}
    if len(linked) > 1:
        dealt.doubts.append(
            "Only some settings take the values as counts. So errors are in the measured "
            "scale, and the log densities set probabilities against densities, which is fair "
            "only for large counts."
        )
    scale = models[0].plugins if len(linked) == 1 else None
    weights, clusters_of = models[0].weights, models[0].clusters_of
    exams = [
        Exam.of(part.train, part.test, scale, weights, clusters_of(part.test))
        for part in dealt.parts
    ]
    if sum(np.count_nonzero(exam.counts()[0]) for exam in exams) < 2:
        raise Dfa4silError(
            "Cross-validation predicts each visit from the subject's others, so it needs two "
            "or more subjects with two visits each. Choose the model without it."
        )
    return dealt, exams
