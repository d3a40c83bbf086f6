"""How large a table may be."""

from offline_linrl._util import InputError

MAX_COLUMNS, MAX_CELLS = 10_000, 500_000_000  # Of a table whose lists, maps or sparse features are spread out.


def check_size(origin: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{origin}: a table may have {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells, but this one would have "
            f"{columns:,} columns and {rows * columns:,} cells. Keep the inputs that matter."
        )
