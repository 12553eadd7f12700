"""Warnings about numbers that were read as they stand, but may not be measurements."""

import numpy as np
import pandas as pd

from gpdask.frame.names import axis_role
from gpdask.notices import warn

_LOW = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768)
_HIGH = (999, 999.9, 9999, 9999.9, 99999, 999999, 32767)
#: These are fair values too, so they count only below a column that is otherwise not negative.
_SMALL = (-1, -9, -9.9, -9.99, -88, -98, -99, -99.9, -99.99)


def _stands_apart(column: pd.Series, low: float) -> bool:
    """Whether the negative ``low`` lies well below a column that is otherwise not negative."""
    rest = np.sort(column[column > low].unique())[:12]
    if len(rest) < 3 or rest[0] < 0 or axis_role(column.name) is not None:
        return False
    return bool(rest[0] - low > 1.5 * np.median(np.diff(rest)))


def warn_of_placeholders(column: pd.Series) -> None:
    """Warn of a lowest or a highest value that programs write for a missing one."""
    if column.dtype.kind != "f":
        return
    low, high = column.min(), column.max()
    for value, likely in (
        (low, low in _LOW or low <= -1e20 or (low in _SMALL and _stands_apart(column, low))),
        (high, (high in _HIGH or high >= 1e20) and high > 3 * abs(column[column < high]).max()),
    ):
        if likely and (abs(value) < 1e20 or abs(value) > 1e6 * np.nanmedian(abs(column))):
            shown = repr(float(value)).removesuffix(".0")
            warn(f"column {column.name!r} holds {shown}; if that means missing, pass --na={shown}")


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
