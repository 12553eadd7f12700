"""Anything that holds numbers, dates or durations, as a NumPy array."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.dates import DATE, read_dates
from gpdask.frame.missing import decoded


def _fault(_: int, cell: object, cause: str) -> ValueError:
    return ValueError(f"{cell!r} is no clear date; write dates as 2024-01-31")


def _calendar_date(date: Any) -> Any:
    """A date of a climate model's calendar, as the day of that name."""
    try:
        return datetime.datetime(*date.timetuple()[:6]).replace(microsecond=date.microsecond)
    except ValueError:
        raise ValueError(
            f'the date {date} exists only in its own calendar; use .convert_calendar("standard")'
        ) from None


def _from_objects(array: np.ndarray) -> np.ndarray:
    flat, absent = array.ravel().astype(object), pd.isna(array).ravel()
    first = next(iter(flat[~absent][:1]), None)
    if isinstance(first, pd.Period):
        flat = np.array([None if gone else period.start_time for period, gone in zip(flat, absent)])
    elif hasattr(first, "calendar"):
        flat = np.array(
            [None if gone else _calendar_date(date) for date, gone in zip(flat, absent)]
        )
    elif isinstance(first, str) and DATE.fullmatch(first.strip()):
        text = pd.Series(flat, dtype="string").str.strip()
        return read_dates(text, None, _fault).to_numpy().reshape(array.shape)
    elif not isinstance(first, datetime.date | np.datetime64):
        if isinstance(first, datetime.timedelta | np.timedelta64):
            return pd.to_timedelta(flat).to_numpy().reshape(array.shape)
        # NumPy would take a date or a duration among numbers for its count of ticks.
        if {np.datetime64, np.timedelta64} & set(map(type, flat)):
            raise TypeError("it mixes numbers with times")
        return np.where(absent, np.nan, flat).astype(float).reshape(array.shape)
    if any(isinstance(value, int | float) for value in flat[~absent]):
        raise TypeError("it mixes numbers with dates")
    return pd.to_datetime(flat, utc=True).tz_convert(None).to_numpy().reshape(array.shape)


def as_values(data: Any, what: str) -> np.ndarray:
    """``data`` as floats, dates in UTC or durations. What is masked or missing is NaN or NaT."""
    if isinstance(getattr(data, "dtype", None), pd.DatetimeTZDtype):
        data = pd.DatetimeIndex(data).tz_convert(None)
    if isinstance(data, xr.DataArray):
        data = decoded(data)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mM":
            return array
        if array.dtype.kind == "c":
            raise TypeError("complex numbers are not supported")
        array = (
            _from_objects(array) if array.dtype.kind in "OU" else array.astype(float, copy=False)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a regular array of numbers: {error}") from None
    return np.where(np.ma.getmaskarray(data), np.nan, array) if np.ma.isMA(data) else array


def as_floats(data: Any, what: str) -> np.ndarray:
    """`as_values`, with dates as days since 1970 and durations as days."""
    array = as_values(data, what)
    if array.dtype.kind not in "mM":
        return array
    start = np.datetime64(0, "D") if array.dtype.kind == "M" else np.timedelta64(0, "D")
    return np.asarray((array - start) / np.timedelta64(1, "D"))


def as_dates(days: np.ndarray) -> np.ndarray:
    """The dates that `as_floats` turned into ``days``, to the microsecond."""
    return np.asarray((days * 86_400e6).round().astype("M8[us]"))
