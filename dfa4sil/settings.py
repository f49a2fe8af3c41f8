"""The arguments of `fit`, as one object that every stage and every refit is given."""

from typing import Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.checkpoint import digest
from dfa4sil.inference.weights import subject_weights
from dfa4sil.interfaces import Array, Integers
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.model.specification import KINDS, Plugins
from dfa4sil.presets import PAPER_PLUGINS, with_preset
from dfa4sil.runtime.arguments import check_amount, check_count, is_whole
from dfa4sil.runtime.executors import check_executor
from dfa4sil.runtime.threads import available_cores
from dfa4sil.start.consensus.search import Recipe
from dfa4sil.study import Study
from dfa4sil.study.clusters import cluster_codes

FEWEST_SPLITS = 2
# With the plugins, `adjust` and the weights, these decide the result.
RECORDED = (
    *("n_factors", "seed", "penalty", "chains", "draws", "warmup"),
    *("max_sweeps", "resamples", "preset", "cluster", "exact"),
)


def _n_factors(value: Any) -> int | None:
    if value is not None and not is_whole(value):
        raise Dfa4silError(f"n_factors must be a whole number, not {value!r}.")
    return None if value is None else int(value)


def _penalty(value: Any) -> float | Literal["cv"]:
    if isinstance(value, str) and value == "cv":
        return "cv"
    return 0.0 if value is None else check_amount('penalty (or "cv")', value)


def _resamples(value: Any) -> int:
    resamples = check_count("resamples", value, 0)
    if resamples % 2 or 0 < resamples < 2 * FEWEST_SPLITS:
        raise Dfa4silError(
            f"resamples counts halves of the subjects, which come in pairs. Give an even number "
            f"of {2 * FEWEST_SPLITS} or more, such as 20, or 0; not {resamples}."
        )
    return resamples


def _exact(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise Dfa4silError(f"exact must be True or False, not {value!r}.")
    return bool(value)


def _workers(value: Any) -> int:
    return available_cores() if value is None else check_count("workers", value, 1)


def _time_limit(value: Any) -> float | None:
    return None if value is None else check_amount("time_limit", value)


def _count(name: str, default: int, least: int) -> Any:
    return attrs.field(default=default, converter=lambda value: check_count(name, value, least))


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """Checked, and fit for any subjects of the study that they were made for. See `fit`.

    Attributes:
        plugins: As instances, so that they reach any worker. They have not yet seen a study.
        weights: By subject.
        consensus: Where the factors were chosen for recurring, how a refit finds its own.
    """

    plugins: Plugins
    seed: int
    n_factors: int | None = attrs.field(default=None, converter=_n_factors)
    preset: str = "paper"
    penalty: float | Literal["cv"] = attrs.field(default=0.0, converter=_penalty)
    chains: int = _count("chains", 4, 1)
    draws: int = _count("draws", 500, 8)
    warmup: int = _count("warmup", 100, 0)
    max_sweeps: int | None = None
    resamples: int = attrs.field(default=0, converter=_resamples)
    exact: bool = attrs.field(default=False, converter=_exact)
    start: Any = None
    weights: pd.Series | None = None
    cluster: str | None = None
    consensus: Recipe | None = None

    # How the machine is used. None of it changes the result.
    workers: int = attrs.field(default=None, converter=_workers)
    executor: Any = None
    time_limit: float | None = attrs.field(default=None, converter=_time_limit)
    progress: bool = True

    @classmethod
    def of(cls, study: Study, **arguments: Any) -> Self:
        """From a seed and any other arguments of `fit` but `checkpoint`."""
        if not isinstance(study, Study):
            raise Dfa4silError(
                f"fit takes a Study, not a {type(study).__name__}. Make one with "
                "dfa4sil.read_study."
            )
        given: dict[str, Any] = PAPER_PLUGINS | with_preset(arguments)
        plugins = Plugins.resolve(given.pop("adjust", None), **{k: given.pop(k) for k in KINDS})
        check_executor(given.get("executor"), None)
        if (weights := subject_weights(given.get("weights"), study, plugins.engine)) is not None:
            given["weights"] = pd.Series(weights, list(study.subjects))
        settings = cls(plugins=plugins, **given)
        if (clusters := settings.clusters_of(study)) is not None and not clusters.any():
            raise Dfa4silError(
                f"cluster={settings.cluster!r} puts every subject in one cluster, which leaves "
                "nothing to estimate an error from. Leave it out."
            )
        if settings.max_sweeps is None:
            return settings
        most = check_count("max_sweeps", settings.max_sweeps, settings.draws)
        return settings.replace(max_sweeps=most)

    def replace(self, **changes: Any) -> Self:
        return attrs.evolve(self, **changes)

    def for_refit(self, seed: int) -> Self:
        """For one of many fits that run side by side. All else is kept, the time limit too.

        A refit has no halves of its own, and no `start`, which may have seen its test subjects.
        """
        alone = {"workers": 1, "executor": None, "progress": False}
        return self.replace(seed=seed, resamples=0, start=None, **alone)

    def weights_of(self, study: Study) -> Array | None:
        return subject_weights(self.weights, study, self.plugins.engine)

    def clusters_of(self, study: Study) -> Integers | None:
        return cluster_codes(study, self.cluster)

    def record(self) -> dict[str, Any]:
        """What decides the result, but for the start, as plain data."""
        record = {name: getattr(self, name) for name in RECORDED}
        record |= {kind: describe_plugin(plugin) for kind, plugin in self.plugins.items()}
        record["adjust"] = self.plugins.adjust
        if self.consensus is not None:
            record["consensus"] = attrs.asdict(self.consensus)
        if self.weights is not None:
            record["weights"] = digest(self.weights.to_numpy())
        return record
