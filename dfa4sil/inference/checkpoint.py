"""Saving a run between two steps, so that it can go on to the result of an unbroken one."""

import hashlib
import json
import secrets
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.chain import Chain, State
from dfa4sil.interfaces import Hyperparameters
from dfa4sil.model.specification import Model
from dfa4sil.runtime.arguments import check_count
from dfa4sil.runtime.files import PathLike, atomic_write, check_writable
from dfa4sil.study import Study

_MARK = "dfa4sil checkpoint 1"
SECONDS_BETWEEN_SAVES = 1.0
# Saving never takes more than about one part in this many of the run.
WORK_PER_SAVE = 20

Tree = dict[str, Any]


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:24]


def fingerprint(study: Study, covariates: np.ndarray) -> str:
    """Of all that a run takes from a study, with its `covariates` given as numbers."""
    names = np.frombuffer(repr((study.subjects, study.biomarkers)).encode(), dtype=np.uint8)
    others = [study.censored] if study.is_censored else []
    if study.views:
        others.append(np.frombuffer(repr(study.biomarker_views).encode(), dtype=np.uint8))
    return digest(names, study.offsets, study.times, study.values, covariates.ravel(), *others)


def snapshot(chain: Chain) -> Tree:
    return {
        "state": attrs.asdict(chain.state),
        "hyperparameters": attrs.asdict(chain.hyperparameters),
        "rng": chain.rng.bit_generator.state,
        "counts": [chain.iteration, chain.sweeps, chain.msteps],
        "memory": chain.memory,
        "residual_memory": chain.residual_memory,
        "trace": {name: np.array(values) for name, values in chain.trace.items()},
        "reference": chain.reference,
        "spread": chain.inverse_information,
        "sites": None if chain.sites is None else _changed(chain.sites, chain.model.sites),
    }


def _changed(sites: Any, first: Any) -> Tree:
    """The tables that have moved. The others are as large as the study, and can be made again."""
    tables = attrs.asdict(sites, recurse=False)
    return {name: table for name, table in tables.items() if table is not getattr(first, name)}


def restore(model: Model, saved: Tree) -> Chain:
    rng = np.random.default_rng(0)
    rng.bit_generator.state = saved["rng"]
    chain = Chain(model, State(**saved["state"]), Hyperparameters(**saved["hyperparameters"]), rng)
    chain.iteration, chain.sweeps, chain.msteps = saved["counts"]
    chain.memory, chain.reference = saved["memory"], saved["reference"]
    chain.trace = {name: list(values) for name, values in saved["trace"].items()}
    chain.inverse_information = saved["spread"]
    chain.residual_memory = saved.get("residual_memory", {})
    if model.sites is not None and saved["sites"] is not None:  # a pilot has none
        chain.measure(attrs.evolve(model.sites, **saved["sites"]))
    return chain


class Checkpoint:
    """A zip of arrays and one JSON document; no pickle. Without a path it does nothing.

    Attributes:
        saved: What the file held, or an empty dict.
        identity: The data and settings of the run that it belongs to.
        folds: The finished tasks of the searches and the refits, which every save keeps.
    """

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else check_writable(path)
        self.saved: Tree = {}
        self.identity: Tree = {}
        self._due = 0.0
        self._last: Tree = {}
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            self.saved = self._read()
            self.identity = self.saved["identity"]
        self.folds: Tree = self.saved.get("folds", {})

    def _read(self) -> Tree:
        try:
            with open(str(self.path), "rb") as file, np.load(file, allow_pickle=False) as arrays:
                # NumPy reads as far as an array's header says, which may be short of its checksum.
                if arrays.zip.testzip() is not None:
                    raise ValueError
                tree = json.loads(
                    str(arrays["document"]),
                    object_hook=lambda d: arrays[d["$array"]] if "$array" in d else d,
                )
            if tree["mark"] == _MARK:
                return tree
        except Exception:  # a damaged zip raises errors of many kinds
            pass
        raise Dfa4silError(
            f"{self.path} is not a checkpoint that this version of dfa4sil can read: it is "
            "damaged, or another kind of file. It was left as it is. Give another path."
        )

    def seed(self, given: int | None) -> int:
        """The seed that was given, or else that of the saved run, or else a new one."""
        seed = self.identity.get("seed", secrets.randbits(32)) if given is None else given
        return check_count("seed", seed, 0)

    def claim(self, identity: Tree) -> None:
        """Refuse a checkpoint from other data or settings."""
        identity = json.loads(json.dumps(identity))
        keys = identity | self.identity if self.saved else {}
        changed = [key for key in keys if identity.get(key) != self.identity.get(key)]
        if changed:
            raise Dfa4silError(
                f"The checkpoint {self.path} is from a run that differs in: {', '.join(changed)}. "
                "Repeat that run's call to resume it, or give another path to start afresh."
            )
        self.identity = identity

    def save_again(self, *, now: bool = False) -> None:
        """As `save` with what it last wrote, for the sake of new `folds`."""
        self.save(lambda: self._last, now=now)

    def save(self, contents: Callable[[], Tree], *, now: bool = False) -> None:
        """Write `contents()` if a save is due."""
        began = time.monotonic()
        if self.path is None or (began < self._due and not now):
            return
        arrays: Tree = {}

        def set_aside(value: Any) -> Tree:
            if not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject:
                raise Dfa4silError(
                    f"A checkpoint cannot hold a {type(value).__name__}. Engines must keep only "
                    "arrays and numbers in `run.memory`."
                )
            arrays[f"a{len(arrays)}"] = value
            return {"$array": f"a{len(arrays) - 1}"}

        self._last = contents()
        tree = {"mark": _MARK, "identity": self.identity, "folds": self.folds, **self._last}
        document = json.dumps(tree, default=set_aside)
        with atomic_write(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, document=document, **arrays)
        ended = time.monotonic()
        self._due = ended + max(SECONDS_BETWEEN_SAVES, WORK_PER_SAVE * (ended - began))
