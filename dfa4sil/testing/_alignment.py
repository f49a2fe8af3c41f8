"""The checks of an alignment."""

import numpy as np

from dfa4sil.interfaces import Alignment
from dfa4sil.model.factors.labels import align
from dfa4sil.testing import _recovery
from dfa4sil.testing._examination import Examination, call, require


def check_alignment(alignment: str | Alignment | type[Alignment], *, seed: int = 0) -> list[str]:
    """Check that an alignment undoes random sign changes and label switches.

    The one named "none" is only checked to leave draws as they are.
    """
    exam = Examination(Alignment, alignment, seed)
    plugin, rng = exam.plugin, exam.rng
    cases = []
    for k, dtype in ((1, np.float64), (2, np.float64), (3, np.float32), (5, np.float64)):
        true = np.kron(np.eye(k), rng.uniform(0.5, 1, (4, 1))) * rng.choice([-1, 1], (4 * k, 1))
        draws = (true + 0.1 * rng.standard_normal((40, *true.shape))).astype(dtype)
        cases.append((draws, true + 0.1 * rng.standard_normal(true.shape)))
    with exam.stage("shapes"):
        for draws, reference in cases:
            k = reference.shape[1]
            # A fit also asks for one draw alone, and may have empty factors.
            for given in ((draws, reference), (np.eye(k)[None], np.eye(k)), (0 * draws, reference)):
                call(plugin.align, *given)
                align(plugin, *given)
    with exam.stage("draws that agree"):
        for draws, reference in cases:
            _require_undone(plugin, draws, draws, reference)
    if plugin.name != "none":
        with exam.stage("draws that switch"):
            for draws, reference in cases:
                k = reference.shape[1]
                mixed = [d[:, rng.permutation(k)] * rng.choice([-1, 1], k) for d in draws]
                _require_undone(plugin, np.array(mixed, draws.dtype), draws, reference)
    return _recovery.check_in_a_fit(exam)


def _require_undone(
    alignment: Alignment, given: np.ndarray, wanted: np.ndarray, reference: np.ndarray
) -> None:
    order, sign = align(alignment, given, reference)
    aligned = np.take_along_axis(given, order[:, None], axis=2) * sign[:, None]
    wrong = (aligned != wanted).any(axis=(1, 2)).sum()
    fault = "signs" if np.array_equal(np.abs(aligned), np.abs(wanted)) else "order"
    require(
        not wrong,
        f"with k = {reference.shape[1]}, {wrong} of {len(given)} draws end with the wrong {fault}. "
        "`loadings[d][:, order[d]] * sign[d]` must match `reference`: the order is not its "
        "inverse, and the signs come after it.",
    )
