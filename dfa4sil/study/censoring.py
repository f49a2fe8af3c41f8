"""Values that are only known to lie below or above a limit.

A censored cell holds its limit in `Study.values`, so the limit follows every rising transform.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.merging import merge_rows
from dfa4sil.study.steps import Array, Step
from dfa4sil.study.wording import count, listing, place, quote

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

Sides = NDArray[np.int8]
BELOW, ABOVE = -1, 1


def plain_sides(sides: Any, values: Array) -> Sides | None:
    """−1, 0 or 1 for each cell, with 0 where it is missing; None if no cell is censored."""
    if sides is None:
        return None
    given = np.asarray(sides)
    if given.shape != values.shape or given.dtype.kind not in "if" or not _are_sides(given):
        raise Dfa4silError(
            f"censored must have the shape of values, {values.shape}, and hold -1 where the value "
            "is below what is given, 1 where it is above, and 0 elsewhere."
        )
    plain = np.where(np.isnan(values), 0, given).astype(np.int8)
    plain.flags.writeable = False
    return plain if plain.any() else None


def _are_sides(given: NDArray[Any]) -> bool:
    return bool(((given == 0) | (np.abs(given) == 1)).all())


def snapped(values: Array, limits: Array) -> Array:
    """With the limit in place of a value that differs from it only by single precision.

    0.3 stored as a float32 is 0.30000001, and is at a limit of 0.3 all the same.
    """
    with np.errstate(over="ignore"):
        same = (values == limits.astype(np.float32)) | (values.astype(np.float32) == limits)
    return np.where(same, limits, values)


def merge_sides(sides: Sides, values: Array, starts: NDArray[np.bool_], rule: str) -> Sides:
    """The sides of `merge_rows(values, starts, rule)`.

    A mean, median or sum is censored if all its cells are, on one side. Otherwise it counts as
    measured, with the limits as values.
    """
    cells = np.where(np.isnan(values), np.nan, sides)
    merged = merge_rows(cells, starts, "mean" if rule in ("median", "sum") else rule)
    return np.trunc(np.nan_to_num(merged)).astype(np.int8)


def marked(values: pd.DataFrame, sides: Sides) -> pd.DataFrame:
    """The table with its censored cells as text, such as "<0.5"."""
    for g in np.flatnonzero(sides.any(axis=0)):
        cells = zip(values.iloc[:, g].tolist(), sides[:, g], strict=True)
        texts = [f"{'<' if side < 0 else '>'}{x!r}" if side else x for x, side in cells]
        values.isetitem(int(g), np.array(texts, dtype=object))
    return values


def learn_limits(study: "Study", lower: Any, upper: Any) -> Step:
    """The step of `Study.censor`. A biomarker with no limit on one side has NaN there."""
    if lower is None and upper is None:
        raise Dfa4silError("censor needs a limit, as in censor(lower={'IL6': 1.2}).")
    low, at = _limits(study, lower, "lower")
    high = _limits(study, upper, "upper")[0]
    if (crossed := np.flatnonzero(low >= high)).size:
        g = crossed[0]
        raise Dfa4silError(
            f"The lower limit of {quote(study.biomarkers[g])}, {low[g]:g}, is not below its upper "
            f"limit, {high[g]:g}. Swap or correct them."
        )
    chosen = np.flatnonzero(~np.isnan(low) | ~np.isnan(high))
    names = tuple(study.biomarkers[g] for g in chosen)
    label = f"censor({', '.join(names)})" if 0 < len(names) <= 3 else "censor"
    arrays = {"lower": low[chosen], "upper": high[chosen], "inclusive": at[chosen].astype(float)}
    return Step("censor", label, names, arrays=arrays)


def _limits(study: "Study", given: Any, side: str) -> tuple[Array, NDArray[np.bool_]]:
    """Each biomarker's limit, and whether a value at the limit is censored."""
    limits, inclusive = np.full(study.n_biomarkers, np.nan), np.ones(study.n_biomarkers, bool)
    if given is None:
        return limits, inclusive
    pairs = given.items() if isinstance(given, Mapping | pd.Series) else [(None, given)]
    for name, limit in pairs:
        columns = study._columns(name)
        if isinstance(limit, str) and (limit, side) == ("zeros", "lower"):
            block = study.values[:, columns]
            least = np.where(block > 0, block, np.inf).min(axis=0)
            if (block < 0).any():
                row, j = np.argwhere(block < 0)[0]
                raise Dfa4silError(
                    f"lower='zeros' is for amounts, but {place(study, row, columns[j])} is "
                    f"{block[row, j]:g}. Censor before you take logs, or give the limits."
                )
            limits[columns], inclusive[columns] = (
                np.where(least < np.inf, least, 0.0),
                least == np.inf,
            )
        elif isinstance(limit, Real) and not isinstance(limit, bool) and not np.isinf(float(limit)):
            limits[columns], inclusive[columns] = float(limit), True
        else:
            raise Dfa4silError(
                f"{side}= takes a finite number, or a dict of them by biomarker or view"
                f"{', or ' + repr('zeros') if side == 'lower' else ''}; not {limit!r}."
            )
    return limits, inclusive


def apply_limits(step: Step, study: "Study") -> tuple[Array, Sides]:
    """The values and sides of `study` after a step of `censor`."""
    values, sides = study.values.copy(), study.censored.copy()
    here, there = step.columns(study)
    low, high, inclusive = (step.arrays[key][there] for key in ("lower", "upper", "inclusive"))
    block, side = snapped(snapped(values[:, here], low), high), sides[:, here]
    below, above = (block < low) | ((block == low) & (inclusive > 0)), block >= high
    # "Above 2" with a lower limit of 5 may be on either side of that limit.
    if (clash := (below & (side == ABOVE)) | (above & (side == BELOW))).any():
        row, j = np.argwhere(clash)[0]
        was, limit = ("above", low[j]) if below[row, j] else ("below", high[j])
        raise Dfa4silError(
            f"{place(study, row, here[j])} is known only to be {was} {block[row, j]:g}, which "
            f"contradicts the new limit of {limit:g}. Check the limit, and its unit."
        )
    values[:, here] = np.where(below, low, np.where(above, high, block))
    sides[:, here] = np.where(below, BELOW, np.where(above, ABOVE, side))
    return values, sides


def wholly_censored(study: "Study") -> list[str]:
    """The biomarkers that have limits and no measured value."""
    if not study.is_censored:
        return []
    measured = (~np.isnan(study.values) & (study.censored == 0)).any(axis=0)
    return [study.biomarkers[g] for g in np.flatnonzero(study.censored.any(axis=0) & ~measured)]


def censoring_notes(study: "Study") -> list[str]:
    """What a user should know of the limits: those that leave no value, or that values defy."""
    notes = []
    if names := wholly_censored(study):
        notes.append(
            f"Every value of {listing(names)} is censored. Check the limit's unit, or leave "
            f"{'it' if len(names) == 1 else 'them'} out with drop_rare_biomarkers or select."
        )
    for side, word in ((BELOW, "below"), (ABOVE, "above")) if study.is_censored else ():
        # Limits may differ by plate, so only a value beyond all of them is suspect.
        signed = study.values * side
        furthest = np.where(study.censored == side, signed, -np.inf).max(axis=0)
        beyond = (study.censored == 0) & (signed > furthest) & (furthest > -np.inf)
        if beyond.any():
            row, g = np.argwhere(beyond)[0]
            notes.append(
                f"{place(study, row, g)} is {study.values[row, g]:g}, though other cells say only "
                f"that they are {word} {side * furthest[g]:g} "
                f"({count(int(beyond.sum()), 'such value')} in all). Such values count as "
                "measured; use censor to censor them too."
            )
    return notes
