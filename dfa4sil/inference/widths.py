"""How wide the cliques of a fit's long series are.

Narrow cliques let a subject's level drift a little. That shows in the factors' correlations, most
of all where few subjects leave those loosely determined. Such studies are cheap, so a fit takes
the widest cliques that keep an iteration short, and whole series if it can.
"""

import numpy as np

from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.cliques import WIDTHS, Width

# In the units of `iteration_work`.
_AFFORDABLE = 6e8


def iteration_work(squares: float, cubes: float, p: int, k: int) -> tuple[float, float]:
    """Roughly the nanoseconds for the factors and the residuals, from sums over the cliques."""
    return 0.6 * cubes * k**3 + 60 * squares * k * k, p * (cubes + (60 + k * k / 4) * squares)


def powers(sizes: Integers, width: Width | None, power: int) -> Array:
    return sizes.astype(np.float64) ** power if width is None else width.powers(sizes, power)


def width_for(sizes: Integers, p: int, k: int) -> Width | None:
    """For series of these sizes, or None if all can be whole."""
    for width in (None, *WIDTHS):
        squares, cubes = (powers(sizes, width, power).sum() for power in (2, 3))
        if sum(iteration_work(squares, cubes, p, k)) <= _AFFORDABLE:
            break
    return width if width and sizes.max() > width.whole else None
