"""How large an input may be, whether it comes packed or not."""

from pathlib import Path

from gpdask.runtime.resources import gigabytes

MOST_ROWS = 100_000_000
#: Bytes of a text file, and of the formats that have to be parsed whole.
MOST_BYTES, MOST_PARSED = 10 * 10**9, 10**9


def refuse_size(path: Path, size: int, limit: int) -> None:
    """Stop at a file of more than ``limit`` bytes."""
    if size > limit:
        raise ValueError(
            f"{path} holds {gigabytes(size)}, past the limit of {gigabytes(limit)} for its format; "
            "save the columns that you need as Parquet"
        )


def refuse_length(path: Path, rows: int) -> None:
    """Stop at a table of more than `MOST_ROWS`."""
    if rows > MOST_ROWS:
        raise ValueError(f"{path} has {rows:,} rows or more, past the limit of {MOST_ROWS:,}")
