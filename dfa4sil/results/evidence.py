"""How much the data say about each factor."""

import numpy as np
import xarray as xr

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.indexing import visit_pairs
from dfa4sil.model.specification import Specification

_MOST_SUBJECTS = 500
_MOST_PAIRS = 2000


def posterior_mean(posterior: xr.Dataset, name: str) -> Array:
    """xarray's own mean would copy the draws to skip NaN."""
    return posterior[name].to_numpy().mean(axis=(0, 1), dtype=np.float64)


def persistence(covariance: Covariance, kernel: Array, times: Array, offsets: Integers) -> Array:
    """Each factor's mean correlation between two visits of one subject, (k,)."""
    every = 1 + len(offsets) // _MOST_SUBJECTS
    later, earlier = visit_pairs(offsets[:-1:every], np.diff(offsets)[::every])
    apart = np.flatnonzero(later != earlier)
    if not len(apart):
        return np.zeros(covariance.k)
    apart = apart[np.linspace(0, len(apart) - 1, min(len(apart), _MOST_PAIRS)).astype(int)]
    table = covariance.table(
        kernel, times[later[apart]], times[earlier[apart]], np.zeros(len(apart), bool)
    )
    return np.einsum("maa->a", table) / len(apart)


def evidence(
    posterior: xr.Dataset, correlation: Array, lasting: Array, spec: Specification
) -> Array:
    """Each factor's signal over noise, summed over all values, less what other factors share.

    That is Σ l² tr(R⁻¹K) over subjects and biomarkers, for the residual covariance R = σ²I + τ²11'
    and a factor whose visits correlate by `lasting`. What lasts through a subject's visits must
    stand out from the subject's own means too. A faint factor's length scale is loosely
    determined and its loadings grow with it, so without that term the sum changes with the seed.
    """
    seen = ~np.isnan(spec.study.values)
    counts = np.add.reduceat(seen, spec.study.offsets[:-1], axis=0, dtype=np.int32)
    noise = posterior_mean(posterior, "noise_variance")
    signal = posterior_mean(posterior, "loadings") ** 2 / noise[:, None]
    weight = np.repeat(counts.sum(axis=0, dtype=float)[:, None], len(lasting), axis=1)
    if "intercept_variance" in posterior:
        ratio = posterior_mean(posterior, "intercept_variance") / noise
        for q in np.unique(counts):
            absorbed = np.count_nonzero(counts == q, axis=0) * q * ratio / (1 + q * ratio)
            weight -= np.outer(absorbed, 1 + (q - 1) * lasting)
    return (weight * signal).sum(axis=0) / np.diag(np.linalg.inv(correlation))
