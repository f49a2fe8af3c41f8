"""Labelled arrays as tables with one row a visit: xarray's Dataset, and AnnData."""

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.options import Options, Report
from dfa4sil.study.reading.table import Aside, Cells, Table, blanks, from_frame, objects
from dfa4sil.study.wording import count, listing, quote, suggest


def from_dataset(dataset: Any, options: Options, report: Report) -> Table:
    """A Dataset whose visits are the dimensions of its subject and time variables.

    A variable over those dimensions is a biomarker. One with a further dimension holds a biomarker
    for each label there. One over fewer dimensions is used only if an option names it.
    """
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "value")
    known = list(dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])))
    for option in ("subject", "time"):
        if (name := getattr(options, option)) not in known:
            raise Dfa4silError(
                f"The Dataset has no variable {quote(name)}.{suggest(name, known)} It has "
                f"{listing(known, 12)}. Correct {option}=."
            )
    dims = list(dict.fromkeys([*dataset[options.subject].dims, *dataset[options.time].dims]))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    n_rows = math.prod(sizes.values())
    cells = sum(max(n_rows, variable.size) for variable in dataset.data_vars.values())
    size_limits.check_cells(max(cells, n_rows), "The Dataset")
    named = [options.subject, options.time, *options.describing]
    keys = {
        name: _written(dataset[name].variable).set_dims(sizes).transpose(*dims).values.ravel()
        for name in named
        if name in known and set(dataset[name].dims) <= set(dims)
    }
    parts, unused = [], []
    for name, variable in dataset.data_vars.items():
        extra = [dim for dim in variable.dims if dim not in dims]
        if name in keys:
            continue
        if len(extra) > 1 or not set(dims) <= set(variable.dims):
            unused.append(name)
            continue
        labels = list(variable[extra[0]].values) if extra else [name]
        block = _written(variable).transpose(*dims, *extra).values.reshape(n_rows, len(labels))
        parts.append(pd.DataFrame(block, columns=labels))
    if unused:
        report.warn(
            f"Left out {count(len(unused), 'variable')} with other dimensions than the visits: "
            f"{listing(unused)}. Name any with one value a subject in covariates=."
        )
    table = from_frame(pd.concat([pd.DataFrame(keys), *parts], axis=1), "the Dataset")
    report.facts.append(f"Source: an xarray Dataset, with visits over {listing(dims)}")
    if len(dims) == 1 or not parts:
        return table
    padding = np.all([blanks(cells) for cells in table.columns[len(keys) :]], axis=0)
    if padding.any():
        report.notes.append(f"Skipped {count(int(padding.sum()), 'grid point')} with no value.")
    return table.take(~padding)


def _written(variable: Any) -> Any:
    """Less the cells of a NetCDF file that were never written, which xarray takes for data."""
    stored = variable.encoding
    kind = np.dtype(stored.get("dtype", object))
    # Bytes have no default fill.
    if "_FillValue" in stored or variable.dtype.kind not in "iuf" or kind.str[1:] in ("i1", "u1"):
        return variable
    from netCDF4 import default_fillvals

    fill = float(default_fillvals.get(kind.str[1:], np.nan))
    scale, offset = stored.get("scale_factor", 1), stored.get("add_offset", 0)
    unwritten = abs(variable - (fill * scale + offset)) <= abs(scale) / 2
    return variable.where(~unwritten) if unwritten.any() else variable


def from_anndata(data: Any, options: Options, report: Report) -> Table:
    """AnnData with a visit in each observation. Of `obs`, only named columns are used."""
    size_limits.check_columns(data.n_vars, "The AnnData")
    size_limits.check_cells(data.n_obs * data.n_vars, "The AnnData")
    if options.layer is not None and options.layer not in data.layers:
        raise Dfa4silError(
            f"The AnnData has no layer {quote(options.layer)}. Its layers are "
            f"{listing(data.layers) or 'none'}; leave layer= out to read X."
        )
    matrix = data.X if options.layer is None else data.layers[options.layer]
    if matrix is None:
        raise Dfa4silError(f"The AnnData has no X. Set layer= to one of {listing(data.layers)}.")
    matrix = matrix[:]
    if getattr(data, "is_view", False):
        # A view drops the mask that its parent has.
        whole = data._adata_ref.layers.get(options.layer, data._adata_ref.X)
        matrix = whole[data._oidx][:, data._vidx] if np.ma.is_masked(whole) else matrix
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
        report.notes.append("The matrix is sparse; its absent entries are zeros, not missing.")
    if np.ma.is_masked(matrix):
        matrix = np.where(np.ma.getmaskarray(matrix), np.nan, np.asarray(matrix))
    obs = from_frame(data.obs, "the AnnData's obs")
    used = [obs.find(options.subject, "subject"), obs.find(options.time, "time")]
    used += obs.find_any(options.describing, "covariates")
    report.facts.append(f"Source: AnnData, {options.layer or 'X'}")
    values = pd.DataFrame(np.asarray(matrix), columns=data.var_names)
    var = from_frame(data.var.reset_index(drop=True))
    table = described_matrix(obs.keep(list(dict.fromkeys(used))), values, var, "the AnnData")
    return attrs.evolve(table, row_word="observation")


def described_matrix(obs: Table, matrix: pd.DataFrame, var: Table | None, source: str) -> Table:
    """The matrix beside `obs`, which describes its rows, as `var` does its columns."""
    values, blank = from_frame(matrix, source), [""] * len(obs.names)
    if len(values) != len(obs):
        raise Dfa4silError(f"{source} describes {len(obs):,} samples, but has {len(values):,}.")
    about = zip(var.names, var.columns, strict=True) if var else ()
    return attrs.evolve(
        obs,
        source=source,
        names=obs.names + values.names,
        columns=obs.columns + values.columns,
        attributes=frozenset(range(len(blank))),
        asides=[Aside(name, objects([*blank, *cells]), name) for name, cells in about],
    )


def moments(seconds: Cells, epoch: str | None = None) -> Cells:
    """Durations, or dates from an epoch. What no calendar holds, such as infinity, is missing."""
    known = (seconds > -6e10) & (seconds < 2.6e11)
    spans = np.where(known, np.round(seconds * 1e6), np.nan).astype("timedelta64[us]")
    return spans if epoch is None else np.datetime64(epoch, "us") + spans
