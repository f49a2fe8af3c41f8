"""How large a table may be. Each limit is checked before the memory is taken."""

from dfa4sil.errors import Dfa4silError

MAX_CELLS = 50_000_000
MAX_COLUMNS = 200_000
MAX_BYTES = 500_000_000
# The peak of memory, by measurement. A cell read from a file is a Python object for a while, and
# one from an array is copied a few times. Each row has keys, and text is held in several forms.
FILE_CELL_BYTES = 120
ARRAY_CELL_BYTES = 96
_ROW_BYTES, _COLUMN_BYTES, _COPIES, _BASE_BYTES = 300, 4000, 4, 80_000_000
_MEND = "Keep only the biomarkers and subjects that you need."


def check_cells(
    cells: int, what: str, cell_bytes: int = ARRAY_CELL_BYTES, mend: str = _MEND
) -> None:
    """Refuse more cells than the limit allows, or than the free memory can hold."""
    if cells > MAX_CELLS:
        raise Dfa4silError(f"{what} has {cells:,} cells; the limit is {MAX_CELLS:,}. {mend}")
    check_memory(cells * cell_bytes, f"{what}, with its {cells:,} cells,", mend)


def check_memory(need: int, what: str, mend: str = _MEND) -> None:
    """Refuse to take more bytes than are free."""
    if need > 100_000_000:
        from dfa4sil.runtime.memory import memory_available  # psutil is slow to import

        if need > (free := max(memory_available(), 0)):
            raise Dfa4silError(
                f"{what} takes up to {need / 1e9:.1f} GB to read, and {free / 1e9:.1f} GB of "
                f"memory is free. {mend}"
            )


def check_columns(columns: int, what: str) -> None:
    """Refuse more columns, or biomarkers, than the limit allows."""
    if columns > MAX_COLUMNS:
        raise Dfa4silError(
            f"{what} has {columns:,} columns or biomarkers; the limit is {MAX_COLUMNS:,}. "
            "Keep only the biomarkers that you need."
        )


def check_shape(rows: int, columns: int, what: str, size: int | None = None) -> None:
    """Refuse a table that is past a limit. `size` is that of its file, unpacked, if it has one."""
    check_columns(columns, what)
    check_cells(rows * columns, what, 0)
    need = rows * columns * (ARRAY_CELL_BYTES if size is None else FILE_CELL_BYTES)
    need += rows * _ROW_BYTES + columns * _COLUMN_BYTES + _COPIES * (size or 0) + _BASE_BYTES
    check_memory(need, what)


def check_bytes(size: int, what: str) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise Dfa4silError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Save only the sheet, rows "
            "and columns that you need, as CSV."
        )
