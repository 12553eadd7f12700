"""Rows are paired by their labels wherever both sides have some."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.missing import decoded
from gpdask.inputs.lazy import compute_together
from gpdask.notices import logger, warn


def load_table(data: Any, what: str) -> Any:
    """Compute a Dask table, and align the columns of a mapping by their row labels.

    A Dask array stays lazy.
    """
    (data,) = compute_together({what: data}, keep_arrays=True)
    if hasattr(data, "tocsr"):
        raise ValueError(f"{what} is a sparse matrix, but it must be dense; use .toarray()")
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset | xr.Coordinates):
        columns = {name: load_table(column, what) for name, column in data.items()}
        index = row_labels(columns)
        return {
            n: aligned(column, index, f"column {n!r} of {what}") for n, column in columns.items()
        }
    return data


def row_labels(data: Any) -> pd.Index | None:
    """The labels along the first axis, if there are any."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    if isinstance(data, xr.DataArray):
        return data.indexes.get(data.dims[0]) if data.ndim else None
    if isinstance(data, Mapping):
        columns = list(data.values()) or list(getattr(data, "coords", {}).values())
        flat = (row_labels(column) for column in columns if getattr(column, "ndim", 0) == 1)
        return next((labels for labels in flat if labels is not None), None)
    return None


def _is_default_index(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, …, as they are where nobody chose any."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _by_label(labels: pd.Index, index: pd.Index, what: str, subset: bool) -> bool:
    """Whether rows with ``labels`` are paired with those of ``index`` by label, not by position."""
    in_index, in_labels = labels.isin(index), index.isin(labels)
    by_position = "to pair them by position, pass .to_numpy()"
    if len(labels) != len(index):
        # Rows that were numbered anew no longer mean what the longer table's numbers do.
        renumbered = _is_default_index(index) and (_is_default_index(labels) or not in_index.all())
        return bool(in_labels.any() and labels.is_unique and (subset or not renumbered))
    if in_index.all() and in_labels.all() and labels.is_unique:
        message = f"the rows of {what} are in another order, so they are paired by their index"
        if _is_default_index(labels) or _is_default_index(index):
            warn(f"{message}; {by_position}")
        else:
            logger.info(message)
        return True
    if _is_default_index(labels) or _is_default_index(index):
        return False
    if in_labels.any():
        fault = "repeats labels in another order" if in_index.all() else "has other labels in part"
        raise ValueError(
            f"the index of {what} {fault} than that of the coordinates, so the rows cannot be "
            f"paired; align them, or {by_position}"
        )
    if labels.dtype == index.dtype:
        warn(f"{what} shares no index label with the coordinates, so rows are paired by position")
    return False


def aligned(data: Any, index: pd.Index | None, what: str, subset: bool = False) -> Any:
    """``data`` with its rows in the order of ``index``, and missing where it lacks one.

    ``subset`` says that ``index`` may well be a part of the rows, as in cross-validation.
    """
    labels = None if isinstance(data, Mapping) else row_labels(data)
    if labels is None or index is None or labels.equals(index) or labels.nlevels != index.nlevels:
        return data
    if not _by_label(labels, index, what, subset):
        return data
    if not isinstance(data, xr.DataArray):
        return data.reindex(index)
    rows, dim = labels.get_indexer(index), data.dims[0]
    taken = decoded(data).isel({dim: np.maximum(rows, 0)})
    return taken if (rows >= 0).all() else taken.where(xr.DataArray(rows >= 0, dims=[dim]))


def take_rows(data: Any, rows: np.ndarray) -> Any:
    """Some rows of a table of points, in the form that it has."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    if isinstance(data, xr.DataArray | xr.Dataset):
        arrays = [data] if isinstance(data, xr.DataArray) else data.variables.values()
        return data.isel({next(array.dims[0] for array in arrays if array.ndim): rows})
    if isinstance(data, Mapping):
        return {name: take_rows(column, rows) for name, column in data.items()}
    return np.asarray(data)[rows]
