"""The M-step: the exact maximiser of the ragged, penalised likelihood of the factors."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Hyperparameters
from dfa4sil.model.factors.factor_process import Inverses, Process
from dfa4sil.runtime.threads import Threads

_MOST_STEPS = 200
_LONGEST_STEP = 1.5
_STEPS_PER_CURVATURE = 12
_FAR = 0.3


@attrs.frozen
class Peak:
    """A maximiser, and the objective there."""

    at: Hyperparameters
    value: float


def from_scratch(
    process: Process,
    moments: Array,
    current: Hyperparameters,
    correlation: Array,
    tries: int,
    threads: Threads,
) -> Peak:
    """Climb from the `tries` likeliest of the kernel's own starts, and keep the highest peak."""
    covariance, scatters = process.covariance, process.scatters(moments, current.mean)
    scale = current.scale
    kernel, ranked = covariance.kernel, []
    for parameters in (kernel.initial(correlation), *kernel.alternatives(correlation)):
        # A large nugget forgives a wrong guess at the smoothness.
        start = covariance.pack(parameters, nugget=0.25)
        inverses = process.require(process.invert(start, scale, threads))
        ranked.append((process.log_density(inverses, scatters) + process.log_prior(start), start))
    peaks = [
        maximise(
            process,
            moments,
            attrs.evolve(current, kernel=start),
            process.invert(start, scale, threads),
            process.inverse_information(start),
            0.5,
            threads,
        )
        for _, start in sorted(ranked, key=lambda pair: -pair[0])[:tries]
    ]
    return max(peaks, key=lambda peak: peak.value)


def afresh(process: Process, moments: Array, current: Hyperparameters, threads: Threads) -> Peak:
    """For factors that may have little in common with those that `current` was fitted to."""
    correlation = process.correlation(moments, current.mean)
    if np.abs(correlation - process.implied_correlation(current.kernel)).max() > _FAR:
        return from_scratch(process, moments, current, correlation, 1, threads)
    inverses, inverse_information = (
        process.invert(current.kernel, current.scale, threads),
        process.inverse_information(current.kernel),
    )
    return maximise(process, moments, current, inverses, inverse_information, 0.5, threads)


def maximise(
    process: Process,
    moments: Array,
    start: Hyperparameters,
    inverses: Inverses,
    inverse_information: Array,
    tolerance: float,
    threads: Threads,
) -> Peak:
    """Maximise over Θ, the mean and a free scale for each factor (parameter expansion).

    Generalised least squares for the mean alternates with BFGS for the rest. BFGS starts from
    the previous value and from the inverse of Fisher's information, so that a few steps are enough.
    """
    point = np.concatenate([start.kernel, np.log(start.scale)])
    mean, k, value = start.mean, process.k, -np.inf
    for attempt in range(_MOST_STEPS):
        if mean.size:
            precision, score = process.mean_equations(inverses, process.average(moments))
            change = np.linalg.solve(precision, score) - mean.ravel()
            if attempt and change @ precision @ change < 2 * tolerance:
                break
            mean = mean + change.reshape(mean.shape)
        elif attempt:
            break
        scatters = process.scatters(moments, mean)
        point, inverses, value = _ascend(
            process, scatters, point, inverses, inverse_information, tolerance, threads
        )
    value -= 0.5 * float(np.vdot(mean, process.mean_precision @ mean))
    return Peak(Hyperparameters(point[:-k], mean, np.exp(point[-k:])), value)


def _ascend(
    process: Process,
    scatters: Array,
    point: Array,
    inverses: Inverses,
    inverse_information: Array,
    tolerance: float,
    threads: Threads,
) -> tuple[Array, Inverses, float]:
    k = process.k

    def height(at: Array, inverses: Inverses) -> float:
        return process.log_density(inverses, scatters) + process.log_prior(at[:-k])

    def slope(at: Array, inverses: Inverses) -> Array:
        return process.gradient(at[:-k], np.exp(at[-k:]), inverses, scatters, threads)

    value, gradient = height(point, inverses), slope(point, inverses)
    for count in range(1, _MOST_STEPS):
        step = inverse_information @ gradient
        if not gradient @ step > 2 * tolerance:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(20):
            trial = point + step
            tried = process.invert(trial[:-k], np.exp(trial[-k:]), threads)
            gain, promised = height(trial, tried) - value, gradient @ step
            if gain > 0.1 * promised:
                break
            # The peak of the parabola through both ends, kept within bounds.
            step *= np.clip(np.nan_to_num(0.5 * promised / (promised - gain)), 0.1, 0.5)
        else:
            break
        point, inverses, value = trial, tried, value + gain
        previous, gradient = gradient, slope(point, inverses)
        change = previous - gradient
        if count % _STEPS_PER_CURVATURE == 0 and count < 4 * _STEPS_PER_CURVATURE:
            inverse_information = process.inverse_information(point[:-k])
        elif (bend := step @ change) > 1e-3 * promised:
            left = np.eye(len(point)) - np.outer(step, change) / bend
            inverse_information = left @ inverse_information @ left.T + np.outer(step, step) / bend
    return point, inverses, value
