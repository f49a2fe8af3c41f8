"""The checks of a prior on the loadings."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammainc

from dfa4sil.interfaces import Array, Parameters, Prior
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.runtime.arguments import check_count
from dfa4sil.testing import _exact_prior, _prior_roles, _recovery
from dfa4sil.testing._examination import (
    Examination,
    call,
    finite_array,
    finite_parameters,
    mean_and_error,
    require,
    require_mean,
    same_layout,
)

_START = np.array([[0.8, 0], [0, 0.7], [0.5, -0.5], [0, 0], [-0.6, 0], [0, 0.9], [0, 0], [0, 0]])
_Draws = list[tuple[Array, Parameters]]


def check_prior(
    prior: str | Prior | type[Prior],
    *,
    steps: int = 3000,
    seed: int = 0,
    biomarkers: int | Sequence[str] | None = None,
    n_factors: int | None = None,
) -> list[str]:
    """Check that a prior's `draw` has the right stationary distribution.

    Run with no data, `draw` samples the prior. Run in turn with data simulated from its current
    loadings, it must sample that same prior (Geweke, 2004), and agree with its own `mixture` and
    `slab`. So the prior must be proper. No check can tell whether it is the prior that you meant.

    If it treats factors differently, `draw` and `mixture` must do so in the same way, loading by
    loading, and a study simulated in its own pattern must be recovered.

    If it has `learn`, its `components` must agree with `draw`, and `learn` must never go downhill.

    Args:
        prior: The plugin.
        steps: The length of each chain. More steps find smaller faults.
        seed: Of the simulations.
        biomarkers: Their number or their names, for a prior that serves only those.
        n_factors: Likewise. Both default to the shape of a matrix among its settings, if any.
    """
    exam, steps = Examination(Prior, prior, seed), check_count("steps", steps, 200)
    names, k = _prior_roles.size(exam.plugin, biomarkers, n_factors)
    with exam.stage("shapes"):
        plugin = _prior_roles.for_study(exam.plugin, names or _prior_roles.named(len(_START)), k)
        start, rng = _tiled(_START, len(names or _START), k), exam.rng
        _check_shapes(plugin, start, rng)
    with exam.stage("the factors' labels"):
        roles = _prior_roles.check_roles(plugin, *start.shape)
        if not roles.exchangeable:
            _check_mixture(plugin, [draw for draw, _ in _chain(plugin, start, 0.0, steps, rng)])
    with exam.stage("strong data"):
        _check_strong_data(plugin, roles, rng)
    with exam.stage("the stationary distribution"):
        alone = [draw for draw, _ in _chain(plugin, start, 0.0, steps, rng)]
        _check_stationary(plugin, start, alone, rng)
    with exam.stage("the mixture"):
        _check_mixture(plugin, alone)
        _check_slab(plugin, alone)
    study, truth = _prior_roles.study_for(exam.plugin, names, k, rng)
    if (exact := _recovery.serves_exact_engines(exam)) or plugin.dense:
        with exam.stage("the components"):
            _exact_prior.check_components(plugin, alone, rng)
        with exam.stage("learning"):
            _exact_prior.check_learning(plugin, start, rng)
    if exact:
        _recovery.check_without_sampling(exam, study, truth)
    with exam.stage("recovery"):
        result = _recovery.recovered(exam, study, truth)
    return _recovery.check_file(exam, result)


def _tiled(pattern: Array, p: int, k: int) -> Array:
    return pattern[np.ix_(np.arange(p) % len(pattern), np.arange(k) % 2)]


def _shape(k: int) -> Array:
    """The precision of one biomarker's loadings, under data of unit strength."""
    return 0.6 + np.diag(0.4 + 0.5 * (np.arange(k) % 2))


def _data(loadings: Array, strength: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """The precision and score of data simulated from these loadings."""
    shape = _shape(loadings.shape[1])
    precision, root = strength * shape, np.sqrt(strength) * np.linalg.cholesky(shape)
    score = loadings @ precision + rng.standard_normal(loadings.shape) @ root.T
    return np.tile(precision, (len(loadings), 1, 1)), score


def _chain(
    prior: Prior, start: Array, strength: float, steps: int, rng: np.random.Generator
) -> Iterator[tuple[tuple[Array, Parameters], Array]]:
    """Each draw after a burn-in, with the score that it was given."""
    draw = start.copy(), prior.initial(start)
    for step in range(-steps // 10, steps):
        precision, score = _data(draw[0], strength, rng)
        draw = prior.draw(*draw, precision, score, rng)
        require(np.abs(draw[0]).max() < 1e12, "the loadings drift without bound. Is it proper?")
        if step >= 0:
            yield draw, score


def _check_shapes(prior: Prior, start: Array, rng: np.random.Generator) -> None:
    p, k = start.shape
    for loadings in (start, 0 * start):
        first = call(prior.initial, loadings)
        finite_parameters(first, "the result of `initial`", [(), (k,), (p,), (p, k)])
        result = call(prior.draw, loadings, first, *_data(loadings, 20.0, rng), rng)
        require(
            isinstance(result, tuple) and len(result) == 2,
            "`draw` must return the loadings and the parameters, as a pair.",
        )
        finite_array(result[0], (p, k), "the matrix of loadings from `draw`")
        same_layout(result[1], first, "the parameters from `draw`")
    stack = np.array([start, -start])
    included = call(prior.included, stack)
    require(
        np.shape(included) == stack.shape and included.dtype == bool,
        "`included` must give True or False for each element of an array of any shape.",
    )
    require((included[0] == included[1]).all(), "`included` must not depend on a loading's sign.")


def _check_strong_data(prior: Prior, roles: FactorRoles, rng: np.random.Generator) -> None:
    """With enough data, any prior leaves the clear loadings that it allows at N(P⁻¹score, P⁻¹)."""
    allowed = _prior_roles.allowed(roles)
    true = _tiled(np.array([[0.8, -0.6], [0.5, 0.7]]), *allowed.shape) * allowed
    precision, score = _data(true, 1e5, rng)
    # The data are silent on a loading that the prior rules out.
    precision, score = precision * (allowed[:, :, None] & allowed[:, None]), score * allowed
    centre = (np.linalg.pinv(precision) @ score[:, :, None])[:, :, 0] * allowed
    draw, sizes = (centre, prior.initial(centre)), []
    for _ in range(600):
        draw = prior.draw(*draw, precision, score, rng)
        sizes.append(np.einsum("ga,gab,gb->", draw[0] - centre, precision, draw[0] - centre))
    size = np.array(sizes[100:]) / allowed.sum()
    require_mean(
        size, 1.0, "with very strong data, the loadings' variance over the inverse of `precision`"
    )


def _statistics(draws: _Draws, typical: float) -> dict[str, Array]:
    """Bounded summaries of each draw, since a prior may have no moments."""
    loadings = np.tanh(np.array([draw[0] for draw in draws]) / typical)
    found = {
        "the share of loadings that are 0": (loadings == 0).mean(axis=(1, 2)),
        "the mean size of a loading, squashed by tanh,": np.abs(loadings).mean(axis=(1, 2)),
        "the mean product of a biomarker's loadings": loadings.prod(axis=2).mean(axis=1),
    }
    for name in draws[0][1]:
        values = np.array([draw[1][name] for draw in draws]).reshape(len(draws), -1)
        found[f"the mean of arctan({name})"] = np.arctan(values).mean(axis=1)
    return found


def _check_stationary(prior: Prior, start: Array, alone: _Draws, rng: np.random.Generator) -> None:
    loadings = np.array([draw[0] for draw in alone])
    require(loadings.any(), "with no data, every loading stays at 0.")
    typical = float(np.quantile(np.abs(loadings[loadings != 0]), 0.9))
    require_mean(
        np.sign(loadings).mean(axis=(1, 2)),
        0.0,
        "the prior must be symmetric, but a loading's mean sign",
    )
    # Data of the prior's own strength: stronger data would keep the chain from mixing.
    strength = 2 / typical**2
    joint, scores = zip(*_chain(prior, start, strength, len(alone), rng), strict=True)
    new = np.array([draw[0] for draw in joint])
    # The new loadings and the data are a draw from the joint distribution too.
    precision = strength * _shape(start.shape[1])
    root = np.linalg.cholesky(precision)
    noise = (np.array(scores) - new @ precision) @ np.linalg.inv(root).T
    hint = "`draw` does not leave the posterior as it is: "
    require_mean((noise**2).mean(axis=(1, 2)), 1.0, hint + "the variance of the data's noise")
    pull = (noise * np.tanh(new @ root)).mean(axis=(1, 2))
    require_mean(pull, 0.0, hint + "the covariance of the loadings with the data's noise")
    without = _statistics(alone, typical)
    for name, series in _statistics(list(joint), typical).items():
        wanted, error = map(float, mean_and_error(without[name]))
        require_mean(series, wanted, f"{hint}over simulated data, {name}", error)


def _check_mixture(prior: Prior, draws: _Draws) -> None:
    if call(prior.mixture, draws[0][1]) is None:
        return
    loadings = np.array([draw[0] for draw in draws])
    weight, variance = np.empty((2, *loadings.shape))
    for d, (_, parameters) in enumerate(draws):
        weight[d], variance[d] = prior.mixture(parameters)  # type: ignore[misc]
    require(
        ((weight >= 0) & (weight <= 1) & (variance > 0)).all(),
        "`mixture` must give probabilities from 0 to 1, and then positive variances.",
    )
    present, hint = loadings != 0, "`draw` and `mixture` disagree: "
    surplus = (present - weight).mean(axis=(1, 2))
    require_mean(surplus, 0.0, hint + "the share of non-zero loadings less their probability")
    excess = (loadings**2 / variance - present).mean(axis=(1, 2))
    require_mean(np.minimum(excess, 50), 0.0, hint + "the mean of loading²/variance − 1")
    _prior_roles.check_each_loading(loadings, weight, variance)


def _check_slab(prior: Prior, draws: _Draws) -> None:
    if (slab := call(prior.slab)) is None:
        return
    (name, shape, rate), parameters = slab, draws[0][1]
    finite_array(parameters.get(name, ()), draws[0][0].shape[1:], f"the `slab` parameter {name!r}")
    before, after = (prior.mixture(parameters | {name: c * parameters[name]}) for c in (1, 3))
    require(
        before
        and after
        and np.allclose(after[0], before[0])
        and np.allclose(after[1], 3 * before[1]),
        f"`slab` needs a `mixture` whose variance alone depends on {name!r}, in proportion.",
    )
    ranks = gammainc(shape, rate / np.array([draw[1][name] for draw in draws]))
    what = f"with no data, {name!r} is not Inverse-Gamma({shape:g}, {rate:g}) as `slab` says: its"
    require_mean(ranks.mean(axis=1), 0.5, f"{what} mean quantile")
    require_mean(np.abs(ranks - 0.5).mean(axis=1), 0.25, f"{what} quantile's distance from 0.5")
