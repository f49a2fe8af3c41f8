"""Which factors a study gets where `n_factors` is left out.

The held-out likelihood gives the number of dimensions. If a model with so many is the whole
story, as in a simulation, it is fitted freely. Otherwise the factors are those that recur over
halves of the subjects and over k. The manual's page on the number of factors has the method.
"""

from contextlib import suppress
from functools import partial

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, Prior
from dfa4sil.model.specification import Specification
from dfa4sil.refits.path import SPARE, check_splitting, path_of, path_variables
from dfa4sil.refits.rank import HeldOutLikelihood, rank
from dfa4sil.refits.route import Runner
from dfa4sil.results.stability import STABLE
from dfa4sil.settings import Settings
from dfa4sil.stages import Plan, check_size
from dfa4sil.start.consensus.courses import with_courses
from dfa4sil.start.consensus.pool import POOLING, Pool
from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.consensus.search import Recipe, anchor_of, can_anchor, criterion
from dfa4sil.start.consensus.selection import recurring
from dfa4sil.start.factor_analysis import factor_analysis
from dfa4sil.start.rotation import search_rotations
from dfa4sil.start.smooth_rotation import has_zeros, smooth_rotations

MOST_CHOSEN = 15


@attrs.frozen(eq=False)
class Dimension:
    """The choice, and the evidence behind it.

    Attributes:
        k: 0 if the biomarkers share nothing.
        gains: What each further factor added to the other half's log-likelihood.
        path, congruence: As `path_of` gives them.
        anchor, recipe: The loadings to keep to, and the fields of their `Recipe`, if any.
    """

    k: int
    gains: list[float]
    path: Array
    congruence: list[Array]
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
        stable = np.full(len(tried), np.nan)
        stable[: len(self.congruence)] = [(one >= STABLE).sum() for one in self.congruence]
        by_k = {"held_out_gain": ("n_factors", self.gains), "replicating": ("n_factors", stable)}
        variables = {**by_k, "chosen": self.k, **path_variables(self.path, self.congruence)}
        return xr.Dataset(variables, {"n_factors": tried})


def choose_dimension(spec: Specification, runner: Runner) -> Dimension:
    """It depends on no seed. The checkpoint keeps each number that is tried, and the result."""
    return Dimension(**runner.once("k", lambda: attrs.asdict(_search(spec, runner))))


def _search(spec: Specification, runner: Runner) -> Dimension:
    study = spec.study
    clusters = runner.settings.clusters_of(study)
    check_splitting(study, clusters, "Choosing the number of factors", "Give n_factors")
    sample, prior = Sample.of(spec, clusters), criterion(spec)
    most = _affordable(spec, runner.settings, min(MOST_CHOSEN, sample.most_factors))
    held_out = HeldOutLikelihood(sample)
    gains: list[float] = []
    while (k := len(gains) + 1) <= min(most, rank(gains) + SPARE):
        runner.bar.show("Choosing k: trying", k)
        gains.append(runner.once(f"k/{k}", partial(held_out.gain, k)))

    runner.bar.show("Finding the factors that recur")
    # With fewer than three biomarkers for each factor, single ones pass for factors that recur.
    found, roomy = rank(gains), max(1, sample.n_biomarkers // 3)
    deepest = min(len(gains), roomy)
    pool = Pool.of(sample, deepest, prior)
    path, congruence = path_of(sample, pool)
    loadings, kept = recurring(pool)
    kept = min(found, max(1, kept))
    # Nothing need be held where a plain analysis is stable, or where the model is simply right.
    stable = [k for k, one in enumerate(congruence[:found], 1) if one.min() >= STABLE]
    plain = max(stable, default=0)
    if plain < found < MOST_CHOSEN and _is_exact(sample, gains, prior):
        plain = found
    if free := plain >= kept:
        kept, loadings = plain, pool.solutions[min(plain, deepest) - 1][0].astype(np.float64)
    loadings = with_courses(sample, loadings[:, :kept], pool.noise_sd, min(most, roomy))
    evidence = gains, path, congruence

    courses = max(loadings.shape[1] - kept, 0)
    # A free factor would leave its course for more variance, or be taken by near-copies.
    copies = 0 < kept <= deepest and sample.n_biomarkers < study.n_biomarkers
    if free and not courses and not copies:
        return Dimension(kept, *evidence)
    return Dimension(
        kept + courses, *evidence, anchor_of(spec, sample, loadings), [deepest, courses]
    )


def _affordable(spec: Specification, settings: Settings, most: int) -> int:
    """The largest k up to `most` that the study's longest series allows."""
    for k in range(most, 1, -1):
        with suppress(Dfa4silError):
            check_size(spec.study, settings, k)
            return k
    return 1


def _is_exact(sample: Sample, gains: list[float], prior: Prior) -> bool:
    """Whether the factors that gain are all that there is, as in a simulation.

    The gain then ends abruptly, where that of real data tapers off. If the last factor is faint,
    it shows instead in that the small loadings are real zeros.
    """
    k, p, rng = rank(gains), sample.n_biomarkers, np.random.default_rng(0)
    # A needless factor costs about p/2. Where none could be tried, the others are the measure.
    if gains[k - 1] > (3 * p if k < len(gains) else np.median(gains) / 2):
        return True
    if 5 * k > p:
        return False  # any rotation can make k − 1 zeros in each factor
    evidence = factor_analysis(sample.ragged, k, rng, POOLING, sample.weights)[0]
    return has_zeros(smooth_rotations(evidence, prior, search_rotations(evidence, rng, 1))[0])
