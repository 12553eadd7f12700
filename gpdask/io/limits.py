"""How large an input may be, whether it comes packed or not."""

from typing import Any

from gpdask.runtime.resources import gigabytes

#: The rows that are read into one process.
MOST_ROWS = 100_000_000
#: The rows of a partition, and the bytes of text, at which the next one begins.
PARTITION_ROWS, PARTITION_BYTES = 1 << 20, 1 << 26
#: The rows, and the bytes of text, from which a command leaves a table to the workers.
LARGE_ROWS, LARGE_BYTES = 2_000_000, 10**8
#: Bytes of a text file, and of the formats that have to be parsed whole.
MOST_BYTES, MOST_PARSED = 10 * 10**9, 10**9


def refuse_size(path: Any, size: int, limit: int) -> None:
    """Stop at a file of more than ``limit`` bytes."""
    if size > limit:
        raise ValueError(
            f"{path} holds {gigabytes(size)}, past the limit of {gigabytes(limit)} for its format; "
            "save the columns that you need as Parquet"
        )


def refuse_length(path: Any, rows: int) -> None:
    """Stop at a table of more than `MOST_ROWS`."""
    if rows > MOST_ROWS:
        raise ValueError(
            f"{path} has {rows:,} rows or more, past the limit of {MOST_ROWS:,} in one process; "
            "read it from Parquet, text or Zarr with lazy=True"
        )
