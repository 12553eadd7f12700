"""The gaps in a raster of classes, each filled with the likeliest class."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from gpdask.accessor.one_fit import fitted
from gpdask.estimators import reading
from gpdask.estimators.settings import Settings
from gpdask.frame.classes import LEGEND, has_legend, looks_like_classes, meanings_in
from gpdask.frame.missing import decoded, valid_range
from gpdask.inputs.arrays import FlatArray
from gpdask.notices import Notes, warn
from gpdask.runtime.resources import require_host_memory

#: So many cells around each gap are kriged from. They screen off all the others.
_NEAR = 48
_MOST_CLASSES = 256


def holds_classes(array: xr.DataArray, categorical: bool | None, kernel: Any) -> bool:
    """Whether to fill with classes. Unless ``categorical`` says, a legend or the values decide."""
    if categorical is not None:
        return categorical
    if has_legend(array):
        return True
    if not looks_like_classes(decoded(array)):
        return False
    treated = "they are filled with classes" if kernel is None else "a kernel averages them"
    warn(
        f"the values of {array.name or 'the raster'!r} look like the codes of classes, and "
        f"{treated}; say which they are by categorical= (--categorical or --no-categorical)"
    )
    return kernel is None


def legend_after(array: xr.DataArray, classes: bool) -> dict[str, Any]:
    """The legend of ``array`` once it is filled. A quantity's flags for special values are gone."""
    attrs = array.attrs
    if classes and "flag_values" not in attrs:
        values = decoded(array)
        return {"flag_values": np.unique(values.values[values.notnull().values])}
    if classes:
        return {key: attrs[key] for key in LEGEND if key in attrs}
    if (meanings := meanings_in(attrs)) and valid_range(array):
        warn(
            f"any cells flagged as {', '.join(meanings.values())} lie outside the valid range, so "
            "they are filled too; leave out such as land by mask= (--mask)"
        )
    return {}


def _indicators(flat: FlatArray, values: np.ndarray, near: np.ndarray) -> FlatArray:
    """For the places ``near``, a field for each of their classes: 1 where it is, and else 0."""
    codes = np.unique(values[near])
    if len(codes) > _MOST_CLASSES:
        raise ValueError(
            f"the cells around the gaps have {len(codes):,} different values, which are too many "
            "for classes; pass categorical=False (--no-categorical)"
        )
    require_host_memory(32 * len(near) * len(codes), "filling classes", "fill it in parts")
    ones = xr.DataArray(1.0 * (values[near, None] == codes), {"code": codes}, ("_place", "code"))
    return dataclasses.replace(
        flat, array=ones, places=flat.places.isel(_place=near), others=("code",)
    )


def _grid_positions(flat: FlatArray) -> np.ndarray:
    """Places in which nearness can be judged: cell numbers on a grid, or else scaled axes."""
    if len(flat.spatial) == len(flat.places):
        shape = flat.array.shape[: len(flat.spatial)]
        return np.indices(shape, dtype=float).reshape(len(shape), -1).T
    axes = np.column_stack([axis.values.astype(float) for axis in flat.places.values()])
    return np.asarray(axes / (np.nanstd(axes, axis=0) + 1e-300))


def filled_with_classes(
    flat: FlatArray, keywords: dict[str, Any], mask: Any
) -> tuple[list[xr.Variable], dict[str, Any]]:
    """As `filled_at_once`, by kriging each class's indicator, one slice at a time.

    The variance is ``p (1 - p)``, with the probability ``p`` of the class that is taken.
    """
    require_host_memory(48 * flat.array.size, "filling classes", "fill it in parts")
    filled, variance = flat.values.copy(), np.where(np.isnan(flat.values), np.nan, 0.0)
    keywords, record = keywords | {"transform": "none"}, dict[str, Any]()
    positions, placed = _grid_positions(flat), flat.placed
    wanted = placed if mask is None else placed & _inside(flat, keywords, mask)
    for values, spread in zip(filled.T, variance.T):
        holes, seen = np.isnan(values) & wanted, np.flatnonzero(~np.isnan(values) & placed)
        if not (holes.any() and len(seen)):
            continue
        nearest = cKDTree(positions[seen]).query(positions[holes], min(_NEAR, len(seen)))[1]
        indicators = _indicators(flat, values, seen[np.unique(nearest)])
        codes, chances = indicators.array["code"].values, np.ones((holes.sum(), 1))
        if len(codes) > 1:
            model = fitted(indicators, keywords)
            chances, record = model.predict(flat.places.isel(_place=holes)), model._attrs()
        best = np.clip(np.max(chances, axis=1), 0, 1)
        values[holes] = np.where(np.isnan(best), np.nan, codes[np.argmax(chances, axis=1)])
        spread[holes] = best * (1 - best)
    if empty := int(np.isnan(filled).all(axis=0).sum()):
        warn(f"{empty} slice(s) have no class at all, so they stay empty")
    return [flat.shaped(filled), flat.shaped(variance)], record | {"values": "the likeliest class"}


def _inside(flat: FlatArray, keywords: dict[str, Any], mask: Any) -> np.ndarray:
    """True for each place that the ``mask`` leaves."""
    settings = Settings(crs=keywords.get("crs"), geographic=keywords.get("geographic"))
    data = reading.read(settings, *flat.observed, None, Notes(silent=True), True)
    return flat.masked(mask, data.labels, data.points)
