"""The runs of a comparison as a Dataset, with Monte Carlo standard errors."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.simulation.runs import METRICS, Record, score_status

NOT_RUN = "not run"
_STATISTICS = ("mean", "se", "median", "median_se")
_OWN = "a score of your own"
_BOOKKEEPING = ("status", "message", "seed", "score_status", "finished")


class Key(NamedTuple):
    """Where a run stands in a comparison."""

    design: str
    n_subjects: int
    setting: str
    replicate: int


def variables_of(metric: str) -> set[str]:
    """The names that a metric takes up in the result."""
    return {metric, *(f"{metric}_{statistic}" for statistic in _STATISTICS)}


TAKEN = {*Key._fields, *_BOOKKEEPING, "metric"}.union(*map(variables_of, METRICS))


def metrics_in(dataset: xr.Dataset) -> list[str]:
    """The built-in metrics and the user's scores."""
    described = (name for name, values in dataset.items() if "description" in values.attrs)
    return list(dict.fromkeys([*(m for m in METRICS if m in dataset), *map(str, described)]))


def statistics(values: Array) -> tuple[float, float, float, float]:
    """The mean and the median of the finite values, each with its Monte Carlo standard error.

    The median's is that of Maritz and Jarrett (1978), which assumes no shape: errors have a long
    tail of runs that found a wrong rotation.
    """
    from scipy.stats.mstats import mjci  # slow to import, and `simulate` has no use for it

    values = values[np.isfinite(values)]
    if (n := len(values)) < 2:
        only = values[0] if n else np.nan
        return only, np.nan, only, np.nan
    median = float(np.median(values))
    with np.errstate(invalid="ignore"):
        median_se = float(mjci(values - median, prob=[0.5])[0]) if n > 3 else np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(n), median, median_se


def to_dataset(records: Mapping[Key, Record], keys: Sequence[Key]) -> xr.Dataset:
    """The smallest grid that holds `keys`. A cell without a record is "not run"."""
    labels: list[list[Any]] = [list(dict.fromkeys(column)) for column in zip(*keys, strict=True)]
    labels[1].sort()
    labels[3].sort()
    shape, dims, wanted = [len(values) for values in labels], Key._fields, set(keys)
    cells = [
        records.get(key, {}) if key in wanted else {} for key in map(Key._make, product(*labels))
    ]

    def column(name: str, absent: object, dtype: type) -> np.ndarray:
        return np.array([cell.get(name, absent) for cell in cells], dtype=dtype).reshape(shape)

    runs: dict[str, Any] = {}
    summaries: dict[str, Any] = {}
    own = {name: _OWN for cell in cells for name in score_status(cell)}
    for name, meaning in (METRICS | own).items():
        runs[name] = (dims, values := column(name, np.nan, float), {"description": meaning})
        table = np.apply_along_axis(statistics, 3, values)
        summaries |= {f"{name}_{s}": (dims[:3], table[..., i]) for i, s in enumerate(_STATISTICS)}
    runs["status"] = (dims, status := column("status", NOT_RUN, object))
    runs["message"] = (dims, column("message", "", object))
    if own:
        runs["score_status"] = (dims, column("score_status", "", object))
    runs["seed"] = (dims, column("seed", -1, np.int64))
    runs["finished"] = (dims[:3], (status == "ok").sum(axis=3))
    return xr.Dataset(runs | summaries, dict(zip(dims, labels, strict=True)))


def from_dataset(dataset: xr.Dataset) -> dict[Key, Record]:
    names = ["status", "message", "seed", *metrics_in(dataset)]
    table = dataset[names + ["score_status"] * ("score_status" in dataset)].to_dataframe(
        Key._fields
    )
    rows = table[table["status"] != NOT_RUN].to_dict("index")
    return {Key(str(d), int(n), str(s), int(r)): row for (d, n, s, r), row in rows.items()}


def comparison_table(
    result: xr.Dataset,
    metrics: str | Iterable[str] = ("mad", "loading_error", "coverage", "seconds"),
    *,
    baseline: str | None = None,
) -> pd.DataFrame:
    """What `compare` returned, as one row for each design, sample size, setting and metric.

    The columns are `runs` (those with a value), `mean`, `se`, `median` and `median_se`.

    Args:
        result: From `compare`, or its file opened with xarray.
        metrics: The variables to summarise, which may be scores of your own.
        baseline: A setting. Summarise each other's differences from it on the same data sets,
            which have much smaller standard errors than two separate means suggest.
    """
    if not isinstance(result, xr.Dataset) or set(result.dims) != set(Key._fields):
        raise Dfa4silError(f"comparison_table takes a Dataset over {', '.join(Key._fields)}.")
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    known = metrics_in(result)
    if unknown := [name for name in names if name not in known]:
        raise Dfa4silError(f"There is no metric {unknown[0]!r}. There are: {', '.join(known)}.")
    values = result[names].to_dataarray("metric")
    if baseline is not None:
        if baseline not in (settings := result["setting"].to_numpy().tolist()):
            raise Dfa4silError(f"baseline={baseline!r} is not one of the settings {settings}.")
        values = (values - values.sel(setting=baseline, drop=True)).drop_sel(setting=baseline)
    dims = [*Key._fields[:3], "metric"]
    rows = values.transpose(*dims, "replicate").to_numpy().reshape(-1, result.sizes["replicate"])
    index = pd.MultiIndex.from_product([values[dim].to_numpy() for dim in dims], names=dims)
    table = pd.DataFrame([statistics(row) for row in rows], index, list(_STATISTICS))
    table.insert(0, "runs", np.isfinite(rows).sum(axis=1))
    return table
