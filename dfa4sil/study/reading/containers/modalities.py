"""A MuData, in memory or in an .h5mu file, as one AnnData for each view."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.book import Book, refusing_damage, require
from dfa4sil.study.reading.options import Options
from dfa4sil.study.wording import fold, listing, quote

Parts = dict[str, tuple[Any, Options]]


def is_mudata(source: Any) -> bool:
    """By its class's name or its suffix, so that mudata is imported only when it is needed."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".h5mu"
    return type(source).__name__ == "MuData"


@contextmanager
def modalities(source: Any, sheet: str | int | None, options: Options) -> Iterator[Parts]:
    """Each modality, with the options that concern it. A file's matrices stay on disk."""
    if not isinstance(source, str | os.PathLike):
        yield _parts(source, "The MuData", sheet, options)
        return
    path, kind = Path(source).expanduser(), "a MuData file"
    if not path.is_file():
        raise Dfa4silError(f"There is no file {source}. Check the name and the folder.")
    mudata = require("mudata", "mudata", path.name, kind)
    with refusing_damage(path.name, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        size_limits.check_cells(_loaded_cells(path), path.name)
        data = mudata.read_h5mu(path, backed="r")
    try:
        yield _parts(data, path.name, sheet, options)
    finally:
        data.file.close()


def _loaded_cells(path: Path) -> int:
    """The size of all that mudata loads on opening, which is all but each modality's X."""
    import h5py

    sizes = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and "X" not in name.split("/")[2:3]:
            sizes.append(node.size or 0)

    with h5py.File(path) as file:
        file.visititems(visit)
    return sum(sizes)


def _parts(data: Any, name: str, sheet: str | int | None, options: Options) -> Parts:
    views = Book(name, dict.fromkeys(data.mod, data), "modality").titles(sheet)
    if not views:
        raise Dfa4silError(f"{name} has no modality. Add an AnnData for each assay.")
    width = sum(data.mod[view].n_vars for view in views)
    size_limits.check_shape(max(data.mod[view].n_obs for view in views), width, name)
    known = {view: set(map(fold, data.mod[view].var_names)) for view in views}
    for option in ("biomarkers", "ignore"):
        for asked in getattr(options, option) or ():
            if not any(fold(asked) in names for names in known.values()):
                raise Dfa4silError(
                    f"No modality of {listing(views)} has {quote(asked)}. Correct {option}=."
                )
    layered = [view for view in views if options.layer in data.mod[view].layers] or views
    tables = {view: _with_shared_obs(data, view) for view in views}
    described = {view: set(map(fold, table.obs.columns)) for view, table in tables.items()}
    parts = {}
    for view, table in tables.items():
        wanted = options.biomarkers and [n for n in options.biomarkers if fold(n) in known[view]]
        if wanted != [] and known[view] - set(map(fold, options.ignore)):
            # A covariate that only other assays have, such as a depth, is theirs alone.
            theirs = set().union(*described.values()) - described[view]
            own = attrs.evolve(
                options,
                biomarkers=wanted,
                ignore=[n for n in options.ignore if fold(n) in known[view]],
                visit_covariates=[n for n in options.visit_covariates if fold(n) not in theirs],
                layer=options.layer if view in layered else None,
            )
            parts[view] = table, own
    if not parts:
        raise Dfa4silError("ignore= leaves no biomarker. Keep at least one.")
    return parts


def _with_shared_obs(data: Any, view: str) -> Any:
    """What `from_anndata` reads of a modality, with the columns of the MuData's own `obs`."""
    part = data.mod[view]
    copies = tuple(f"{other}:" for other in data.mod)
    names = [n for n in data.obs if n not in part.obs and not str(n).startswith(copies)]
    obs = part.obs.copy()
    if names:
        # By name, since obsmap goes stale as soon as either side is sorted or filtered.
        shared = data.obs[names]
        if not shared.index.equals(obs.index):
            shared = shared[~shared.reset_index(names="\0").duplicated().to_numpy()]
            uses = shared.index.value_counts().reindex(obs.index, fill_value=0)
            if len(odd := uses.index[uses != 1]):
                raise Dfa4silError(
                    f"{listing(odd.unique())} of the modality {quote(view)} must each name one row "
                    "of the MuData's obs. Give each observation its own name, the same in both."
                )
            shared = shared.loc[obs.index]
        obs[names] = shared
    fields = ("X", "layers", "var", "var_names", "n_obs", "n_vars")
    fields += ("is_view", "_adata_ref", "_oidx", "_vidx") * part.is_view
    return SimpleNamespace(obs=obs, **{field: getattr(part, field) for field in fields})
