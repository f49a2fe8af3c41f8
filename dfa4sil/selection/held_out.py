"""What all cross-validations share: a study dealt into folds, and short fits on each."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
from pandas.util import hash_pandas_object

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference.checkpoint import Checkpoint, fingerprint
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.specification import KINDS, Plugins, Specification
from dfa4sil.presets import PAPER_PLUGINS
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.executors import Failure, run_tasks
from dfa4sil.runtime.progress import Progress
from dfa4sil.selection.folds import Fold, Prepare, deal, regressed_categories, split, unprepared
from dfa4sil.selection.scoring import Exam
from dfa4sil.study import Study
from dfa4sil.study.wording import count, listing

# Predictions average exact Gaussians, so they need far fewer draws than intervals for loadings.
SHORT_CHAINS = {"chains": 1, "draws": 100, "warmup": 20}
# Nor do they need a cross-correlation to three decimals: the default engine may stop once settled.
_SHORT_ENGINE: dict[str, Any] = {"precision": 0.02}


def for_prediction(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments of `fit`, with resolved plugins, less the work that no prediction gains from."""
    short = {**arguments, "resamples": 0}
    if short["engine"] == resolve(KINDS["engine"], PAPER_PLUGINS["engine"]):
        short["engine"] = attrs.evolve(short["engine"], **_SHORT_ENGINE)
    if short.get("max_sweeps") is None:
        short["max_sweeps"] = check_count("draws", short["draws"], 8)
    return short


def plugins_of(arguments: Mapping[str, Any]) -> Plugins:
    return Plugins(**{name: arguments[name] for name in (*KINDS, "adjust")})


@attrs.frozen(eq=False)
class HeldOut:
    """The folds, which depend on the models only through the groups that have their own trends.

    Attributes:
        assigned: Each subject's fold, from 0, or −1 for one that is always trained on.
        seeds: Of each fold's fits.
        doubts: What the folds could not do, in words.
    """

    assigned: np.ndarray
    parts: list[Fold]
    exams: list[Exam]
    seeds: list[int]
    doubts: list[str]

    @classmethod
    def of(
        cls, study: Study, folds: int, prepare: Prepare | None, models: Sequence[Plugins], seed: int
    ) -> Self:
        if check_count("folds", folds, 2) > study.n_subjects:
            raise Dfa4silError(
                f"folds={folds} needs as many subjects, and the study has {study.n_subjects}."
            )
        raw, steps, stuck = unprepared(study)
        # Only to learn which covariates have levels: no value of this reaches a fold.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Dfa4silWarning)
            whole = prepare(study) if callable(prepare) else study
        whole = whole if isinstance(whole, Study) else study
        specs = [Specification.of(whole, plugins) for plugins in models]
        categories = list(dict.fromkeys([*regressed_categories(whole), *_groups(specs, study)]))
        rng = np.random.default_rng(seed)
        assigned = deal(study, folds, categories, rng)
        dealt = np.unique(assigned[assigned >= 0])
        parts = [split(raw, assigned == f, steps, prepare) for f in dealt]
        doubts = _doubts(study, stuck, assigned, categories)
        # All models are marked on one scale: the latent one only if they share it.
        linked = {spec.measurement.continuous(whole).any(axis=0).tobytes() for spec in specs}
        if len(linked) > 1:
            doubts.append(
                "Only some settings take the values as counts. So errors are in the measured "
                "scale, and the log densities set probabilities against densities, which is fair "
                "only for large counts."
            )
        scale = models[0] if len(linked) == 1 else None
        exams = [Exam.of(part.train, part.test, scale) for part in parts]
        if sum(len(np.unique(exam.test.visit_subjects[exam.rows])) for exam in exams) < 2:
            raise Dfa4silError(
                "Cross-validation predicts each visit from the subject's others, so it needs two "
                "or more subjects with two visits each. Choose the model without it."
            )
        return cls(assigned, parts, exams, rng.integers(2**32, size=len(parts)).tolist(), doubts)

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


@attrs.frozen(eq=False)
class Runner:
    """Runs named tasks, and keeps each result in the checkpoint as it ends."""

    saved: Checkpoint
    executor: Any
    workers: int | None
    progress: bool

    def run(
        self, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, ...]], fits_each: int = 1
    ) -> dict[str, Any]:
        """The result of each task. Those that the checkpoint holds are not run again."""
        found = self.saved.folds
        names = [name for name in tasks if name not in found]
        label = f"Cross-validating: {count(len(names) * fits_each, 'fit')}"
        waiting = [tasks[name] for name in names]
        results = run_tasks(function, waiting, executor=self.executor, workers=self.workers)
        with Progress(self.progress) as bar, contextlib.closing(results):
            bar.show(label, 0, len(names))
            for done, (index, result) in enumerate(results, 1):
                if isinstance(result, Failure):
                    result.throw()
                found[names[index]] = result
                self.saved.save(dict, now=True)
                bar.show(label, done, len(names))
        return {name: found[name] for name in tasks}
