"""Each subject's log-likelihood under each draw, as ArviZ takes it."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dfa4sil.results.prediction import log_likelihoods
from dfa4sil.results.text import from_chains
from dfa4sil.study.wording import warn

if TYPE_CHECKING:
    from dfa4sil.results.fit import Fit


def log_likelihood(fit: "Fit") -> xr.Dataset:
    """`value`, named after the observed data, over (chain, draw, subject)."""
    if not from_chains(fit):
        warn(
            f"The draws of the engine {fit.settings['engine']['name']!r} are not from the whole "
            "posterior, so arviz.loo will flatter this fit. Use analysis.compare_models, or "
            'engine="bayes".'
        )
    coords = {dim: fit._tree["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
    coords["subject"] = np.array(fit.study.subjects, dtype=object)
    values = log_likelihoods(fit._draws, fit._cohort, np.arange(fit._draws.count))
    return xr.Dataset(
        {"value": (tuple(coords), values.reshape(*map(len, coords.values())))}, coords
    )
