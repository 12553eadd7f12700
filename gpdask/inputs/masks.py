"""Which cells of a grid are wanted, and values at those cells put back on the grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import as_floats, match_names
from gpdask.inputs.grid import Grid, mesh


def as_polygon(shape: Any) -> Any:
    """One shapely area from GeoJSON, or from anything with a ``__geo_interface__``."""
    import shapely
    from shapely.geometry import shape as geometry

    try:
        found = getattr(shape, "__geo_interface__", shape)
        parts = [geometry(own.get("geometry", own)) for own in found.get("features", [found])]
        area = shapely.union_all(shapely.make_valid(parts))
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"the mask is not a valid GeoJSON polygon ({error!r})") from None
    if not area.area:
        raise ValueError(f"the mask is a {area.geom_type} with no area; give a polygon")
    return area


def _inside(grid: Grid, area: Any) -> xr.DataArray:
    import shapely

    names = match_names(("x", "y"), list(grid.axes)) or list(grid.axes)[:2]
    if len(names) < 2:
        raise ValueError(f"a polygon masks two axes, but the grid has only {names}")
    x, y = (as_floats(grid.axes[name].values, name) for name in names)
    shapely.prepare(area)
    inside = shapely.intersects_xy(area, x, y[:, None])
    if not inside.any():
        raise ValueError(
            f"no cell lies in the mask's polygon, whose bounds are {area.bounds}; are it and the "
            "grid in one reference system?"
        )
    return xr.DataArray(inside, dims=names[::-1])


def read_mask(grid: Grid, mask: Any) -> np.ndarray | None:
    """True where a cell is wanted: where a raster is not 0 or NaN, or inside a polygon."""
    if mask is None:
        return None
    if isinstance(mask, Mapping) or hasattr(mask, "__geo_interface__"):
        mask = _inside(grid, as_polygon(mask))
    values = np.ma.filled(np.asanyarray(grid.align(mask, "the mask")), 0)
    return np.nan_to_num(values) != 0 if values.dtype != bool else values


def cell_table(
    vectors: Sequence[np.ndarray],
    layout: tuple[int, ...],
    rasters: Sequence[np.ndarray],
    mask: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coordinates and covariates of the wanted cells, and which cells those are."""
    table = np.column_stack([mesh(list(vectors), layout), *(raster.ravel() for raster in rasters)])
    if mask is None and not rasters:
        return table, None
    if np.isinf(table).any():
        raise ValueError("a covariate has infinite values; make them NaN to leave those cells out")
    keep = ~np.isnan(table).any(axis=1) & (True if mask is None else mask.ravel())
    return table[keep], keep


def paint(values: np.ndarray, keep: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """(cells, fields) values as (fields, *window), with NaN in the cells that were not kept."""
    if keep is None:
        return np.ascontiguousarray(values.T).reshape(shape)
    out = np.full((shape[0], len(keep)), np.nan)
    out[:, keep] = values.T
    return out.reshape(shape)
