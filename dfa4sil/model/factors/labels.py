"""Signed permutations of the factors."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Alignment, Array, Integers, Parameters

Match = Callable[[Array, Array], tuple[Integers, Array]]


def match(loadings: Array, reference: Array) -> tuple[Integers, Array]:
    """(order, sign) that bring `loadings[:, order] * sign` nearest to `reference`."""
    agreement = reference.T @ loadings
    # A tie, as between two empty factors, keeps the labels as they are.
    rows, order = linear_sum_assignment(
        np.abs(agreement) + 1e-9 * np.eye(*agreement.shape), maximize=True
    )
    return order, np.where(agreement[rows, order] < 0, -1.0, 1.0)


def unit_columns(loadings: Array) -> Array:
    """(..., p, k) with each factor scaled to length 1, and an empty one left empty."""
    return loadings / np.maximum(np.linalg.norm(loadings, axis=-2, keepdims=True), 1e-12)


def congruence(loadings: Array, reference: Array) -> Array:
    """The cosine of each factor of `reference` with its partner in `loadings`, (k,)."""
    loadings, reference = unit_columns(loadings), unit_columns(reference)
    order, sign = match(loadings, reference)
    return (loadings[:, order] * sign * reference).sum(axis=0)


def align(alignment: Alignment, loadings: np.ndarray, reference: Array) -> tuple[Integers, Array]:
    """The plugin's (order, sign) for (draws, p, k), checked."""
    order, sign = map(np.asarray, alignment.align(loadings, reference))
    shape = (len(loadings), reference.shape[1])
    if not (
        order.shape == sign.shape == shape
        and (np.sort(order, axis=1) == np.arange(shape[1])).all()
        and (np.abs(sign) == 1).all()
    ):
        raise Dfa4silError(
            f"The alignment {alignment.name!r} must return a permutation of 0..k−1 and signs of "
            f"±1 for each draw, both of shape {shape}."
        )
    return order.astype(np.int64), sign.astype(np.float64)


def relabel_prior(parameters: Parameters, order: Integers) -> Parameters:
    """Permute those of a prior's parameters whose last axis is the factor."""
    return {
        name: np.ascontiguousarray(value[..., order])
        if np.shape(value)[-1:] == (len(order),)
        else value
        for name, value in parameters.items()
    }
