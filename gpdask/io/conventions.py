"""The metadata that the CF conventions ask of a map."""

import re
from datetime import UTC, datetime
from typing import Any

import xarray as xr

import gpdask
from gpdask.inputs.columns import axis_role, is_angle
from gpdask.io.rasters import crs_of

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def read_crs(crs: Any) -> Any:
    """A ``pyproj.CRS`` from a code such as ``"EPSG:28992"``, WKT or the like."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{crs!r} is no reference system; give a code like EPSG:28992") from None


def horizontal_axes(field: xr.Dataset | xr.DataArray) -> list[str]:
    """The coordinates that run east and north: by their names, or else the last two dimensions."""
    names = [str(name) for name, own in field.coords.items() if own.ndim == 1]
    found = [[name for name in names if axis_role(name) == role] for role in (0, 1)]
    if all(len(own) == 1 for own in found):
        return [own[0] for own in found]
    first = field if isinstance(field, xr.DataArray) else next(iter(field.values()))
    scattered = [name for name in names if name not in field.dims]
    pair = scattered[:2] or [str(dim) for dim in first.dims[::-1][:2]]
    return sorted(pair, key=lambda name: axis_role(name) == 1)


def settle_crs(field: xr.Dataset, crs: Any) -> Any:
    """The given system, or the map's own, or WGS 84 for degrees. It must suit the coordinates."""
    own, geographic = crs_of(field), field.attrs.get("geographic")
    crs = own if crs is None else read_crs(crs)
    if own is not None and not crs.equals(own, ignore_axis_order=True):
        raise ValueError(f"the grid is in {own.name}, not {crs.name}; nothing is reprojected")
    axes = horizontal_axes(field)
    if crs is None:
        degrees = geographic is None and len(axes) == 2 and all(map(is_angle, axes))
        return read_crs(4326) if geographic or degrees else None
    if crs.is_projected and geographic:
        raise ValueError(f"the map is in degrees, but {crs.name} is projected; give EPSG:4326")
    if len(axes) < 2 or (crs.is_geographic and float(abs(field[axes[1]]).max()) > 90.001):
        raise ValueError(
            f"the coordinates {axes} cannot be in {crs.name}; give the system that the readings "
            "are in. Nothing is reprojected"
        )
    return crs


def _safe(name: Any) -> str:
    """A name of letters, digits and underscores."""
    return re.sub(r"\W+", "_", str(name)).strip("_") or "unnamed"


def conform(field: xr.Dataset, crs: Any) -> xr.Dataset:
    """``field`` with described axes, its reference system, and attributes that files can hold."""
    stale = [name for name, own in field.coords.items() if "crs_wkt" in own.attrs]
    field = field.drop_vars(stale).copy().drop_encoding()
    axes = horizontal_axes(field)
    for name, own in field.coords.items():
        own.attrs.pop("bounds", None)
        own.attrs.setdefault("long_name", str(name))
        if own.dtype.kind == "M":
            own.attrs.update(standard_name="time", units_metadata="leap_seconds: none")
            own.encoding.update(dtype="float64", calendar="standard")
    for role, name in enumerate(axes if len(axes) == 2 else ()):
        attrs, letter = field[name].attrs, "XY"[role]
        if crs is not None and crs.is_geographic:
            attrs.update(_DEGREES[role])
        elif crs is not None:
            unit = crs.axis_info[0].unit_conversion_factor
            attrs["standard_name"] = f"projection_{letter.lower()}_coordinate"
            attrs["units"] = "m" if unit == 1 else f"{unit!r} m"
        if name in field.dims and crs is not None:
            attrs["axis"] = letter
    for name, own in field.items():
        own.attrs.pop("grid_mapping", None)
        own.attrs.setdefault("long_name", str(name))
        if crs is not None:
            own.attrs["grid_mapping"] = "spatial_ref"
    if {"prediction", "variance"} <= set(field):
        field["prediction"].attrs["ancillary_variables"] = "variance"
    if crs is not None:
        field = field.assign_coords(spatial_ref=((), 0, crs.to_cf()))
    subject = next(iter(field.values())).attrs["long_name"]
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by gpdask {gpdask.__version__}"
    field.attrs = {
        "title": f"Map of {subject}",
        **field.attrs,
        "Conventions": "CF-1.11",
        "history": "\n".join(filter(None, [field.attrs.get("history"), line])),
    }
    return field.rename({n: _safe(n) for n in [*field.coords, *field] if _safe(n) != n})
