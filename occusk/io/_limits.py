"""Size limits on input, which are checked before memory is allocated."""

MAX_FILE_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_FREQUENCY_SUM = 5_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000


def check_cells(n_rows: int, n_columns: int, what: str, remedy: str) -> None:
    """Refuse a rectangle with too many cells or columns."""
    if int(n_rows) * int(n_columns) > MAX_CELLS or n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{what} come to {n_rows:,} × {n_columns:,}, past the limit of {MAX_CELLS:,} cells "
            f"or {MAX_COLUMNS:,} columns. {remedy}"
        )
