"""Small simulated studies, quick fits, and the model written out in dense NumPy."""

import warnings

import attrs
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import dfa4sil
from dfa4sil.inference.chain import Chain, State
from dfa4sil.interfaces import Hyperparameters
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.factors.factor_process import Process
from dfa4sil.model.indexing import running_total
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.specification import Model
from dfa4sil_plugins.engines import StEM
from dfa4sil_plugins.kernels import ConvolutionProcess
from dfa4sil_plugins.priors import SpikeSlab
from dfa4sil_plugins.residuals import Intercept

QUICK = {"chains": 2, "draws": 20, "warmup": 10, "max_sweeps": 20, "engine": StEM(iterations=8)}


def quiet_fit(study, k=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        return dfa4sil.fit(study, k, **{"seed": 1, "progress": False, **options})


def quick_fit(study, k=2, **options):
    return quiet_fit(study, k, **(QUICK | options))


def quick_only(cases, *quick):
    """Parameters for pytest, of which all but these are marked slow."""
    import pytest  # scripts that the tests start use this module too

    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def small_table(n=30, p=8, seed=0, missing=0.1, visits=(1, 6)):
    """Two smooth factors on alternate biomarkers, at continuous times."""
    rng = np.random.default_rng(seed)
    loadings = np.eye(2)[np.arange(p) % 2] * rng.uniform(0.8, 1.2, (p, 1))
    tables = []
    for i in range(n):
        times = np.sort(rng.uniform(0, 100, rng.integers(*visits)))
        smooth = np.exp(-(((times[:, None] - times) / 40) ** 2)) + 1e-2 * np.eye(len(times))
        factors = np.linalg.cholesky(smooth) @ rng.standard_normal((len(times), 2))
        values = factors @ [[1, 0.5], [0, 0.85]] @ loadings.T + 0.4 * rng.standard_normal(p)
        values += 5 + 0.4 * rng.standard_normal(values.shape)
        values[rng.random(values.shape) < missing] = np.nan
        table = pd.DataFrame(values, columns=[f"b{g}" for g in range(p)])
        tables.append(table.assign(subject=f"s{i}", time=times, arm="ab"[i % 2]))
    return pd.concat(tables, ignore_index=True)


def as_study(table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
        return dfa4sil.read_study(table, subject="subject", time="time", covariates=["arm"])


def ragged_chain(rng, *, sizes=(1, 3, 3, 5, 2, 3), p=5, k=3, kernel=None, penalty=0.0, **plugins):
    """A chain at a random point, with gaps, a shared pattern, a tie and a mean of two columns.

    Besides plugins, it takes a `width`, `weights` and the class of the `process`.
    """
    offsets = running_total(np.array(sizes))
    times = np.concatenate([np.sort(rng.random(q)) for q in sizes])
    times[offsets[2] : offsets[3]] = times[offsets[1] : offsets[2]]
    times[-1] = times[-2]
    values = rng.standard_normal((len(times), p))
    values[offsets[3] :][rng.random(values[offsets[3] :].shape) < 0.3] = np.nan
    values[offsets[3] : offsets[4], 0] = np.nan
    covariance = Covariance(kernel or ConvolutionProcess(), k)
    design = np.stack([np.ones(len(times)), times], axis=1)
    ragged, weights = Ragged(values, times, offsets, plugins.get("width")), plugins.get("weights")
    kind = plugins.get("process", Process)
    process = kind(ragged, covariance, design, np.eye(2) / 25, penalty, weights)
    prior, residual = plugins.get("prior", SpikeSlab()), plugins.get("residual", Intercept())
    loadings = rng.standard_normal((p, k)) * (rng.random((p, k)) < 0.6)
    variances = residual.initial(*rng.uniform(0.3, 1.0, (2, p)))
    state = State(
        rng.standard_normal((len(times), k)), loadings, prior.initial(loadings), variances
    )
    vector = covariance.centre + 0.6 * rng.standard_normal(len(covariance.centre))
    at = Hyperparameters(vector, rng.standard_normal((2, k)), np.ones(k))
    return Chain(Model(process, prior, residual), state, at, rng)


def factor_covariance(covariance, vector, times, visits=None):
    """Cov of one subject's factors, visit by visit. Equal entries of `visits` share a nugget."""
    q, k = len(times), covariance.k
    visits = np.arange(q) if visits is None else visits
    same = (visits[:, None] == visits).ravel()
    table = covariance.table(vector, np.repeat(times, q), np.tile(times, q), same)
    return table.reshape(q, q, k, k).transpose(0, 2, 1, 3).reshape(q * k, q * k)


def residual_covariance(residual, parameters, times):
    """One subject's residual covariance, (p, q, q)."""
    intercept, noise = residual.variances(parameters)
    q = len(times)
    total = intercept[:, None, None] + noise[:, None, None] * np.eye(q)
    serial = residual.serial(parameters, np.abs(times[:, None] - times).ravel())
    return total if serial is None else total + serial.T.reshape(-1, q, q)


def subject_times(ragged):
    return np.split(ragged.times, ragged.offsets[1:-1])


def dense_prior(chain, at=None):
    """The mean and covariance of all the factors, flattened."""
    process, at = chain.process, at or chain.hyperparameters
    blocks = [
        factor_covariance(process.covariance, at.kernel, t) for t in subject_times(process.ragged)
    ]
    scale = np.tile(at.scale, len(process.design))
    return (process.design @ at.mean).ravel(), block_diag(*blocks) * np.outer(scale, scale)


def dense_residuals(chain, parameters=None):
    """Every biomarker's residual covariance over all visits, (p, visits, visits)."""
    ragged, parameters = chain.process.ragged, parameters or chain.state.residual
    total = np.zeros((ragged.values.shape[1], len(ragged.times), len(ragged.times)))
    for first, times in zip(ragged.offsets, subject_times(ragged), strict=False):
        own = slice(first, first + len(times))
        total[:, own, own] = residual_covariance(chain.model.residual, parameters, times)
    return total


def dense_precisions(chain):
    """Their inverses over the observed cells, with zeros elsewhere."""
    precisions = dense_residuals(chain)
    for matrix, seen in zip(precisions, chain.process.ragged.observed.T, strict=True):
        inverse = np.linalg.inv(matrix[np.ix_(seen, seen)])
        matrix[:] = 0
        matrix[np.ix_(seen, seen)] = inverse
    return precisions


def residual_trend(residual, parameters, times):
    trend = residual.trend(parameters, times)
    return 0.0 if trend is None else trend


def with_columns(fit, by_visit=None, **by_subject):
    """The same fit, with further covariates or other values of them."""
    study = attrs.evolve(
        fit.study,
        covariates=fit.study.covariates.assign(**by_subject),
        visit_covariates=fit.study.visit_covariates.assign(**by_visit or {}),
    )
    return dfa4sil.Fit(fit._tree, study, fit._plugins)
