"""`compare`: named settings, fitted to the same simulated data sets."""

import inspect
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing
from difflib import get_close_matches
from typing import Any

import numpy as np
import xarray as xr

from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.fitting import fit
from dfa4sil.interfaces.descriptions import describe_plugin
from dfa4sil.interfaces.registry import resolve
from dfa4sil.model.specification import KINDS
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.executors import Failure, check_executor, run_tasks
from dfa4sil.runtime.files import PathLike
from dfa4sil.runtime.progress import Progress
from dfa4sil.simulation.catalogue import get_design
from dfa4sil.simulation.design import Design
from dfa4sil.simulation.ledger import Ledger
from dfa4sil.simulation.parts import numbers
from dfa4sil.simulation.records import Key
from dfa4sil.simulation.runs import run, warm_up
from dfa4sil.simulation.simulating import simulate

_NOT_SETTINGS = {"study", "seed", "start", "workers", "checkpoint", "time_limit", "progress"}
# A fit stops itself between sweeps. One that hangs is killed at twice its limit plus this.
_GRACE_SECONDS = 5.0


def compare(
    designs: str | Design | Iterable[str | Design] = "paper",
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    *,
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
        designs: One or more of "paper", "covid" and `Design`s. A design's `effects` are
            regressed out before fitting.
        settings: From each name to arguments of `fit`, such as `{"mine": {"engine": Mine()}}`.
            The default is StEM against MCEM. `n_factors` defaults to the design's.
        n_subjects: One or more sample sizes. The default is each design's own.
        replicates: Data sets for each design and sample size.
        seed: By default that in `path`, or else one is drawn and recorded.
        path: A NetCDF file for the result. A later call runs only what the file lacks, so it
            resumes an interrupted study, or adds replicates, sizes, designs or settings.
        time_limit: Seconds for each fit.
        retry: Also repeat the runs that `path` holds as failed, crashed or timed out.
        executor: Any `concurrent.futures.Executor`, or a Dask client.
        workers: Without an executor, the number of local processes; by default one for each
            core. With 1 and no `time_limit`, everything runs in this process.
        progress: Whether to show a bar on a terminal or in a notebook.
        **options: Arguments of `fit` for all settings. A setting's own take precedence.

    Returns:
        Each metric over (design, n_subjects, setting, replicate), with `status`, `message`, and
        the `seed` that gives the run's data and fit. Over the first three, each metric also has
        `_mean`, `_se`, `_median` and `_median_se`, from the `finished` runs.
    """
    named, chosen = _designs(designs), _settings(settings, options)
    sizes = {name: _sizes(n_subjects, design) for name, design in named.items()}
    replicates = check_count("replicates", replicates, 1)
    if time_limit is not None:
        time_limit = float(numbers("time_limit", time_limit, (), 0))
    check_executor(executor, workers)

    ledger = Ledger(path, None if seed is None else check_count("seed", seed, 0))
    for name, arguments in chosen.items():
        described = {k: describe_plugin(v) if k in KINDS else v for k, v in arguments.items()}
        ledger.claim_setting(name, described)
    cells = [(name, n) for name in named for n in sizes[name]]
    for name, n in cells:
        first = _seed(ledger.seed, Key(name, n, "", 1))
        ledger.claim_data(name, n, _digest(named[name], n, first))

    # Replicate by replicate, so that an interrupted study is a smaller one.
    keys = [Key(*cell, s, r + 1) for r in range(replicates) for cell in cells for s in chosen]
    done = {"ok"} if retry else {"ok", "failed", "crashed", "timeout"}
    waiting = [key for key in keys if ledger.records.get(key, {}).get("status") not in done]
    tasks = [
        (
            named[key.design],
            key.n_subjects,
            _seed(ledger.seed, key),
            chosen[key.setting],
            time_limit,
        )
        for key in waiting
    ]
    timeout = None if time_limit is None else 2 * time_limit + _GRACE_SECONDS
    ledger.save(keys)
    results = run_tasks(
        run, tasks, executor=executor, workers=workers, timeout=timeout, prepare=warm_up
    )
    try:
        with Progress(progress) as bar, closing(results):
            bar.show("Comparing", before := len(keys) - len(waiting), len(keys))
            for count, (index, record) in enumerate(results, before + 1):
                if isinstance(record, Failure):
                    record = {"status": record.status, "message": record.message}
                ledger.add(waiting[index], record | {"seed": tasks[index][2]})
                bar.show("Comparing", count, len(keys))
    finally:
        if waiting:
            ledger.save(keys)
    _warn_of_failures(ledger, keys)
    return ledger.dataset(keys)


def _designs(designs: Any) -> dict[str, Design]:
    several = np.iterable(designs) and not isinstance(designs, str)
    listed = [get_design(design) for design in (designs if several else [designs])]
    if not listed:
        raise Dfa4silError('compare needs at least one design, such as "paper".')
    name, count = Counter(design.name for design in listed).most_common(1)[0]
    if count > 1:
        raise Dfa4silError(f"{count} designs are named {name!r}. Use design.replace(name=...).")
    return {design.name: design for design in listed}


def _sizes(n_subjects: Any, design: Design) -> list[int]:
    given: Any = design.n_subjects if n_subjects is None else n_subjects
    several = np.iterable(given) and not isinstance(given, str)
    sizes = {check_count("n_subjects", n, 1) for n in (given if several else [given])}
    if not sizes:
        raise Dfa4silError("n_subjects is empty. Give one or more sample sizes.")
    return sorted(sizes)


def _settings(settings: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each setting in full, with plugins resolved here, so that a slip stops before any run."""
    if settings is None:
        if "engine" in options:
            raise Dfa4silError('Name the engine in a setting: settings={"mine": {"engine": ...}}.')
        settings = {"stem": {"engine": "stem"}, "mcem": {"engine": "mcem"}}
    if not (
        isinstance(settings, Mapping)
        and settings
        and all(isinstance(k, str) and k and isinstance(v, Mapping) for k, v in settings.items())
    ):
        raise Dfa4silError(
            "settings takes a dict from names to arguments of fit, such as "
            f'{{"default": {{}}, "mcem": {{"engine": "mcem"}}}}, not {settings!r:.80}.'
        )
    known = {k: v for k, v in inspect.signature(fit).parameters.items() if k not in _NOT_SETTINGS}
    defaults = {k: v.default for k, v in known.items() if v.default is not v.empty}
    resolved = {}
    for name, own in settings.items():
        arguments = {**defaults, **options, **own}
        for key, value in arguments.items():
            if key not in known:
                close = get_close_matches(str(key), known, n=1)
                raise Dfa4silError(
                    f"The setting {name!r} cannot have {key!r}. "
                    + (f"Did you mean {close[0]!r}? " if close else "")
                    + f"A setting may have: {', '.join(known)}."
                )
            if key in KINDS:
                arguments[key] = resolve(KINDS[key], value)
            elif isinstance(value, np.generic):
                arguments[key] = value.item()
            elif not isinstance(value, str | int | float | None):
                raise Dfa4silError(
                    f"In the setting {name!r}, {key} takes one value, not {value!r:.80}. Give "
                    "each value a setting of its own."
                )
        resolved[name] = arguments
    return resolved


def _seed(seed: int, key: Key) -> int:
    """The same for every setting, which therefore also share their start."""
    place = (zlib.crc32(key.design.encode()), key.n_subjects, key.replicate)
    return int(np.random.SeedSequence(seed, spawn_key=place).generate_state(1)[0])


def _digest(design: Design, n_subjects: int, seed: int) -> str:
    """Rounded sums that tell designs apart, but not machines. A faulty design raises here."""
    study, truth = simulate(design, n_subjects, seed=seed)
    parts = (study.times, np.nan_to_num(study.values), truth.loadings.to_numpy())
    return " ".join(f"{part.ravel() @ np.cos(np.arange(part.size)):.5g}" for part in parts)


def _warn_of_failures(ledger: Ledger, keys: list[Key]) -> None:
    failed = [key for key in keys if ledger.records[key]["status"] != "ok"]
    if not failed:
        return
    counts = Counter((key.setting, ledger.records[key]["status"]) for key in failed)
    listing = ", ".join(f"{n} {status} in {setting!r}" for (setting, status), n in counts.items())
    warnings.warn(
        f"{len(failed)} of {len(keys)} runs did not finish ({listing}). The summaries leave them "
        "out, which flatters those settings; see `status` and `message`. With `path`, retry=True "
        f"repeats them. The first: {ledger.records[failed[0]]['message']}",
        Dfa4silWarning,
        stacklevel=3,
    )
