"""From the sampler's arrays to the groups of a Fit, aligned and in the study's units."""

import json
from typing import Any

import numpy as np
import xarray as xr

from dfa4sil import __version__
from dfa4sil.model.outcome import Outcome, Refits
from dfa4sil.model.specification import Specification
from dfa4sil.results.correlations import change_over_time
from dfa4sil.results.diagnostics import diagnose, never_resampled, once_resampled, with_clusters
from dfa4sil.results.draws import Draws, relabel_matrices
from dfa4sil.results.file import FORMAT_VERSION
from dfa4sil.results.resampled import resampling_group, sure_of_sign
from dfa4sil.results.stability import stability
from dfa4sil.results.summaries import summarise
from dfa4sil.results.timing import timing_doubts
from dfa4sil.results.verdict import doubts_of, with_doubts
from dfa4sil.study.clusters import cluster_codes

_DRAW = ("chain", "draw")
# Beyond this, a variance in the study's units would overflow single precision.
_SINGLE_PRECISION_SPREAD = 1e15


def _dims(name: str, shape: tuple[int, ...], p: int, k: int) -> tuple[str, ...]:
    """The dimensions of a plugin's array, told by its shape."""
    known = {(p,): ("biomarker",), (k,): ("factor",), (p, k): ("biomarker", "factor")}
    known[k, k] = ("factor", "other_factor")
    return known.get(shape, tuple(f"{name}_axis_{axis}" for axis in range(len(shape))))


def assemble(
    spec: Specification,
    outcome: Outcome,
    refits: Refits | None,
    settings: dict[str, Any],
    searches: dict[str, xr.Dataset],
) -> xr.DataTree:
    """The sampler's draws are changed in place, so that they are never held twice."""
    draws, units, plugins = outcome.draws, spec.units, spec.plugins
    views = np.array(list(spec.study.views), dtype=object)
    chains, n, p, k = draws["loadings"].shape
    if outcome.order is None:
        flat = draws["loadings"].reshape(-1, p, k)
        order, sign = outcome.roles.align(plugins.alignment, flat, outcome.reference)
    else:
        order, sign = np.tile(outcome.order, n), np.ones(n * k)
    order, sign = order.reshape(chains, n, k), sign.reshape(chains, n, k)
    by_factor = [name for name in draws if name == "loadings" or name.startswith("prior_")]
    by_factor = [name for name in by_factor if draws[name].shape[2:][-1:] == (k,)]
    for c, d in np.argwhere(((order != np.arange(k)) | (sign < 0)).any(axis=2)):
        for name in by_factor:
            draws[name][c, d] = draws[name][c, d][..., order[c, d]]
        draws["loadings"][c, d] *= sign[c, d]

    loadings = draws.pop("loadings")
    inclusion = sum(plugins.prior.included(chain).sum(axis=0) for chain in loadings) / (chains * n)
    extreme = np.abs(np.log(units.spread)).max() > np.log(_SINGLE_PRECISION_SPREAD)
    loadings = loadings.astype(np.float64) if extreme else loadings
    loadings *= units.spread[:, None]
    residual = {name[9:]: value for name, value in draws.items() if name.startswith("residual_")}
    variances = np.empty((2, chains, n, p), loadings.dtype)
    for c, d in np.ndindex(chains, n):
        both = plugins.residual.variances({name: value[c, d] for name, value in residual.items()})
        variances[:, c, d] = np.array(both) * units.spread**2

    posterior: dict[str, Any] = {"loadings": ((*_DRAW, "biomarker", "factor"), loadings)}
    posterior["noise_variance"] = ((*_DRAW, "biomarker"), variances[1])
    if variances[0].any():
        posterior["intercept_variance"] = ((*_DRAW, "biomarker"), variances[0])
    stats: dict[str, Any] = {
        "order": ((*_DRAW, "factor"), order),
        "sign": ((*_DRAW, "factor"), sign),
    }
    for name, value in draws.items():
        if name.startswith("prior_"):
            by_view = len(views) > 1 and value.shape[2:] == (len(views), k)
            own = ("view", "factor") if by_view else _dims(name, value.shape[2:], p, k)
            posterior[name] = ((*_DRAW, *own), value)
        elif name.startswith("residual_"):
            stats[name] = ((*_DRAW, "biomarker"), value)
        elif name == "effects":
            stats[name] = ((*_DRAW, "effect", "biomarker"), value)

    estimate: dict[str, Any] = {"inclusion": (("biomarker", "factor"), inclusion)}
    hyperparameters, covariance = outcome.hyperparameters, outcome.covariance
    for name, dims in (("kernel", ("parameter",)), ("mean", ("column", "sampled_factor"))):
        if name in draws:
            stats[name] = ((*_DRAW, *dims), draws[name])
        else:
            estimate[name] = (dims, getattr(hyperparameters, name))
    vectors = np.concatenate(draws["kernel"]) if "kernel" in draws else hyperparameters.kernel[None]
    native = np.array([covariance.at_lag(vector, 0.0) for vector in vectors])
    correlation = relabel_matrices(native, order.reshape(-1, k), sign.reshape(-1, k))
    pair = ("factor", "other_factor")
    if "kernel" in draws:
        posterior["cross_correlation"] = ((*_DRAW, *pair), correlation.reshape(chains, n, k, k))
    estimate["cross_correlation"] = (pair, np.median(correlation, axis=0))
    labelling = order.reshape(-1, k), sign.reshape(-1, k)
    change = change_over_time(covariance, vectors, *labelling, units.times(spec.times))
    if change is not None:
        estimate["correlation_change"] = (pair, change)

    trace = {
        name: (("iteration", *_dims(name, np.shape(values[0]), p, k)), np.array(values))
        for name, values in outcome.trace.items()
    }
    constants = {
        "centre": ("biomarker", units.centre),
        "spread": ("biomarker", units.spread),
        "time_origin": units.origin,
        "time_span": units.span,
        "model_time": ("visit", spec.times),
    }
    if spec.weights is not None:
        constants["weight"] = ("subject", spec.weights)
    factors = np.arange(1, k + 1)
    labels = {"chain": np.arange(chains), "draw": np.arange(n), "factor": factors}
    labels |= {"other_factor": factors, "iteration": np.arange(1, len(outcome.trace["sweeps"]) + 1)}
    labels["view"] = views
    labels["biomarker"] = np.array(spec.study.biomarkers, dtype=object)

    def group(variables: Any) -> xr.Dataset:
        dataset = xr.Dataset(variables)
        return dataset.assign_coords({dim: labels[dim] for dim in labels if dim in dataset.dims})

    groups = {"posterior": group(posterior), "sample_stats": group(stats)}
    groups |= {"estimate": group(estimate), "engine_trace": group(trace)}
    if names := plugins.prior.factor_names():
        constants["factor_name"] = ("factor", np.array([*names, *[""] * k][:k], dtype=object))
    groups["constant_data"] = group(constants)
    found = diagnose(groups["posterior"], groups["estimate"], spec, outcome, settings["preset"])
    if refits is not None and not refits.values:
        found = never_resampled(found, refits, settings["resamples"])
    elif refits is not None:
        middle = summarise(loadings.reshape(-1, p, k), 0.5, sampled=False)[0]
        resampling = resampling_group(refits, middle / units.spread[:, None], spec, outcome)
        groups["resampling"] = group(resampling)
        halves = groups["resampling"]["loadings"].to_numpy()
        groups["stability"] = stability(
            middle / units.spread[:, None], halves / units.spread[:, None], "consensus" in settings
        )
        groups["estimate"]["inclusion"] *= sure_of_sign(middle, np.concatenate(halves))
        found = once_resampled(found, refits, groups["stability"]["stable"].to_numpy())
    if (clusters := cluster_codes(spec.study, settings["cluster"])) is not None:
        found = with_clusters(found, settings["cluster"], clusters, "resampling" in groups)
    if "choice_of_k" in searches:
        found["shared_structure"] = bool(searches["choice_of_k"]["chosen"])
    groups["diagnostics"] = found
    groups["diagnostics"]["sweeps"] = outcome.sweeps
    groups["sample_stats"].attrs["thin"] = outcome.thin
    groups["sample_stats"].attrs |= {
        f"seconds_{key}": value for key, value in outcome.seconds.items()
    }
    groups |= searches
    root = {
        "format": "dfa4sil fit",
        "format_version": FORMAT_VERSION,
        "seed": str(settings["seed"]),
    }
    root |= {"dfa4sil_version": __version__, "settings": json.dumps(settings)}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=root), **groups})
    timing = timing_doubts(Draws(tree, settings, dict(plugins.items()), spec.study), spec, clusters)
    tree["diagnostics"] = with_doubts(found, doubts_of(found) + timing)
    return tree
