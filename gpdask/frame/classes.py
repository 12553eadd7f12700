"""Rasters whose numbers are the codes of classes, and their legends."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

#: CF's attributes of a legend, and the colours that land-cover products add to it.
LEGEND = ("flag_values", "flag_meanings", "flag_colors")
_MOST_CODES = 32


def codes_in(attrs: Mapping[str, Any]) -> np.ndarray:
    """The ``flag_values``, which GeoTIFF tags and some NetCDF files hold as text."""
    codes = attrs.get("flag_values", ())
    words = codes.strip("{[]}").replace(",", " ").split() if isinstance(codes, str) else codes
    try:
        return np.array(np.ravel(words), dtype=float)
    except ValueError:
        return np.empty(0)


def meanings_in(attrs: Mapping[str, Any]) -> dict[float, str]:
    """The name of each code, or nothing if the legend is not whole."""
    codes, words = codes_in(attrs).tolist(), str(attrs.get("flag_meanings", "")).split()
    return dict(zip(codes, words)) if len(codes) == len(words) else {}


def has_legend(array: xr.DataArray) -> bool:
    """Whether it says that it holds classes. A quantity may have flags for a few special values."""
    if "flag_values" not in array.attrs:
        return False
    if not len(codes := codes_in(array.attrs)):
        return True
    values = _some(array)
    seen = values[np.isfinite(values)]
    if "flag_meanings" not in array.attrs and len(np.unique(seen)) > _MOST_CODES:
        steps = abs(np.diff(values)).ravel()  # a ramp of colours over a quantity has small ones
        if np.median(np.r_[steps[steps > 0], 0]) < np.ptp(seen) / 20:
            return False
    return bool(np.isin(seen, codes).sum() >= len(seen) / 2)


def _some(array: xr.DataArray) -> np.ndarray:
    """A window from the middle."""
    window = {
        dim: slice(max(size // 2 - half, 0), size // 2 + half + 1)
        for dim, size, half in zip(array.dims[::-1], array.shape[::-1], [500, 500, *[0] * 30])
    }
    return np.asarray(array.isel(window), dtype=float)


def looks_like_classes(array: xr.DataArray) -> bool:
    """Whether it has patches of a few whole numbers, which meet in no order.

    In a quantity that was rounded, a patch borders on the next higher and the next lower level.
    """
    if array.ndim < 2 or array.chunks or "units" in array.attrs:
        return False
    values = _some(array)
    codes = np.unique(values[np.isfinite(values)])
    if not 1 < len(codes) <= _MOST_CODES or (codes % 1).any():
        return False
    ranks = np.where(np.isfinite(values), np.searchsorted(codes, values), np.nan)
    steps = abs(np.concatenate([np.diff(ranks, axis=axis).ravel() for axis in (-2, -1)]))
    steps = steps[np.isfinite(steps)]
    if len(steps) < 50 or (changes := np.count_nonzero(steps)) > len(steps) / 2:
        return False
    uneven = len(codes) == 2 or np.ptp(np.diff(codes)) > 0
    return bool(np.count_nonzero(steps > 1) > changes / 10 or uneven)


def code_of(word: str) -> float:
    """The whole number that a class is called by, or NaN if it has a name."""
    return float(word) if re.fullmatch(r"-?\d+(\.0)?", word) else np.nan


def _recoded(positions: np.ndarray, codes: np.ndarray) -> np.ndarray:
    known = np.nan_to_num(positions).astype(int)
    return np.where(np.isnan(positions), np.nan, codes[known])


def with_codes(field: xr.Dataset) -> xr.Dataset:
    """A map of `IndicatorKriging` with the numbers of its classes, in place of their positions."""
    legend = meanings_in(field["prediction"].attrs) if "prediction" in field else {}
    codes = np.array(list(map(code_of, legend.values())))
    if not legend or list(legend) != list(range(len(legend))) or np.isnan(codes).any():
        return field
    classes = field["prediction"]
    data = (
        classes.data.map_blocks(_recoded, codes, dtype=float)
        if classes.chunks
        else _recoded(classes.data, codes)
    )
    return field.assign(prediction=classes.copy(data=data).assign_attrs(flag_values=codes))
