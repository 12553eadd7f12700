"""Arrays, tables and xarray objects as columns by name, which are read only when asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.axes import Axis, with_paired_roles
from gpdask.frame.frame import Frame
from gpdask.frame.mappings import stated_system
from gpdask.frame.systems import ReferenceSystem
from gpdask.frame.values import as_dates, as_floats, as_values

#: The key of ``DataFrame.attrs`` under which a file's reader leaves the units of the columns.
UNITS = "column_units"


def is_lazy_table(data: Any) -> bool:
    """Whether it is a DataFrame or a Series of Dask."""
    return hasattr(data, "map_partitions") and hasattr(data, "compute")


def point_coordinates(shapes: np.ndarray) -> np.ndarray:
    """The (n, 3) coordinates of shapely points, with NaN for what they lack."""
    import shapely

    places, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    table = np.full((len(shapes), 3), np.nan)
    table[rows] = places
    return table


def _points(shapes: Any, what: str) -> dict[str, Any]:
    import shapely

    shapes = np.asarray(shapes, dtype=object)
    if len(bad := np.flatnonzero(shapely.get_type_id(shapes) > 0)):
        raise ValueError(
            f"row {bad[0]} of {what} is a {shapes[bad[0]].geom_type}, but points are needed; "
            "take .centroid or .explode() first"
        )
    table = point_coordinates(shapes)
    return dict(zip("xyz" if np.isfinite(table[:, 2]).any() else "xy", table.T))


def column_labels(array: Any) -> list[str] | None:
    """The names along the second dimension of a 2-D DataArray."""
    if not isinstance(array, xr.DataArray) or array.ndim != 2 or array.dims[1] not in array.coords:
        return None
    labels = array[array.dims[1]].values.tolist()
    return labels if all(isinstance(label, str) for label in labels) else None


def named_columns(data: Any) -> dict[str, Any] | None:
    """The columns of labelled data, or None for a bare array."""
    if isinstance(data, pd.MultiIndex):
        data = data.to_frame()
    if hasattr(data, "to_pandas") and not isinstance(data, xr.DataArray | xr.Dataset):
        data = data.to_pandas()  # Arrow and Polars
    if isinstance(data, pd.DataFrame):
        if not all(isinstance(name, str) for name in data.columns):
            return None
        if not data.columns.is_unique:
            raise ValueError(f"the columns {list(data.columns)} repeat a name; rename one")
        return {name: data[name] for name in data.columns}
    if isinstance(data, xr.Dataset) and not len(data):  # ds[["lon", "lat"]] of coordinates
        coords = {str(name): coord for name, coord in data.coords.items() if coord.ndim}
        axes = with_paired_roles([Axis.named(name, coord.attrs) for name, coord in coords.items()])
        plane = [axis.name for role in ("x", "y", "z") for axis in axes if axis.role == role]
        rest = [
            name for name in coords if name not in data.dims and coords[name].dtype.kind in "fM"
        ]
        return {name: coords[name] for name in plane or rest}
    if isinstance(data, Mapping):  # an xarray Dataset is one
        return {str(name): data[name] for name in data}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if labels := column_labels(data):
        return {name: data[:, at].drop_attrs() for at, name in enumerate(labels)}
    if isinstance(data, pd.Series | xr.DataArray) and data.ndim == 1 and isinstance(data.name, str):
        return {data.name: data}
    return None


@dataclass(frozen=True)
class Labelled:
    """Columns by name, with the reference system and the units that their source states."""

    columns: Mapping[str, Any]
    system: ReferenceSystem | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, what: str, extras: bool = False) -> "Labelled | None":
        """The columns of ``data``, or None for a bare array.

        ``extras`` adds whatever else may be a coordinate: those of a Dataset, and the height and
        the other columns beside a geometry.
        """
        shapes = getattr(data, "geometry", None) if hasattr(type(data), "crs") else None
        if shapes is not None:
            geometry, rest = _points(shapes, what), named_columns(data) or {}
            if not extras:
                return cls({name: geometry[name] for name in "xy"}, stated_system(data))
            # Columns of coordinates go stale when the geometry is reprojected.
            kept = {n: v for n, v in rest.items() if Axis.named(n).role not in ("x", "y")}
            return cls(
                {**geometry, **kept, "x": geometry["x"], "y": geometry["y"]}, stated_system(data)
            )
        if (columns := named_columns(data)) is None:
            return None
        if extras and isinstance(data, xr.Dataset):
            columns = {**{str(n): v for n, v in data.coords.items() if v.ndim}, **columns}
        attrs = getattr(data, "attrs", None)
        units = attrs.get(UNITS, {}) if isinstance(attrs, Mapping) else {}
        return cls(columns, stated_system(data), units)

    def axes(self) -> list[Axis]:
        """An `Axis` for each column, from its labels and its type alone."""
        axes = []
        for name, column in self.columns.items():
            attrs = dict(getattr(column, "attrs", {}))
            for key in (UNITS, "crs"):
                attrs.pop(key, None)
            axis = Axis.named(
                name, attrs | ({"units": self.units[name]} if name in self.units else {})
            )
            dated = getattr(getattr(column, "dtype", None), "kind", "") == "M"
            axes.append(axis.refined_by(np.empty(0, "M8[s]")) if dated else axis)
        return with_paired_roles(axes)

    def read(self, axes: Sequence[Axis], what: str) -> tuple[Frame, list[np.ndarray]]:
        """The frame of some of the `axes`, and their values as floats."""
        arrays = [
            as_values(self.columns[axis.name], f"column {axis.name!r} of {what}") for axis in axes
        ]
        frame = Frame(
            tuple(axis.refined_by(array) for axis, array in zip(axes, arrays)), named=True
        )
        places = [as_floats(array, what) for array in arrays]
        return frame.around(places).in_system(self.system).around(places), places


def as_dataset(frame: Frame, points: np.ndarray) -> xr.Dataset:
    """(n, d) points along ``row``, with the labels that would be read as ``frame`` again."""
    columns = {}
    for axis, values in zip(frame.axes, points.T):
        units = {"units": axis.unit.name} if axis.unit and not axis.dated else {}
        columns[axis.name] = (
            "row",
            as_dates(values) if axis.dated else values,
            units | {**axis.attrs},
        )
    return xr.Dataset(columns, attrs={"crs": frame.stated} if frame.stated else {})


def stack_columns(places: Sequence[np.ndarray], names: Sequence[str], what: str) -> np.ndarray:
    """Columns as an (n, k) matrix."""
    if not places or any(a.ndim != 1 or a.shape != places[0].shape for a in places):
        shapes = {name: a.shape for name, a in zip(names, places)}
        raise ValueError(f"the columns of {what} must be flat and equally long, not {shapes}")
    return np.column_stack(places)


def read_bare(data: Any, what: str) -> tuple[Frame, np.ndarray]:
    """An array with no labels as an (n, k) matrix. A flat array is one column."""
    try:
        array = data if isinstance(data, xr.DataArray) else np.asanyarray(data)
    except ValueError as error:
        raise ValueError(f"{what} must be a regular array of numbers: {error}") from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{what} must have one row per point, but its shape is {array.shape}; "
            "flatten a mesh with np.column_stack([xx.ravel(), yy.ravel()])"
        )
    if array.dtype.kind in "fiub":
        values = as_floats(array, what)
        values = values[:, None] if values.ndim == 1 else values
        return Frame.bare(values.shape[1]), values
    if isinstance(data, list | tuple):  # NumPy would give the numbers the dates' type
        array = np.array(data, dtype=object)
    columns = [as_values(column, what) for column in ([array] if array.ndim == 1 else array.T)]
    axes = tuple(axis.refined_by(c) for axis, c in zip(Frame.bare(len(columns)).axes, columns))
    values = np.array([as_floats(c, what) for c in columns]).reshape(len(axes), len(array))
    return Frame(axes), values.T.copy()
