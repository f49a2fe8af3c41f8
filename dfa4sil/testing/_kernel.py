"""The checks of a kernel."""

import numpy as np

from dfa4sil.interfaces import Array, Kernel, Parameters
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.results import Fit
from dfa4sil.testing import _kernel_shortcuts, _recovery
from dfa4sil.testing._examination import (
    Examination,
    call,
    finite_array,
    finite_parameters,
    reopened,
    require,
    same,
    same_layout,
)

_SIZES = (1, 2, 3, 5)
# How far from the start the parameters are tried. Samplers do go this far.
_DISTANCES = (0.0, 0.3, 1.0, 1.0, 1.0, 3.0, 3.0, 3.0)


def check_kernel(kernel: str | Kernel | type[Kernel], *, seed: int = 0) -> list[str]:
    """Check that a kernel is a covariance at any parameters, and that a fit recovers it.

    For 1 to 5 factors, this checks shapes, symmetry, positive definiteness, and any `gradient`
    against finite differences. It checks that the core's shortcuts suit the kernel: sharing one
    covariance between equal lags, and differentiating at a few of them. It then fits a study
    simulated from the kernel, and saves it.
    """
    exam = Examination(Kernel, kernel, seed)
    with exam.stage("the clock"):
        plugin, rng = _check_clock(exam.plugin), exam.rng
    with exam.stage("start values"):
        starts = {k: _check_starts(plugin, k) for k in _SIZES}
    points = [
        (k, {name: v + distance * rng.standard_normal(np.shape(v)) for name, v in start.items()})
        for k, start in starts.items()
        for distance in _DISTANCES
    ]
    for name, check in (
        ("shapes", _check_shapes),
        ("symmetry", _check_symmetry),
        ("positive definiteness", _check_definite),
        ("the gradient", _check_gradient),
    ):
        with exam.stage(name):
            for k, parameters in points:
                check(plugin, {n: np.asarray(v) for n, v in parameters.items()}, k, rng)
    with exam.stage("stationarity"):
        _kernel_shortcuts.check_stationarity(plugin, points)
    with exam.stage("interpolation"):
        _kernel_shortcuts.check_interpolation(plugin)
    with exam.stage("recovery"):
        result = _check_recovery(exam, plugin)
    return _recovery.check_file(exam, result)


def _correlation(k: int, r: float) -> Array:
    return r ** np.abs(np.subtract.outer(np.arange(k), np.arange(k)))


def _check_clock(kernel: Kernel) -> Kernel:
    """The kernel, prepared for the study that it must recover."""
    prepared = call(kernel.prepare, 0.0, _recovery.SPAN)
    require(isinstance(prepared, Kernel), "`prepare` must return a kernel.")
    require(
        same(kernel.prepare(25.0, 7.0).prepare(0.0, _recovery.SPAN), prepared),
        "`prepare` gives another result once it has seen another study. Keep the user's setting "
        "and its scaled value in separate fields.",
    )
    reopened(prepared)
    return prepared


def _check_starts(kernel: Kernel, k: int) -> Parameters:
    first = call(kernel.initial, np.eye(k))
    finite_parameters(first, "the result of `initial`")
    for r in (0.0, 0.95, -0.6):
        start = call(kernel.initial, _correlation(k, r))
        same_layout(start, first, f"the result of `initial` at a correlation of {r}")
        for other in call(kernel.alternatives, _correlation(k, r)):
            same_layout(other, first, "one of the `alternatives`")
    return start


def _where(parameters: Parameters, k: int) -> str:
    values = ", ".join(f"{n}={np.round(v, 2).tolist()}" for n, v in parameters.items())
    return f"with k = {k} and {values:.300}"


def _check_shapes(kernel: Kernel, parameters: Parameters, k: int, rng: np.random.Generator) -> None:
    s, t = rng.random((2, 7))
    what = f"`covariance` for 7 pairs of times, {_where(parameters, k)},"
    table = finite_array(call(kernel.covariance, parameters, s, t), (7, k, k), what)
    alone = np.concatenate([kernel.covariance(parameters, s[[m]], t[[m]]) for m in range(7)])
    require(
        np.allclose(table, alone, rtol=1e-8, atol=1e-10 * np.abs(table).max()),
        "entry m of `covariance` must depend on s[m] and t[m] alone, not on the other times.",
    )
    roughness = finite_array(call(kernel.roughness, parameters), (), "`roughness`")
    require(roughness >= 0, f"`roughness` is negative {_where(parameters, k)}.")
    described = call(kernel.describe, parameters, 30.0)
    finite_parameters(described, "the result of `describe`", [(), (k,), (k, k)])


def _check_symmetry(
    kernel: Kernel, parameters: Parameters, k: int, rng: np.random.Generator
) -> None:
    s, t = rng.random((2, 20))
    t[:5], t[5:10] = s[:5], s[5:10] + 0.02
    table, back = kernel.covariance(parameters, s, t), kernel.covariance(parameters, t, s)
    require(
        np.abs(table - back.mT).max() <= 1e-8 * np.abs(table).max(),
        f"covariance(s, t)[m, a, b] must equal covariance(t, s)[m, b, a], and does not "
        f"{_where(parameters, k)}. Look for a lag that needs abs(), or a missing transpose.",
    )


def _check_definite(
    kernel: Kernel, parameters: Parameters, k: int, rng: np.random.Generator
) -> None:
    # The last set reaches past the study, as a forecast does.
    for times in (np.linspace(0, 1, 24), 0.5 + 0.05 * rng.random(12), rng.uniform(-0.2, 1.5, 16)):
        q = len(times)
        table = kernel.covariance(parameters, np.repeat(times, q), np.tile(times, q))
        where = f"at {q} times from {times.min():.2f} to {times.max():.2f}, {_where(parameters, k)}"
        matrix = table.reshape(q, q, k, k).transpose(0, 2, 1, 3).reshape(q * k, q * k)
        require(np.isfinite(matrix).all(), f"the covariance is not finite {where}.")
        variance = np.diag(matrix).reshape(q, k).mean(axis=0)
        require((variance > 0).all(), f"a factor's variance is not positive {where}.")
        scale = np.tile(variance**-0.5, q)
        least = np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0]
        require(
            least > -1e-7,
            f"the correlation matrix has the eigenvalue {least:.2g} {where}. Every real value of "
            "the parameters must give a valid covariance: keep rates as logarithms, and "
            "matrices as W·Wᵀ.",
        )


def _check_gradient(
    kernel: Kernel, parameters: Parameters, k: int, rng: np.random.Generator
) -> None:
    s = rng.random(12)
    t = np.r_[s[:2], s[2:7] + 0.05 * rng.standard_normal(5), rng.random(5)]
    weights = rng.standard_normal((12, k, k))
    given = call(kernel.gradient, parameters, s, t, weights)
    if given is None:
        return
    same_layout(given, parameters, "the result of `gradient`")
    size = np.abs(kernel.covariance(parameters, s, t)).max()
    for name, value in parameters.items():
        for index in np.ndindex(value.shape):
            step = np.zeros(value.shape)
            step[index] = 1e-6
            up, down = (
                kernel.covariance(parameters | {name: value + d}, s, t) for d in (step, -step)
            )
            slope, claimed = np.vdot(weights, up - down) / 2e-6, np.asarray(given[name])[index]
            require(
                abs(slope - claimed) <= 1e-4 * abs(slope) + 1e-6 * size,
                f"`gradient` gives {claimed:.6g} for {name}{list(index) or ''}, and finite "
                f"differences give {slope:.6g}, {_where(parameters, k)}. The weights are not "
                "symmetric. Leave `gradient` out to have it taken numerically.",
            )


def _check_recovery(exam: Examination, kernel: Kernel) -> Fit:
    """Simulate away from the start values, so that a fit which never moved would fail."""
    covariance = Covariance(kernel, 2)
    vector = covariance.pack(kernel.initial(_correlation(2, 0.6)), nugget=0.05)
    vector[: covariance.n_own] += 0.2 * np.cos(1.0 + np.arange(covariance.n_own))
    changes: dict[str, object] = {
        "parameters": covariance.unpack(vector),
        "nugget": 0.05 * kernel.nugget,
    }
    changes |= {"kernel": kernel, "correlation": None, "n_subjects": 300}
    study, truth = _recovery.small_study(exam.rng, **changes)
    result = _recovery.recovered(exam, study, truth)
    for lag in (0.1, 0.3):
        found = result.cross_correlation(lag * _recovery.SPAN)["estimate"].to_numpy()
        wanted = covariance.at_lag(vector, lag)
        require(
            np.abs(found - wanted).max() < _recovery.CORRELATION_TOLERANCE,
            f"in a simulation, the correlations at the scaled lag {lag} were "
            f"{wanted.round(2).tolist()}, and were estimated as {found.round(2).tolist()}. "
            "Parameters should be of order 1; if the likelihood has several peaks, give "
            "`alternatives`.",
        )
    return result
