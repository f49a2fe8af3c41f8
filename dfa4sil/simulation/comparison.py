"""`compare`: named settings, fitted to the same simulated data sets."""

import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dfa4sil.contenders import contenders
from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.arguments import check_count, check_signature
from dfa4sil.runtime.executors import Failure, check_executor, run_tasks
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.progress import Progress
from dfa4sil.simulation.catalogue import get_design
from dfa4sil.simulation.design import Design
from dfa4sil.simulation.ledger import Ledger
from dfa4sil.simulation.own_simulator import Simulator
from dfa4sil.simulation.parts import numbers
from dfa4sil.simulation.records import TAKEN, Key, variables_of
from dfa4sil.simulation.runs import Record, Scores, compiled_code, draw, run, score_status, warm_up
from dfa4sil.simulation.truth import Truth
from dfa4sil.study import Study
from dfa4sil.study.wording import count, warn

# A fit stops itself between sweeps. One that hangs is killed at twice its limit plus this.
_GRACE_SECONDS = 5.0

Source = str | Design | Callable[[int], Any]


def compare(
    designs: Source | Iterable[Source] | Mapping[str, Source] = "paper",
    settings: Mapping[str, Mapping[str, Any] | Callable[..., Any]] | None = None,
    *,
    scores: Scores | None = None,
    n_subjects: int | Iterable[int] | None = None,
    replicates: int = 20,
    seed: int | None = None,
    path: PathLike | None = None,
    time_limit: float | None = None,
    retry: bool = False,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit every setting to the same simulated data sets, and score each fit against the truth.

    A run's numbers depend only on the seed, its design, sample size, replicate and setting: not
    on the executor, nor on what else is compared. A run that fails, crashes or passes its time
    limit is recorded in `status` and `message`, and left out of the summaries, with a warning.

    Args:
        designs: One or more of "paper", "covid", `Design`s, and functions from a seed to a Study
            and its truth; or a dict that names them. A design's `effects` are regressed out before
            fitting, but for those in a setting's `adjust`, and for counts. A function's truth is
            the true loadings, or a dict of `loadings`, `cross_correlation` and `factors`, or
            anything that your `scores` understand.
        settings: From each name to arguments of `fit`, such as `{"mine": {"engine": Mine()}}`,
            or to a function `(study, n_factors, seed)` that returns an `Estimate` or a Fit. The
            default is StEM against MCEM. `n_factors` defaults to the design's; None chooses it.
        scores: Further metrics, from each name to a function `(fit, truth)` that returns a
            number. `fit` is the Fit or Estimate, aligned to the truth if it has as many factors.
        n_subjects: One or more sample sizes. The default is each design's own.
        replicates: Data sets for each design and sample size.
        seed: By default that in `path`, or else one is drawn and recorded.
        path: A NetCDF file for the result. A later call runs only what the file lacks, so it
            resumes an interrupted study, or adds replicates, sizes, designs, settings or scores.
        time_limit: Seconds for each fit.
        retry: Also repeat the runs that `path` holds as failed, crashed or timed out, or in
            which a score failed.
        executor: Any `concurrent.futures.Executor`, or a Dask client.
        workers: Without an executor, the number of local processes; by default one for each
            core. With 1 and no `time_limit`, everything runs in this process.
        progress: Whether to show a bar on a terminal or in a notebook.
        **options: Arguments of `fit` for all settings. A setting's own take precedence, and a
            function gets only `n_factors`.

    Returns:
        Each metric over (design, n_subjects, setting, replicate), with `status`, `message`, and
        the `seed` that gives the run's data and fit. Over the first three, each metric also has
        `_mean`, `_se`, `_median` and `_median_se`, from the `finished` runs.
    """
    if settings is None:
        if "engine" in options:
            raise Dfa4silError('Name the engine in a setting: settings={"mine": {"engine": ...}}.')
        settings = {"stem": {"engine": "stem"}, "mcem": {"engine": "mcem"}}
    named, chosen = _designs(designs), contenders(settings, options)
    replicates = check_count("replicates", replicates, 1)
    if time_limit is not None:
        time_limit = float(numbers("time_limit", time_limit, (), 0))
    check_executor(executor, workers)

    ledger = Ledger(path, None if seed is None else check_count("seed", seed, 0))
    scores = _scores(scores, ledger)
    for name, setting in chosen.items():
        ledger.claim_setting(name, setting.describe())
    cells = [
        (name, _claim(ledger, design, n, scores))
        for name, design in named.items()
        for n in _sizes(n_subjects, design)
    ]

    # Replicate by replicate, so that an interrupted study is a smaller one.
    keys = [Key(*cell, s, r + 1) for r in range(replicates) for cell in cells for s in chosen]
    waiting = [key for key in keys if _is_due(ledger.records.get(key, {}), scores, retry)]
    tasks = [
        (
            named[key.design],
            key.n_subjects,
            _seed(ledger.seed, named[key.design], key.n_subjects, key.replicate),
            chosen[key.setting],
            time_limit,
            scores,
        )
        for key in waiting
    ]
    timeout = None if time_limit is None else 2 * time_limit + _GRACE_SECONDS
    ledger.save(keys)
    prepare = partial(warm_up, compiled_code(chosen[key.setting] for key in waiting))
    results = run_tasks(
        run, tasks, executor=executor, workers=workers, timeout=timeout, prepare=prepare
    )
    try:
        with Progress(progress) as bar, closing(results):
            bar.show("Comparing", before := len(keys) - len(waiting), len(keys))
            for done, (index, record) in enumerate(results, before + 1):
                if isinstance(record, Failure):
                    record = {"status": record.status, "message": record.message}
                record = _merged(ledger.records.get(waiting[index], {}), record, scores)
                ledger.add(waiting[index], record | {"seed": tasks[index][2]})
                bar.show("Comparing", done, len(keys))
    finally:
        if waiting:
            ledger.save(keys)
    _warn_of_failures(ledger, keys)
    _warn_of_scores(ledger, keys, scores)
    return ledger.dataset(keys)


def _designs(designs: Any) -> dict[str, Design | Simulator]:
    if isinstance(designs, Mapping):
        listed = [_design(design, str(name)) for name, design in designs.items()]
    else:
        several = np.iterable(designs) and not isinstance(designs, str)
        listed = [_design(design) for design in (designs if several else [designs])]
    if not listed:
        raise Dfa4silError('compare needs at least one design, such as "paper".')
    name, count = Counter(design.name for design in listed).most_common(1)[0]
    if count > 1:
        raise Dfa4silError(
            f"{count} designs are named {name!r}. Use design.replace(name=...), or give a dict "
            "from names to designs."
        )
    return {design.name: design for design in listed}


def _design(given: Any, name: str | None = None) -> Design | Simulator:
    if not callable(given) or isinstance(given, type):
        design = get_design(given)
        return design if name in (None, design.name) else design.replace(name=name)
    name = name or getattr(getattr(given, "func", given), "__name__", type(given).__name__)
    check_signature(f"The simulator {name!r}", given, "seed")
    return Simulator(name, given)


def _sizes(n_subjects: Any, design: Design | Simulator) -> list[int]:
    """0 stands for that of a simulator's first data set."""
    if isinstance(design, Simulator):
        if n_subjects is not None:
            raise Dfa4silError(
                f"The simulator {design.name!r} sets its own sample size. Leave out n_subjects, "
                'and give one function for each: {"small": partial(f, n=50), "large": ...}.'
            )
        return [0]
    given: Any = design.n_subjects if n_subjects is None else n_subjects
    several = np.iterable(given) and not isinstance(given, str)
    sizes = {check_count("n_subjects", n, 1) for n in (given if several else [given])}
    if not sizes:
        raise Dfa4silError("n_subjects is empty. Give one or more sample sizes.")
    return sorted(sizes)


def _scores(scores: Any, ledger: Ledger) -> Scores:
    if scores is None:
        return {}
    if not isinstance(scores, Mapping):
        raise Dfa4silError(
            'scores takes a dict from names to functions, such as {"k": lambda fit, truth: '
            f"fit.n_factors}}, not {scores!r:.80}."
        )
    earlier = {name for record in ledger.records.values() for name in score_status(record)}
    taken = TAKEN.union(*map(variables_of, earlier - set(scores)))
    for name, function in scores.items():
        # NetCDF's rule for the name of a variable.
        if not isinstance(name, str) or not re.fullmatch(r"\w[^/\x00-\x1f\x7f]{0,200}(?<! )", name):
            raise Dfa4silError(
                f"{name!r} cannot name a score. Begin with a letter, and leave out '/' and a "
                "final space."
            )
        if clash := variables_of(name) & taken:
            raise Dfa4silError(f"The result already has {min(clash)!r}. Rename the score {name!r}.")
        taken |= variables_of(name)
        check_signature(f"The score {name!r}", function, "fit", "truth")
    return dict(scores)


def _is_due(record: Record, scores: Scores, retry: bool) -> bool:
    """Whether a run must be made. No fit is kept, so a new score needs it again."""
    if record.get("status") != "ok":
        return retry or record.get("status") not in ("failed", "crashed", "timeout")
    tried = score_status(record)
    return any(name not in tried or (retry and tried[name] != "ok") for name in scores)


def _merged(old: Record, new: Record, scores: Scores) -> Record:
    """A run that is repeated for one score loses no other, even if it now fails."""
    if old.get("status") != "ok":
        return new
    tried = score_status(old)
    if new["status"] != "ok":
        lost = {name: new["message"] for name in scores if tried.get(name) != "ok"}
        return old | {"score_status": json.dumps(tried | lost)}
    return old | new | {"score_status": json.dumps(tried | score_status(new))}


def _seed(seed: int, design: Design | Simulator, n_subjects: int, replicate: int) -> int:
    """The same for every setting, which therefore also share their start."""
    size = n_subjects if isinstance(design, Design) else 0
    place = (zlib.crc32(design.name.encode()), size, replicate)
    found = int(np.random.SeedSequence(seed, spawn_key=place).generate_state(1)[0])
    return found if size else found >> 1  # a simulator may hand it to R, whose integers are signed


def _digest(study: Study, truth: Truth | None) -> str:
    """Rounded sums that tell designs apart, but not machines."""
    parts = [study.times, np.nan_to_num(study.values)]
    parts += [] if truth is None else [truth.loadings.to_numpy()]
    return " ".join(f"{part.ravel() @ np.cos(np.arange(part.size)):.5g}" for part in parts)


def _claim(ledger: Ledger, design: Design | Simulator, n_subjects: int, scores: Scores) -> int:
    """Draw the first data set, so that a fault shows before any run. Return its sample size."""
    seed = _seed(ledger.seed, design, n_subjects, 1)
    study, truth, _ = draw(design, n_subjects, seed)
    if truth is None and not scores:
        raise Dfa4silError(
            f"The truth of the simulator {design.name!r} has no loadings, so nothing can be "
            'scored. Return {"loadings": ...} with the study, or give scores= of your own.'
        )
    digest = _digest(study, truth)
    if isinstance(design, Simulator) and _digest(*design.draw(seed)[:2]) != digest:
        raise Dfa4silError(
            f"The simulator {design.name!r} gave two different studies for one seed, so the "
            "settings would not meet the same data. Draw from np.random.default_rng(seed) alone."
        )
    ledger.claim_data(design.name, size := n_subjects or study.n_subjects, digest)
    return size


def _warn_of_failures(ledger: Ledger, keys: list[Key]) -> None:
    failed = [key for key in keys if ledger.records[key]["status"] != "ok"]
    if not failed:
        return
    counts = Counter((key.setting, ledger.records[key]["status"]) for key in failed)
    listing = ", ".join(f"{n} {status} in {setting!r}" for (setting, status), n in counts.items())
    warn(
        f"{len(failed)} of {len(keys)} runs did not finish ({listing}). The summaries leave them "
        "out, which flatters those settings; see `status` and `message`. With `path`, retry=True "
        f"repeats them. The first: {ledger.records[failed[0]]['message']}"
    )


def _warn_of_scores(ledger: Ledger, keys: list[Key], scores: Scores) -> None:
    for name in scores:
        outcomes = [(key, score_status(ledger.records[key]).get(name, "ok")) for key in keys]
        if failed := [(key.setting, error) for key, error in outcomes if error != "ok"]:
            warn(
                f"The score {name!r} failed in {count(len(failed), 'run')}, and is NaN there. With "
                f"`path`, retry=True repeats them. The first, in {failed[0][0]!r}: {failed[0][1]}"
            )
