"""The settings that fit other subjects as a fit's own were fitted."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.model.specification import KINDS, first_data
from dfa4sil.results import Fit
from dfa4sil.results.contents import contents
from dfa4sil.settings import RECORDED, Settings
from dfa4sil.start.consensus.search import Recipe


def same_settings(fit: Fit, **changes: Any) -> Settings:
    """The fit's settings, with its k and λ, for refits on its own subjects."""
    weights = contents(fit).weights
    if weights is None and "weights" in fit.settings and "weights" not in changes:
        raise Dfa4silError(
            "This fit was weighted, and its file, from an earlier release, does not hold the "
            "weights. Fit it again."
        )
    return Settings.of(fit.study, **{"weights": weights} | same_arguments(fit, changes))


def same_arguments(fit: Fit, changes: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `Settings.of`. Another preset among the `changes` replaces the whole model.

    The weights describe the fit's own subjects, and its start would prejudge the result.
    """
    settings = fit.settings
    names = [name for name in (*RECORDED, *KINDS, "adjust") if name in settings]
    if changes.get("preset", settings.get("preset")) != settings.get("preset"):
        names = ["n_factors", "seed"]
    if "draws" in changes and "max_sweeps" in names:
        names.remove("max_sweeps")
    carried = {
        name: _as_given(fit, name) if name in KINDS else settings[name]
        for name in names
        if name not in changes
    }
    if "consensus" in settings and not changes.keys() & {"n_factors", "start"}:
        carried["consensus"] = Recipe(**settings["consensus"])
    return carried | changes


def _as_given(fit: Fit, kind: str) -> Any:
    """The fit's plugin, less the settings that it learnt from the study, such as a trend's knots.

    A setting was learnt if preparing the plugin without it, on that study, brings it back.
    """
    study, units, plugin = fit.study, contents(fit).draws.units, contents(fit).draws.plugin(kind)
    times, covariates = contents(fit).cohort.model_times, study.covariates_by_visit
    preparations: dict[str, Callable[[Any], Any]] = {
        "mean": lambda mean: mean.learn(
            first_data(study, contents(fit).draws.measurement, units, times), covariates
        ).prepare(units.times(times), covariates),
        "time_grid": lambda grid: grid.prepare(study.times),
        "kernel": lambda kernel: kernel.prepare(units.origin, units.span),
        "prior": lambda prior: prior.prepare(study.biomarkers),
    }
    if kind not in preparations:
        return plugin
    fitted = describe_plugin(plugin)
    for field in attrs.fields(type(plugin)):
        if not field.init or field.default is attrs.NOTHING or hasattr(field.default, "factory"):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                bare = attrs.evolve(plugin, **{field.alias: field.default})
                if describe_plugin(preparations[kind](bare)) == fitted:
                    plugin = bare
            except (Dfa4silError, TypeError, ValueError):
                continue  # the plugin cannot do without this one
    return plugin
