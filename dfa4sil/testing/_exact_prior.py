"""The checks of what deterministic engines need from a prior: `components` and `learn`."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy.special import erf, xlogy

from dfa4sil.interfaces import Approximation, Array, Parameters, Prior
from dfa4sil.testing._examination import call, finite_array, require, require_mean, same_layout

# The error of a loading in a very large study. Components need not tell smaller ones apart.
_RESOLUTION = 0.01


def _components(prior: Prior, parameters: Parameters, shape: tuple[int, ...]) -> Array:
    """The weights and variances, (2, p, k, J)."""
    parts = prior.components(parameters)
    require(
        isinstance(parts, tuple) and len(parts) == 2 and np.ndim(parts[0]) and np.ndim(parts[1]),
        "`components` must return weights and variances, with the components on their last axis.",
    )
    assert parts is not None
    weights, variances = np.broadcast_arrays(*parts, np.empty((*shape, 1)))[:2]
    require(
        weights.shape[:-1] == shape
        and (weights >= 0).all()
        and np.allclose(weights.sum(axis=-1), 1)
        and (np.isfinite(variances) & (variances >= 0)).all(),
        "`components` must give each loading weights that sum to 1, and then variances of 0 or "
        "more, which broadcast to (p, k, J).",
    )
    return np.array([weights, variances])


def check_components(
    prior: Prior, draws: Sequence[tuple[Array, Parameters]], rng: np.random.Generator
) -> None:
    """With no data, each drawn loading's size must be at a uniform quantile of the components."""
    call(prior.components, draws[0][1])
    sizes = np.abs(rng.normal([loadings for loadings, _ in draws], _RESOLUTION))[..., None]
    parts = [_components(prior, parameters, loadings.shape) for loadings, parameters in draws]
    weights, variances = np.moveaxis(np.array(parts), 1, 0)
    below = erf(sizes / np.sqrt(2 * (variances + _RESOLUTION**2)))
    quantiles = (weights * below).sum(axis=-1).mean(axis=(1, 2))
    what = "`draw` and `components` disagree: the mean quantile of a loading's size"
    require_mean(quantiles, 0.5, what)


def _expected_density(prior: Prior, parameters: Parameters, loadings: Approximation) -> float:
    """E log p(loadings, their components | parameters), less a constant."""
    weights, variances = _components(prior, parameters, loadings.mean.shape)
    variances = np.where(variances > 0, variances, 1.0)
    total = xlogy(loadings.shares, weights) - 0.5 * loadings.shares * np.log(variances)
    return float((total - 0.5 * loadings.squares / variances).sum())


def _learnt(
    prior: Prior, parameters: Parameters, loadings: Approximation
) -> tuple[Parameters, float]:
    def learn(given: Parameters) -> tuple[Parameters, float] | None:
        return prior.learn(given, loadings)

    result = call(learn, parameters)
    require(
        isinstance(result, tuple) and len(result) == 2,
        "`learn` must return the parameters and their log prior density, as a pair.",
    )
    assert result is not None
    same_layout(result[0], parameters, "the parameters from `learn`")
    return result[0], float(finite_array(result[1], (), "the density from `learn`"))


def check_learning(prior: Prior, pattern: Array, rng: np.random.Generator) -> None:
    """`learn` must never do worse than the parameters that it was given.

    It is given what it learnt from other loadings, both near and far. A wrong formula or a wrong
    density then shows as a fall, since a neighbour's parameters lie closer to the true peak.
    """
    p, k = pattern.shape
    precision, noise = np.tile(50.0 * np.eye(k), (p, 1, 1)), rng.standard_normal((p, k))
    cases = []
    for large, small in ((1.0, 0.1), (1.1, 0.11), (1.0, 0.2), (2.0, 0.3), (0.6, 0.3), (1.0, 0.7)):
        means = large * pattern + small * noise
        parameters = prior.initial(large * pattern)
        for _ in range(3):
            loadings = prior.approximate(means, parameters, precision, 50.0 * means)
            parameters, density = _learnt(prior, parameters, loadings)
        cases.append((loadings, parameters, density))
    for (loadings, *_), (_, given, density) in permutations(cases, 2):
        new, new_density = _learnt(prior, given, loadings)
        before = density + _expected_density(prior, given, loadings)
        fall = before - new_density - _expected_density(prior, new, loadings)
        require(
            not fall > 1e-6 * (1 + abs(before)),
            f"`learn` lowered its density plus the loadings' expected log density, by {fall:.3g}. "
            "It must climb the sum of the two, and return the same density that it climbs.",
        )
