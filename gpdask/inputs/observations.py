"""Measurements, checked and cleaned."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.inputs.columns import (
    as_floats,
    axis_role,
    check_degrees,
    default_axes,
    is_angle,
    read_columns,
    refuse_rows,
)
from gpdask.notices import Notes

# What describes the measurements as stored, and would be wrong on a map.
_STALE = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
)


@dataclass(frozen=True)
class Labels:
    """The names and units that came with the data and go back onto the results."""

    axes: tuple[str, ...]
    #: Whether the user named the axes.
    named: bool
    axis_attrs: dict[str, dict[str, Any]]
    name: str | None
    attrs: dict[str, Any]
    #: The coordinate that runs over many fields, or None for a single field.
    fields: xr.DataArray | None
    covariates: tuple[str, ...] | None
    #: The axes that were dates, and count in days since 1970.
    dates: tuple[str, ...] = ()

    def to_plain(self) -> dict[str, Any]:
        """As plain values and arrays, for saving."""
        own = self.fields
        fields = None if own is None else {"data": own.values, "dims": own.dims, "attrs": own.attrs}
        return {**vars(self), "fields": fields}

    @classmethod
    def from_plain(cls, found: dict[str, Any]) -> "Labels":
        """The inverse of `to_plain`."""
        return cls(**{**found, "fields": found["fields"] and xr.DataArray(**found["fields"])})

    @property
    def value_attrs(self) -> dict[str, Any]:
        """The attributes that the measurements pass on to a map of the same quantity."""
        attrs = {key: value for key, value in self.attrs.items() if key not in _STALE}
        return {"long_name": self.name, **attrs} if self.name else attrs

    @property
    def variance_attrs(self) -> dict[str, Any]:
        """The attributes of a map of its variance."""
        attrs = {"long_name": f"variance of {self.value_attrs.get('long_name', 'the field')}"}
        if (unit := self.attrs.get("units")) is not None:
            attrs["units"] = f"{unit}^2" if str(unit).isalpha() else f"({unit})^2"
        return attrs


@dataclass(frozen=True)
class Observations:
    """One row per measured location."""

    points: np.ndarray
    #: (n, fields). NaN only where another field has a value.
    values: np.ndarray
    noise: np.ndarray
    covariates: np.ndarray
    #: The label that each row had in the input.
    index: pd.Index
    labels: Labels
    dropped: int = 0
    merged: int = 0

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: np.ndarray) -> "Observations":
        """The given rows."""
        names = ("points", "values", "noise", "covariates", "index")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in names})


def _read_values(y: Any, X: Any, count: int) -> tuple[np.ndarray, xr.DataArray | None]:
    fields = None
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        shared = [dim for dim in y.dims if dim in getattr(X, "dims", ())]
        fitting = shared or [dim for dim in y.dims if y.sizes[dim] == count]
        if len(fitting) == 2:  # as many times as stations
            fitting = [d for d in fitting if d != "time" and y[d].dtype.kind != "M"] or fitting
        y = y.transpose(*fitting[:1], ...)
        fields = y[y.dims[1]].reset_coords(drop=True)
    elif isinstance(y, pd.DataFrame):
        fields = xr.DataArray(y.columns.to_numpy(), dims=y.columns.name or "field")
    values = as_floats(y, "y")
    if values.ndim not in (1, 2) or len(values) != count or 0 in values.shape[1:]:
        raise ValueError(
            f"X has {count} rows, so y must have shape ({count},) or ({count}, fields), "
            f"not {values.shape}"
        )
    if values.ndim == 2 and fields is None:
        fields = xr.DataArray(np.arange(values.shape[1]), dims="field")
    return values[:, None] if values.ndim == 1 else values, fields


def _read_noise(noise: Any, count: int) -> np.ndarray:
    variances = as_floats(noise, "noise")
    if variances.shape not in ((), (count,)):
        raise ValueError(
            f"noise must be one number or one per observation ({count}), not {variances.shape}"
        )
    if (variances < 0).any() or np.isinf(variances).any() or np.isnan(variances).all():
        raise ValueError("noise is a variance, so it must be finite and not negative")
    return np.broadcast_to(variances, (count,))


def location_ids(points: np.ndarray, geographic: bool) -> np.ndarray:
    """For each row, the first row at the same place."""
    keys = points + 0.0  # also makes -0.0 equal to 0.0
    if geographic:
        keys[:, :2] = np.round(keys[:, :2], 11)
        keys[:, 0] = np.where(abs(keys[:, 1]) >= 90, 0, np.round(keys[:, 0] % 360, 11) % 360)
    # Coordinates that differ in their last few bits are one place to a Nugget too.
    mantissa, exponent = np.frexp(keys)
    keys = np.ldexp(np.round(mantissa * 2.0**48), exponent - 48)
    order = np.lexsort(keys.T)
    starts = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)][: len(order)]
    first = np.empty(len(points), dtype=np.intp)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first


def merge_repeats(
    data: Observations, geographic: bool, duplicates: str, notes: Notes
) -> Observations:
    """Average noise-free rows at one place, which would make the matrix singular."""
    exact = np.flatnonzero(data.noise == 0)
    first = np.arange(len(data))
    first[exact] = exact[location_ids(data.points[exact], geographic)]
    repeats = np.flatnonzero(first != np.arange(len(data)))
    if not len(repeats):
        return data
    a, b = first[repeats[0]], repeats[0]
    place = ", ".join(f"{value:.10g}" for value in data.points[a])
    example = f"rows {data.index[a]} and {data.index[b]} are both at ({place})"
    if duplicates == "error":
        differ = "" if np.array_equal(data.values[a], data.values[b]) else " with different values"
        raise ValueError(f'{example}{differ}; pass noise= or duplicates="mean"')
    notes.warn(
        f"averaged {len(repeats)} duplicate row(s) at repeated locations ({example}); "
        "pass noise= to keep them apart"
    )

    def average(array: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(array).groupby(first).mean(), dtype=float)

    return dataclasses.replace(
        data.take(np.unique(first)),
        values=average(data.values),
        covariates=average(data.covariates),
        merged=len(repeats),
    )


def read_observations(
    X: Any,
    y: Any,
    notes: Notes,
    *,
    covariates: Any = None,
    noise: Any = 0.0,
    geographic: bool = False,
    duplicates: str | None = "mean",
) -> Observations:
    """Check the inputs, drop incomplete rows and, unless ``duplicates`` is None, merge repeats."""
    points, names, axis_attrs, dates = read_columns(X, "X")
    count, dimensions = points.shape
    if not dimensions:
        raise ValueError("X has no columns; it needs one per coordinate")
    values, fields = _read_values(y, X, count)
    drift, drift_names = np.empty((count, 0)), None
    if covariates is not None:
        drift, drift_names, *_ = read_columns(covariates, "covariates")
        if len(drift) != count:
            raise ValueError(f"X has {count} rows but covariates has {len(drift)}")
    for what, array in (("X", points), ("y", values), ("covariates", drift)):
        refuse_rows(np.isinf(array), what, "an infinite value", "correct it, or make it NaN")
    if geographic:
        if names and is_angle(names[0]) and axis_role(names[0]) == 1:
            raise ValueError(f"X has the columns {list(names)}; put longitude before latitude")
        check_degrees(points, "X")

    axes = names or default_axes(dimensions)
    name = getattr(y, "name", None)
    labels = Labels(
        axes,
        names is not None,
        dict(zip(axes, axis_attrs)),
        None if name is None else str(name),
        dict(getattr(y, "attrs", {})),
        fields,
        drift_names,
        dates,
    )
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else pd.RangeIndex(count)
    data = Observations(points, values, _read_noise(noise, count), drift, index, labels)
    missing = np.isnan(points).any(axis=1) | np.isnan(drift).any(axis=1) | np.isnan(data.noise)
    missing |= np.isnan(values).all(axis=1)
    if missing.all():
        raise ValueError(f"too few points: none of the {count} rows has both a place and a value")
    if missing.any():
        notes.warn(f"dropped {missing.sum()} of {count} rows with missing values")
    # Taking rows copies them, so later changes to the user's arrays do not reach the model.
    data = dataclasses.replace(data.take(np.flatnonzero(~missing)), dropped=int(missing.sum()))
    return data if duplicates is None else merge_repeats(data, geographic, duplicates, notes)
