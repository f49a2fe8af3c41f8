"""Rules that turn several rows of one subject at one time into one visit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.study.covariates import covariate_kind

RULES = ("mean", "median", "sum", "first", "last")


def run_starts(*keys: NDArray[Any]) -> NDArray[np.bool_]:
    """True at each row where any of the sorted `keys` changes."""
    starts = np.ones(len(keys[0]), dtype=bool)
    starts[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return starts


def merge_rows(
    values: NDArray[np.float64], starts: NDArray[np.bool_], rule: str
) -> NDArray[np.float64]:
    """One row for each run of rows, biomarker by biomarker, ignoring missing cells."""
    if starts.all():
        return values
    run = np.cumsum(starts) - 1
    if rule in ("mean", "sum"):
        # Sorted within a run, so that the last bit of a sum does not depend on the row order.
        values = values.copy()
        long = np.flatnonzero(np.bincount(run)[run] > 2)
        for column in values.T if len(long) else ():
            column[long] = column[long][np.lexsort((column[long], run[long]))]
    runs = pd.DataFrame(values).groupby(run)
    return np.asarray(runs.sum(min_count=1) if rule == "sum" else runs.agg(rule), dtype=float)


def merge_covariates(table: pd.DataFrame, starts: NDArray[np.bool_], rule: str) -> pd.DataFrame:
    """One row for each run of rows. Numbers follow `rule`; of labels, the first or last is kept.

    Counts add up where an age does not, so under "sum" numbers are averaged.
    """
    rule = "mean" if rule == "sum" else rule
    runs, label_rule = table.groupby(np.cumsum(starts) - 1), "last" if rule == "last" else "first"
    columns = {
        name: runs[name].agg(rule if covariate_kind(table[name]) == "number" else label_rule)
        for name in table.columns
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(int(starts.sum())))
