"""Factors that would replicate, and yet are made by the assay or by the model's linearity."""

from itertools import combinations

import numpy as np

from dfa4sil.interfaces import Array
from dfa4sil.model.loadings.near_copies import correlations
from dfa4sil.model.loadings.scores import scores_of
from dfa4sil.model.specification import Specification
from dfa4sil.results.doubts import Doubt

# A biomarker's noise, over the median among those that share its factor.
_NOISELESS = 0.05
# A factor with this share of its squared loadings on biomarkers that correlate so with its
# leading one is those biomarkers, unless they are most of the study's or very many.
_SHARE, _ALIKE, _FEW = 0.6, 0.9, 6
# Of what a line leaves of one factor, the share that a curve in the other explains.
_CURVED = 0.25
# A sample of the visits tells both well enough.
_MOST_VISITS = 5000


def artefacts(
    loadings: Array, noise: Array, included: np.ndarray, spec: Specification
) -> list[Doubt]:
    """From standardised loadings and noise variances."""
    values = spec.guesses()[:: 1 + spec.study.n_visits // _MOST_VISITS]
    copies = _near_copies(loadings, noise, included, values, spec.study.biomarkers)
    return copies + _curved(loadings, values, spec.study.n_subjects)


def _near_copies(
    loadings: Array, noise: Array, included: np.ndarray, values: Array, names: tuple[str, ...]
) -> list[Doubt]:
    """Tests computed from one another leave no noise, and so outweigh all the others."""
    squares, factors, named = loadings**2, [], np.zeros(len(names), dtype=bool)
    leaders = np.abs(correlations(values[:, squares.argmax(axis=0)], values))
    for a in np.flatnonzero(included.any(axis=0)):
        members, alike = included[:, a], leaders[a] > _ALIKE
        copies = members & (squares.argmax(axis=1) == a)
        copies &= noise < _NOISELESS * np.median(noise[members])
        few = alike.sum() <= min(_FEW, len(names) / 4)
        if few and squares[alike, a].sum() > _SHARE * squares[:, a].sum():
            copies |= alike
        if copies.sum() > 1:
            factors.append(a + 1)
            named |= copies
    if not factors:
        return []
    advice = "Keep one of each such group; analysis.redundant_biomarkers lists them."
    figures = {"biomarkers": [names[g] for g in np.flatnonzero(named)]}
    return [Doubt("near_copies", factors, figures, advice)]


def _curved(loadings: Array, values: Array, subjects: int) -> list[Doubt]:
    """Assays that saturate at different levels split one process into an early and a late part."""
    seen = ~np.isnan(values)
    scores = scores_of(np.nan_to_num(values), seen, loadings)
    # A visit with few of a factor's biomarkers says little of it.
    sighted = seen @ loadings**2 > 0.5 * (loadings**2).sum(axis=0)
    advice = (
        "Read them as one process. If assays saturate, give their limits to study.censor; if "
        "values are skewed, transform them."
    )
    shares = {
        (a + 1, b + 1): curvature(scores[sighted[:, a] & sighted[:, b]][:, [a, b]])
        for a, b in combinations(range(loadings.shape[1]), 2)
    }
    doubts: list[Doubt] = []
    for pair in sorted(shares, key=lambda pair: -shares[pair]):
        new = set(pair) - {a for doubt in doubts for a in doubt.factors}
        # The second term allows for chance, with each subject as one observation.
        if new and shares[pair] > _CURVED + 5 / subjects:
            doubts.append(Doubt("curved", pair, {"share": shares[pair]}, advice))
    return doubts


def curvature(pair: Array) -> float:
    """How far two columns lie along a curve: the partial R² of a quadratic, in the best direction.

    A few far points make no curve, so the outer 2% on each side are left out.
    """
    if len(pair) < 30:
        return 0.0
    low, high = np.quantile(pair, [0.02, 0.98], axis=0)
    pair = pair[((pair >= low) & (pair <= high)).all(axis=1)]
    x, y = ((pair - pair.mean(axis=0)) / (pair.std(axis=0) + 1e-12)).T
    best = 0.0
    for along, across in ((x, y), (y, x), (x + y, x - y), (x - y, x + y)):
        terms = np.linalg.qr(np.vander(along, 3, increasing=True))[0].T @ across
        best = max(best, terms[2] ** 2 / (across @ across - terms[:2] @ terms[:2] + 1e-9))
    return float(best)
