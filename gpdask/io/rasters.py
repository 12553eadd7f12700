"""Grids, masks and covariates from NetCDF, Zarr, GeoTIFF and polygon files."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import as_floats, match_names
from gpdask.inputs.masks import as_polygon
from gpdask.io.formats import read_json
from gpdask.runtime.resources import require_host_memory

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def split_variable(spec: str) -> tuple[Path, str | None]:
    """``FILE:VARIABLE`` as its parts. A file whose own name has a colon is taken whole."""
    path, colon, variable = spec.rpartition(":")
    if colon and not Path(spec).exists() and Path(path).exists():
        return Path(path), variable
    return Path(spec), None


def _open_tiff(path: Path) -> xr.Dataset:
    import rasterio
    import rioxarray

    with rasterio.open(path) as file:
        if file.transform.is_identity or not file.transform.is_rectilinear or file.transform.b:
            raise ValueError(
                f"{path} is rotated, or has no place on the map; warp it with gdalwarp first"
            )
        names = [name or str(band) for band, name in enumerate(file.descriptions, 1)]
        scales = list(zip(file.scales, file.offsets))
    bands: Any = rioxarray.open_rasterio(path, masked=True)
    rasters = {name: bands.isel(band=i, drop=True) for i, name in enumerate(names)}
    for raster, (scale, offset) in zip(rasters.values(), scales):
        raster.attrs = {"scale_factor": scale, "add_offset": offset} if scale != 1 or offset else {}
    return xr.decode_cf(xr.Dataset(rasters))


def open_map(path: Path, chunks: Any = None) -> xr.Dataset:
    """A NetCDF file, a Zarr store or a GeoTIFF, read on demand."""
    if path.is_dir():
        if path.suffix == ".partial" or path.parent.suffix == ".partial":
            raise ValueError(f"{path} is an unfinished output; run its command again to finish it")
        keywords = {"engine": "zarr", "consolidated": False}
    else:
        with path.open("rb") as file:
            if file.read(4) in _TIFF:
                return _open_tiff(path)
        keywords = {"engine": "netcdf4"}
    try:
        return xr.open_dataset(path, chunks=chunks, decode_coords="all", **keywords)  # type: ignore[arg-type]
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {path} as NetCDF, Zarr or GeoTIFF ({error})") from None


def crs_of(raster: xr.Dataset | xr.DataArray) -> Any:
    """The reference system that a raster states, as a ``pyproj.CRS``, or None."""
    import pyproj

    for coordinate in raster.coords.values():
        if {"crs_wkt", "grid_mapping_name"} & set(coordinate.attrs):
            return pyproj.CRS.from_cf(coordinate.attrs)
    return None


def open_raster(spec: str, likely: str | None = None) -> xr.DataArray:
    """The variable in ``FILE[:VARIABLE]``. It may be left out if it is ``likely`` or alone."""
    path, name = split_variable(spec)
    source = open_map(path)
    names = [str(own) for own in source if source[own].ndim]
    found = match_names([name or likely or ""], names)
    if found is None and (name or len(names) != 1):
        raise ValueError(f"{path} has the variables {names}; choose one as {path}:NAME")
    return source[(found or names)[0]]


def _nearest(have: np.ndarray, wanted: np.ndarray, wraps: bool) -> np.ndarray:
    """The cell that each wanted value lies in, or -1."""
    order = np.argsort(have)
    centres = have[order]
    if len(centres) == 1:
        return np.where(np.isclose(wanted, centres[0]), 0, -1)
    steps = np.diff(centres)
    low, high = centres[0] - steps[0] * 0.5001, centres[-1] + steps[-1] * 0.5001
    wanted = (wanted - low) % 360 + low if wraps else wanted
    cells = order[np.searchsorted(centres[:-1] + steps / 2, wanted)]
    return np.where((wanted >= low) & (wanted <= high), cells, -1)


def look_up(
    raster: xr.DataArray, places: Mapping[str, Any], what: str, geographic: bool, mesh: bool
) -> xr.DataArray:
    """The raster's cell at each place, and NaN beyond its edge.

    ``places`` are the axes of a grid if ``mesh``, and otherwise the columns of a list of points.
    """
    axes: Sequence[str] = list(places)
    raster = raster.squeeze([d for d in raster.dims if raster.sizes[d] == 1 and d not in axes])
    own = match_names([str(dim) for dim in raster.dims], axes)
    if own is None or not set(raster.dims) <= set(raster.indexes):
        raise ValueError(
            f"{what} lies on {list(raster.dims)}, but needs coordinates named like {list(axes)}"
        )
    cells = {}
    for dim, name in zip(raster.dims, own):
        have, wanted = as_floats(raster[dim].values, what), as_floats(places[name], name)
        found = _nearest(have, wanted, geographic and name == axes[0])
        if (found < 0).all():
            raise ValueError(
                f"{what} spans {dim} from {have.min():g} to {have.max():g}, but it is needed from "
                f"{np.nanmin(wanted):g} to {np.nanmax(wanted):g}; are both in one reference system?"
            )
        cells[dim] = found
    # Only the window that is needed is read, and here, so that workers need not see the file.
    window = {dim: slice(at[at >= 0].min(), at.max() + 1) for dim, at in cells.items()}
    size = math.prod(part.stop - part.start for part in window.values())
    require_host_memory(16 * size, f"reading {what}", "crop or coarsen it")
    values = as_floats(raster.isel(window).values, what)
    values = np.pad(values, [(0, 1)] * values.ndim, constant_values=np.nan)
    index = [np.where(at < 0, -1, at - window[dim].start) for dim, at in cells.items()]
    if not mesh:
        return xr.DataArray(values[tuple(index)])
    return xr.DataArray(
        values[np.ix_(*index)], {name: np.asarray(places[name]) for name in own}, own
    )


def open_polygon(path: Path) -> Any:
    """The area in a GeoJSON or WKT file, or None if the file is neither."""
    import shapely

    if path.is_dir():
        return None
    with path.open("rb") as file:
        head = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper()
    if head.startswith(b"{"):
        return as_polygon(read_json(path))
    if head.startswith((b"POLYGON", b"MULTIPOLYGON")):
        try:
            return as_polygon(shapely.from_wkt(path.read_text("utf-8-sig")))
        except shapely.errors.ShapelyError as error:
            raise ValueError(f"{path} is not valid WKT: {error}") from None
    return None
