"""Residuals that wander on their own."""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual, Residuals, at_least, positive

# The chain moves the logarithms of the first four, and the last two as they are.
_NAMES = ("intercept_variance", "drift_variance", "noise_variance", "drift_rate", "level", "slope")


@attrs.frozen
class Drift(Residual):
    """Intercept + Ornstein–Uhlenbeck + noise: σ_g² + τ_g²·exp(−rate_g·lag), and φ_g² at one visit.

    Each biomarker also has a straight line of its own in time, shared by all subjects and flat
    beyond the study's span. With no factors this is one Gaussian process for each biomarker, so
    the factors only have to carry what biomarkers share. A few visits say little about one rate,
    so the log rates are normal around a typical value that all biomarkers inform.

    Attributes:
        sd_scale: The scale of the half-normal prior on each of the three standard deviations,
            for standardised biomarkers. The data hardly split the variance three ways, and a
            vague Inverse-Gamma prior would push two of the parts to nothing.
        floor: The prior on each variance v is also multiplied by exp(−floor/v), so that copies
            of a biomarker cannot drive it to zero.
        rate_median: The prior median of the typical rate, per length of the study.
        rate_weight: How many biomarkers that guess is worth.
        spread_shape: The shape of the Inverse-Gamma prior on the variance of the log rates.
        spread_rate: Its rate.
        line_sd: The prior standard deviation of the line's first value and of its rise over the
            study. It is small, so that a trend that biomarkers share goes to the factors.
        steps: Metropolis steps for the covariance in a sweep.
    """

    name = "drift"
    signed = _NAMES[4:]
    sd_scale: float = attrs.field(default=1.0, validator=positive)
    floor: float = attrs.field(default=0.01, validator=positive)
    rate_median: float = attrs.field(default=3.0, validator=positive)
    rate_weight: float = attrs.field(default=0.1, validator=positive)
    spread_shape: float = attrs.field(default=3.0, validator=positive)
    spread_rate: float = attrs.field(default=0.5, validator=positive)
    line_sd: float = attrs.field(default=0.5, validator=positive)
    steps: int = attrs.field(default=2, validator=at_least(1))

    def initial(self, between: Array, within: Array) -> Parameters:
        variances, flat = (0.5 * between, 0.5 * (between + within), 0.5 * within), 0 * within
        return dict(zip(_NAMES, (*variances, flat + self.rate_median, flat, flat), strict=True))

    def variances(self, parameters: Parameters) -> tuple[Array, Array]:
        return parameters["intercept_variance"], parameters["noise_variance"]

    def serial(self, parameters: Parameters, lags: Array) -> Array:
        exponent = np.minimum(lags[:, None] * parameters["drift_rate"], 80.0)
        return parameters["drift_variance"] * np.exp(-exponent)

    def trend(self, parameters: Parameters, times: Array) -> Array:
        return parameters["level"] + np.clip(times, 0, 1)[:, None] * parameters["slope"]

    def _typical_rate(self, log_rates: Array, rng: np.random.Generator) -> tuple[float, float]:
        """A conjugate draw of the log rates' mean and variance, which so need not be stored."""
        p, weight = len(log_rates), self.rate_weight
        gap = log_rates.mean() - np.log(self.rate_median)
        squares = p * log_rates.var() + gap**2 * p * weight / (p + weight)
        variance = (self.spread_rate + squares / 2) / rng.standard_gamma(self.spread_shape + p / 2)
        centre = np.log(self.rate_median) + gap * p / (p + weight)
        return rng.normal(centre, np.sqrt(variance / (p + weight))), variance

    def _log_prior(self, point: Array, typical: tuple[float, float]) -> Array:
        v = np.exp(point[:3])
        prior = (0.5 * (point[:3] - v / self.sd_scale**2) - self.floor / v).sum(axis=0)
        prior -= 0.5 * (point[3] - typical[0]) ** 2 / typical[1]
        return prior - 0.5 * (point[4:] ** 2).sum(axis=0) / self.line_sd**2

    def log_prior(self, parameters: Parameters, current: Parameters) -> Array:
        """With the typical rate at its mode, and the spread of the log rates at its prior mean.

        The spread of point estimates, which the prior has shrunk, would fall to nothing.
        """
        log_rates, guess = np.log(current["drift_rate"]), np.log(self.rate_median)
        centre = (log_rates.sum() + self.rate_weight * guess) / (len(log_rates) + self.rate_weight)
        spread = self.spread_rate / max(self.spread_shape - 1, 1.0)
        shared = 0.5 * self.rate_weight * (centre - guess) ** 2 / spread
        return self._log_prior(_point(parameters), (centre, spread)) - shared / len(log_rates)

    def draw(
        self, parameters: Parameters, residuals: Residuals, rng: np.random.Generator
    ) -> Parameters:
        """Random-walk Metropolis for every biomarker at once.

        The parameters trade off along ridges, so each step takes a random direction that involves
        one or two of them, at a random scale between the error of a well-measured variance and
        the width of the prior. The last step tilts the line about a random time.
        """
        point = _point(parameters)
        p, typical = point.shape[1], self._typical_rate(point[3], rng)

        def log_posterior(at: Array) -> Array:
            return self._log_prior(at, typical) + residuals.log_likelihood(_parameters(at))

        moves = [_MOVES[rng.integers(len(_MOVES))] for _ in range(self.steps)]
        moves.append(_shift(0, 0, 0, 0, -0.3 * rng.random() ** 2, 0.3))
        height, smallest = log_posterior(point), 2 / np.sqrt(residuals.n_values + 4)
        for move in moves:
            trial = move(point.copy(), rng.standard_normal(p) * 1.5 * smallest ** rng.random(p))
            there = log_posterior(trial)
            accepted = np.log(rng.random(p)) < there - height
            point, height = np.where(accepted, trial, point), np.where(accepted, there, height)
        return _parameters(point)


def _point(parameters: Parameters) -> Array:
    point = np.array([parameters[name] for name in _NAMES])
    point[:4] = np.log(point[:4])
    return point


def _parameters(point: Array) -> Parameters:
    return dict(zip(_NAMES, (*np.exp(point[:4]), *point[4:]), strict=True))


def _shift(*direction: float) -> Callable[[Array, Array], Array]:
    return lambda point, step: point + np.outer(direction, step)


def _trade(a: int, b: int) -> Callable[[Array, Array], Array]:
    """Move variance between two parts, keeping their sum. It preserves volume in the logs."""

    def move(point: Array, step: Array) -> Array:
        total, ratio = np.logaddexp(point[a], point[b]), point[a] - point[b] + 2 * step
        point[a], point[b] = total - np.logaddexp(0, -ratio), total - np.logaddexp(0, ratio)
        return point

    return move


_MOVES = (
    *(_shift(*direction) for direction in np.eye(6)[:4]),
    _shift(0, 1, 0, -1, 0, 0),
    _shift(0, 0, -0.5, 1, 0, 0),
    _trade(0, 1),
    _trade(1, 2),
)
