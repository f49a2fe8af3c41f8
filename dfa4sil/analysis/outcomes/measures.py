"""How good predictions are, with each row counted any number of times, as a bootstrap needs.

`counts` is (samples, rows), and each measure (samples,).
"""

import numpy as np
from scipy.special import expit, logit

from dfa4sil.analysis.outcomes.events import CAUSE, CENSORED
from dfa4sil.interfaces import Array, Integers


def known_at(counts: Array, stop: Array, status: Integers, end: float) -> tuple[Array, Array]:
    """Who had the event by `end`, and the counts weighted by the inverse chance of knowing.

    That chance is the Kaplan–Meier estimate of censoring, which at a tie follows the events.
    A subject with a competing event is known not to have the event.
    """
    hair = 1e-9 * abs(end)
    lost = (status == CENSORED) & (stop < end - hair)
    order = np.lexsort((lost, stop))
    sorted_counts = counts[:, order]
    left = np.cumsum(sorted_counts[:, ::-1], axis=1)[:, ::-1]
    followed = np.cumprod(1 - sorted_counts * lost[order] / np.maximum(left, 1), axis=1)
    weights = np.empty(counts.shape)
    weights[:, order] = sorted_counts * ~lost[order] / np.maximum(followed, 1e-300)
    return 1.0 * ((status == CAUSE) & (stop <= end + hair)), weights


def mean(weights: Array, values: Array) -> Array:
    return weights @ values / weights.sum(axis=1)


def auc(weights: Array, outcome: Array, risk: Array) -> Array:
    """The chance that a case has a higher risk than a control. A tie counts half."""
    order = np.argsort(risk)
    ties = np.flatnonzero(np.diff(risk[order], prepend=-np.inf))
    cases, controls = (
        np.add.reduceat((weights * side)[:, order], ties, axis=1) for side in (outcome, 1 - outcome)
    )
    below = np.cumsum(controls, axis=1) - controls / 2
    return (cases * below).sum(axis=1) / (cases.sum(axis=1) * controls.sum(axis=1))


def calibration_slope(weights: Array, outcome: Array, risk: Array) -> Array:
    """That of a logistic regression on the risk's logit. Under 1, risks are too extreme."""
    z = logit(risk.clip(1e-9, 1 - 1e-9))
    x, found = np.c_[np.ones(len(z)), z - z.mean()], np.zeros((len(weights), 2))
    products = (x[:, :, None] * x[:, None, :]).reshape(-1, 4)
    for _ in range(25):
        chance = expit(found @ x.T)
        information = ((weights * chance * (1 - chance)) @ products).reshape(-1, 2, 2)
        gradient = (weights * (outcome - chance)) @ x
        step = np.linalg.solve(information + 1e-9 * np.eye(2), gradient[..., None])[..., 0]
        found += step
        if np.median(np.abs(step)) < 1e-7:
            break
    return found[:, 1]


def of_risks(counts: Array, weights: Array, outcome: Array, risk: Array) -> dict[str, Array]:
    return {
        "auc": auc(weights, outcome, risk),
        "brier": mean(weights, (outcome - risk) ** 2),
        "observed_to_expected": mean(weights, outcome) / mean(counts, risk),
        "calibration_slope": calibration_slope(weights, outcome, risk),
    }


def of_numbers(counts: Array, outcome: Array, guess: Array) -> dict[str, Array]:
    error, x = guess - outcome, guess - guess.mean()
    covariance = mean(counts, x * outcome) - mean(counts, x) * mean(counts, outcome)
    return {
        "mae": mean(counts, np.abs(error)),
        "rmse": np.sqrt(mean(counts, error**2)),
        "bias": mean(counts, error),
        "calibration_slope": covariance / (mean(counts, x**2) - mean(counts, x) ** 2),
    }
