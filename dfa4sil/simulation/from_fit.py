"""A simulated study from a fit: one posterior draw, on copies of the fitted subjects' visits."""

import attrs
import numpy as np
import xarray as xr

from dfa4sil.interfaces import Array, Integers, ScaleMixture
from dfa4sil.model.indexing import ranges
from dfa4sil.model.specification import design_matrix
from dfa4sil.prediction.own_visits import Draw
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.draws import Draws
from dfa4sil.simulation.factor_draws import Clock, FactorProcess
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study
from dfa4sil.study.copies import copied_subjects


def simulate_from(fit: Fit, subjects: np.ndarray, seed: int) -> tuple[Study, Truth]:
    """See `simulate`. `subjects` are the new ones' names."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x51D,)))
    real, draws, n = fit.study, contents(fit).draws, len(subjects)
    units, draw = draws.units, draws.draw(int(rng.integers(draws.count)))
    # Each real subject is copied as often as any other, give or take one.
    owners = np.sort(np.resize(rng.permutation(real.n_subjects), n))
    sizes = np.diff(real.offsets)[owners]
    rows = ranges(real.offsets[owners], sizes)
    labels = {"source": [f"Simulated from a fit, with seed {seed}."], "notes": ()}
    like = copied_subjects(real, rows, sizes, subjects=subjects, integer_ids=False, **labels)
    times, covariates = contents(fit).cohort.model_times[rows], like.covariates_by_visit

    kernel, vector = draws.covariance, draw.kernel
    clock = Clock(units.origin, units.span)
    process = FactorProcess.of(kernel.kernel, kernel.unpack(vector), kernel.nugget(vector), clock)
    factors = process.draw(times, like.offsets, rng)
    factors += design_matrix(draws.plugin("mean"), units.times(times), covariates) @ draw.mean
    variance = draws.plugin("residual").variances(draw.residual)[0]
    intercepts = np.sqrt(variance) * rng.standard_normal((n, real.n_biomarkers))
    latent = factors @ draw.loadings.T + _own_courses(draws, draw, times, like.offsets, rng)
    if draw.effects is not None:
        intercepts += draw.effects[0]
        latent += np.nan_to_num(draws.measurement.adjustment.design(covariates)) @ draw.effects[1:]
    values = _measured(draws, draw, latent + intercepts[like.visit_subjects], like, rng)

    def aligned(by_factor: Array) -> Array:
        return by_factor[..., draw.order] * draw.sign

    numbers, names = np.arange(1, fit.n_factors + 1), np.array(real.biomarkers, dtype=object)
    at_visits = xr.DataArray(aligned(factors), {"visit": np.arange(len(rows)), "factor": numbers})
    return _censored(like, values, real), Truth(
        design=None,
        seed=seed,
        loadings=xr.DataArray(
            aligned(draw.loadings) * units.spread[:, None], {"biomarker": names, "factor": numbers}
        ),
        cross_correlation=xr.DataArray(
            aligned(aligned(process.correlation).T), {"factor": numbers, "other_factor": numbers}
        ),
        factors=at_visits.assign_coords(
            subject=("visit", subjects[like.visit_subjects]), time=("visit", like.times)
        ),
        intercepts=xr.DataArray(
            units.centre + units.spread * intercepts, {"subject": subjects, "biomarker": names}
        ),
        trajectories=None,
        spread=units.spread,
    )


def _own_courses(
    draws: Draws, draw: Draw, times: Array, offsets: Integers, rng: np.random.Generator
) -> Array:
    """Each standardised biomarker's own mean in time, and its drift within each subject."""
    residual, times = draws.plugin("residual"), draws.units.times(times)
    courses = np.zeros((len(times), len(draw.loadings)))
    if residual.serial(draw.residual, np.zeros(1)) is not None:
        for own, out in zip(*(np.split(x, offsets[1:-1]) for x in (times, courses)), strict=True):
            q, lags = len(own), np.abs(own[:, None] - own).ravel()
            matrices = residual.serial(draw.residual, lags).T.reshape(-1, q, q)
            roots = np.linalg.cholesky(matrices + 1e-9 * np.eye(q))
            out[:] = (roots @ rng.standard_normal((len(roots), q, 1)))[..., 0].T
    lines = residual.trend(draw.residual, times)
    return courses if lines is None else courses + lines


def _measured(
    draws: Draws, draw: Draw, latent: Array, like: Study, rng: np.random.Generator
) -> Array:
    """From standardised values without noise to measured ones, with `like`'s gaps and depths."""
    units, noise_sd = draws.units, np.sqrt(draws.plugin("residual").variances(draw.residual)[1])
    values = np.empty(latent.shape)
    for part in draws.measurement.parts:
        g, shape = part.columns, (len(latent), len(part.columns))
        if isinstance(part.likelihood, ScaleMixture):
            noise = part.likelihood.simulate(np.zeros(shape), rng)
        else:
            noise = rng.standard_normal(shape)
        values[:, g] = units.centre[g] + units.spread[g] * (latent[:, g] + noise_sd[g] * noise)
        if part.linked:
            offsets = part.offsets(like.values, like.covariates_by_visit)
            offsets = np.where(np.isfinite(offsets), offsets, 0.0)
            values[:, g] = part.likelihood.simulate(values[:, g] + offsets[:, None], rng)
    return np.where(np.isnan(like.values), np.nan, values)


def _censored(like: Study, values: Array, real: Study) -> Study:
    """A study records only the limits that were met, so each biomarker gets its median one."""
    sides = np.zeros(values.shape, dtype=np.int8)
    for side in (-1, 1):
        for g in np.flatnonzero((real.censored == side).any(axis=0)):
            limit = np.median(real.values[real.censored[:, g] == side, g])
            beyond = side * (values[:, g] - limit) >= 0
            values[beyond, g], sides[beyond, g] = limit, side
    return attrs.evolve(like, values=values, censored=sides)
