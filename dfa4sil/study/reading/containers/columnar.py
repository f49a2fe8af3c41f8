"""Parquet and Feather files, and the frames of polars, Arrow and their kin."""

from typing import Any

import attrs
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading import size_limits
from dfa4sil.study.reading.containers.book import refusing_damage, require
from dfa4sil.study.reading.table import Table, from_frame

_BATCH_ROWS = 4096


def read_parquet(data: bytes, name: str) -> Table:
    """Its shape and unpacked size are in its footer."""
    kind = "a Parquet file"
    arrow, parquet = (require(m, "arrow", name, kind) for m in ("pyarrow", "pyarrow.parquet"))
    with refusing_damage(name, kind):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        meta = file.metadata
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        size_limits.check_shape(meta.num_rows, meta.num_columns, name, size)
        size_limits.check_bytes(size, f"{name}, unpacked,")
        batches = file.iter_batches(_BATCH_ROWS, use_threads=False)
        return _from_batches(arrow, batches, file.schema_arrow, name, "Parquet")


def read_feather(data: bytes, name: str) -> Table:
    """The rows are counted from the headers of its batches, which are not packed."""
    kind = "a Feather file"
    arrow, dataset = (require(m, "arrow", name, kind) for m in ("pyarrow", "pyarrow.dataset"))
    with refusing_damage(name, kind):
        file = arrow.ipc.open_file(arrow.BufferReader(data))
        rows = dataset.IpcFileFormat().make_fragment(arrow.py_buffer(data)).count_rows()
        size_limits.check_shape(rows, len(file.schema), name, len(data))
        batches = map(file.get_batch, range(file.num_record_batches))
        return _from_batches(arrow, batches, file.schema, name, "Feather")


def _from_batches(arrow: Any, batches: Any, schema: Any, name: str, kind: str) -> Table:
    kept, size = [], 0
    for batch in batches:
        # Text that is stored once and used often grows only now.
        size_limits.check_bytes(size := size + batch.nbytes, f"{name}, unpacked,")
        kept.append(batch)
    frame = arrow.Table.from_batches(kept, schema).to_pandas(integer_object_nulls=True)
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    return attrs.evolve(from_frame(frame, name), about=f"File: {name}: {kind}")


def from_other_frame(source: Any) -> Table | None:
    """A frame of any library that narwhals knows, or None for anything else."""
    import narwhals as nw

    frame = nw.from_native(source, pass_through=True)
    library = type(source).__module__.partition(".")[0]
    if isinstance(frame, nw.LazyFrame):
        raise Dfa4silError(
            f"This {library} frame is lazy, so its size is unknown. Compute it first, as with "
            ".collect(), and give the result."
        )
    if not isinstance(frame, nw.DataFrame):
        return None
    size_limits.check_shape(*frame.shape, f"The {library} frame", 0)
    columns = {}
    for column in frame.iter_columns():
        if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
            columns[column.name] = pd.Series(column.to_numpy())
            continue
        cells = pd.Series(column.to_list(), dtype=object)
        if isinstance(column.dtype, nw.Enum):
            cells = cells.astype(pd.CategoricalDtype(list(column.dtype.categories)))
        elif column.dtype == nw.Categorical:
            cells = cells.astype("category")
        columns[column.name] = cells
    return from_frame(pd.DataFrame(columns), f"the {library} frame")
