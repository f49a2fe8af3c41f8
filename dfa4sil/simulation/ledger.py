"""The file of a comparison, and the journal that keeps each run the moment it ends."""

import contextlib
import json
import secrets
import zlib
from collections.abc import Sequence
from typing import Any

import xarray as xr

from dfa4sil import __version__
from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.files import PathLike, check_writable
from dfa4sil.runtime.netcdf import UNREADABLE, read_netcdf, write_netcdf
from dfa4sil.simulation.records import Key, from_dataset, to_dataset
from dfa4sil.simulation.runs import Record

_FORMAT, _FORMAT_VERSION = "dfa4sil comparison", 1


def _mark(key: Sequence[Any], record: Record) -> int:
    return zlib.crc32(json.dumps([key, record]).encode())


class Ledger:
    """Every run so far, and what they were run with. Without a path, nothing is written.

    Attributes:
        settings: Each setting's resolved arguments.
        data: For each design and sample size, a digest of its first data set.
    """

    def __init__(self, path: PathLike | None, seed: int | None) -> None:
        self.path = None if path is None else check_writable(path)
        self._journal = self.path and self.path.with_name(f"{self.path.name}.journal")
        self.seed = secrets.randbits(32) if seed is None else seed
        self.records: dict[Key, Record] = {}
        self.settings: dict[str, Any] = {}
        self.data: dict[str, Any] = {}
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            self._read()
            if seed is not None and seed != self.seed:
                raise self._conflict(f"the seed {self.seed}, not {seed}", "Leave out `seed`")

    def _read(self) -> None:
        assert self.path is not None
        assert self._journal is not None
        try:
            saved = read_netcdf(self.path).to_dataset()
            if (saved.attrs["format"], saved.attrs["format_version"]) != (_FORMAT, _FORMAT_VERSION):
                raise ValueError
            self.seed, self.records = int(saved.attrs["seed"]), from_dataset(saved)
            self.settings = json.loads(saved.attrs["settings"])
            self.data = json.loads(saved.attrs["data"])
        except UNREADABLE:
            raise Dfa4silError(
                f"{self.path} exists, and is damaged or not a comparison that this dfa4sil can "
                "resume. It is left as it is. Give another `path`, or delete it."
            ) from None
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            # A line that a kill cut short, or that is damaged, is run again.
            with contextlib.suppress(ValueError, TypeError):
                key, record, *mark = json.loads(line)
                if mark in ([], [_mark(key, record)]):  # the first release wrote none
                    self.records[Key(*key)] = record

    def _conflict(self, what: str, mend: str) -> Dfa4silError:
        return Dfa4silError(
            f"{self.path} holds runs made with {what}. {mend}, or give another `path`."
        )

    def _forget(self, keys: list[Key], conflict: Dfa4silError) -> None:
        """A setting or design that never worked may be mended under its old name."""
        if any(self.records[key]["status"] == "ok" for key in keys):
            raise conflict
        for key in keys:
            del self.records[key]

    def claim_setting(self, name: str, description: dict[str, Any]) -> None:
        """Refuse to mix runs of two different settings under one name."""
        new = json.loads(json.dumps(description))
        if (old := self.settings.get(name, new)) != new:
            changed = ", ".join(key for key in old | new if old.get(key) != new.get(key))
            conflict = self._conflict(f"another {changed} in the setting {name!r}", "Rename it")
            self._forget([key for key in self.records if key.setting == name], conflict)
        self.settings[name] = new

    def claim_data(self, design: str, n_subjects: int, digest: str) -> None:
        """The same for a design."""
        sizes = self.data.setdefault(design, {})
        if sizes.get(str(n_subjects), digest) != digest:
            conflict = self._conflict(f"another design named {design!r}", "Rename it")
            self._forget([key for key in self.records if key.design == design], conflict)
            sizes.clear()
        sizes[str(n_subjects)] = digest

    def add(self, key: Key, record: Record) -> None:
        self.records[key] = record
        if self._journal is None:
            return
        try:
            with self._journal.open("a", encoding="utf-8") as journal:
                journal.write(json.dumps([key, record, _mark(key, record)]) + "\n")
        except OSError as error:
            raise Dfa4silError(
                f"Cannot write {self._journal}: {error.strerror}. Free some space, and repeat the "
                "call to resume."
            ) from error

    def dataset(self, keys: Sequence[Key]) -> xr.Dataset:
        return to_dataset(self.records, keys).assign_attrs(
            format=_FORMAT,
            format_version=_FORMAT_VERSION,
            dfa4sil_version=__version__,
            seed=str(self.seed),
            settings=json.dumps(self.settings),
            data=json.dumps(self.data),
        )

    def save(self, keys: Sequence[Key]) -> None:
        """Fold the journal into the file, which also keeps earlier runs outside `keys`."""
        if self.path is None or self._journal is None:
            return
        write_netcdf(xr.DataTree(self.dataset([*keys, *self.records])), self.path)
        self._journal.unlink(missing_ok=True)
