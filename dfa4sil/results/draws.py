"""A fit's draws in the sampler's own terms: standardised, and labelled as its kernel is."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Integers
from dfa4sil.interfaces.descriptions import rebuild_plugin
from dfa4sil.interfaces.registry import find
from dfa4sil.model.factors.covariance import Covariance
from dfa4sil.model.observation.measurement import Measurement, Part
from dfa4sil.model.ragged import Units
from dfa4sil.prediction.own_visits import Draw
from dfa4sil.study import Study


def relabel_matrices(matrices: Array, order: Integers, sign: Array) -> Array:
    """(draws, k, k) in the aligned labels, from one sampled matrix or one for each draw."""
    which = np.arange(len(order)) % len(matrices)
    picked = matrices[which[:, None, None], order[:, :, None], order[:, None, :]]
    return picked * sign[:, :, None] * sign[:, None, :]


class Draws:
    """The draws of all chains, end to end, and the plugins that make sense of them.

    Attributes:
        members: For refits, who was in each, (count, n).
        kernels: Θ, (count, P) if it was sampled and (1, P) if it was estimated.
        means: C, (count, m, k) or (1, m, k).
        plugins: Those that have been made so far, by kind.
        effects: The standardised centres and effects, (count, m, p), if any was estimated.
    """

    def __init__(
        self,
        tree: xr.DataTree,
        settings: dict[str, Any],
        plugins: dict[str, Any],
        study: Study,
        refits: bool = False,
    ) -> None:
        """With `refits`, each draw is the estimate from one half of the subjects."""
        self._settings, self.plugins, self.study = settings, plugins, study
        constants = tree["constant_data"]
        stats = tree["resampling" if refits else "sample_stats"].to_dataset()
        self.count = math.prod(stats["order"].shape[:2])

        def joined(name: str, group: Any = stats) -> np.ndarray:
            if name not in group:
                return tree["estimate"][name].to_numpy()[None]
            return group[name].to_numpy().reshape(self.count, *group[name].shape[2:])

        self.units = Units(
            constants["centre"].to_numpy(),
            constants["spread"].to_numpy(),
            float(constants["time_origin"]),
            float(constants["time_span"]),
        )
        self.loadings = joined("loadings", stats if refits else tree["posterior"])
        self.members = joined("members").astype(bool) if refits else np.empty((0, 0), bool)
        self.order, self.sign = joined("order"), joined("sign")
        self.kernels, self.means = joined("kernel"), joined("mean")
        self.effects = joined("effects") if "effects" in stats else None
        self._residual = {
            name.removeprefix("residual_"): joined(name)
            for name in map(str, stats)
            if name.startswith("residual_")
        }

    @property
    def approximate(self) -> bool:
        """Whether long series are to be approximated."""
        return bool(self._settings.get("approximation"))

    def plugin(self, kind: str) -> Any:
        """The fit's plugin of this kind, or an error that names it if it is not installed."""
        if kind == "likelihood" and kind not in self._settings:  # a file of format 1
            return find(kind, "gaussian").cls()
        if kind not in self.plugins:
            self.plugins[kind] = rebuild_plugin(kind, self._settings[kind])
        return self.plugins[kind]

    @cached_property
    def covariance(self) -> Covariance:
        covariance = Covariance(self.plugin("kernel"), self.order.shape[1])
        if len(covariance.centre) != self.kernels.shape[1]:
            raise Dfa4silError(
                f"The kernel {covariance.kernel.name!r} now has {len(covariance.centre)} "
                f"parameters, and had {self.kernels.shape[1]} in this fit. Install the version "
                "that made the fit."
            )
        return covariance

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement.of(
            self.study, self.plugin("likelihood"), self._settings.get("adjust", [])
        )

    def fitted_offsets(self, part: Part) -> Array:
        """Those of the fitted visits that have its values."""
        values = self.study.values
        offsets = part.offsets(values, self.study.covariates_by_visit)
        return offsets[~np.isnan(values[:, part.columns]).all(axis=1)]

    def noise(self, chosen: Integers) -> Array:
        """φ² of the standardised biomarkers in these draws, (draws, p)."""
        variances = self.plugin("residual").variances
        return np.array([variances(self._residual_of(index))[1] for index in chosen])

    def _residual_of(self, index: int) -> dict[str, Array]:
        return {name: value[index].astype(np.float64) for name, value in self._residual.items()}

    def spaced(self, most: int) -> Integers:
        """Up to `most` draws, evenly spread over the chains."""
        return np.arange(min(most, self.count)) * self.count // min(most, self.count)

    def draw(self, index: int) -> Draw:
        order, sign = self.order[index], self.sign[index]
        loadings = np.empty(self.loadings.shape[1:])
        loadings[:, order] = self.loadings[index] * sign / self.units.spread[:, None]
        return Draw(
            loadings,
            self._residual_of(index),
            self.kernels[index % len(self.kernels)],
            self.means[index % len(self.means)],
            order,
            sign,
            None if self.effects is None else self.effects[index].astype(np.float64),
        )

    def centred(self, draw: Draw) -> Draw:
        """One of the draws, with the mean of all their loadings in place of its own."""
        loadings = np.empty(draw.loadings.shape)
        mean = self.loadings.mean(axis=0, dtype=np.float64)
        loadings[:, draw.order] = mean * draw.sign / self.units.spread[:, None]
        return attrs.evolve(draw, loadings=loadings)

    def typical(self) -> Draw:
        """The posterior mean of all else, with one draw's kernel and labels."""
        draw, mean = self.centred(self.draw(self.count // 2)), np.empty(self.means.shape[1:])
        means = np.broadcast_to(self.means, (self.count, *mean.shape))
        aligned = np.take_along_axis(means, self.order[:, None], axis=2) * self.sign[:, None]
        mean[:, draw.order] = aligned.mean(axis=0) * draw.sign
        residual = {name: x.mean(axis=0, dtype=np.float64) for name, x in self._residual.items()}
        effects = None if self.effects is None else self.effects.mean(axis=0, dtype=np.float64)
        return attrs.evolve(draw, mean=mean, residual=residual, effects=effects)
