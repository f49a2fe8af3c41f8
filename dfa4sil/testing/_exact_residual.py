"""The checks of what deterministic engines need from a residual: `log_prior` and `signed`."""

import numpy as np

from dfa4sil.interfaces import Array, Parameters, Residual, Residuals
from dfa4sil.testing._examination import call, finite_array, require

_STEP = 1e-4
# Leaving out the Jacobian of a logarithm moves the slope by 1.
_MOST_SLOPE = 0.2


def _moved(residual: Residual, parameters: Parameters, name: str, step: float) -> Parameters:
    value = parameters[name]
    return parameters | {name: value + step if name in residual.signed else value * np.exp(step)}


def check_signs(residual: Residual, parameters: Parameters, times: Array) -> None:
    """The trend is linear in the `signed` parameters alone, and the others are positive."""
    unknown = [name for name in residual.signed if name not in parameters]
    require(not unknown, f"`signed` must be a tuple of its parameters, and has {unknown}.")
    for name, value in parameters.items():
        points = [_moved(residual, parameters, name, step) for step in (-1.0, 0.0, 1.0)]
        trends = [residual.trend(point, times) for point in points]
        down, here, up = (np.zeros(1) if trend is None else trend for trend in trends)
        if name in residual.signed:
            require(np.allclose(down + up, 2 * here), f"`trend` is not linear in {name!r}.")
        else:
            require(
                (value > 0).all() and np.allclose(down, up),
                f"{name!r} is not positive, or moves the `trend`. List it in `signed`.",
            )


def check_log_prior(
    residual: Residual, start: Parameters, data: Residuals, steps: int, rng: np.random.Generator
) -> None:
    """Over draws from a posterior, the slope of its log density averages 0 (Stein's identity)."""
    p = len(next(iter(start.values())))
    finite_array(call(residual.log_prior, start, start), (p,), "the result of `log_prior`")

    def slope(at: Parameters, name: str) -> Array:
        up, down = (
            data.log_likelihood(point) + np.asarray(residual.log_prior(point, at))
            for point in (_moved(residual, at, name, step) for step in (_STEP, -_STEP))
        )
        return (up - down) / (2 * _STEP)

    parameters, slopes = start, []
    for step in range(3 * steps):
        parameters = residual.draw(parameters, data, rng)
        if step >= steps and step % 3 == 0:
            slopes.append([slope(parameters, name) for name in start])
    for name, by_biomarker in zip(start, np.mean(slopes, axis=0), strict=True):
        mean, error = by_biomarker.mean(), by_biomarker.std() / np.sqrt(p)
        require(
            abs(mean) < _MOST_SLOPE + 4 * error,
            f"`draw` and `log_prior` disagree: over the draws, the log posterior's slope in "
            f"{name!r} averages {mean:.2f}, and should be 0. For a positive parameter, give the "
            "density of its logarithm.",
        )
