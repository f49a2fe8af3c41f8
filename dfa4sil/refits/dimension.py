"""The number of factors, from factor analyses of halves of the subjects.

Each factor must help to predict the other half. In a simulation that settles it: the gain ends
abruptly. In real omics it goes on for dozens of factors, most of which do not come back. So among
those numbers the one is taken that gives the most factors that the two halves agree on.
"""

from functools import partial

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import budget
from dfa4sil.interfaces import Array
from dfa4sil.model.factors.labels import congruence
from dfa4sil.model.halves import halves
from dfa4sil.model.ragged import Ragged
from dfa4sil.model.specification import Specification
from dfa4sil.refits.halves import FEWEST_SUBJECTS, check_clusters
from dfa4sil.refits.route import Runner
from dfa4sil.results.stability import STABLE, at_full_size
from dfa4sil.stages import Plan
from dfa4sil.start.factor_analysis import Level, fit_levels, levels_of

MOST_CHOSEN = 15
# Fewer splits leave the choice to chance. A large study's halves differ less, and cost more.
_SPLITS, _SPLITS_IF_LARGE, _LARGE = 6, 3, 2000
# In log-likelihood. Noise alone gains a little now and then, when there are few biomarkers.
_LEAST_GAIN = 3.0
# With fewer biomarkers for each factor, the rotation is hardly identified, and one faint factor
# more unsettles all the others. There a factor must add this share to the gain so far.
_BIOMARKERS_EACH, _LEAST_SHARE = 3, 0.05
# What a factor costs, in factors that come back.
_COST = 0.25
# The search ends this far beyond the best number so far.
_PATIENCE = 4
# If the gain ends within this many of the best number, the rest are real but faint, and are kept.
_NEAR = 2
_SOFTNESS = 0.02
# Else one wild value, or a biomarker that is constant in one half, would decide the likelihood.
_POOLING, _WILD = 0.5, 4.0
_LIGHT_POOLING = 0.1


@attrs.frozen(eq=False)
class Dimension:
    """The choice, and the curves behind it.

    Attributes:
        k: 0 if the biomarkers share nothing.
        gains: What each further factor added to the other half's log-likelihood.
        agreed: With so many factors, about how many of them come back.
    """

    k: int
    gains: list[float]
    agreed: list[float]

    def starting(self, plan: Plan) -> Plan:
        """The plan with any `warm` and `half_start` that the search offers. This one has none."""
        return plan

    def curves(self) -> xr.Dataset:
        by_k = {"held_out_gain": self.gains, "replicating": self.agreed}
        variables = {name: ("n_factors", values) for name, values in by_k.items()}
        tried = {"n_factors": np.arange(1, len(self.gains) + 1)}
        return xr.Dataset({**variables, "chosen": self.k}, tried)


def choose_dimension(spec: Specification, runner: Runner) -> Dimension:
    """It depends on no seed. The checkpoint keeps each number that is tried, and the result."""
    return Dimension(**runner.once("k", lambda: attrs.asdict(_search(spec, runner))))


def _search(spec: Specification, runner: Runner) -> Dimension:
    study = spec.study
    if study.n_subjects < FEWEST_SUBJECTS:
        raise Dfa4silError(
            f"Choosing the number of factors compares halves of the study, and needs "
            f"{FEWEST_SUBJECTS} subjects; it has {study.n_subjects}. Give n_factors."
        )
    clusters = runner.settings.clusters_of(study)
    check_clusters(clusters, "Choosing the number of factors", "Give n_factors")
    splits = _SPLITS_IF_LARGE if study.n_subjects > _LARGE else _SPLITS
    members = halves(np.diff(study.offsets), splits, np.random.default_rng(0), clusters)
    pairs = [[_levels(spec.subset(half)) for half in pair] for pair in members]
    p, visits = study.n_biomarkers, int((members @ np.diff(study.offsets)).min())
    # Ledermann's bound: more factors have more parameters than the correlations that they explain.
    identified = int((2 * p + 1 - np.sqrt(8 * p + 1)) / 2)
    longest = budget.MOST_VISITS_TIMES_FACTORS // np.diff(study.offsets).max()
    most = max(1, min(MOST_CHOSEN, identified, visits - 2, longest))
    roomy = min(most, p // _BIOMARKERS_EACH)

    height, best = np.mean([_trial(pair, 0)[0] for pair in pairs]), 1
    gains: list[float] = []
    agreed: list[float] = []
    for k in range(1, most + 1):
        runner.bar.show("Choosing k: trying", k)
        new, count = runner.once(f"k/{k}", partial(_mean_trial, pairs, k))
        needed = max(_LEAST_GAIN, _LEAST_SHARE * sum(gains) if k > roomy else 0)
        gains.append(new - height)
        agreed.append(count)
        if gains[-1] < needed:
            if k - 1 <= best + _NEAR:
                best = k - 1 and _with_small_factors(pairs, k - 1, min(roomy, k - 1 + _NEAR))
            break
        height, best = new, 1 + int(np.argmax(agreed - _COST * np.arange(k)))
        if k >= best + _PATIENCE:
            break
    return Dimension(best, gains, agreed)


def _with_small_factors(pairs: list[list[tuple[Level, Level]]], k: int, most: int) -> int:
    """Pooled noise hides a factor with few biomarkers, so once the gain has ended, pool less."""
    height = -np.inf
    for tried in range(k, most + 1):
        new = float(np.mean([_trial(pair, tried, _LIGHT_POOLING)[0] for pair in pairs]))
        if new < height + _LEAST_GAIN:
            break
        k, height = tried, new
    return k


def _levels(spec: Specification) -> tuple[Level, Level]:
    ragged = spec.model(1, 0.0).process.ragged
    values = np.where(ragged.observed, ragged.values.clip(-_WILD, _WILD), np.nan)
    return levels_of(Ragged(values, ragged.times, ragged.offsets), spec.weights)


def _mean_trial(pairs: list[list[tuple[Level, Level]]], k: int) -> Array:
    return np.mean([_trial(pair, k) for pair in pairs], axis=0)


def _trial(
    pair: list[tuple[Level, Level]], k: int, pooling: float = _POOLING
) -> tuple[float, float]:
    """Each half's mean log-likelihood under the other's k factors, and how many they agree on."""
    height, rotated = 0.0, []
    for own, other in (pair, pair[::-1]):
        used = [(a, b) for a, b in zip(own, other, strict=True) if a.counts.any()]
        levels = [level for level, _ in used]
        loadings, information = fit_levels(levels, max(k, 1), np.random.default_rng(0), pooling)
        # Biomarkers that are only noise would hide a factor with few.
        size = np.einsum("ga,gab,gb->g", loadings, information, loadings) + 1e-12
        loadings *= bool(k) * np.maximum(1 - ((k + np.sqrt(8 * k)) / size) ** 2, 0.0)[:, None]
        for level, held_out in used:
            level.expect(loadings)
            level.update_noise(loadings, pooling)
            height += held_out.log_likelihood(loadings, level) / 2
        covariance = np.mean([level.covariance for level in levels], axis=0)
        rotated.append(_varimax(loadings @ np.linalg.cholesky(covariance)))
    margins = at_full_size(congruence(*rotated)) - STABLE
    return height, float(np.sum(0.5 + 0.5 * np.tanh(0.5 * margins / _SOFTNESS)))


def _varimax(loadings: Array) -> Array:
    """Kaiser's rotation: cheap and smooth, which is all that a count of factors needs."""
    turn = np.eye(loadings.shape[1])
    for _ in range(100):
        turned, before = loadings @ turn, turn
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * (turned**2).mean(axis=0)))
        turn = left @ right
        if np.abs(turn - before).max() < 1e-3:
            break
    return loadings @ turn
