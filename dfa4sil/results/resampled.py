"""The refits on halves of the subjects as part of a Fit, and the intervals that they widen."""

from typing import Any

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.factors.labels import unit_columns
from dfa4sil.model.outcome import Outcome, Refits
from dfa4sil.model.specification import Specification
from dfa4sil.results.draws import relabel_matrices

_REFIT = ("split", "half")
_AXES = {
    "kernel": ("parameter",),
    "mean": ("column", "sampled_factor"),
    "effects": ("effect", "biomarker"),
    "settled": (),
}


def resampling_group(
    refits: Refits, reference: Array, spec: Specification, outcome: Outcome
) -> dict[str, Any]:
    """The refits, aligned to these standardised loadings. It is laid out as the draws are."""
    values, (p, k) = dict(refits.values), reference.shape
    loadings, shape = values.pop("loadings").reshape(-1, p, k), refits.members.shape[:2]
    # By cosines, so that a weak factor finds its partner as surely as a strong one.
    pairs = [outcome.roles.match(unit_columns(one), unit_columns(reference)) for one in loadings]
    order, sign = map(np.array, zip(*pairs, strict=True))
    loadings = np.take_along_axis(loadings, order[:, None], axis=2) * sign[:, None]
    native = np.array([outcome.covariance.at_lag(v, 0.0) for v in np.concatenate(values["kernel"])])
    aligned = {
        "loadings": (("biomarker", "factor"), loadings * spec.units.spread[:, None]),
        "cross_correlation": (("factor", "other_factor"), relabel_matrices(native, order, sign)),
        "order": (("factor",), order),
        "sign": (("factor",), sign),
    }
    variables = {
        name: ((*_REFIT, *dims), value.reshape(*shape, *value.shape[1:]))
        for name, (dims, value) in aligned.items()
    }
    variables |= {
        name: ((*_REFIT, *_AXES.get(name, ("biomarker",))), value) for name, value in values.items()
    }
    return variables | {"members": ((*_REFIT, "subject"), refits.members)}


def scatter(estimate: Array, values: Array) -> tuple[Array, Array]:
    """The standard error of `estimate` and its degrees of freedom, from its (refits, ...) values.

    Refits 2i and 2i + 1 are complementary halves, and half their difference errs as the whole
    does. Their mean departs from the whole where the estimator bends, which at half the size it
    does twice as much, so half of that counts too. A value is NaN where a half cannot give it.
    """
    first, second = values[::2], values[1::2]
    squares = ((first - second) / 2) ** 2 + (((first + second) / 2 - estimate) / 2) ** 2
    splits = np.maximum(np.isfinite(squares).sum(axis=0), 1)
    return np.sqrt(np.nansum(squares, axis=0) / splits), splits.astype(float)


def widened(bounds: Array, values: Array, level: float) -> Array:
    """(estimate, lower, upper), reaching as far as the refits' scatter or as `bounds` do.

    `bounds` has those three rows, or only the estimate. `values` is (refits, ...).
    """
    from scipy.special import stdtrit  # slow to import

    error, freedom = scatter(bounds[0], values)
    distinct, which = np.unique(freedom, return_inverse=True)
    reach = error * stdtrit(distinct, (1 + level) / 2)[which].reshape(error.shape)
    lower, upper = (
        np.fmin(bounds[0] - reach, bounds.min(0)),
        np.fmax(bounds[0] + reach, bounds.max(0)),
    )
    return np.array([bounds[0], lower, upper])


def sure_of_sign(estimate: Array, values: Array) -> Array:
    """The probability that the sign of `estimate` is right, less that of its being wrong."""
    from scipy.special import stdtr  # slow to import

    error, freedom = scatter(estimate, values)
    return 2 * stdtr(freedom, np.abs(estimate) / np.maximum(error, 1e-300)) - 1
