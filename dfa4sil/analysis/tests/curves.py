"""Curves in time, as columns of a regression. A coefficient is the curve's value at its knot."""

import numpy as np

from dfa4sil.interfaces import Array

_MOST_KNOTS, _VISITS_A_KNOT = 40, 10


def place_knots(times: Array, size: int, most: int) -> Array:
    """Up to `most` times of a schedule that nine visits in ten keep, or else `size` quantiles."""
    distinct, counts = np.unique(times, return_counts=True)
    chosen = np.flatnonzero(counts >= counts.max() / 4)
    if len(chosen) > most or counts[chosen].sum() < 0.9 * len(times):
        # The root keeps a time that everyone shares, such as baseline, from taking most knots.
        mass = np.cumsum(np.sqrt(counts)) - np.sqrt(counts) / 2
        # Knots between whole days would be told apart only by noise, so each goes to a visit.
        chosen = np.abs(mass - np.linspace(mass[0], mass[-1], size)[:, None]).argmin(axis=1)
    return distinct[np.unique([0, *chosen, len(distinct) - 1])]


def broken_line(knots: Array, times: Array) -> Array:
    """From values at the knots to values at these times, (times, knots)."""
    return np.stack([np.interp(times, knots, row) for row in np.eye(len(knots))], axis=-1)


def natural_spline(values: Array, size: int, most: int) -> dict[str, Array]:
    """A natural cubic spline's centred columns, by knot: each is the change from the first knot."""
    from scipy.interpolate import CubicSpline  # slow to import

    knots = place_knots(values, size, most)
    columns = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(values)[:, 1:]
    names = next(
        names
        for digits in range(4, 18)
        if len(set(names := [f"{knot:.{digits}g}" for knot in knots[1:]])) == len(names)
    )
    return dict(zip(names, (columns - columns.mean(axis=0)).T, strict=True))


def fine_course(times: Array, smooth: Array) -> Array:
    """Columns for whatever course the `smooth` ones cannot follow, such as an acute peak.

    They are orthogonal to those and to each other, and as long as a typical knot's column.
    """
    size = int(np.clip(len(times) // _VISITS_A_KNOT, 2, _MOST_KNOTS))
    knots = np.unique(times)
    hats = broken_line(
        knots if len(knots) <= size else place_knots(times, size, _MOST_KNOTS), times
    )
    smooth = np.c_[np.ones(len(times)), smooth]
    axes, sizes, _ = np.linalg.svd(hats - smooth @ np.linalg.lstsq(smooth, hats)[0], False)
    # The largest are those that the smooth columns leave alone.
    return axes[:, : max(len(sizes) - smooth.shape[1], 0)] * np.sqrt(len(times) / len(sizes))
