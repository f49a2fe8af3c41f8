"""The search over k and λ: a path of fits for each fold, and their scores."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference import budget
from dfa4sil.inference.checkpoint import Checkpoint, Tree
from dfa4sil.interfaces import Array
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.model.specification import KINDS, Plugins
from dfa4sil.presets import PAPER_PLUGINS, with_preset
from dfa4sil.results.summaries import probabilities
from dfa4sil.runtime.arguments import check_count
from dfa4sil.selection import choice
from dfa4sil.selection.folds import Prepare
from dfa4sil.selection.held_out import SHORT_CHAINS, HeldOut, Runner, for_prediction, plugins_of
from dfa4sil.selection.scoring import SCORES, Exam
from dfa4sil.stages import Limits, Plan, run_stages
from dfa4sil.study import Study
from dfa4sil.study.wording import listing, suggest, warn

PENALTIES: tuple[float, ...] = tuple(math.exp(j / 2) for j in range(-8, 9))
"""The paper's grid: ln λ from −4 to 4 in steps of ½."""

_LENGTHS = (*SHORT_CHAINS, "max_sweeps")
_OPTIONS = ("preset", *KINDS, "adjust", *_LENGTHS, "time_limit")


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
    seed: int
    level: float
    options: dict[str, Any]
    held: HeldOut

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
        options = _resolve(fit_options)
        held = HeldOut.of(study, folds, prepare, [plugins_of(options)], seed)
        for part in held.parts:
            budget.check_size(part.train, ks[-1])
        # Every λ for every k would take many times as long, to tune models that are then discarded.
        screened = penalty is None and len(ks) > 1
        return cls(study, ks, grid, screened, seed, level, options, held)

    def identity(self) -> Tree:
        """What a checkpoint must share with this search."""
        searched: Tree = {"n_factors": self.ks, "penalty": self.grid, "seed": self.seed}
        searched |= {"level": float(self.level), "adjust": self.options["adjust"]}
        searched |= {name: check_count(name, self.options[name], 0) for name in _LENGTHS}
        plugins = {kind: describe_plugin(self.options[kind]) for kind in KINDS}
        return searched | plugins | self.held.identity()

    def run(
        self, saved: Checkpoint, executor: Any, workers: int | None, progress: bool
    ) -> xr.Dataset:
        """The scores and the recommendation. Finished folds are kept in `saved`."""
        ks, grid, exams = self.ks, self.grid, self.held.exams
        counts = np.hstack([exam.counts() for exam in exams])
        sums = np.full((len(ks), len(grid), *counts.shape), np.nan)
        unsettled = np.full(sums.shape[:2], np.nan)
        runner = Runner(saved, executor, workers, progress)
        first = 1 if self.screened else len(grid)
        sums[:, :first], unsettled[:, :first] = self._paths(runner, ks, grid[:first])
        if first < len(grid):
            j = choice.recommended_k(sums, counts)
            sums[[j]], unsettled[[j]] = self._paths(runner, [ks[j]], grid)

        baselines = np.hstack([exam.baselines() for exam in exams])
        result = choice.summarise(ks, grid, sums, counts, baselines, unsettled)
        subjects = np.array(self.study.subjects, dtype=object)
        result["fold"] = xr.DataArray(self.held.assigned + 1, {"subject": subjects})
        result.attrs = {"folds": len(exams), "seed": str(self.seed), "level": float(self.level)}
        doubts = self.held.doubts + choice.doubts(result, self.study)
        result.attrs["verdict"] = " ".join([*choice.findings(result), *doubts])
        for doubt in doubts:
            warn(doubt)
        return result

    def _paths(self, runner: Runner, ks: list[int], grid: tuple[float, ...]) -> tuple[Array, Array]:
        """The sums, (k, λ, scores, subjects), and the number of unsettled folds, (k, λ)."""
        held, shared = self.held, (self.level, self.options)
        # The slowest first, so that no worker is left with a long task at the end.
        names = {(k, f): f"{k}/{f}/{len(grid)}" for k in ks[::-1] for f in range(len(held.parts))}
        tasks = {
            name: (held.parts[f].train, held.exams[f], k, grid, held.seeds[f], *shared)
            for (k, f), name in names.items()
        }
        found = runner.run(_path, tasks, len(grid))
        paths = [[found[names[k, f]] for f in range(len(held.parts))] for k in ks]
        sums = [np.concatenate([marks for marks, _ in path], axis=-1) for path in paths]
        return np.array(sums), np.array([sum(bad for _, bad in path) for path in paths])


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
        if name not in (*_OPTIONS, "resamples"):
            raise Dfa4silError(
                f"cross_validate has no argument {name!r}.{suggest(name, _OPTIONS)} It passes "
                f"{listing(_OPTIONS, len(_OPTIONS))} on to each fit."
            )
    given = with_preset(given)
    plugins = Plugins.resolve(
        given.get("adjust"), **{kind: given.get(kind, PAPER_PLUGINS[kind]) for kind in KINDS}
    )
    return for_prediction(SHORT_CHAINS | given | plugins.options())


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
    plugins, chains = plugins_of(options), [options[name] for name in _LENGTHS]
    limits = Limits.of(1, options.get("time_limit"), False)
    for j, penalty in enumerate(grid):
        # One seed for every λ, so that their differences share most of the Monte Carlo error.
        plan = Plan.of(train, k, plugins, *chains, fit)  # type: ignore[call-arg]
        fit = run_stages(plan, seed, penalty, limits, Checkpoint(None))
        marks[j] = exam.mark(fit, level, options["draws"])
        unsettled[j] = not fit.diagnostics()["engine_converged"]
    return marks, unsettled
