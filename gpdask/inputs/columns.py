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
