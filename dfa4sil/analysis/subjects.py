"""A few numbers for each subject and factor, for a later regression."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfa4sil.analysis.checks import check_fit, generator
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.prediction.conditioning import Conditioner
from dfa4sil.prediction.own_visits import Cohort
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.results.prediction import _chunks
from dfa4sil.results.summaries import as_times
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.threads import one_blas_thread
from dfa4sil.study import Study

_NODES = 24


def subject_summaries(
    fit: Fit,
    at: ArrayLike | None = None,
    *,
    window: tuple[float, float] | None = None,
    history: Study | None = None,
    draws: int = 100,
    seed: int | None = None,
) -> pd.DataFrame:
    """Each subject's level, slope and value at chosen times, for every smooth factor y.

    Over a span [a, b], the level is ∫y(t)dt / (b − a), and the slope is that of the least-squares
    line through y, per unit of time. Each is a posterior mean, with its posterior standard
    deviation in a column ending in `_sd`.

    Args:
        fit: The fitted model.
        at: Times at which to give the factors' values.
        window: One span for everyone. The default is each subject's first to last visit, so a
            subject with one visit has its value there as the level, and no slope.
        history: Take the subjects from this study, as in `Fit.predict`.
        draws: The number of posterior draws.
        seed: The default is the fit's.

    Returns:
        One row a subject: the covariates, `n_visits`, and columns such as `factor1_level`,
        `factor1_slope` and `factor1_at_7`.
    """
    check_fit(fit)
    m, cohort = check_count("draws", draws, 2), contents(fit).cohort_of(history)
    study = cohort.study
    extra = np.empty(0) if at is None else pd.unique(as_times(at, "at"))
    first, last = study.times[study.offsets[:-1]], study.times[study.offsets[1:] - 1]
    if window is not None:
        ends = as_times(window, "window")
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise Dfa4silError(f"window takes a start and a later end, not {window!r}.")
        first, last = (np.full(study.n_subjects, end) for end in ends)

    # Gauss–Legendre nodes u on [−1, 1], where the line's slope is 3·mean(u·y) per half span.
    u, w = np.polynomial.legendre.leggauss(_NODES)
    half = (last - first) / 2
    times = np.c_[(first + half)[:, None] + half[:, None] * u, np.tile(extra, (len(half), 1))]
    weights = np.eye(2 + len(extra), times.shape[1], _NODES - 2)
    weights[:2, :_NODES] = w / 2, 1.5 * w * u
    moments = _moments(fit, cohort, times, weights, m, generator(fit, seed))
    moments[:, :, 1] /= np.where(half > 0, half, np.nan)[:, None]

    names = ["level", "slope", *(f"at_{time:.15g}" for time in extra)]
    columns = {"n_visits": np.diff(study.offsets)}
    for a, (j, name) in ((a, pair) for a in range(fit.n_factors) for pair in enumerate(names)):
        columns[f"factor{a + 1}_{name}"] = moments[0, :, j, a]
        columns[f"factor{a + 1}_{name}_sd"] = moments[1, :, j, a]
    table = study.covariates.rename(columns={name: f"{name}_covariate" for name in columns})
    return table.join(pd.DataFrame(columns, table.index))


def _moments(
    fit: Fit, cohort: Cohort, times: Array, weights: Array, m: int, rng: np.random.Generator
) -> Array:
    """The mean and standard deviation of `weights @ y(times[i])`, (2, n, summaries, k)."""
    (n, t), k, draws = times.shape, fit.n_factors, contents(fit).draws
    out = np.empty((2, n, len(weights), k))
    for piece in _chunks(cohort, np.arange(n), k, (t * k) ** 2 + 20 * t * k * k + 2 * m * t * k):
        conditioner = Conditioner(draws, cohort, np.repeat(piece, t), times[piece].ravel(), True)
        means, samples = np.empty((2, m, len(piece), len(weights), k))
        roots: dict[int, Array] = {}
        with one_blas_thread():
            for s in range(m):
                conditioner.condition(draws.draw(s * draws.count // m))
                # Exact conditional means, so that the estimate carries no noise of the sampling.
                means[s] = weights @ conditioner.factors()[0].reshape(-1, t, k)
                sample = conditioner.sample(rng, roots if len(draws.kernels) == 1 else {})
                samples[s] = weights @ sample.reshape(-1, t, k)
        out[0, piece] = centre = means.mean(axis=0)
        out[1, piece] = np.sqrt(np.mean((samples - centre) ** 2, axis=0))
    return out
