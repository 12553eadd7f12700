"""A map as a GeoTIFF, with a band for each variable."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpdask.frame.systems import stated_system
from gpdask.io.conventions import axes_and_system
from gpdask.notices import warn

_TILE = 512


def check(field: xr.Dataset) -> None:
    """Refuse a grid that a GeoTIFF cannot describe."""
    squeezed, system = field.squeeze(), stated_system(field)
    if words := [name for name, band in field.items() if band.dtype.kind not in "fiubMm"]:
        raise ValueError(f"a GeoTIFF holds numbers, but {words[0]} is text; write NetCDF or Zarr")
    if system is not None and system.rotated:
        raise ValueError("a GeoTIFF cannot state a rotated pole; write NetCDF or Zarr")
    axes = axes_and_system(squeezed)[0] if len(squeezed.sizes) == 2 else []
    steps = [
        np.diff(a.values)
        for a in axes
        if a.dims == (a.name,) and squeezed[a.name].dtype.kind in "fiu"
    ]
    if len(steps) != 2 or not all(s.all() and np.allclose(s, s.mean(), 2e-3, 0) for s in steps):
        curved = " and is curvilinear" * any(axis.ndim > 1 for axis in axes)
        raise ValueError(
            f"a GeoTIFF holds a 2-D grid with even spacing, but this one has the axes "
            f"{dict(field.sizes)}{curved}; write NetCDF or Zarr"
        )


def as_numbers(field: xr.Dataset) -> xr.Dataset:
    """``field`` with dates and durations in seconds, since a GeoTIFF has no type for them."""
    for name, var in field.items():
        if var.dtype.kind in "Mm":
            dated = var.dtype.kind == "M"
            seconds = (var - np.datetime64(0, "s") if dated else var) / np.timedelta64(1, "s")
            unit = "seconds since 1970-01-01" if dated else "s"
            field = field.assign({name: seconds.assign_attrs(var.attrs, units=unit)})
    return field


def write(field: xr.Dataset, path: Path) -> None:
    """Write ``field`` a strip at a time, with north up and NaN as the nodata value.

    All bands have one type, which is the least that holds each of them.
    """
    import rasterio
    from affine import Affine

    field = field.squeeze()
    (east, north), system = axes_and_system(field)
    if system is None:
        warn("the GeoTIFF has no reference system, so a GIS cannot place it; pass --crs")
    x, y = str(east.name), str(north.name)
    dx, dy = (float(np.ptp(axis.values)) / (axis.size - 1) for axis in (east, north))
    order = {x: 1 if east[0] < east[-1] else -1, y: 1 if north[0] > north[-1] else -1}
    bands = field.isel({name: slice(None, None, step) for name, step in order.items()})
    dtype = np.result_type(*("u1" if var.dtype == bool else var.dtype for var in bands.values()))
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=east.size,
        height=north.size,
        count=len(bands),
        dtype=dtype.name,
        nodata=np.nan if dtype.kind == "f" else None,
        crs=system and system.crs.to_wkt(),
        transform=Affine(dx, 0, float(east.min()) - dx / 2, 0, -dy, float(north.max()) + dy / 2),
        tiled=True,
        blockxsize=_TILE,
        blockysize=_TILE,
        interleave="band",
        compress="deflate",
        BIGTIFF="IF_SAFER",
    ) as file:
        # To rioxarray, "transform" is the grid's.
        renamed = {"transform": "value_transform", "bidx": "_bidx", "ns": "_ns"}
        file.update_tags(
            **{renamed.get(key, key): str(value) for key, value in field.attrs.items()}
        )
        for band, (name, raster) in enumerate(bands.items(), 1):
            file.set_band_description(band, str(name))
            if "units" in raster.attrs:
                file.set_band_unit(band, str(raster.attrs["units"]))
            for top in range(0, north.size, _TILE):
                strip = raster.isel({y: slice(top, top + _TILE)}).transpose(y, x).values
                file.write(
                    strip.astype(dtype), band, window=((top, top + len(strip)), (0, east.size))
                )
