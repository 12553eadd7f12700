"""Arrays, DataFrames and xarray objects as one float matrix with names."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

_LONGITUDES = ("lon", "long", "lng", "longitude", "经度")
_LATITUDES = ("lat", "latitude", "纬度")
_TIMES = ("t", "time", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour")
_ROLES = (
    ("x", "east", "easting", "eastings", "xlocation", *_LONGITUDES),
    ("y", "north", "northing", "northings", "ylocation", *_LATITUDES),
    ("z", "depth", "height", "elevation", "altitude"),
)


def bare_name(name: Any) -> str:
    """``name`` in lower case, without a unit in brackets after it."""
    return re.sub(r"\s*[(\[（][^(\[（]*[)\]）]$", "", str(name).strip()).lower()


def _axis_key(name: Any) -> str:
    return re.sub(r"[_ ](m|km|ft|deg|dd|coord)$", "", bare_name(name))


def axis_role(name: Any) -> int | None:
    """0, 1 or 2 for the usual names of x, y and z."""
    key = _axis_key(name)
    return next((role for role, names in enumerate(_ROLES) if key in names), None)


def is_angle(name: Any) -> bool:
    """Whether ``name`` says longitude or latitude."""
    return _axis_key(name) in (*_LONGITUDES, *_LATITUDES)


def is_time(name: Any) -> bool:
    """Whether ``name`` says time."""
    return bare_name(name).removesuffix("s") in _TIMES


def default_axes(dimensions: int) -> tuple[str, ...]:
    """Names for the columns of a bare array."""
    return (
        tuple("xyz"[:dimensions]) if dimensions <= 3 else tuple(f"x{i}" for i in range(dimensions))
    )


def as_floats(data: Any, what: str) -> np.ndarray:
    """``data`` as floats. Masked and missing entries become NaN, and dates days since 1970."""
    if isinstance(getattr(data, "dtype", None), pd.DatetimeTZDtype):
        data = pd.DatetimeIndex(data).tz_convert(None)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mM":
            start = np.datetime64(0, "D") if array.dtype.kind == "M" else np.timedelta64(0, "D")
            return np.asarray((array - start) / np.timedelta64(1, "D"))
        if array.dtype.kind == "c":
            raise TypeError("complex numbers are not supported")
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array)
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a regular array of numbers: {error}") from None
    return np.where(np.ma.getmaskarray(data), np.nan, array) if np.ma.isMA(data) else array


def as_dates(days: np.ndarray) -> np.ndarray:
    """The dates that `as_floats` turned into ``days``, to the microsecond."""
    return np.asarray((days * 86_400e6).round().astype("M8[us]"))


class Columns(NamedTuple):
    """A matrix, with the names and attributes of its columns where it had any."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    attrs: tuple[dict[str, Any], ...] = ()
    #: The names of the columns that were dates.
    dates: tuple[str, ...] = ()


def _by_name(data: Any) -> dict[str, Any] | None:
    if isinstance(data, pd.DataFrame):
        if not all(isinstance(name, str) for name in data.columns):
            return None
        if not data.columns.is_unique:
            raise ValueError(f"the columns {list(data.columns)} repeat a name; rename one")
        return {name: data[name] for name in data.columns}
    if isinstance(data, Mapping):  # an xarray Dataset is one
        return {str(name): data[name] for name in data}
    if isinstance(data, pd.Series | xr.DataArray) and data.ndim == 1 and isinstance(data.name, str):
        return {data.name: data}
    return None


def match_names(wanted: Sequence[str], offered: Sequence[str]) -> list[str] | None:
    """For each wanted name the offered one that means it, or None if one has no single match."""
    found = []
    for name in wanted:
        role = axis_role(name)
        matches = (
            [other for other in offered if other == name]
            or [other for other in offered if other.strip().lower() == name.strip().lower()]
            or [other for other in offered if role is not None and axis_role(other) == role]
        )
        if len(matches) != 1:
            return None
        found.append(matches[0])
    return found if len(set(found)) == len(found) else None


def read_columns(
    data: Any, what: str, wanted: Sequence[str] | None = None, strict: bool = True
) -> Columns:
    """``data`` as an (n, k) matrix. A flat array is one column.

    Labelled data gives its ``wanted`` columns, in that order. If it lacks them that is an error
    when ``strict``, and otherwise all its columns are taken as they stand.
    """
    named = _by_name(data)
    if named is None:
        values = as_floats(data, what)
        if values.ndim not in (1, 2):
            raise ValueError(
                f"{what} must have one row per point, but its shape is {values.shape}; "
                "flatten a mesh with np.column_stack([xx.ravel(), yy.ravel()])"
            )
        return Columns(values[:, None] if values.ndim == 1 else values)
    names = None if wanted is None else match_names(wanted, list(named))
    if names is None and wanted is not None and strict:
        raise ValueError(f"{what} needs the columns {list(wanted)}, but it has {list(named)}")
    names = names or list(named)
    arrays = [as_floats(named[name], f"column {name!r} of {what}") for name in names]
    if not arrays or any(a.ndim != 1 or a.shape != arrays[0].shape for a in arrays):
        shapes = {name: a.shape for name, a in zip(names, arrays)}
        raise ValueError(f"the columns of {what} must be flat and equally long, not {shapes}")
    attrs = tuple(dict(getattr(named[name], "attrs", {})) for name in names)
    dates = tuple(n for n in names if getattr(getattr(named[n], "dtype", None), "kind", "") == "M")
    return Columns(np.column_stack(arrays), tuple(names), attrs, dates)


def read_matrix(data: Any, what: str, names: Any, strict: bool, width: int) -> Any:
    """``data`` as an (m, width) array, which stays lazy if it is."""
    if isinstance(data, xr.DataArray) and data.chunks:
        data = data.data
    if isinstance(data, da.Array):
        data = data.compute_chunk_sizes() if np.isnan(data.shape[0]) else data
        matrix = (data[:, None] if data.ndim == 1 else data).astype(float)
    else:
        matrix = read_columns(data, what, names, strict).values
    if matrix.shape[1:] != (width,):
        shape = matrix.shape if getattr(data, "ndim", 2) != 1 else np.shape(data)
        raise ValueError(f"{what} must have shape (m, {width}), as in fit, not {shape}")
    return matrix


def refuse_rows(bad: np.ndarray, what: str, fault: str, way_out: str) -> None:
    """Name the first row that has ``fault``, if any does."""
    rows = np.flatnonzero(bad.any(axis=tuple(range(1, bad.ndim))))
    if len(rows):
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        raise ValueError(f"{what} has {fault} in row {rows[0]}{more}; {way_out}")


def check_degrees(points: np.ndarray, what: str) -> None:
    """Refuse numbers that cannot be longitude and latitude."""
    if points.shape[1] < 2:
        raise ValueError(f"geographic=True needs longitude and latitude, but {what} has one column")
    way_out = "geographic=True takes longitude first and latitude second, in degrees"
    refuse_rows(abs(points[:, 1]) > 90 + 1e-9, what, "a latitude beyond ±90", way_out)
    refuse_rows(abs(points[:, 0]) > 720, what, "a longitude beyond ±720", way_out)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """``value`` if it is a whole number of ``least`` or more."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)
