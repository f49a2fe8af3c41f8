"""What `check_prior` adds for a prior that treats factors differently, or serves only one size."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silWarning
from dfa4sil.interfaces import Array, Prior
from dfa4sil.model.loadings.factor_roles import FactorRoles, prepared
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study import Study
from dfa4sil.testing import _recovery
from dfa4sil.testing._examination import require, require_mean


def named(p: int) -> tuple[str, ...]:
    return tuple(f"biomarker_{g + 1}" for g in range(p))


def size(
    prior: Prior, biomarkers: int | Sequence[str] | None, n_factors: int | None
) -> tuple[tuple[str, ...], int]:
    """The biomarkers to check with, or none if any will do, and k."""
    p, k = 0, max(2, len(prior.factor_names()))
    for field in attrs.fields(type(prior)):
        with suppress(TypeError, ValueError):
            shape = np.array(getattr(prior, field.name), dtype=float).shape
            if field.init and len(shape) == 2 and shape[0] > shape[1] > 1:
                p, k = shape
    k = k if n_factors is None else check_count("n_factors", n_factors, 2)
    if biomarkers is None:
        return named(p or (6 * k if k > 2 else 0)), k
    if isinstance(biomarkers, Integral):
        return named(check_count("biomarkers", biomarkers, 3 * k)), k
    return tuple(biomarkers), k  # type: ignore[arg-type]


def for_study(prior: Prior, biomarkers: tuple[str, ...], k: int) -> Prior:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        prior = prepared(prior, biomarkers, k)
    names = prior.factor_names()
    require(
        all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names),
        f"`factor_names` must give distinct names as text, not {names!r}.",
    )
    return prior


def check_roles(prior: Prior, p: int, k: int) -> FactorRoles:
    """A fit must know every difference between factors that `draw` makes."""
    believed, found = FactorRoles.of(prior, p, k), FactorRoles.of(prior, p, k, trust=False)
    missed = np.equal.outer(*[believed.classes] * 2) & np.not_equal.outer(*[found.classes] * 2)
    a, b = np.argwhere(missed)[0] + 1 if missed.any() else (0, 0)
    require(
        not missed.any(),
        f"`draw` treats factors {a} and {b} differently, but the class promises a "
        "`symmetric_hyperprior` and `mixture` shows no difference. A fit would swap them.",
    )
    return found


def allowed(roles: FactorRoles) -> NDArray[np.bool_]:
    """Which loadings may be large."""
    return (
        ((roles.weight > 0) & (roles.variance > 0.01)) | (roles.favour > 0.5) | roles.exchangeable
    )


def check_each_loading(loadings: Array, weight: Array, variance: Array) -> None:
    """Means over all loadings would pass a `mixture` that has the right pattern in the wrong place.

    All three are (draws, p, k), without data. The first half says where to look in the second.
    """
    present = loadings != 0
    squares = np.minimum(loadings**2 / variance, 50)
    for what, surplus, spread in (
        ("which loadings are present", present - weight, weight * (1 - weight)),
        ("the loadings' sizes", squares - present, 2 * weight),
    ):
        first, second = np.array_split(surplus, 2)
        where = first.mean(axis=0)
        g, a = np.unravel_index(np.abs(where).argmax(), where.shape)
        require_mean(
            (second * where).sum(axis=(1, 2)),
            0.0,
            f"`draw` and `mixture` disagree on {what}, most of all for biomarker {g + 1} on factor "
            f"{a + 1}: the summed squared gap",
            # A rare event may not occur at all, and the series then shows no error of its own.
            float(np.sqrt((where**2 * spread.mean(axis=0)).sum() / len(second))),
        )


def study_for(
    prior: Prior, biomarkers: tuple[str, ...], k: int, rng: np.random.Generator
) -> tuple[Study, Any]:
    """A simulated study and its truth, in a pattern that the prior expects."""
    names = biomarkers or named(len(_recovery.LOADINGS))
    roles = FactorRoles.of(for_study(prior, names, k), len(names), k)
    loadings = _recovery.LOADINGS if roles.exchangeable and not biomarkers else _pattern(roles)
    study, truth = _recovery.small_study(rng, loadings=loadings, n_factors=k)
    renamed = truth.loadings.assign_coords(biomarker=list(names))
    return attrs.evolve(study, biomarkers=names), attrs.evolve(truth, loadings=renamed)


def _pattern(roles: FactorRoles) -> Array:
    """One factor for each biomarker that may have one, as evenly as the prior allows.

    Later factors are stronger, against the order in which a start would find them.
    """
    options = allowed(roles) & ((roles.favour > 0.5) | ~roles.favour.any(axis=0))
    loadings, strengths = np.zeros(options.shape), np.linspace(0.7, 1.0, options.shape[1])
    for g in np.argsort(options.sum(axis=1), kind="stable"):
        if options[g].any():
            a = np.where(options[g], np.count_nonzero(loadings, axis=0), np.inf).argmin()
            loadings[g, a] = strengths[a] * (1.0, 0.9, -0.8, 1.1)[g % 4]
    return loadings
