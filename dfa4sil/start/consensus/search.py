"""The steps of the search, in their order."""

import attrs
import numpy as np

from dfa4sil.interfaces import Array, Integers, Prior
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.loadings.factor_roles import FactorRoles
from dfa4sil.model.loadings.scores import scores_of
from dfa4sil.model.specification import KINDS, Specification
from dfa4sil.presets import PRESETS
from dfa4sil.start.consensus.courses import with_courses
from dfa4sil.start.consensus.pool import Pool
from dfa4sil.start.consensus.sample import Sample
from dfa4sil.start.consensus.selection import recurring


@attrs.frozen
class Recipe:
    """What a refit needs to repeat the search on its own subjects, and end with as many factors.

    Attributes:
        deepest: The largest k in the pool.
        courses: How many of the factors are shared courses.
    """

    deepest: int
    courses: int

    def anchored(self, spec: Specification, k: int, clusters: Integers | None) -> Specification:
        """With the loadings that its own subjects give."""
        sample = Sample.of(spec, clusters)
        deepest = min(self.deepest, sample.most_factors)
        if deepest < k - self.courses or not sample.members.any(axis=2).all():
            return spec  # too few biomarkers or subjects to pool, so the factors are fitted freely
        pool = Pool.of(sample, deepest, criterion(spec))
        loadings = recurring(pool)[0][:, : k - self.courses]
        loadings = with_courses(sample, loadings, pool.noise_sd, k, 0.0)
        return attrs.evolve(spec, anchor=anchor_of(spec, sample, loadings))


def anchor_of(spec: Specification, sample: Sample, loadings: Array) -> Array:
    """The loadings for all of the study's biomarkers, each row scaled to fit its values best.

    The pool weighs change within subjects above their means, which would overstate a biomarker
    whose variance lies there.
    """
    rows = slice(None, None, max(1, spec.study.n_visits // len(sample.ragged.times)))
    values, owners = spec.guesses()[rows], spec.study.visit_subjects[rows]
    loadings, seen, values = sample.for_study(loadings), ~np.isnan(values), np.nan_to_num(values)
    fitted = scores_of(values, seen, loadings) @ loadings.T * seen
    weighted = fitted if spec.weights is None else fitted * spec.weights[owners, None]
    # The ridge keeps a row that is mostly noise as it is.
    fit, size = ((weighted * other).sum(axis=0) + 3.0 for other in (values, fitted))
    return loadings * (fit / size)[:, None]


def can_anchor(spec: Specification) -> bool:
    """Whether the fit can keep the factors that the search finds, and not only their number."""
    prior = spec.plugins.prior
    # A point mass at 0 makes a peak of every rotation, and named factors have their own.
    if not (spec.plugins.engine.deterministic and prior.dense) or prior.factor_names():
        return False
    return FactorRoles.of(prior, 6, 2).exchangeable


def criterion(spec: Specification) -> Prior:
    """The prior that rotates the pool: the fit's own, or else the preset's."""
    if can_anchor(spec):
        return spec.plugins.prior
    return resolve(KINDS["prior"], PRESETS["robust"]["prior"])
