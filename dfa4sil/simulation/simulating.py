"""`simulate`: from a design and a seed to a study and its truth."""

import secrets

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers, ScaleMixture
from dfa4sil.model.ragged import Units
from dfa4sil.results import Fit
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.simulation.catalogue import get_design
from dfa4sil.simulation.design import Design, distinct_times
from dfa4sil.simulation.factor_draws import FactorProcess
from dfa4sil.simulation.from_fit import simulate_from
from dfa4sil.simulation.observation import observed
from dfa4sil.simulation.parts import numbers
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study


def simulate(
    design: str | Design | Fit = "paper", n_subjects: int | None = None, *, seed: int | None = None
) -> tuple[Study, Truth]:
    """Draw one simulated study, and the truth behind it.

    Args:
        design: "paper", "covid", a `Design` or a `Fit`. A fit gives one posterior draw of its
            parameters to new, independent subjects, each with the visits, gaps and covariates
            of a fitted one. Their values are on the fitted scale.
        n_subjects: The default is the design's own.
        seed: Fixes the result. By default one is drawn, and kept in the truth.
    """
    source = design if isinstance(design, Fit) else get_design(design)
    own = source.study.n_subjects if isinstance(source, Fit) else source.n_subjects
    n = own if n_subjects is None else check_count("n_subjects", n_subjects, 1)
    seed = secrets.randbits(32) if seed is None else check_count("seed", seed, 0)
    with one_blas_thread():
        if isinstance(source, Fit):
            return simulate_from(source, _labels("s", n), seed)
        return _simulate(source, n, seed)


def _simulate(design: Design, n: int, seed: int) -> tuple[Study, Truth]:
    # A stream for each part, so that changing one part of a design leaves the others as they
    # were. The key keeps them apart from those of a fit with the same seed.
    parts = ("loadings", "visits", "covariates", "factors", "intercepts", "noise", "missing")
    root = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x51D,)))
    rng = dict(zip([*parts, "observe", "depth", "events"], root.spawn(len(parts) + 3), strict=True))

    loadings, subjects = _loadings(design, rng["loadings"]), _labels("s", n)
    visits = _visits(design, n, rng["visits"])
    covariates = _covariates(design, subjects, rng["covariates"])
    process = design._process_for(np.concatenate(visits))
    grid = edges = np.empty(0)
    if design.truth_times is not None:
        grid = distinct_times("truth_times", design.truth_times)
    if design.events is not None:
        edges = design.events._edges(min(v[0] for v in visits), max(v[-1] for v in visits))
    extra = np.r_[grid, (edges[1:] + edges[:-1]) / 2]
    factors, paths = _factors(design, process, visits, extra, covariates, rng["factors"])
    intercepts = _intercepts(design, covariates, rng["intercepts"])

    times, offsets, rows = _ragged(visits)
    likelihood, shape, depths = design._likelihood, (len(times), len(loadings)), None
    if isinstance(likelihood, ScaleMixture):
        values = likelihood.simulate(np.zeros(shape), rng["noise"])
    else:
        values = rng["noise"].standard_normal(shape)
    values *= np.asarray(design.noise_sd)
    values += intercepts[rows]
    values += factors @ loadings.to_numpy().T
    spread = values.std(axis=0)
    if not isinstance(likelihood, ScaleMixture):
        depths = _depths(design, len(times), rng["depth"])
        values += 0.0 if depths is None else np.log(depths)[:, None]
        values = np.array(likelihood.simulate(values, rng["noise"]), dtype=np.float64)
    if np.any(design.missing):
        values[rng["missing"].random(values.shape) < np.asarray(design.missing)] = np.nan
    study = Study(
        subjects=subjects,
        biomarkers=loadings["biomarker"].to_numpy(),
        offsets=offsets,
        times=times,
        values=values,
        covariates=covariates,
        visit_covariates=None if depths is None else {"depth": depths},
        source=[f"Simulated from the design {design.name!r}, with seed {seed}."],
    )

    labels, names = loadings["factor"].to_numpy(), np.array(study.biomarkers, dtype=object)
    at_visits = xr.DataArray(factors, {"visit": np.arange(len(times)), "factor": labels})
    dense = None
    if len(grid):
        dense = xr.DataArray(
            paths[:, : len(grid)], {"subject": subjects, "time": grid, "factor": labels}
        )
    truth = Truth(
        design=design,
        seed=seed,
        loadings=loadings.assign_coords(biomarker=names),
        cross_correlation=xr.DataArray(
            process.correlation.copy(), {"factor": labels, "other_factor": labels}
        ),
        factors=at_visits.assign_coords(subject=("visit", subjects[rows]), time=("visit", times)),
        intercepts=xr.DataArray(intercepts, {"subject": subjects, "biomarker": names}),
        trajectories=dense,
    )
    if design.events is not None:
        ended = design.events._ended(study, edges, paths[:, len(grid) :], rng["events"])
        study, truth = observed(ended, study, truth)
    if design.observe is not None:
        study, truth = observed(design.observe(rng["observe"], study, truth), study, truth)
    if isinstance(likelihood, ScaleMixture):
        return study, attrs.evolve(truth, spread=Units.of(study).spread)
    return study, attrs.evolve(truth, spread=spread[pd.Index(names).get_indexer(study.biomarkers)])


def _depths(design: Design, n_visits: int, rng: np.random.Generator) -> Array | None:
    if design.depth is None:
        return None
    given = design.depth(rng, n_visits) if callable(design.depth) else design.depth
    return np.array(numbers("Design(depth=)", given, (n_visits,), 1e-300))


def _labels(prefix: str, count: int) -> np.ndarray:
    width = max(3, len(str(count)))
    return np.array([f"{prefix}{i:0{width}}" for i in range(1, count + 1)], dtype=object)


def _ragged(visits: list[Array]) -> tuple[Array, Integers, Integers]:
    """All the times, each subject's offset in them, and each time's subject."""
    sizes = [len(times) for times in visits]
    return np.concatenate(visits), np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)


def _loadings(design: Design, rng: np.random.Generator) -> xr.DataArray:
    p, k = design.shape
    given = design.loadings(rng, p, k) if callable(design.loadings) else design.loadings
    names = given.index.to_numpy(object) if isinstance(given, pd.DataFrame) else _labels("g", p)
    values = numbers("The design's loadings", given, (p, k)).copy()
    return xr.DataArray(values, {"biomarker": names, "factor": np.arange(1, k + 1)})


def _visits(design: Design, n: int, rng: np.random.Generator) -> list[Array]:
    if not callable(design.visits):
        return [distinct_times("visits", design.visits)] * n
    drawn = design.visits(rng, n)
    if not hasattr(drawn, "__len__") or len(drawn) != n:
        raise Dfa4silError(
            f"Design(visits=) must return one list of times for each of {n} subjects."
        )
    label = "What Design(visits=) returned for subject {}"
    return [distinct_times(label.format(i + 1), times) for i, times in enumerate(drawn)]


def _covariates(design: Design, subjects: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    index = pd.Index(subjects, name="subject")
    if design.covariates is None:
        return pd.DataFrame(index=index)
    table = design.covariates(rng, len(index))
    if not isinstance(table, pd.DataFrame) or len(table) != len(index):
        raise Dfa4silError(f"Design(covariates=) must return a DataFrame of {len(index)} rows.")
    return table.set_axis(index)


def _factors(
    design: Design,
    process: FactorProcess,
    visits: list[Array],
    extra: Array,
    covariates: pd.DataFrame,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The factors at the visits (N, k), and from the same draw at `extra` times (n, times, k)."""
    grid, places = np.unique(extra, return_inverse=True)
    times, offsets, rows = _ragged([np.union1d(v, grid) for v in visits] if len(grid) else visits)
    factors = process.draw(times, offsets, rng) * np.asarray(design.process_sd)
    if design.factor_mean is not None:
        mean = design.factor_mean(times.copy(), covariates.iloc[rows])
        factors += numbers("What Design(factor_mean=) returned", mean, factors.shape)
    if not len(grid):
        return factors, np.empty((len(visits), 0, factors.shape[1]))
    seen = [np.isin(own, v) for own, v in zip(np.split(times, offsets[1:-1]), visits, strict=True)]
    dense = factors[np.isin(times, grid)].reshape(len(visits), len(grid), -1)
    return factors[np.concatenate(seen)], dense[:, places]


def _intercepts(design: Design, covariates: pd.DataFrame, rng: np.random.Generator) -> Array:
    shape = len(covariates), design.shape[0]
    given = design.biomarker_means
    means = numbers(
        "biomarker_means", given(rng, shape[1]) if callable(given) else given, shape[1:]
    )
    intercepts = rng.normal(means, np.asarray(design.intercept_sd, float), shape)
    for name, effect in design.effects.items():
        if name not in covariates:
            raise Dfa4silError(
                f"Design(effects=) names {name!r}, but `covariates` makes no such column."
            )
        values = numbers(f"The covariate {name!r}, which has an effect,", covariates[name])
        intercepts += values[:, None] * np.asarray(effect)
    return intercepts
