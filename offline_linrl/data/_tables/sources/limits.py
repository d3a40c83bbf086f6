"""How large a table may be. Each reader checks these before it takes the memory."""

from offline_linrl._util import FileError, InputError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000  # Also once lists, maps and sparse features are spread out.
MAX_CELLS = 500_000_000
MAX_DEPTH = 32  # Of lists and maps within a cell.
MAX_BYTES = 16 * 2**30  # Of a file, the parts of a folder, or the columns of a Parquet file or an Arrow stream.
MAX_UNPACKED = 2**30  # Of a compressed file, a workbook or an .npz.


def check_size(origin: str, rows: int, columns: int) -> None:
    """The counts may be those of the part that has been seen so far."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{origin}: a table may have {MAX_ROWS:,} rows, but this one has at least {rows:,}. Keep a sample of its "
            "episodes."
        )
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{origin}: a table may have {MAX_COLUMNS:,} columns, but this one would have at least {columns:,}. Keep "
            "the inputs that matter."
        )
    check_cells(origin, rows * columns)


def check_cells(origin: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{origin}: a table may have {MAX_CELLS:,} cells, but this one would have at least {cells:,}. Keep the "
            "inputs that matter, or a sample of its episodes."
        )


def check_depth(origin: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep(origin)


def too_deep(origin: str) -> InputError:
    return InputError(
        f"{origin}: lists and maps may be nested {MAX_DEPTH} deep, but a cell goes deeper. Flatten or remove it."
    )


def check_bytes(origin: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{origin}: a table may take {MAX_BYTES / 2**30:g} GiB, but this one takes at least {size / 2**30:,.1f}. "
            "Keep the inputs that matter, or a sample of its episodes."
        )


def check_unpacked(origin: str, size: int) -> None:
    if size > MAX_UNPACKED:
        raise FileError(
            f"{origin}: an archive may unpack to at most {MAX_UNPACKED / 2**30:g} GiB, but this one holds more. If you "
            "trust it, unpack it first; or save the table as CSV or Parquet."
        )
