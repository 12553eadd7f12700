"""Plain matrices and counts."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpdask.frame.labelled import named_columns, read_bare, stack_columns
from gpdask.frame.names import match_names
from gpdask.frame.values import as_floats


def read_matrix(data: Any, what: str, wanted: Sequence[str] = ()) -> np.ndarray:
    """``data`` as (n, k) floats: its ``wanted`` columns if it has them by name, and else all."""
    if (columns := named_columns(data)) is None:
        return read_bare(data, what)[1]
    names = match_names(wanted, list(columns)) or list(columns)
    return stack_columns(
        [as_floats(columns[n], f"column {n!r} of {what}") for n in names], names, what
    )


def check_count(value: Any, name: str, least: int = 1) -> int:
    """``value`` if it is a whole number of ``least`` or more."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def flat_cells(which: Any, size: int, name: str) -> np.ndarray:
    """The numbers of some of ``size`` cells, from a slice, a mask or a list."""
    if isinstance(which, slice):
        return np.arange(*which.indices(size))
    cells = np.atleast_1d(which)
    cells = np.flatnonzero(cells) if cells.dtype == bool and cells.size == size else cells
    if cells.ndim != 1 or (
        cells.size
        and (cells.dtype.kind not in "iu" or not -size <= cells.min() <= cells.max() < size)
    ):
        raise IndexError(
            f"{name} must be a slice or a list of cell numbers below {size}, counted in C order"
        )
    return np.asarray(cells.astype(np.int64) % size)
