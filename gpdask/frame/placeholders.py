"""Numbers that programs write for a missing value."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpdask.frame.names import axis_role

_LOW = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768)
_HIGH = (999, 999.9, 9999, 9999.9, 99999, 999999, 32767)
#: These are fair values too, so they count only below a column that is otherwise not negative.
_SMALL = (-1, -9, -9.9, -9.99, -88, -98, -99, -99.9, -99.99)


def _stands_apart(column: pd.Series, low: float) -> bool:
    """Whether the negative ``low`` lies well below a column that is otherwise not negative."""
    rest = np.sort(column[column > column.min()].unique())[:12]
    if len(rest) < 3 or rest[0] < 0 or axis_role(column.name) is not None:
        return False
    return bool(rest[0] - low > 1.5 * np.median(np.diff(rest)))


def negated_limit(column: pd.Series) -> float | None:
    """The limit, if a column's negative values are all minus one that its others never go below.

    Laboratories write a result under a detection limit of 5 as -5.
    """
    negative, rest = column[column < 0], column[column >= 0]
    if len(negative) < 2 or negative.nunique() > 1 or rest.nunique() < 5:
        return None
    limit = -float(negative.iloc[0])
    return limit if limit <= rest.min() <= 2 * limit and axis_role(column.name) is None else None


def _as_typed(value: float) -> float:
    """A number that has been a float32, with the digits that were meant: -999.9 for -999.90002."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return float(str(single)) if float(single) == value else value


def placeholders(column: pd.Series) -> Iterator[float]:
    """The lowest and the highest value of a column of floats, if they look like such numbers."""
    low, high = map(_as_typed, (column.min(), column.max()))
    for value, likely in (
        (low, low in _LOW or low <= -1e20 or (low in _SMALL and _stands_apart(column, low))),
        (
            high,
            (high in _HIGH or high >= 1e20) and high > 3 * abs(column[column < column.max()]).max(),
        ),
    ):
        if likely and (abs(value) < 1e20 or abs(value) > 1e6 * np.nanmedian(abs(column))):
            yield float(value)
