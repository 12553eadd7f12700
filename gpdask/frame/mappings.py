"""CF's grid mappings: the reference system that labelled data state, and how to state one."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import xarray as xr

from gpdask.frame.axes import Axis
from gpdask.frame.systems import ReferenceSystem, parse_system
from gpdask.frame.units import DEGREE, Unit
from gpdask.notices import warn

_CRS_ATTRS = ("crs_wkt", "spatial_ref", "grid_mapping_name", "epsg_code")
_OFFSETS = ("false_easting", "false_northing")
#: Beside a system that was restated in the unit of the axes, the system as its user knows it.
_ORIGINAL = "original_crs"


def _is_mapping(variable: Any) -> bool:
    return variable.size == 1 and any(key in variable.attrs for key in _CRS_ATTRS)


def _from_cf(attrs: Mapping[str, Any], unit: Unit | None) -> ReferenceSystem | None:
    """The system of a grid mapping whose axes state this ``unit``, if any."""
    import pyproj

    if unit is not None and _ORIGINAL in attrs:
        return parse_system(attrs[_ORIGINAL])
    size = unit.size if unit and unit.kind == "length" else 1
    try:
        # CF counts these in the unit of the axes, and pyproj in metres.
        offsets = {key: float(attrs[key]) * size for key in _OFFSETS if key in attrs}
        return parse_system(pyproj.CRS.from_cf({**attrs, **offsets}))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return parse_system(attrs.get("epsg_code"))


def _named_by(variable: Any) -> dict[str, list[str]]:
    """The mappings that a variable names, with their coordinates: ``"crs: x y wgs: lat lon"``."""
    text = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    if ":" not in text:
        return {name: [] for name in text.split()}
    parts = re.split(r"([^\s:]+)\s*:", text)[1:]
    return {name: axes.split() for name, axes in zip(parts[::2], parts[1::2])}


def _east_axes(variables: Mapping[Any, Any], wanted: Collection[str]) -> list[Axis]:
    """The axes that run east: those ``wanted``, or else with the projected ones first."""
    axes = [Axis.named(str(n), v.attrs) for n, v in variables.items() if v.ndim]
    axes = [axis for axis in axes if axis.role == "x"]
    axes = [axis for axis in axes if axis.name in wanted] or axes
    return sorted(axes, key=lambda axis: axis.angular)


def _holding(data: Any, variables: Mapping[Any, Any], east: Axis | None) -> list[Any]:
    """The names of the grid mappings that may hold for the axis ``east``."""
    mappings = [name for name, variable in variables.items() if _is_mapping(variable)]
    if len(mappings) < 2:
        return mappings
    holders = [data] if isinstance(data, xr.DataArray) else variables.values()
    dims = set(variables[east.name].dims) if east else set()
    named = [
        name
        for holder in holders
        if dims <= set(holder.dims)
        for name, axes in _named_by(holder).items()
        if name in mappings and (not axes or east is None or east.name in axes)
    ]
    return list(dict.fromkeys(named)) or mappings


def _mapped_system(data: Any, axes: Collection[str]) -> Iterator[ReferenceSystem | None]:
    """The system of the grid mapping that holds, if there is one."""
    variables = data.coords.variables if isinstance(data, xr.DataArray) else data.variables
    if not any(map(_is_mapping, variables.values())):
        return
    east = next(iter(_east_axes(variables, axes)), None)
    systems = {
        name: _from_cf(variables[name].attrs, east.unit if east else None)
        for name in _holding(data, variables, east)
    }
    known = {name: system for name, system in systems.items() if system is not None}
    fitting = {n: s for n, s in known.items() if east and s.angular == east.angular} or known
    first = next(iter(fitting.values()), None)
    if first is not None and not all(map(first.agrees, fitting.values())):
        warn(
            f"the grid mappings {list(fitting)} differ, and no grid_mapping attribute settles it, "
            f"so the first is taken: {first}; choose one variable (FILE:NAME), or drop the others"
        )
    yield first


def stated_system(data: Any, axes: Collection[str] = ()) -> ReferenceSystem | None:
    """The system that an object of xarray, pandas or GeoPandas says that it is in.

    If it has x and y beside longitudes and latitudes, ``axes`` names the pair that is meant.
    """
    if isinstance(data, xr.Dataset | xr.DataArray | xr.Coordinates):
        for system in _mapped_system(data, axes):
            return system
        rasters = data.values() if isinstance(data, xr.Dataset) else ()
        labels = [getattr(holder, "attrs", {}).get("crs") for holder in (data, *rasters)]
        return next(filter(None, map(parse_system, labels)), None)
    if hasattr(type(data), "crs"):
        return parse_system(getattr(data, "crs", None))
    attrs = getattr(data, "attrs", None)
    return parse_system(attrs.get("crs")) if isinstance(attrs, Mapping) else None


def _restate(record: dict[str, Any], unit: Unit, parameters: bool) -> None:
    """Put the axes of a system in PROJJSON in ``unit``, and perhaps its ``parameters`` too."""
    record.pop("id", None)
    if inner := record.get("source_crs") or record.get("components", [None])[0]:
        _restate(inner, unit, parameters)
        return
    name = {1.0: "metre", 1e3: "kilometre"}.get(unit.size, unit.name)
    length = {"type": "LinearUnit", "name": name, "conversion_factor": unit.size}
    for axis in record["coordinate_system"]["axis"][:2]:
        axis["unit"] = "degree" if unit.kind == "angle" else length
    meridian = record.get("base_crs", record).get("datum", {}).get("prime_meridian", {})
    values = [*record.get("conversion", {}).get("parameters", ()), meridian.get("longitude")]
    for value in (value for value in values if parameters and isinstance(value, dict)):
        given = value.get("unit")
        given = {"type": "LinearUnit", "conversion_factor": 1.0} if given == "metre" else given
        if isinstance(given, dict) and given["type"] == "AngularUnit":
            degrees = math.degrees(value["value"] * given["conversion_factor"])
            value.update(value=degrees, unit="degree")
        elif isinstance(given, dict) and given["type"] == "LinearUnit":
            value.update(value=value["value"] * given["conversion_factor"] / unit.size, unit=length)


def grid_mapping(system: ReferenceSystem, unit: Unit | None = None) -> xr.Variable:
    """The coordinate that tells rioxarray, GDAL and CF readers of ``system``.

    Those take the axes to be in the system's unit. So if they are in another ``unit``, the system
    is restated in that.
    """
    import pyproj

    crs, attrs = system.crs, {}
    unit = unit if unit and unit.kind == system.unit.kind and unit.size > 0 else system.unit
    unit = DEGREE if system.angular and unit.size == 1 else unit
    if not math.isclose(unit.size, system.unit.size) and (not system.angular or unit is DEGREE):
        _restate(record := crs.to_json_dict(), unit, False)
        crs, attrs = pyproj.CRS.from_json_dict(record), {_ORIGINAL: system.code}
    described = crs.to_cf()
    if attrs or "grad" in crs.to_wkt():  # pyproj gives the parameters in whatever unit they have
        _restate(record := crs.to_json_dict(), unit, True)
        numbers = pyproj.CRS.from_json_dict(record).to_cf()
        described |= {key: value for key, value in numbers.items() if not isinstance(value, str)}
    return xr.Variable((), 0, described | attrs)


def grid_mapping_names(data: xr.Dataset | xr.DataArray) -> list[Any]:
    """The names of the coordinates that describe a reference system."""
    return [n for n, coord in data.coords.items() if any(key in coord.attrs for key in _CRS_ATTRS)]
