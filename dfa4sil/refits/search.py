"""The search over k and λ: a path of fits for each fold, and their scores."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.checkpoint import Checkpoint, Tree
from dfa4sil.interfaces import Array
from dfa4sil.refits import choice
from dfa4sil.refits.folds import Folds, Prepare
from dfa4sil.refits.held_out import SHORT_CHAINS, for_prediction, held_out
from dfa4sil.refits.route import Runner, refit
from dfa4sil.refits.scoring import SCORES, Exam
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.progress import Progress
from dfa4sil.settings import Settings
from dfa4sil.stages import check_size, refit_memory
from dfa4sil.study import Study
from dfa4sil.study.wording import count, warn

PENALTIES: tuple[float, ...] = tuple(math.exp(j / 2) for j in range(-8, 9))
"""The paper's grid: ln λ from −4 to 4 in steps of ½."""


@attrs.frozen(eq=False)
class Search:
    """A cross-validation whose folds are dealt and checked. `cross_validate` has the arguments.

    Attributes:
        screened: Whether only the recommended k gets every λ.
    """

    study: Study
    ks: list[int]
    grid: tuple[float, ...]
    screened: bool
    level: float
    settings: Settings
    held: Folds
    exams: list[Exam]

    @classmethod
    def of(
        cls,
        study: Study,
        n_factors: int | Iterable[int],
        penalty: float | Iterable[float] | None,
        settings: Settings,
        folds: int = 5,
        prepare: Prepare | None = None,
        level: float = 0.95,
    ) -> Self:
        ks = sorted({check_count("n_factors", k, 1) for k in _listed("n_factors", n_factors)})
        # The paper's smallest λ already smooths a rough factor too much, so 0 competes as well.
        grid = (0.0, *PENALTIES) if penalty is None else _penalties(penalty)
        probabilities(level)
        held, exams = held_out(study, folds, [settings], prepare)
        for part in held.parts:
            check_size(part.train, settings, ks[-1])
        # Every λ for every k would take many times as long, to tune models that are then discarded.
        screened = penalty is None and len(ks) > 1
        return cls(study, ks, grid, screened, level, for_prediction(settings), held, exams)

    def identity(self) -> Tree:
        """What a checkpoint must share with this search."""
        searched = {"n_factors": self.ks, "penalty": self.grid, "level": float(self.level)}
        return self.settings.record() | searched | self.held.identity()

    def run(self, saved: Checkpoint) -> xr.Dataset:
        """The scores and the recommendation. Finished folds are kept in `saved`."""
        ks, grid, exams = self.ks, self.grid, self.exams
        counts = np.hstack([exam.counts() for exam in exams])
        sums = np.full((len(ks), len(grid), *counts.shape), np.nan)
        unsettled = np.full(sums.shape[:2], np.nan)
        first = 1 if self.screened else len(grid)
        sums[:, :first], unsettled[:, :first] = self._paths(saved, ks, grid[:first])
        if first < len(grid):
            j = choice.recommended_k(sums, counts)
            sums[[j]], unsettled[[j]] = self._paths(saved, [ks[j]], grid)

        baselines = np.hstack([exam.baselines() for exam in exams])
        result = choice.summarise(ks, grid, sums, counts, baselines, unsettled)
        subjects = np.array(self.study.subjects, dtype=object)
        result["fold"] = xr.DataArray(self.held.assigned + 1, {"subject": subjects})
        result.attrs = {
            "folds": len(exams),
            "seed": str(self.settings.seed),
            "level": float(self.level),
        }
        doubts = self.held.doubts + choice.doubts(result, self.study)
        result.attrs["verdict"] = " ".join([*choice.findings(result), *doubts])
        for doubt in doubts:
            warn(doubt)
        return result

    def _paths(
        self, saved: Checkpoint, ks: list[int], grid: tuple[float, ...]
    ) -> tuple[Array, Array]:
        """The sums, (k, λ, scores, subjects), and the number of unsettled folds, (k, λ)."""
        held, each = self.held, self.settings.for_refit
        # The slowest first, so that no worker is left with a long task at the end.
        names = {(k, f): f"{k}/{f}/{len(grid)}" for k in ks[::-1] for f in range(len(held.parts))}
        tasks = {
            name: (held.parts[f].train, self.exams[f], each(held.seeds[f]), k, grid, self.level)
            for (k, f), name in names.items()
        }
        label = f"Cross-validating: {count(len(tasks) * len(grid), 'fit')}"
        with Progress(self.settings.progress) as bar:
            memory = refit_memory(held.parts[0].train, self.settings, max(ks))
            found = Runner(self.settings, saved, bar, memory).run(label, _path, tasks)
        paths = [[found[names[k, f]] for f in range(len(held.parts))] for k in ks]
        sums = [np.concatenate([marks for marks, _ in path], axis=-1) for path in paths]
        return np.array(sums), np.array([sum(bad for _, bad in path) for path in paths])


def choose_penalty(study: Study, settings: Settings, saved: Checkpoint) -> xr.Dataset:
    """The search of `penalty="cv"`, for the k of these settings."""
    assert settings.n_factors is not None
    # With a checkpoint a fold may end, or a short limit would never let one pass.
    limit = settings.time_limit if saved.path is None else None
    short = settings.replace(**SHORT_CHAINS, max_sweeps=None, time_limit=limit)
    return Search.of(study, settings.n_factors, None, short).run(saved)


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


def _path(
    train: Study, exam: Exam, settings: Settings, k: int, grid: tuple[float, ...], level: float
) -> tuple[Array, Array]:
    """One fold's marks at each rising λ, and whether its engine failed to settle."""
    marks = np.empty((len(grid), len(SCORES), exam.clusters.max() + 1))
    unsettled, fit = np.zeros(len(grid)), None
    for j, penalty in enumerate(grid):
        # One seed for every λ, so that their differences share most of the Monte Carlo error.
        fit = refit(train, settings.replace(n_factors=k, penalty=penalty), settings.seed, fit)
        marks[j] = exam.mark(fit, level, settings.draws)
        unsettled[j] = not fit.diagnostics()["engine_converged"]
    return marks, unsettled
