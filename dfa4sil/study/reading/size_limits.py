"""How large a table may be. Each limit is checked before the memory is taken."""

from dfa4sil.errors import Dfa4silError

MAX_CELLS = 50_000_000
MAX_COLUMNS = 200_000
MAX_BYTES = 500_000_000
# A cell read from a file is a Python object for a while; one from an array is copied a few times.
FILE_CELL_BYTES = 120
ARRAY_CELL_BYTES = 48


def check_cells(cells: int, what: str, cell_bytes: int = ARRAY_CELL_BYTES, mend: str = "") -> None:
    """Refuse more cells than the limit allows, or than the free memory can hold."""
    mend = mend or "Keep only the biomarkers and subjects that you need."
    if cells > MAX_CELLS:
        raise Dfa4silError(f"{what} has {cells:,} cells; the limit is {MAX_CELLS:,}. {mend}")
    if cells * cell_bytes > 100_000_000:
        from dfa4sil.runtime.memory import memory_available  # psutil is slow to import

        free = max(memory_available(), 0)
        if cells * cell_bytes > free:
            raise Dfa4silError(
                f"{what} has {cells:,} cells, which take about {cells * cell_bytes / 1e9:.1f} GB "
                f"to read, and {free / 1e9:.1f} GB of memory is free. {mend}"
            )


def check_columns(columns: int, what: str) -> None:
    """Refuse more columns, or biomarkers, than the limit allows."""
    if columns > MAX_COLUMNS:
        raise Dfa4silError(
            f"{what} has {columns:,} columns or biomarkers; the limit is {MAX_COLUMNS:,}. "
            "Keep only the biomarkers that you need."
        )


def check_shape(rows: int, columns: int, what: str, cell_bytes: int = ARRAY_CELL_BYTES) -> None:
    """Refuse a table of this shape if it is past either limit."""
    check_columns(columns, what)
    check_cells(rows * columns, what, cell_bytes)


def check_bytes(size: int, what: str) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise Dfa4silError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Save only the sheet, rows "
            "and columns that you need, as CSV."
        )
