"""Rows are paired by their labels wherever both sides have some."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.missing import decoded
from gpdask.inputs.lazy import compute_together
from gpdask.notices import logger, warn


def loaded(data: Any, what: str) -> Any:
    """A Dask table as a pandas one, and the columns in a mapping in one order of rows."""
    (data,) = compute_together({what: data}, keep_arrays=True)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset | xr.Coordinates):
        columns = {name: loaded(own, what) for name, own in data.items()}
        index = row_labels(columns)
        return {n: aligned(own, index, f"column {n!r} of {what}") for n, own in columns.items()}
    return data


def row_labels(data: Any) -> pd.Index | None:
    """The labels along the first axis, if there are any."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    if isinstance(data, xr.DataArray):
        return data.indexes.get(data.dims[0]) if data.ndim else None
    if isinstance(data, Mapping):
        columns = list(data.values()) or list(getattr(data, "coords", {}).values())
        flat = (row_labels(own) for own in columns if getattr(own, "ndim", 0) == 1)
        return next((own for own in flat if own is not None), None)
    return None


def _counts(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, …, as they are where nobody chose any."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _by_label(own: pd.Index, index: pd.Index, what: str, subset: bool) -> bool:
    """Whether two different sets of labels are meant to be matched."""
    theirs, ours = own.isin(index), index.isin(own)
    by_position = "to pair them by position, pass .to_numpy()"
    if len(own) != len(index):
        # Rows that were numbered anew no longer mean what the longer table's numbers do.
        renumbered = _counts(index) and (_counts(own) or not theirs.all())
        return bool(ours.any() and own.is_unique and (subset or not renumbered))
    if theirs.all() and ours.all() and own.is_unique:
        told = f"the rows of {what} are in another order, so they are paired by their index"
        warn(f"{told}; {by_position}") if _counts(own) or _counts(index) else logger.info(told)
        return True
    if _counts(own) or _counts(index):
        return False
    if ours.any():
        fault = "repeats labels in another order" if theirs.all() else "has other labels in part"
        raise ValueError(
            f"the index of {what} {fault} than that of the coordinates, so the rows cannot be "
            f"paired; align them, or {by_position}"
        )
    if own.dtype == index.dtype:
        warn(f"{what} shares no index label with the coordinates, so rows are paired by position")
    return False


def aligned(data: Any, index: pd.Index | None, what: str, subset: bool = False) -> Any:
    """``data`` with its rows in the order of ``index``, and missing where it lacks one.

    ``subset`` says that ``index`` may well be a part of the rows, as in cross-validation.
    """
    own = None if isinstance(data, Mapping) else row_labels(data)
    if own is None or index is None or own.equals(index) or own.nlevels != index.nlevels:
        return data
    if not _by_label(own, index, what, subset):
        return data
    if not isinstance(data, xr.DataArray):
        return data.reindex(index)
    rows, dim = own.get_indexer(index), data.dims[0]
    taken = decoded(data).isel({dim: np.maximum(rows, 0)})
    return taken if (rows >= 0).all() else taken.where(xr.DataArray(rows >= 0, dims=[dim]))


def take_rows(data: Any, rows: np.ndarray) -> Any:
    """Some rows of a table of points, in the form that it has."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    if isinstance(data, xr.DataArray | xr.Dataset):
        arrays = [data] if isinstance(data, xr.DataArray) else data.variables.values()
        return data.isel({next(own.dims[0] for own in arrays if own.ndim): rows})
    if isinstance(data, Mapping):
        return {name: take_rows(own, rows) for name, own in data.items()}
    return np.asarray(data)[rows]
