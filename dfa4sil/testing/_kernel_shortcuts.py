"""Checks that the core's shortcuts for a stationary kernel give this kernel's own answers."""

import numpy as np

from dfa4sil.interfaces import Kernel, Parameters
from dfa4sil.model.factors.covariance import Covariance, generic_direction
from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.ragged import Ragged
from dfa4sil.runtime.threads import Threads
from dfa4sil.testing._examination import require

# Enough distinct lags for the gradient to be interpolated.
_SUBJECTS, _VISITS = 120, 5
_MOST_GRADIENT_ERROR = 0.02
_MOST_STARTS = 6


def _process(kernel: Kernel, k: int) -> Process:
    """The factors' process at visits in continuous time."""
    times = np.sort(np.random.default_rng(0).random((_SUBJECTS, _VISITS)), axis=1).ravel()
    ragged = Ragged(np.zeros((len(times), 1)), times, _VISITS * np.arange(_SUBJECTS + 1))
    return Process(ragged, Covariance(kernel, k), np.zeros((len(times), 0)), np.eye(0))


def check_stationarity(kernel: Kernel, points: list[tuple[int, Parameters]]) -> None:
    """A kernel that is taken as stationary must be so at all these parameters."""
    processes = {k: _process(kernel, k) for k in {k for k, _ in points}}
    for k, parameters in points:
        if not (process := processes[k]).covariance.stationary:
            continue
        s, t = (process.ragged.times[visits] for visits in process.ragged.pairs)
        parameters = {name: np.asarray(value) for name, value in parameters.items()}
        placed = kernel.covariance(parameters, s, t)
        gaps = np.abs(placed - kernel.covariance(parameters, s - t, 0 * t)).max(axis=(1, 2))
        worst = gaps.argmax()
        require(
            gaps[worst] <= 1e-7 * np.abs(placed).max(),
            f"a fit would take it as stationary, but with k = {k} and other parameters its value "
            f"at the times ({s[worst]:.3f}, {t[worst]:.3f}) differs by {gaps[worst]:.2g} from "
            "that at the same lag from 0. Give its class `varies_with_time = True`.",
        )


def check_interpolation(kernel: Kernel) -> None:
    """The likelihood's gradient, as a fit takes it, must be that from every lag."""
    process, exact, threads = _process(kernel, 2), _process(kernel, 2), Threads()
    exact.patterns.knots = None
    covariance, correlation, scale = process.covariance, 0.5 + 0.5 * np.eye(2), np.ones(2)
    others = kernel.alternatives(correlation)
    starts = [kernel.initial(correlation), *others[:: -(1 + len(others) // _MOST_STARTS)]]
    draw = np.random.default_rng(1).standard_normal((_SUBJECTS * _VISITS, 2))
    scatters = process.scatters(process.moments(draw), np.zeros((0, 2)))
    for start in map(covariance.pack, starts):
        for vector in (start, start + 0.3 * generic_direction(len(start))):
            inverses = process.require(process.invert(vector, None, threads))
            found, wanted = (
                one.gradient(vector, scale, inverses, scatters, threads)[: covariance.n_own]
                for one in (process, exact)
            )
            error, size = np.linalg.norm(found - wanted), np.linalg.norm(wanted)
            require(
                error <= _MOST_GRADIENT_ERROR * size + 1e-3,
                f"in continuous time, the gradient that a fit interpolates from a few lags is off "
                f"by {error:.3g}, and has the size {size:.3g}. The kernel has a rhythm or a peak "
                "too narrow for them. Give its class `varies_with_time = True`, and every pair of "
                "times is used.",
            )
