"""Ready-made random parts of a design: visit times and sparse loadings."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, at_least, positive
from dfa4sil.runtime.arguments import check_count


def numbers(
    label: str,
    value: Any,
    shape: tuple[int, ...] | None = None,
    low: float = -np.inf,
    high: float = np.inf,
) -> Array:
    """`value` as finite floats from `low` to `high`, broadcast to `shape` if that is given."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise Dfa4silError(f"{label} must be numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        raise Dfa4silError(f"{label} must be finite numbers, not {value!r:.80}.")
    if ((array < low) | (array > high)).any():
        bounds = f"{low:g} or more" if high == np.inf else f"from {low:g} to {high:g}"
        raise Dfa4silError(f"{label} must be {bounds}, not {value!r:.80}.")
    if shape is None:
        return array
    if array.ndim and array.shape != shape:
        wanted = f"one number or of shape {shape}" if shape else "one number"
        raise Dfa4silError(f"{label} must be {wanted}, not of shape {array.shape}.")
    return np.broadcast_to(array, shape)


def _counts(counts: Any) -> tuple[int, ...]:
    listed = counts if np.iterable(counts) else [counts]
    return tuple(check_count("RandomVisits(counts=)", count, 1) for count in listed)


@attrs.frozen
class RandomVisits:
    """Each subject has a random number of visits, uniformly spread from 0 to `span`.

    Attributes:
        counts: The possible numbers of visits, such as `range(2, 6)`, or one number.
        span: The last possible time.
        step: Times are distinct multiples of this. By default they are continuous.
        weights: How likely each count is. The default is equally.
    """

    counts: tuple[int, ...] = attrs.field(default=(2, 3, 4, 5), converter=_counts)
    span: float = attrs.field(default=1.0, validator=positive)
    step: float | None = attrs.field(default=None, validator=positive)
    weights: ArrayLike = 1.0

    def __attrs_post_init__(self) -> None:
        if not numbers("RandomVisits(weights=)", self.weights, (len(self.counts),), 0).any():
            raise Dfa4silError("RandomVisits needs at least one count with a positive weight.")
        if self.step is not None and max(self.counts) > self._slots(self.step):
            raise Dfa4silError(
                f"{max(self.counts)} visits do not fit from 0 to {self.span:g} in steps of "
                f"{self.step:g}. Give RandomVisits a longer `span` or a shorter `step`."
            )

    def _slots(self, step: float) -> int:
        return int(self.span / step + 1e-9) + 1

    def __call__(self, rng: np.random.Generator, n_subjects: int) -> list[Array]:
        weights = np.ones(len(self.counts)) * np.asarray(self.weights, dtype=np.float64)
        counts: list[int] = rng.choice(self.counts, n_subjects, p=weights / weights.sum()).tolist()
        if self.step is None:
            return [rng.uniform(0, self.span, count) for count in counts]
        slots = self._slots(self.step)
        grid = np.arange(slots, dtype=np.float64) * self.step
        return [grid[rng.choice(slots, count, replace=False)] for count in counts]


@attrs.frozen(kw_only=True)
class SparseLoadings:
    """Loadings that are N(mean, sd²)·scale with probability π_a, and otherwise 0.

    Attributes:
        share: The expected π_a.
        concentration: If given, π_a ~ Beta(share·c, (1 − share)·c). By default π_a = share.
        mean: The mean of a loading that is present.
        sd: Its standard deviation.
        scale: A multiplier: one number, or one for each factor.
        negative: The probability that a loading's sign is turned.
        least: A factor with fewer biomarkers than this is given more, at random.
    """

    share: float = attrs.field(default=0.2, validator=positive)
    concentration: float | None = attrs.field(default=None, validator=positive)
    mean: float = 1.0
    sd: float = 0.25
    scale: ArrayLike = 1.0
    negative: float = 0.0
    least: int = attrs.field(default=3, validator=at_least(0))

    def __attrs_post_init__(self) -> None:
        numbers("SparseLoadings(share=)", self.share, (), 0, 1)
        numbers("SparseLoadings(negative=)", self.negative, (), 0, 1)
        numbers("SparseLoadings(mean=)", self.mean, ())
        numbers("SparseLoadings(sd=)", self.sd, (), 0)

    def __call__(self, rng: np.random.Generator, n_biomarkers: int, n_factors: int) -> Array:
        shape, rates = (n_biomarkers, n_factors), np.full(n_factors, self.share)
        if self.concentration is not None and self.share < 1:
            rates = rng.beta(rates * self.concentration, (1 - rates) * self.concentration)
        uniforms = rng.random(shape)
        present = (uniforms < rates) | (uniforms.argsort(axis=0).argsort(axis=0) < self.least)
        values = rng.normal(self.mean, self.sd, shape)
        values *= np.where(rng.random(shape) < self.negative, -1, 1)
        values *= numbers("SparseLoadings(scale=)", self.scale, (n_factors,))
        return np.where(present, values, 0.0)
