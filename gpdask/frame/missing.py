"""The stored numbers that stand for no value, by the rules of NetCDF, CF and GDAL."""

from typing import Any

import numpy as np
import xarray as xr

_MARKERS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
#: The attributes that describe the values as stored, and would be wrong on a map.
ENCODING_ATTRS = (*_MARKERS, *_LIMITS, "scale_factor", "add_offset", "actual_range", "_Unsigned")
#: What NetCDF leaves in cells that were never written. Bytes have none.
_DEFAULTS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
}


def _numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.array(np.ravel(value), dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers[~np.isnan(numbers)]


def _out_of_range(array: xr.DataArray, stored: xr.Variable, packed: bool) -> Any:
    attrs, both = array.attrs, _numbers(array.attrs.get("valid_range", ()))
    low = [*both[:1], *_numbers(attrs.get("valid_min", ())), -np.inf][0]
    high = [*both[1:], *_numbers(attrs.get("valid_max", ())), np.inf][0]
    # Limits count as the stored numbers do, unless they are floats beside packed integers.
    floats = any(np.asarray(attrs[key]).dtype.kind == "f" for key in _LIMITS if key in attrs)
    values = array.variable if packed and floats else stored
    if values.dtype == np.float32:
        low, high = np.float32(low), np.float32(high)
    bad = (values < low) | (values > high)
    # Arithmetic keeps attributes but not the encoding, so such limits may be of other values.
    stale = "source" not in array.encoding and float(bad.sum()) > 0.5 * float(values.count())
    return False if stale else bad


def decoded(array: xr.DataArray) -> xr.DataArray:
    """``array`` unpacked, with NaN where it has no value. A lazy array stays lazy."""
    if array.dtype.kind not in "fiu":
        return array
    attrs, encoding, values = array.attrs, array.encoding, array.variable.to_base_variable()
    on_disk = np.dtype(encoding.get("dtype", array.dtype))
    packed = on_disk.kind in "iu" and bool({"scale_factor", "add_offset"} & set(encoding))
    stored = values
    if packed:
        stored = (
            (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        ).round()
    markers = [marker for key in _MARKERS for marker in _numbers(attrs.get(key, ()))]
    netcdf = "source" in encoding and "rasterio_dtype" not in encoding
    if netcdf and "_FillValue" not in {**attrs, **encoding} and on_disk.str[1:] in _DEFAULTS:
        markers.append(_DEFAULTS[on_disk.str[1:]])
    bad: Any = False
    for marker in markers:
        with np.errstate(over="ignore"):
            bad = bad | (stored == (np.float32(marker) if stored.dtype == np.float32 else marker))
    if any(key in attrs for key in _LIMITS):
        bad = bad | _out_of_range(array, stored, packed)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    if array.dtype.kind in "iu" and (scale != 1 or offset):
        values = values * float(scale) + float(offset)
    elif bad is False:
        return array
    values = values if bad is False else values.where(~bad)
    kept = {key: value for key, value in attrs.items() if key not in ENCODING_ATTRS}
    return xr.DataArray(values.data, array.coords, array.dims, array.name, kept)
