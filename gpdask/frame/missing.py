"""The stored numbers that stand for no value, by the rules of NetCDF, CF and GDAL."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

_MARKERS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
#: The markers that the user declares. They may be numbers as stored, or as unpacked.
_DECLARED = "declared_missing"
#: The attributes that describe the values as stored, and would be wrong on a map.
ENCODING_ATTRS = (
    *_MARKERS,
    *_LIMITS,
    "scale_factor",
    "add_offset",
    "actual_range",
    "_Unsigned",
    _DECLARED,
)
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


def is_marker(values: Any, markers: Any) -> Any:
    """Where ``values`` hold one of the ``markers``, as nearly as their type could.

    A marker may have passed through float32, or been unpacked. The type's own extremes are
    written with any number of digits.
    """
    found: Any = False
    for marker in _numbers(markers):
        with np.errstate(over="ignore"):
            single = float(np.float32(marker))
        share = 2e-7 if values.dtype == np.float32 else 1e-13
        slack = abs(marker) * (2e-3 if abs(marker) > 1e30 else share) if np.isfinite(marker) else 0
        wide = values.astype(float)
        found = found | ((wide >= marker - slack) & (wide <= marker + slack))
        if values.dtype.kind == "f" and np.isfinite(single):
            found = found | (wide == single)
    return found


def with_markers(array: xr.DataArray, markers: Sequence[Any]) -> xr.DataArray:
    """``array`` with further markers of missing values, which `decoded` then obeys."""
    numbers = [n for marker in markers for n in _numbers(str(marker).replace(",", "."))]
    return (
        array.assign_attrs({_DECLARED: numbers}) if numbers and array.dtype.kind in "fiu" else array
    )


def _limits(array: xr.DataArray) -> tuple[float, float, bool]:
    """The valid range as it is written, and whether that is in floats."""
    attrs, both = array.attrs, _numbers(array.attrs.get("valid_range", ()))
    low = [*both[:1], *_numbers(attrs.get("valid_min", ())), -np.inf][0]
    high = [*both[1:], *_numbers(attrs.get("valid_max", ())), np.inf][0]
    if str({**attrs, **array.encoding}.get("_Unsigned")).lower() == "true":
        turn = 256.0 ** np.dtype(array.encoding.get("dtype", array.dtype)).itemsize
        low, high = (end % turn if np.isfinite(end) else end for end in (low, high))
    return low, high, any(np.asarray(attrs[k]).dtype.kind == "f" for k in _LIMITS if k in attrs)


def _is_packed(array: xr.DataArray) -> bool:
    on_disk = np.dtype(array.encoding.get("dtype", array.dtype))
    return on_disk.kind in "iu" and bool({"scale_factor", "add_offset"} & set(array.encoding))


def valid_range(array: xr.DataArray) -> tuple[float, float] | None:
    """The least and the greatest value that ``array`` may have once it is `decoded`."""
    low, high, floats = _limits(array)
    if np.isinf([low, high]).all():
        return None
    raw = array.attrs if array.dtype.kind in "iu" else {}
    packing = array.encoding if _is_packed(array) and not floats else raw
    ends = np.array([low, high]) * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    low, high = np.sort(ends).tolist()
    if "source" not in array.encoding:  # the limits may be of other values, as in `decoded`
        values, slack = decoded(array), 1e-6 * abs(ends[np.isfinite(ends)]).max()
        if values.min() < low - slack or values.max() > high + slack:
            return None
    return low, high


def _out_of_range(array: xr.DataArray, stored: xr.Variable, packed: bool) -> Any:
    low, high, floats = _limits(array)
    # Limits count as the stored numbers do, unless they are floats beside packed integers.
    values = array.variable if packed and floats else stored
    if values.dtype == np.float32:
        low, high = float(np.float32(low)), float(np.float32(high))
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
    packed, stored = _is_packed(array), values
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
    if _DECLARED in attrs:
        bad = bad | is_marker(stored, attrs[_DECLARED]) | is_marker(values, attrs[_DECLARED])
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
