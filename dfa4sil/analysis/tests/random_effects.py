"""Two variances that each response's regression learns for itself, as a mixed model would.

Values are (responses, visits) and designs (responses, visits, m). Both are whitened by the fit's
covariance, and the design's first column was the ones.
"""

import numpy as np
from scipy import sparse

from dfa4sil.analysis.tests.regression import Regression
from dfa4sil.interfaces import Array, Integers

# The least share of the variance of a unit's mean that covariates are taken to leave.
_LEAST_LEFT = 0.1
# The most that a course which is shrunk away may bias an estimate, in its standard errors.
_MOST_BIAS = 0.25


def _unit_sums(table: Array, design: Array, units: Integers) -> Array:
    """Zᵀ·table, (responses, units, columns), where Z has the whitened ones of each unit."""
    members = sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    return np.array([members @ one for one in design[..., :1] * table])


def _information(regression: Regression) -> tuple[Array, Array]:
    """Twice REML's, on (a, b) in the covariance a·I + b·ZZᵀ, (responses, 2, 2); and diag(ZᵀZ)."""
    design, basis = regression.design, regression.basis
    sizes, sums = (_unit_sums(x, design, regression.clusters) for x in (design[..., :1], basis))
    sizes, absorbed = sizes[..., 0], (sums**2).sum(axis=2)
    both = (sizes - absorbed).sum(axis=1)
    own = (sizes * (sizes - 2 * absorbed)).sum(axis=1) + ((sums.mT @ sums) ** 2).sum(axis=(1, 2))
    return np.moveaxis(np.array([[regression.left, both], [both, own]]), -1, 0), sizes


def with_own_intercepts(regression: Regression, held: np.ndarray) -> tuple[Array, Array]:
    """The values and the design, whitened again for the intercepts' variance given the covariates.

    The fit saw no covariates, so its covariance holds all that they explain, and no cluster's
    effect. One scoring step of REML from there mends both (Rao's MINQUE). The responses that are
    `held` stay as they are.
    """
    design, units, residuals = regression.design, regression.clusters, regression.residuals
    information, sizes = _information(regression)
    squares = np.c_[
        (residuals**2).sum(axis=1),
        (_unit_sums(residuals[..., None], design, units) ** 2).sum(axis=(1, 2)),
    ]
    # The fit counts as two more units, which decides the matter if each has only one visit.
    information[:, 1, 1] += 2 * (sizes**2).mean(axis=1)
    a, b = (np.linalg.pinv(information, hermitian=True) @ squares[..., None]).transpose(1, 0, 2)
    sizes = np.maximum(sizes, 1e-100)
    change = b / np.maximum(a, 0.1 * squares[:, :1] / len(units) + 1e-100)
    change = np.maximum(change, (_LEAST_LEFT - 1) / sizes.max(axis=1, keepdims=True))
    taken = (1 - (1 + change * sizes) ** -0.5) / sizes * ~held[:, None]
    table = np.dstack([regression.values, design])
    table -= design[..., :1] * (taken[..., None] * _unit_sums(table, design, units))[:, units]
    return table[..., 0], table[..., 1:]


def model_freedom(regression: Regression, contrasts: list[Array]) -> list[Array]:
    """Satterthwaite's degrees of freedom of a mixed model's variance, for each set of contrasts.

    They are about the number of units for a difference between them, and that of the visits for a
    change within them. A set is (..., m, estimates), and its result (responses, estimates).
    """
    inverse = np.linalg.pinv(_information(regression)[0], 1e-9, hermitian=True)
    sums, found = _unit_sums(regression.design, regression.design, regression.clusters), []
    for one in contrasts:
        solved = np.linalg.solve(regression.information, one)
        between = ((sums @ solved) ** 2).sum(axis=1) / (one * solved).sum(axis=1)
        slopes = np.stack([np.ones_like(between), between], axis=-1)
        found.append(1 / (((slopes @ inverse) * slopes).sum(axis=-1) + 1e-300))
    return found


def shrunken_course(regression: Regression, curve: list[int], tested: list[int]) -> Array:
    """The root of a prior that shrinks the `curve`'s coefficients, (responses, curve, m).

    To adjust for a course that is not there costs power, so one with the F statistic F is kept
    in the share 1 − 1/(F + g), as by James and Stein. A course of q coefficients then biases a
    term whose canonical correlation with it is ρ by at most ρ·√(q/(1 + g))/2 standard errors. So g
    grows with ρ, and a term that follows time closely is adjusted for all of it.
    """
    covariance, q = np.linalg.inv(regression.information), len(curve)
    course, terms = (
        np.linalg.inv(np.linalg.cholesky(covariance[:, js][:, :, js])) for js in (curve, tested)
    )
    scores = course @ covariance[:, curve] @ regression.design.mT @ regression.values[..., None]
    f = (scores**2).mean(axis=(1, 2)) / (regression.scale**2 + 1e-100)
    rho = np.linalg.norm(course @ covariance[:, curve][:, :, tested] @ terms.mT, 2, axis=(1, 2))
    variance = np.maximum(f - 1, 1e-4) + np.maximum(q * (rho / (2 * _MOST_BIAS)) ** 2 - 1, 0.0)
    root = np.zeros((len(course), q, covariance.shape[1]))
    root[..., curve] = course / np.sqrt(variance)[:, None, None]
    return root
