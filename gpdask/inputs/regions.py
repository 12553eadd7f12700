"""Regions as sets of a grid's cells, and the areas of those cells."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.frame import Frame
from gpdask.frame.missing import decoded
from gpdask.inputs.grid import Grid
from gpdask.inputs.masks import Area, as_area, geojson_system, is_area, read_mask
from gpdask.kernels.geometry import Sphere
from gpdask.notices import brief, warn


def _widths(centres: np.ndarray, latitudes: bool) -> np.ndarray:
    """Of cells that meet halfway between their centres. Latitudes count by their sines."""
    if len(centres) == 1:
        return np.ones(1)
    order = np.argsort(centres)
    ends = np.pad(centres[order], 1, "reflect", reflect_type="odd")
    edges = (ends[1:] + ends[:-1]) / 2
    edges = np.sin(np.radians(edges.clip(-90, 90))) if latitudes else edges
    return np.asarray(np.diff(edges)[np.argsort(order)])


def cell_areas(grid: Grid, geographic: bool) -> np.ndarray:
    """Each cell's area or volume, up to one factor. Degrees lie on the sphere."""
    plane, angular, areas = grid.frame.plane or (), grid.frame.angular, np.ones(grid.shape)
    curved = any(axis.ndim > 1 for axis in grid.axes.values()) or (geographic and not angular)
    for at, (axis, places) in enumerate(zip(grid.frame.axes, grid.places)):
        if places.size == max(places.shape) and not (curved and at in plane):
            spherical = angular and at in plane
            centres = np.unwrap(places.ravel(), period=360) if spherical else places.ravel()
            areas *= _widths(centres, spherical and axis.role == "y").reshape(places.shape)
    if not (curved and plane):
        return areas
    pair = (
        [grid.places[at] for at in plane]
        if angular or not geographic
        else grid.conversion(grid.places)[:2]
    )
    points = np.stack(np.broadcast_arrays(*pair), axis=-1)
    points = Sphere(0, 0).embed(points) if angular or geographic else points
    spans = [at for at, size in enumerate(points.shape[:-1]) if size > 1]
    sides = np.stack([np.gradient(points, axis=at) for at in spans], axis=-2)
    return np.asarray(areas * np.sqrt(abs(np.linalg.det(np.nan_to_num(sides @ sides.mT)))))


def _polygons(regions: Any) -> dict[Any, Area]:
    """Each polygon by its name, or else by its position."""
    if isinstance(regions, Mapping) and "features" in regions:
        system, features = geojson_system(regions), regions["features"]
        names = [
            (f.get("properties") or {}).get("name", f.get("id", at))
            for at, f in enumerate(features)
        ]
        areas = [as_area(feature)._replace(system=system) for feature in features]
    elif isinstance(regions, pd.DataFrame | pd.Series):
        names, areas = (
            list(regions.index),
            [as_area(regions.iloc[[at]]) for at in range(len(regions))],
        )
    elif isinstance(regions, Mapping) and "type" not in regions:
        names, areas = list(regions), [*map(as_area, regions.values())]
    else:
        areas = [*map(as_area, [regions] if is_area(regions) else regions)]
        names = list(range(len(areas)))
    if len(set(names)) < len(names):
        raise ValueError(f"the regions' names {brief(names)} repeat; give each a name of its own")
    return dict(zip(names, areas))


def _labelled(grid: Grid, raster: Any) -> Iterator[tuple[Any, np.ndarray]]:
    raster = decoded(raster) if isinstance(raster, xr.DataArray) else raster
    values = np.asarray(raster)
    codes, names = pd.factorize(values.ravel(), sort=True)
    if values.dtype.kind == "f" and (names % 1).any():
        raise ValueError("a raster of regions holds whole numbers or words, with NaN for none")
    codes = codes.reshape(values.shape).astype(float)
    if isinstance(raster, xr.DataArray):
        codes = xr.DataArray(codes, raster.coords, raster.dims, attrs=raster.attrs)
    found = np.broadcast_to(grid.align(codes, "the regions")[0](grid.window()), grid.shape).ravel()
    order, lacking = np.argsort(found, kind="stable"), []
    cuts = np.searchsorted(found[order], np.arange(len(names) + 1))
    for name, start, stop in zip(names.tolist(), cuts, cuts[1:]):
        if start == stop:
            lacking.append(name)
        elif name is not False:
            yield int(name) if isinstance(name, float) else name, order[start:stop]
    if lacking and len(lacking) < len(names):
        warn(f"the regions {brief(lacking)} have no cell of the grid, and are left out")


def read_regions(
    regions: Any, grid: Grid, frame: Frame, points: np.ndarray
) -> dict[Any, np.ndarray]:
    """The cells of each region in C order, for a model with that ``frame`` and those ``points``."""
    way_out = "use a finer or a wider grid, or check that both are in one reference system"
    if isinstance(regions, xr.DataArray | np.ndarray):
        found = dict(_labelled(grid, regions))
    else:
        found = {}
        for name, area in _polygons(regions).items():
            try:
                mask = read_mask(grid, area, frame, points)
            except ValueError as error:
                if "no cell lies" not in str(error):
                    raise
                raise ValueError(
                    f"the region {name!r} has no cell of the grid; {way_out}"
                ) from None
            assert mask is not None
            found[name] = np.flatnonzero(np.broadcast_to(mask(grid.window()), grid.shape))
    if not found:
        raise ValueError(f"no region has a cell of the grid; {way_out}")
    return found
