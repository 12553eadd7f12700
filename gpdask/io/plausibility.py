"""Warnings about numbers that were read as they stand, but may not be measurements."""

import numpy as np
import pandas as pd

from gpdask.frame.placeholders import negated_limit, placeholders
from gpdask.notices import warn


def warn_of_placeholders(column: pd.Series) -> None:
    """Warn of a lowest or a highest value that programs write for a missing one."""
    for value in placeholders(column) if column.dtype.kind == "f" else ():
        shown = repr(value).removesuffix(".0")
        warn(f"column {column.name!r} holds {shown}; if that means missing, pass --na={shown}")
    if column.dtype.kind == "f" and column.min() < 0 and (limit := negated_limit(column)):
        warn(
            f"column {column.name!r} holds {-limit:g} and no other value under {limit:g}; if that "
            f"means below the detection limit, write <{limit:g} for it"
        )


def is_total(table: pd.DataFrame) -> bool:
    """Whether the last row sums the others."""
    numbers = [column for _, column in table.items() if column.dtype.kind == "f"]
    sums = np.array([column.iloc[:-1].sum() for column in numbers])
    last = np.array([column.iloc[-1:].sum() for column in numbers])
    return len(table) > 4 and bool((np.isclose(sums, last, 1e-6, 0) & (last != 0)).sum() > 1)


def is_row_number(column: pd.Series) -> bool:
    """Whether it looks like row numbers: distinct whole numbers that rise or leave few gaps."""
    if column.dtype.kind != "f" or len(column) < 5 or (column % 1 != 0).any():
        return False
    dense = column.max() - column.min() < 2 * len(column)
    return bool(column.is_unique and (dense or column.is_monotonic_increasing))
