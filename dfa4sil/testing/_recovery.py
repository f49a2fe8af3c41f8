"""A small simulated study that any sound plugin recovers, and its fit through a file."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.fitting import fit
from dfa4sil.inference.chain import Chain, State
from dfa4sil.interfaces import Array, Hyperparameters
from dfa4sil.interfaces.registry import find
from dfa4sil.model.specification import Plugins, Specification
from dfa4sil.presets import PAPER_PLUGINS
from dfa4sil.results import Fit, load
from dfa4sil.results.contents import contents
from dfa4sil.simulation import Design, RandomVisits, simulate
from dfa4sil.study import Study
from dfa4sil.testing._examination import Examination, reopened, require

SPAN = 20.0
LOADINGS = np.vstack([np.kron(np.eye(2), [[1.0], [0.9], [-0.8], [1.1], [0.7]]), np.zeros((2, 2))])
# About four standard errors at this size.
CORRELATION_TOLERANCE = 0.2
_LOADING_TOLERANCE = 0.3


def small_study(rng: np.random.Generator, **changes: Any) -> tuple[Study, Any]:
    """Two clear factors in 12 biomarkers, for 100 subjects with 3 to 5 visits."""
    design: dict[str, Any] = {
        "n_subjects": 100,
        "visits": RandomVisits((3, 4, 5), SPAN, 1.0),
        "loadings": LOADINGS,
        "correlation": 0.6,
        "nugget": 0.05,
        "intercept_sd": 0.2,
        "noise_sd": 0.3,
    }
    return simulate(Design(**design | changes), seed=int(rng.integers(2**32)))


def chain_at(
    study: Study, loadings: Array, seed: int, weights: Array | None = None, **plugins: Any
) -> Chain:
    """A chain with these loadings, and a kernel that has far too much nugget."""
    spec = Specification.of(study, Plugins.resolve(**PAPER_PLUGINS | plugins), weights)
    k = loadings.shape[1]
    model, loadings = spec.model(k, 0.0), loadings / spec.units.spread[:, None]
    residual = model.residual.initial(*np.full((2, len(loadings)), 0.1))
    state = State(np.zeros((study.n_visits, k)), loadings, model.prior.initial(loadings), residual)
    mean = np.zeros((spec.design.shape[1], k))
    covariance = model.process.covariance
    kernel = covariance.pack(covariance.kernel.initial(0.5 + 0.5 * np.eye(k)), nugget=0.4)
    start = Hyperparameters(kernel, mean, np.ones(k))
    return Chain(model, state, start, np.random.default_rng(seed))


def serves_exact_engines(exam: Examination) -> bool:
    """Whether the variational engine takes this prior or residual."""
    choices = PAPER_PLUGINS | {"engine": "variational", exam.plugin.kind: exam.plugin}
    plugins = Plugins.resolve(**choices)
    try:
        plugins.engine.check(plugins.prior, plugins.residual)
    except Dfa4silError:
        return False
    return True


def check_without_sampling(exam: Examination, study: Study, truth: Any) -> None:
    with exam.stage("a variational fit"):
        bounds = recovered(exam, study, truth, "variational").trace["bound"].to_numpy()
        fall = -np.diff(bounds, prepend=bounds[0]).min()
        require(fall < 1e-6 * abs(bounds[-1]), f"the engine's bound fell by {fall:.3g}.")


def recovered(
    exam: Examination,
    study: Study,
    truth: Any,
    engine: str | None = None,
    tolerance: float = _LOADING_TOLERANCE,
) -> Fit:
    """A short fit with the plugin, in the truth's labels, that has found the truth."""
    plugins = {"engine": engine or find("engine", "stem").cls(iterations=24)}  # type: ignore[call-arg]
    settings: dict[str, Any] = plugins | {exam.plugin.kind: exam.plugin}
    settings |= {"chains": 2, "draws": 40, "warmup": 30, "max_sweeps": 40, "workers": 1}
    with warnings.catch_warnings():
        # So short a run is bound to warn, and is judged against the truth instead.
        warnings.simplefilter("ignore", Dfa4silWarning)
        k = truth.loadings.shape[1]
        result = fit(study, k, seed=int(exam.rng.integers(2**32)), progress=False, **settings)
    result = result.align_to(truth)
    estimate, true = result.loadings()["estimate"].to_numpy(), truth.loadings.to_numpy()
    worst = np.unravel_index(np.abs(estimate - true).argmax(), true.shape)
    require(
        abs(estimate[worst] - true[worst]) < tolerance,
        f"in a simulation, a loading of {true[worst]:.2f} was estimated as {estimate[worst]:.2f}.",
    )
    found, wanted = result.cross_correlation()["estimate"][0, 1], truth.cross_correlation[0, 1]
    require(
        abs(found - wanted) < CORRELATION_TOLERANCE,
        f"in a simulation, a cross-correlation of {float(wanted):.2f} was estimated as "
        f"{float(found):.2f}.",
    )
    return result


def check_file(exam: Examination, result: Fit) -> list[str]:
    """The last stage of every check: the fit answers the same once it is saved and loaded."""
    with exam.stage("saving and loading"), tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "fit.nc")
        loaded, kind = load(Path(folder) / "fit.nc"), exam.plugin.kind
        # The plugin need not be registered, so it is rebuilt here and not by its name.
        contents(loaded).draws.plugins[kind] = reopened(contents(result).draws.plugin(kind))
        subjects, times = result.study.subjects[:2], result.study.times[:3] + 0.1

        def answers(one: Fit) -> list[Any]:
            paths = one.trajectories(times, subjects=subjects)
            return [one.loadings(), one.kernel(), one.cross_correlation([0, 1]), paths]

        require(
            all(a.equals(b) for a, b in zip(answers(result), answers(loaded), strict=True)),
            "a loaded fit answers differently. Everything that it learns must be in its settings.",
        )
    return exam.passed


def check_in_a_fit(exam: Examination, **changes: Any) -> list[str]:
    with exam.stage("recovery"):
        result = recovered(exam, *small_study(exam.rng, **changes))
    return check_file(exam, result)
