"""Which factors a study gets where `n_factors` is left out.

The held-out likelihood gives the number of dimensions. If a model with so many is the whole
story, as in a simulation, it is fitted freely. Otherwise the factors are those that recur over
halves of the subjects and over k. The manual's page on the number of factors has the method.
"""

from functools import partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import budget
from dfa4sil.interfaces import Array, Prior
from dfa4sil.model.specification import Specification
from dfa4sil.refits.halves import FEWEST_SUBJECTS, check_clusters
from dfa4sil.refits.rank import HeldOutLikelihood, rank
from dfa4sil.refits.route import Runner
from dfa4sil.results.stability import STABLE, expected_congruence
from dfa4sil.stages import Plan
from dfa4sil.start.consensus.courses import with_courses
from dfa4sil.start.consensus.pool import POOLING, Pool
from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.consensus.search import Recipe, can_anchor, criterion
from dfa4sil.start.consensus.selection import RECURS, recurring
from dfa4sil.start.factor_analysis import factor_analysis
from dfa4sil.start.rotation import search_rotations
from dfa4sil.start.smooth_rotation import has_zeros, smooth_rotations

MOST_CHOSEN = 15
# How far the search looks beyond the best number so far.
_SPARE = 2


@attrs.frozen(eq=False)
class Dimension:
    """The choice, and the evidence behind it.

    Attributes:
        k: 0 if the biomarkers share nothing.
        gains: What each further factor added to the other half's log-likelihood.
        path, congruence: The standardised loadings, (p, ·), of the factors at k = 1, 2, … in
            turn, and the congruence to expect of each in a new cohort.
        anchor, recipe: The loadings to keep to, and the fields of their `Recipe`, if any.
    """

    k: int
    gains: list[float]
    path: Array
    congruence: Array
    anchor: Array | None = None
    recipe: list[int] | None = None

    def starting(self, plan: Plan) -> Plan:
        if self.recipe is None or not can_anchor(plan.spec):
            return plan
        return attrs.evolve(
            plan,
            spec=attrs.evolve(plan.spec, anchor=self.anchor),
            settings=plan.settings.replace(consensus=Recipe(*self.recipe)),
        )

    def curves(self) -> xr.Dataset:
        """The `choice_of_k` group of a fit."""
        tried = np.arange(1, len(self.gains) + 1)
        sizes = np.repeat(tried, tried)[: len(self.congruence)]
        stable = np.bincount(sizes - 1, self.congruence >= STABLE, len(tried))
        variables = {
            "held_out_gain": ("n_factors", self.gains),
            "replicating": ("n_factors", np.where(tried <= sizes[-1], stable, np.nan)),
            "chosen": self.k,
            "path_n_factors": ("path_factor", sizes),
            "path_congruence": ("path_factor", self.congruence),
            "path_loadings": (("biomarker", "path_factor"), self.path.astype(np.float32)),
        }
        return xr.Dataset(variables, {"n_factors": tried})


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
    sample, prior = Sample.of(spec, clusters), criterion(spec)
    most, held_out = _most(sample), HeldOutLikelihood(sample)
    gains: list[float] = []
    while (k := len(gains) + 1) <= min(most, rank(gains) + _SPARE):
        runner.bar.show("Choosing k: trying", k)
        gains.append(runner.once(f"k/{k}", partial(held_out.gain, k)))

    runner.bar.show("Finding the factors that recur")
    # With fewer than three biomarkers for each factor, single ones pass for factors that recur.
    found, roomy = rank(gains), max(1, sample.n_biomarkers // 3)
    deepest = min(len(gains), roomy)
    pool = Pool.of(sample, deepest, prior)
    congruence = [
        expected_congruence(one[0], one[1:].reshape(-1, 2, *one.shape[1:]))
        for one in pool.solutions
    ]
    loadings, recurrence = recurring(pool)
    kept = min(found, max(1, int(np.count_nonzero(recurrence >= RECURS))))
    # Nothing need be held where a plain analysis is stable, or where the model is simply right.
    plain = max(k for k in range(min(found, deepest) + 1) if (congruence[k - 1] >= STABLE).all() or not k)
    if plain < found < MOST_CHOSEN and _has_zeros(sample, found, prior):
        plain = found
    if free := plain >= kept:
        kept, loadings = plain, pool.solutions[min(plain, deepest) - 1][0].astype(np.float64)
    loadings = with_courses(sample, loadings[:, :kept], pool.noise_sd, min(most, roomy))
    path = sample.for_study(np.hstack([one[0] for one in pool.solutions]))
    evidence: Any = gains, path, np.concatenate(congruence)

    courses = max(loadings.shape[1] - kept, 0)
    # A free factor would leave its course for more variance, or be taken by near-copies.
    copies = 0 < kept <= deepest and sample.n_biomarkers < study.n_biomarkers
    if free and not courses and not copies:
        return Dimension(kept, *evidence)
    return Dimension(kept + courses, *evidence, sample.for_study(loadings), [deepest, courses])


def _most(sample: Sample) -> int:
    p, sizes = sample.n_biomarkers, sample.ragged.sizes
    # Ledermann's bound: more factors have more parameters than the correlations that they explain.
    identified = int((2 * p + 1 - np.sqrt(8 * p + 1)) / 2)
    longest = budget.MOST_VISITS_TIMES_FACTORS // int(sizes.max())
    return max(1, min(MOST_CHOSEN, identified, int((sample.members @ sizes).min()) - 2, longest))


def _has_zeros(sample: Sample, k: int, prior: Prior) -> bool:
    """Whether the small loadings of k factors are real zeros, as the start would find."""
    rng = np.random.default_rng(0)
    evidence = factor_analysis(sample.ragged, k, rng, POOLING, sample.weights)[0]
    return has_zeros(smooth_rotations(evidence, prior, search_rotations(evidence, rng, 1))[0])
