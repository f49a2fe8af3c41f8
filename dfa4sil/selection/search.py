"""The search over k and λ: a path of fits for each fold, and their scores."""

import contextlib
import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr
from pandas.util import hash_pandas_object

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.inference import budget
from dfa4sil.inference.checkpoint import Checkpoint, Tree, fingerprint
from dfa4sil.interfaces import Array
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.specification import KINDS, Plugins, Specification
from dfa4sil.presets import PAPER_PLUGINS
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.executors import Failure, run_tasks
from dfa4sil.runtime.progress import Progress
from dfa4sil.selection import choice
from dfa4sil.selection.folds import Fold, Prepare, deal, regressed_categories, split, unprepared
from dfa4sil.selection.scoring import SCORES, Exam
from dfa4sil.stages import Limits, Plan, run_stages
from dfa4sil.study import Study
from dfa4sil.study.wording import count, listing, suggest, warn

PENALTIES: tuple[float, ...] = tuple(math.exp(j / 2) for j in range(-8, 9))
"""The paper's grid: ln λ from −4 to 4 in steps of ½."""

# Predictions average exact Gaussians, so they need far fewer draws than intervals for loadings.
_SHORT_CHAINS = {"chains": 1, "draws": 100, "warmup": 20}
# Nor do they need a cross-correlation to three decimals: the default engine may stop once settled.
_SHORT_ENGINE: dict[str, Any] = {"precision": 0.02}
_OPTIONS = (*KINDS, "adjust", *_SHORT_CHAINS, "max_sweeps", "time_limit")


@attrs.frozen(eq=False)
class Search:
    """A cross-validation whose folds are dealt and checked. `cross_validate` has the arguments.

    Attributes:
        screened: Whether only the recommended k gets every λ.
        assigned: Each subject's fold.
        doubts: What the folds could not do, in words.
    """

    study: Study
    ks: list[int]
    grid: tuple[float, ...]
    screened: bool
    seed: int
    level: float
    options: dict[str, Any]
    assigned: np.ndarray
    parts: list[Fold]
    exams: list[Exam]
    seeds: list[int]
    doubts: list[str]

    @classmethod
    def of(
        cls,
        study: Study,
        n_factors: int | Iterable[int],
        penalty: float | Iterable[float] | None,
        seed: int,
        fit_options: dict[str, Any],
        folds: int = 5,
        prepare: Prepare | None = None,
        level: float = 0.95,
    ) -> Self:
        ks = sorted({check_count("n_factors", k, 1) for k in _listed("n_factors", n_factors)})
        # The paper's smallest λ already smooths a rough factor too much, so 0 competes as well.
        grid = (0.0, *PENALTIES) if penalty is None else _penalties(penalty)
        probabilities(level)
        options, rng = _resolve(fit_options), np.random.default_rng(seed)
        assigned, parts, doubts = _folds(study, folds, prepare, options, rng)
        for part in parts:
            budget.check_size(part.train, ks[-1])
        exams = [Exam.of(part.train, part.test, _plugins(options)) for part in parts]
        if sum(len(np.unique(exam.test.visit_subjects[exam.rows])) for exam in exams) < 2:
            raise Dfa4silError(
                "Cross-validation predicts each visit from the subject's others, so it needs two "
                "or more subjects with two visits each. Choose k and λ without it."
            )
        seeds = rng.integers(2**32, size=len(parts)).tolist()
        # Every λ for every k would take many times as long, to tune models that are then discarded.
        screened = penalty is None and len(ks) > 1
        return cls(
            study, ks, grid, screened, seed, level, options, assigned, parts, exams, seeds, doubts
        )

    def identity(self) -> Tree:
        """What a checkpoint must share with this search."""
        searched = {"n_factors": self.ks, "penalty": self.grid, "seed": self.seed}
        return searched | {"level": float(self.level)} | _identity(self.parts, self.options)

    def run(
        self, saved: Checkpoint, executor: Any, workers: int | None, progress: bool
    ) -> xr.Dataset:
        """The scores and the recommendation. Finished folds are kept in `saved`."""
        ks, grid, exams = self.ks, self.grid, self.exams
        counts = np.hstack([exam.counts() for exam in exams])
        sums = np.full((len(ks), len(grid), *counts.shape), np.nan)
        unsettled = np.full(sums.shape[:2], np.nan)
        runner = _Runner(
            self.parts,
            exams,
            self.seeds,
            self.options,
            self.level,
            executor,
            workers,
            progress,
            saved,
        )
        first = 1 if self.screened else len(grid)
        sums[:, :first], unsettled[:, :first] = runner.run(ks, grid[:first])
        if first < len(grid):
            j = choice.recommended_k(sums, counts)
            sums[[j]], unsettled[[j]] = runner.run([ks[j]], grid)

        baselines = np.hstack([exam.baselines() for exam in exams])
        result = choice.summarise(ks, grid, sums, counts, baselines, unsettled)
        subjects = np.array(self.study.subjects, dtype=object)
        result["fold"] = xr.DataArray(self.assigned + 1, {"subject": subjects})
        result.attrs = {"folds": len(exams), "seed": str(self.seed), "level": float(self.level)}
        doubts = self.doubts + choice.doubts(result, self.study)
        result.attrs["verdict"] = " ".join([*choice.findings(result), *doubts])
        for doubt in doubts:
            warn(doubt)
        return result


def _listed(label: str, values: Any) -> list[Any]:
    values = np.asarray(values).tolist() if hasattr(values, "dtype") else values
    several = isinstance(values, Iterable) and not isinstance(values, str)
    listed = np.array(list(values) if several else [values], dtype=object)
    if not listed.size:
        raise Dfa4silError(f"{label} is empty. Give one value or a list of them.")
    return listed.ravel().tolist()


def _penalties(penalty: Any) -> tuple[float, ...]:
    values = _listed("penalty", penalty)
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise Dfa4silError(f"Each penalty must be a finite number of 0 or more, not {value!r}.")
    return tuple(sorted(set(map(float, values))))


def _resolve(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of each fit, with plugins as instances so that they reach any worker."""
    for name in given:
        if name not in _OPTIONS:
            raise Dfa4silError(
                f"cross_validate has no argument {name!r}.{suggest(name, _OPTIONS)} It passes "
                f"{listing(_OPTIONS, len(_OPTIONS))} on to each fit."
            )
    plugins = Plugins.resolve(
        given.get("adjust"), **{kind: given.get(kind, PAPER_PLUGINS[kind]) for kind in KINDS}
    )
    if plugins.engine == resolve(KINDS["engine"], PAPER_PLUGINS["engine"]):
        plugins = attrs.evolve(plugins, engine=attrs.evolve(plugins.engine, **_SHORT_ENGINE))
    options = _SHORT_CHAINS | given | plugins.options()
    return {"max_sweeps": check_count("draws", options["draws"], 8)} | options


def _plugins(options: dict[str, Any]) -> Plugins:
    return Plugins(**{name: options[name] for name in (*KINDS, "adjust")})


def _identity(parts: list[Fold], options: dict[str, Any]) -> Tree:
    """The plugins, the chains and the prepared folds, which also stand for `prepare`."""
    studies = [study for part in parts for study in (part.train, part.test)]
    data = [
        fingerprint(s, hash_pandas_object(s.covariates_by_visit.astype(str)).to_numpy())
        for s in studies
    ]
    chains = {name: check_count(name, options[name], 0) for name in (*_SHORT_CHAINS, "max_sweeps")}
    plugins = {kind: describe_plugin(options[kind]) for kind in KINDS}
    return plugins | chains | {"adjust": options["adjust"], "folds or data": data}


def _folds(
    study: Study, folds: int, prepare: Prepare | None, options: dict[str, Any], rng: Any
) -> tuple[np.ndarray, list[Fold], list[str]]:
    if check_count("folds", folds, 2) > study.n_subjects:
        raise Dfa4silError(
            f"folds={folds} needs as many subjects, and the study has {study.n_subjects}."
        )
    raw, steps, stuck = unprepared(study)
    # Only to learn which covariates have levels: no value of this reaches a fold.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Dfa4silWarning)
        whole = prepare(study) if callable(prepare) else study
    categories = regressed_categories(whole if isinstance(whole, Study) else study)
    mean: Any = Specification.of(
        whole if isinstance(whole, Study) else study, _plugins(options)
    ).plugins.mean
    if getattr(mean, "levels", None) and getattr(mean, "by", None) in study.covariates:
        categories.append(mean.by)
    assigned = deal(study, folds, categories, rng)
    parts = [split(raw, assigned == f, steps, prepare) for f in np.unique(assigned[assigned >= 0])]
    doubts = []
    if stuck:
        doubts.append(
            f"{listing(stuck)} came before bin_times and cannot be undone, so it has seen the "
            "test subjects. Call bin_times first, or give the steps as prepare=."
        )
    if len(alone := np.flatnonzero(assigned < 0)):
        doubts.append(
            f"Did not score {count(len(alone), 'subject')} whose level of {listing(categories)} "
            f"is too rare to be learnt without them: {listing(study.subjects[i] for i in alone)}."
        )
    return assigned, parts, doubts


@attrs.frozen(eq=False)
class _Runner:
    """Runs one task for each k and fold: a path of warm starts along λ."""

    parts: list[Fold]
    exams: list[Exam]
    seeds: list[int]
    options: dict[str, Any]
    level: float
    executor: Any
    workers: int | None
    progress: bool
    saved: Checkpoint

    def run(self, ks: list[int], grid: tuple[float, ...]) -> tuple[Array, Array]:
        """The sums, (k, λ, scores, subjects), and the number of unsettled folds, (k, λ)."""
        # The slowest first, so that no worker is left with a long task at the end.
        names = {(k, f): f"{k}/{f}/{len(grid)}" for k in ks[::-1] for f in range(len(self.parts))}
        found = self.saved.folds
        keys = [key for key, name in names.items() if name not in found]
        tasks = [
            (self.parts[f].train, self.exams[f], k, grid, self.seeds[f], self.level, self.options)
            for k, f in keys
        ]
        label = f"Cross-validating: {count(len(tasks) * len(grid), 'fit')}"
        results = run_tasks(_path, tasks, executor=self.executor, workers=self.workers)
        with Progress(self.progress) as bar, contextlib.closing(results):
            bar.show(label, 0, len(tasks))
            for done, (index, result) in enumerate(results, 1):
                if isinstance(result, Failure):
                    result.throw()
                found[names[keys[index]]] = result
                self.saved.save(dict, now=True)
                bar.show(label, done, len(tasks))
        paths = [[found[names[k, f]] for f in range(len(self.parts))] for k in ks]
        sums = [np.concatenate([marks for marks, _ in path], axis=-1) for path in paths]
        return np.array(sums), np.array([sum(bad for _, bad in path) for path in paths])


def _path(
    train: Study,
    exam: Exam,
    k: int,
    grid: tuple[float, ...],
    seed: int,
    level: float,
    options: dict[str, Any],
) -> tuple[Array, Array]:
    """One fold's marks at each rising λ, and whether its engine failed to settle."""
    marks = np.empty((len(grid), len(SCORES), exam.test.n_subjects))
    unsettled, fit = np.zeros(len(grid)), None
    plugins = _plugins(options)
    chains = [options[name] for name in (*_SHORT_CHAINS, "max_sweeps")]
    limits = Limits.of(1, options.get("time_limit"), False)
    for j, penalty in enumerate(grid):
        # One seed for every λ, so that their differences share most of the Monte Carlo error.
        plan = Plan.of(train, k, plugins, *chains, fit)  # type: ignore[call-arg]
        fit = run_stages(plan, seed, penalty, limits, Checkpoint(None))
        marks[j] = exam.mark(fit, level, options["draws"])
        unsettled[j] = not fit.diagnostics()["engine_converged"]
    return marks, unsettled
