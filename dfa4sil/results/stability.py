"""How well each factor would come back in a new cohort, from refits on halves of this one."""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from dfa4sil.interfaces import Array
from dfa4sil.model.factors.labels import match, unit_columns
from dfa4sil.results.naming import numbered

STABLE = 0.9


def at_full_size(congruence: Array) -> Array:
    """From two halves' congruence, that of two wholes, with half the noise (Spearman–Brown)."""
    congruence = np.clip(congruence, 0.0, 1.0)
    return 2 * congruence / (1 + congruence)


def _by_split(between: Array, with_whole: Array) -> Array:
    """The congruence to expect, from cosines between the halves and with the whole.

    Those are (splits, ...) and (splits, 2, ...). Halves that agree on something other than the
    whole's factor say nothing for it, so the lesser of the two counts.
    """
    return at_full_size(np.minimum(between, with_whole.mean(axis=1)))


def expected_congruence(loadings: Array, halves: Array) -> Array:
    """Of each factor of (p, k), from the halves', (splits, 2, p, k), in labels of their own."""
    whole, parts = unit_columns(loadings), unit_columns(halves)
    for place in np.ndindex(parts.shape[:2]):
        order, sign = match(parts[place], whole)
        parts[place] = parts[place][:, order] * sign
    return _by_split(parts.prod(axis=1).sum(axis=1), (parts * whole).sum(axis=2)).mean(axis=0)


def stability(loadings: Array, refits: Array, selected: bool = False) -> xr.Dataset:
    """From standardised loadings, (p, k), and the halves', aligned to them, (splits, 2, p, k).

    Factors that were `selected` for recurring in these same subjects must clear the line with
    their whole interval, as those just above it are there partly by luck.
    """
    whole, parts, k = unit_columns(loadings), unit_columns(refits), loadings.shape[1]
    splits = _by_split(parts.prod(axis=1).sum(axis=1), (parts * whole).sum(axis=2))
    congruence = splits.mean(axis=0)
    # Student's interval for that mean, within which other random halves would put it.
    reach = stdtrit(len(splits) - 1, 0.975) * splits.std(axis=0, ddof=1) / np.sqrt(len(splits))
    lower, upper = np.maximum(congruence - reach, 0), np.minimum(congruence + reach, 1)
    stable = (lower if selected else congruence) >= STABLE
    space, shared = np.zeros(k, dtype=np.int64), np.full(k, np.nan)
    for number, (group, value) in enumerate(_stable_spaces(whole, parts, ~stable), 1):
        space[group], shared[group] = number, value
    found = {"congruence": congruence, "stable": stable}
    found |= {"lower": lower, "upper": upper, "borderline": (lower < STABLE) & (upper >= STABLE)}
    found |= {"space": space, "space_congruence": shared}
    variables = {name: ("factor", values) for name, values in found.items()}
    return xr.Dataset(variables, {"factor": np.arange(1, k + 1)}, {"threshold": STABLE})


def _space_congruence(whole: Array, parts: Array) -> float:
    """As for one factor, with the cosine of the widest angle between two spans."""

    def basis(loadings: Array) -> Array:
        vectors, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
        return np.where((sizes > 1e-6)[..., None, :], vectors, 0.0)

    def cosine(a: Array, b: Array) -> Array:
        return np.linalg.svd(a.mT @ b, compute_uv=False)[..., -1].astype(float)

    whole, parts = basis(whole), basis(parts)
    return float(_by_split(cosine(parts[:, 0], parts[:, 1]), cosine(parts, whole)).mean())


def _stable_spaces(
    whole: Array, parts: Array, unstable: np.ndarray
) -> list[tuple[list[int], float]]:
    """Join the unstable factors that refits mix most, until they span a stable space."""
    mixing = np.mean((np.linalg.pinv(whole) @ parts) ** 2, axis=(0, 1))
    mixing, found = mixing + mixing.T, []
    groups = [[int(a)] for a in np.flatnonzero(unstable)]
    while len(groups) > 1:
        one, other = max(combinations(groups, 2), key=lambda pair: mixing[np.ix_(*pair)].mean())
        groups, joined = [g for g in groups if g not in (one, other)], sorted(one + other)
        if (value := _space_congruence(whole[:, joined], parts[..., joined])) >= STABLE:
            found.append((joined, value))
        else:
            groups.append(joined)
    return sorted(found)


def verdicts(found: xr.Dataset) -> np.ndarray:
    """ "stable", "borderline" or "unstable" for each factor. Older files know of no borderline."""
    words = np.where(found["stable"], "stable", "unstable")
    return np.where(found.get("borderline", False), "borderline", words)


def findings(found: xr.Dataset) -> list[str]:
    """The verdict by factor, as sentences."""
    factors, words = found["factor"].to_numpy(), verdicts(found)

    def these(which: np.ndarray, noun: str = "") -> str:
        return f"{numbered(factors[which], noun)} {'is' if which.sum() == 1 else 'are'}"

    stable, near, rest = (words == word for word in ("stable", "borderline", "unstable"))
    if rest.all():
        sentences = ["No factor is stable: none can be expected to come back in a new cohort."]
    else:
        parts = [f"{these(stable, 'Factor')} stable"] * bool(stable.any())
        parts += [f"{these(near, '' if parts else 'Factor')} borderline"] * bool(near.any())
        parts += [f"{these(rest)} not{' stable' * bool(near.any())}"] * bool(rest.any())
        sentences = ["; ".join(parts) + "."]
    for space in dict.fromkeys(number for number in found["space"].to_numpy() if number):
        sentences.append(
            f"{numbered(factors[found['space'].to_numpy() == space], 'Factor')} span a stable "
            "space together: a new cohort would show the same patterns, mixed in another way."
        )
    return sentences
