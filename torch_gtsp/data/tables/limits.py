"""How large a table may be."""

from torch_gtsp.errors import InputError

MAX_BYTES = 2**30
MAX_CELLS = 50_000_000
MAX_COLUMNS = 200_000
# Past this, the sum of a few flows overflows.
MAX_FLOW = 1e305
# The header must be among this many rows at the top of a file.
HEADER_ROWS = 100


def check_bytes(size: int, what: str = "The file holds") -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{what} more than the limit of {MAX_BYTES / 2**20:,.0f} MiB. "
            "Split the table by time, and fill each part."
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Write it as a long table: time, source, target, flow."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The table has more than the limit of {MAX_CELLS:,} cells. "
            "Split it by time, and fill each part."
        )
