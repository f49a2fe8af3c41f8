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
# A costly climb may leave this share of its gain to the next M-step, if its tolerance is as large.
_MOST_LEFT = 0.05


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
    moments = process.untilted(moments)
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
    ascend, enough = _ascend_damped if process.costly else _ascend, tolerance
    for attempt in range(_MOST_STEPS):
        if mean.size:
            precision, score = process.best_mean(inverses, moments)
            change = np.linalg.solve(precision, score) - mean.ravel()
            if attempt and change @ precision @ change < 2 * enough:
                break
            mean = mean + change.reshape(mean.shape)
        elif attempt:
            break
        objective = _Objective(process, process.scatters(moments, mean), threads)
        before = objective.height(point, inverses)
        point, inverses, value = ascend(
            objective, point, inverses, before, inverse_information, tolerance
        )
        if process.costly:
            enough = max(enough, min(tolerance, _MOST_LEFT) * (value - before))
    value -= 0.5 * float(np.vdot(mean, process.mean_precision @ mean))
    return Peak(Hyperparameters(point[:-k], mean, np.exp(point[-k:])), value)


@attrs.frozen(eq=False)
class _Objective:
    """As a function of Θ followed by the log scales, at a fixed mean."""

    process: Process
    scatters: Array
    threads: Threads

    def invert(self, at: Array) -> Inverses:
        k = self.process.k
        return self.process.invert(at[:-k], np.exp(at[-k:]), self.threads)

    def height(self, at: Array, inverses: Inverses) -> float:
        process = self.process
        return process.log_density(inverses, self.scatters) + process.log_prior(at[: -process.k])

    def slope(self, at: Array, inverses: Inverses) -> Array:
        kernel, scale = at[: -self.process.k], np.exp(at[-self.process.k :])
        return self.process.gradient(kernel, scale, inverses, self.scatters, self.threads)


def _ascend(
    objective: _Objective,
    point: Array,
    inverses: Inverses,
    value: float,
    inverse_information: Array,
    tolerance: float,
) -> tuple[Array, Inverses, float]:
    """BFGS with a line search."""
    process, gradient = objective.process, objective.slope(point, inverses)
    for count in range(1, _MOST_STEPS):
        step = inverse_information @ gradient
        if not gradient @ step > 2 * tolerance:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(20):
            trial = point + step
            tried = objective.invert(trial)
            gain, promised = objective.height(trial, tried) - value, gradient @ step
            if gain > 0.1 * promised:
                break
            # The peak of the parabola through both ends, kept within bounds.
            step *= np.clip(np.nan_to_num(0.5 * promised / (promised - gain)), 0.1, 0.5)
        else:
            break
        point, inverses, value = trial, tried, value + gain
        previous, gradient = gradient, objective.slope(point, inverses)
        change = previous - gradient
        if count % _STEPS_PER_CURVATURE == 0 and count < 4 * _STEPS_PER_CURVATURE:
            inverse_information = process.inverse_information(point[: -process.k])
        elif (bend := step @ change) > 1e-3 * promised:
            left = np.eye(len(point)) - np.outer(step, change) / bend
            inverse_information = left @ inverse_information @ left.T + np.outer(step, step) / bend
    return point, inverses, value


def _ascend_damped(
    objective: _Objective,
    point: Array,
    inverses: Inverses,
    value: float,
    inverse_information: Array,
    tolerance: float,
) -> tuple[Array, Inverses, float]:
    """Levenberg–Marquardt steps on BFGS's curvature, for where each evaluation is costly.

    Among many parameters some are nearly flat, such as the logit of a vanishing nugget, and a
    line search shortens the whole step for their sake. Their slope is about their curvature, so
    adding it to the diagonal holds back only them.
    """
    curvature, damping, first = np.linalg.inv(inverse_information), 1.0, value
    gradient = objective.slope(point, inverses)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(curvature + np.diag(np.abs(gradient) + damping), gradient)
        if not (foreseen := float(gradient @ step) / 2) > tolerance:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        tried = objective.invert(point + step)
        gain, promised = objective.height(point + step, tried) - value, float(gradient @ step)
        if not gain > 0.05 * promised:
            damping = 30 * max(damping, 1.0)
            continue
        point, inverses, value = point + step, tried, value + gain
        if max(foreseen, gain) < 2 * min(tolerance, _MOST_LEFT) * (value - first):
            break
        damping *= 0.4 if gain > 0.4 * promised else 1.0
        previous, gradient = gradient, objective.slope(point, inverses)
        change, expected = previous - gradient, curvature @ step
        if (bend := step @ change) > 1e-3 * promised:
            curvature += np.outer(change, change) / bend
            curvature -= np.outer(expected, expected) / (step @ expected)
    return point, inverses, value
