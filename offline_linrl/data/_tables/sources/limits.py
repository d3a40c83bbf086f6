"""How large a table may be. Each reader checks these before it takes the memory."""

from offline_linrl._util import FileError, InputError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000  # Also once lists, maps and sparse features are spread out.
MAX_CELLS = 500_000_000
MAX_DEPTH = 32  # Of lists and maps within a cell.
MAX_BYTES = 16 * 2**30  # Of a file, the parts of a folder, or the columns of a Parquet file or an Arrow stream.
MAX_UNPACKED = 2**30  # Of a compressed file, a workbook or an .npz.
MAX_SHEET_CELLS = 100_000_000  # From A1 to the farthest filled cell. It is python-calamine's limit too.
MAX_SPARSE_SHEET_CELLS = 5_000_000  # The same, if under SPARSE_SHARE of them are filled.
SPARSE_SHARE = 0.01
MAX_ACTIONS = 1000  # In Vowpal Wabbit's examples of several lines.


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


def check_sheet(origin: str, sheet: str, rows: int, columns: int, filled: int) -> None:
    cells = rows * columns
    if filled < SPARSE_SHARE * cells and cells > MAX_SPARSE_SHEET_CELLS:
        raise InputError(
            f"{origin}: a sheet that is nearly empty may span {MAX_SPARSE_SHEET_CELLS:,} cells, but the {filled:,} "
            f"filled cells of {sheet!r} reach to row {rows:,} and column {columns:,}. Delete those far from the table."
        )
    if cells > MAX_SHEET_CELLS:
        raise InputError(
            f"{origin}: a sheet may span {MAX_SHEET_CELLS:,} cells, but {sheet!r} spans {cells:,}. Save it as CSV."
        )
    check_size(origin, rows - 1, columns)


def check_actions(origin: str, actions: int) -> None:
    if actions > MAX_ACTIONS:
        raise InputError(
            f"{origin}: the examples may offer {MAX_ACTIONS:,} different actions, but these offer more. Keep only the "
            "features without a number that say which action a line is."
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
