"""Folds of subjects, each prepared as if its test subjects had never been seen."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
from pandas.util import hash_pandas_object

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference.checkpoint import fingerprint
from dfa4sil.interfaces import Array, Integers
from dfa4sil.model.specification import Specification
from dfa4sil.runtime.arguments import check_count
from dfa4sil.settings import Settings
from dfa4sil.study import Study
from dfa4sil.study.identifiers import as_identifier
from dfa4sil.study.regression import apply_regression
from dfa4sil.study.steps import Step
from dfa4sil.study.wording import count, listing

Prepare = Callable[[Study], Study]
_LEARNT = ("normal_scores", "regress_out")


@attrs.frozen(eq=False)
class Fold:
    """Training and test subjects, on the scale that the training subjects alone set."""

    train: Study
    test: Study


@attrs.frozen(eq=False)
class Folds:
    """A study dealt into folds. The models matter only by the groups that have their own trends.

    Attributes:
        assigned: Each subject's fold, from 0, or −1 for one that is always trained on.
        seeds: Of each fold's fits.
        doubts: What the folds could not do, in words.
        specs: Each model on the whole study, for its shape alone.
    """

    assigned: Integers
    parts: list[Fold]
    seeds: list[int]
    doubts: list[str]
    specs: list[Specification]

    @classmethod
    def of(
        cls,
        study: Study,
        folds: int,
        models: Sequence[Settings],
        prepare: Prepare | None = None,
        strata: Integers | None = None,
    ) -> Self:
        """The first model gives the seed and the clusters.

        Each code in `strata`, by subject, is spread evenly.
        """
        clusters = models[0].clusters_of(study)
        units = study.n_subjects if clusters is None else clusters.max() + 1
        if (folds := check_count("folds", folds, 2)) > units:
            noun = "subjects" if clusters is None else "clusters"
            raise Dfa4silError(f"folds={folds} needs as many {noun}, and the study has {units}.")
        raw, steps, stuck = unprepared(study)
        # Only to learn which covariates have levels: no value of this reaches a fold.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Dfa4silWarning)
            whole = prepare(study) if callable(prepare) else study
        whole = whole if isinstance(whole, Study) else study
        specs = [Specification.of(whole, model.plugins) for model in models]
        categories = list(dict.fromkeys([*regressed_categories(whole), *_groups(specs, study)]))
        rng = np.random.default_rng(models[0].seed)
        assigned = deal(study, folds, categories, rng, strata, clusters)
        if (assigned < 0).all():
            raise Dfa4silError(
                f"No subject can be held out: its level of {listing(categories)} could not be "
                "learnt without it, or without its cluster. Leave that out of regress_out and of "
                "the mean, or leave cluster= out."
            )
        parts = [split(raw, assigned == f, steps, prepare) for f in np.unique(assigned) if f >= 0]
        seeds = rng.integers(2**32, size=len(parts)).tolist()
        return cls(assigned, parts, seeds, _doubts(study, stuck, assigned, categories), specs)

    def identity(self) -> dict[str, Any]:
        """For a checkpoint: the prepared folds, which also stand for `prepare`."""
        studies = [study for part in self.parts for study in (part.train, part.test)]
        digests = [
            fingerprint(s, hash_pandas_object(s.covariates_by_visit.astype(str)).to_numpy())
            for s in studies
        ]
        return {"folds or data": digests}


def _groups(specs: Sequence[Specification], study: Study) -> list[str]:
    """The covariates whose levels have trends of their own."""
    return [
        name for spec in specs for name in spec.plugins.mean.groups() if name in study.covariates
    ]


def _doubts(study: Study, stuck: list[str], assigned: np.ndarray, groups: list[str]) -> list[str]:
    doubts = []
    if stuck:
        doubts.append(
            f"{listing(stuck)} came before bin_times and cannot be undone, so it has seen the "
            "test subjects. Call bin_times first, or give the steps as prepare=."
        )
    if len(alone := np.flatnonzero(assigned < 0)):
        doubts.append(
            f"Did not score {count(len(alone), 'subject')} whose level of {listing(groups)} "
            f"is too rare to be learnt without them: {listing(study.subjects[i] for i in alone)}."
        )
    return doubts


def deal(
    study: Study,
    folds: int,
    categories: Iterable[str],
    rng: np.random.Generator,
    strata: Integers | None = None,
    clusters: Integers | None = None,
) -> Integers:
    """Each subject's fold, from 0, or −1 for one that is always trained on.

    A model cannot predict for a level of `categories` that it never saw. So the levels are spread
    evenly over the folds, and a subject whose level is in no other fold stays in training. The
    subjects of a cluster go together, and clusters of like sizes go to different folds.
    """
    table = study.covariates
    codes = [table[name].map(as_identifier).factorize(sort=True)[0] for name in categories]
    units = np.arange(study.n_subjects) if clusters is None else clusters
    sizes = np.bincount(units)
    spread = [np.bincount(units, one) / sizes for one in (strata, *codes) if one is not None]
    fold = np.argsort(np.lexsort([rng.permutation(len(sizes)), sizes, *spread]))[units] % folds
    for levels in codes:
        for level in np.unique(levels):
            if len(set(fold[levels == level])) == 1:
                fold[units == units[np.argmax(levels == level)]] = -1
    return fold


def regressed_categories(study: Study) -> list[str]:
    """The covariates with levels that were regressed out."""
    terms = [term for step in study.preparation for term in step.settings.get("terms", ())]
    return [t["name"] for t in terms if "levels" in t and t["name"] in study.covariates]


def unprepared(study: Study) -> tuple[Study, tuple[Step, ...], list[str]]:
    """The study before the steps that learnt from it, those steps, and any that cannot be undone.

    Nothing before the last step that loses values, as merging visits does, can be undone.
    """
    steps = study.preparation
    wall = max((j for j, step in enumerate(steps) if _loses_values(step)), default=-1)
    learnt = [j for j, step in enumerate(steps) if step.kind in _LEARNT]
    first = next((j for j in learnt if j > wall), len(steps))
    for j in reversed(range(first, len(steps))):
        study = attrs.evolve(study, values=_undo(steps[j], study), preparation=steps[:j])
    return study, steps[first:], [steps[j].label for j in learnt if j < wall]


def _loses_values(step: Step) -> bool:
    with_pseudocount = step.kind == "log" and bool(step.settings or step.arrays)
    return with_pseudocount or step.kind in ("bin_times", "censor", "clr")


def _undo(step: Step, study: Study) -> Array:
    if step.kind == "regress_out":
        # Applied to zeros, the step gives minus what it took away.
        zeros = attrs.evolve(study, values=study.values * 0.0)
        return _retied(study.values - apply_regression(step, zeros))
    values, learnt = study.values.copy(), {name: j for j, name in enumerate(step.biomarkers)}
    for g, name in enumerate(study.biomarkers):
        seen = ~np.isnan(values[:, g])
        if name not in learnt or not seen.any():
            continue
        if step.kind != "normal_scores":
            values[:, g] = {"log": np.exp, "log1p": np.expm1}[step.kind](values[:, g])
            continue
        table = slice(*step.arrays["offsets"][learnt[name] : learnt[name] + 2])
        knots, scores = step.arrays["knots"][table], step.arrays["scores"][table]
        place = np.interp(values[seen, g], scores, np.arange(len(scores)))
        place = np.where(np.abs(place - place.round()) < 1e-6, place.round(), place)
        values[seen, g] = np.interp(place, np.arange(len(knots)), knots)
    return values


def _retied(values: Array) -> Array:
    """Values that differ by rounding error made equal, so that ties and constants stay so."""
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    gaps = np.diff(ordered, axis=0, prepend=-np.inf)
    new = ~(gaps <= 1e-14 * np.fmax.reduce(np.abs(values), axis=0))
    first = np.maximum.accumulate(np.arange(len(values))[:, None] * new, axis=0)
    np.put_along_axis(values, order, np.take_along_axis(ordered, first, axis=0), axis=0)
    return values


def relearn(study: Study, steps: Iterable[Step]) -> Study:
    """The same steps, with their tables and coefficients learnt from this study."""
    present = set(study.biomarkers)
    for step in steps:
        names = [name for name in step.biomarkers if name in present]
        if names and step.kind == "regress_out":
            covariates = [term["name"] for term in step.settings["terms"]]
            study = study.regress_out(covariates, biomarkers=names)
        elif names:
            study = study.transform(step.kind, names)
    return study


def split(raw: Study, held_out: np.ndarray, steps: Iterable[Step], prepare: Prepare | None) -> Fold:
    """One fold. A biomarker that does not vary in training is neither fitted nor scored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        train = relearn(raw.select(subjects=~held_out), steps)
        if prepare is not None:
            train = _checked(prepare, train)
        varies = np.fmax.reduce(train.values) > np.fmin.reduce(train.values)
        if varies.sum() < 2:
            raise Dfa4silError(
                "Fewer than two biomarkers vary among the training subjects of a fold. Use more "
                "`folds`, so that fewer subjects are held out."
            )
        train = train.select(biomarkers=varies)
        return Fold(train, raw.select(subjects=held_out).prepare_like(train))


def _checked(prepare: Prepare, study: Study) -> Study:
    """`prepare(study)`, if the test subjects can be given the same treatment."""
    if not callable(prepare) or not isinstance(result := prepare(study), Study):
        raise Dfa4silError(
            "prepare= takes a function from a Study to a Study, such as "
            'lambda study: study.transform("normal_scores").'
        )
    if not set(result.subjects) <= set(study.subjects):
        raise Dfa4silError("prepare= must work on the Study that it is given, and on no other.")
    if not _replays(study, result):
        raise Dfa4silError(
            "prepare= changed values in a way that cannot be repeated on the test subjects. Use "
            "only the methods of Study there, such as transform and regress_out."
        )
    return result


def _replays(before: Study, after: Study) -> bool:
    again = before.select(subjects=after.subjects).prepare_like(after)
    if not np.array_equal(again.times, after.times):  # visits were dropped
        return True
    return np.allclose(again.values, after.values, equal_nan=True)
