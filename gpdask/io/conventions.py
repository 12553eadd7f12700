"""The metadata that the CF conventions ask of a map."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

import gpdask
from gpdask.frame.axes import Axis, with_paired_roles
from gpdask.frame.classes import codes_in
from gpdask.frame.coordinates import with_declared_system
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.mappings import grid_mapping, grid_mapping_names, stated_system
from gpdask.frame.names import axis_role
from gpdask.frame.systems import DEGREES, ReferenceSystem
from gpdask.frame.units import parse_unit
from gpdask.inputs.arrays import plane_names

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_LABELS = (
    "the crs of an output only says which system it is in; for a map in another, use --to-crs (in "
    "Python, predict_grid(crs=))"
)


def horizontal_axes(field: xr.Dataset | xr.DataArray) -> list[str]:
    """The coordinates that run east and north: by their labels, or else the last two dimensions."""
    spanning = {str(name): coord for name, coord in field.coords.items() if coord.ndim}
    axes = with_paired_roles([Axis.named(name, coord.attrs) for name, coord in spanning.items()])
    if len(named := plane_names(field, axes)) == 2:
        return named
    first = field if isinstance(field, xr.DataArray) else next(iter(field.values()))
    scattered = [
        name for name, coord in spanning.items() if coord.ndim == 1 and name not in field.dims
    ]
    pair = scattered[:2] or [str(dim) for dim in first.dims[::-1][:2]]
    return sorted(pair, key=lambda name: axis_role(name) == "y")


def plane_of(field: xr.Dataset) -> tuple[Frame, list[Any]]:
    """The frame of a map's horizontal axes, and their values. There may be fewer than two."""
    names, system = horizontal_axes(field), stated_system(field)
    source = Labelled({name: field[name] for name in names if field[name].dtype.kind in "fiumM"})
    frame, places = source.read(source.axes(), "the map")
    if len(frame.axes) == 2:
        frame = frame.with_plane((0, 1)).in_system(system)
    return frame, places


def with_grid_mapping(field: xr.Dataset, crs: Any) -> xr.Dataset:
    """``field`` with a grid mapping: of ``crs``, of the system that it states, or of WGS 84.

    WGS 84 is for a map in degrees. A system that does not suit the axes is an error.
    """
    frame, spherical = plane_of(field)[0], field.attrs.get("geographic")
    if spherical and frame.system is None and frame.plane and frame.could_be_degrees():
        frame = frame.replace(system=DEGREES)
    if crs is not None and len(frame.axes) < 2:
        raise ValueError(
            f"the coordinates {list(frame.names)} cannot be in {ReferenceSystem.of(crs)}"
        )
    system = with_declared_system(frame, crs, "the map", _LABELS).system
    field = field.drop_vars(
        grid_mapping_names(field.set_coords([n for n in field if not field[n].ndim]))
    )
    if system is None:
        return field
    unit = frame.axes[0].unit if frame.axes else None
    return field.assign_coords(spatial_ref=grid_mapping(system, unit))


def axes_and_system(field: xr.Dataset) -> tuple[list[Any], ReferenceSystem | None]:
    """The horizontal axes as DataArrays in the unit of the map's system, and that system."""
    frame, places = plane_of(field)
    system, axes = stated_system(field), []
    for at, (name, values) in enumerate(zip(frame.names, places)):
        unit = frame.unit(at)
        alike = system is not None and unit is not None and unit.kind == system.unit.kind
        factor = unit.size / system.unit.size if alike else 1  # type: ignore[union-attr]
        axes.append(xr.DataArray(values * factor, dims=field[name].dims, name=name))
    return axes, system


def _describe_plane(field: xr.Dataset, system: ReferenceSystem) -> xr.Dataset:
    stored = None
    for role, axis in enumerate(axes_and_system(field)[0]):
        var, letter = field[axis.name].variable, "XY"[role]
        unit, attrs = Axis.named(axis.name, var.attrs).unit, dict(var.attrs)
        if system.agrees(DEGREES):
            turned = axis.values * system.unit.size
            var = var if np.array_equal(turned, var, equal_nan=True) else var.copy(data=turned)
            attrs.update(_DEGREES[role])
        elif system.angular:
            attrs.update(standard_name=f"grid_{_DEGREES[role]['standard_name']}", units="degrees")
        else:
            size = (unit if unit and unit.kind == "length" else system.unit).size
            attrs["standard_name"] = f"projection_{letter.lower()}_coordinate"
            attrs["units"] = {1.0: "m", 1e3: "km"}.get(size, f"{size!r} m")
        # GDAL takes an X axis that is not in m for a longitude, and moves one beyond 180 by 360.
        turns = not (role or system.angular) and attrs["units"] != "m" and var.min() > 180
        attrs.pop("axis", None)
        attrs |= {"axis": letter} if axis.name in field.dims and not turns else {}
        field = field.assign_coords({axis.name: (var.dims, var.values, attrs)})
        stored = parse_unit(attrs["units"])
    return field.assign_coords(spatial_ref=grid_mapping(system, stored))


def _safe(name: Any) -> str:
    """A name of letters, digits and underscores."""
    return re.sub(r"\W+", "_", str(name)).strip("_") or "unnamed"


def with_cf_metadata(field: xr.Dataset) -> xr.Dataset:
    """``field``, whose grid mapping is set, with CF attributes and names that files can hold."""
    field, system = field.copy().drop_encoding(), stated_system(field)
    field = field if system is None else _describe_plane(field, system)
    for name, var in field.coords.items():
        var.attrs.pop("bounds", None)
        if name != "spatial_ref":
            var.attrs.setdefault("long_name", str(name))
        if var.dtype.kind == "M":
            var.attrs.update(standard_name="time", units_metadata="leap_seconds: none")
            # Old programs read no 64-bit integers, but floats would round the fractions of seconds.
            fine = (var.values != var.values.astype("M8[s]"))[var.notnull().values].any()
            var.encoding.update(dtype="int64" if fine else "float64", calendar="standard")
    plane = {dim for axis in horizontal_axes(field) for dim in field[axis].dims}
    for name, var in field.items():
        var.attrs.pop("grid_mapping", None)
        var.attrs.setdefault("long_name", str(name))
        if len(codes := codes_in(var.attrs)) and var.dtype.kind in "fiu":
            var.attrs["flag_values"] = codes.astype(var.dtype)  # CF asks for the variable's type
        if system is not None and plane & set(var.dims):
            var.attrs["grid_mapping"] = "spatial_ref"
    if {"prediction", "variance"} <= set(field):
        field["prediction"].attrs["ancillary_variables"] = "variance"
    subject = next(iter(field.values())).attrs["long_name"]
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by gpdask {gpdask.__version__}"
    field.attrs = {
        "title": f"Map of {subject}",
        **field.attrs,
        "Conventions": "CF-1.11",
        "history": "\n".join(filter(None, [field.attrs.get("history"), line])),
    }
    return field.rename({n: _safe(n) for n in [*field.coords, *field] if _safe(n) != n})
