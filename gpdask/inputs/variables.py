"""Values with a column for each of several variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.labelled import UNITS
from gpdask.frame.missing import decoded
from gpdask.inputs.observations import Observations
from gpdask.inputs.rows import load_table, row_labels


def as_table(Y: Any) -> tuple[Any, dict[Any, dict[str, Any]]]:
    """``Y`` as `read_values` takes it, and the attributes of each variable that has any."""
    Y = load_table(Y, "y")
    if not isinstance(Y, Mapping):
        units = getattr(Y, "attrs", {}).get(UNITS, {})
        return Y, {name: {"units": unit} for name, unit in units.items()}
    columns = {
        n: decoded(column) if isinstance(column, xr.DataArray) else column
        for n, column in Y.items()
    }
    shapes = {np.shape(column) for column in columns.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise ValueError("each variable in y needs one value for each row of X, NaN if unmeasured")
    table = pd.DataFrame(
        {n: getattr(column, "values", column) for n, column in columns.items()}, row_labels(Y)
    )
    return table, {name: dict(getattr(column, "attrs", {})) for name, column in columns.items()}


def table_of(Y: Any) -> Any:
    """The table of `as_table`, without the attributes."""
    return as_table(Y)[0]


def name_on_maps(variable: Any) -> str:
    """The name of a variable in a map. Columns with no name become ``y0``, ``y1`` and so on."""
    return f"y{variable}" if isinstance(variable, int) else str(variable)


def variables_of(data: Observations) -> list[Any]:
    """The names of the variables. There must be two or more, and each must have readings."""
    if data.labels.fields is None or len(names := data.labels.fields.values.tolist()) < 2:
        raise ValueError("y needs a column for each of two or more variables; for one, use Kriging")
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"the variables need different names, but they are {names}")
    if (empty := np.isnan(data.values).all(axis=0)).any():
        raise ValueError(
            f"the variable {names[empty.argmax()]!r} has no readings; drop that column, or check "
            "how it was read"
        )
    return list(names)
